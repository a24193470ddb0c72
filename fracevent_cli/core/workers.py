"""One pool of threads for kernels, so that no model has threads of its own to close."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fracevent_cli.core.limits import MAX_THREADS

S = TypeVar("S")
T = TypeVar("T")


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="kernels")  # started on demand


if hasattr(os, "register_at_fork"):  # a forked child inherits the pool but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(work: Callable[[S], T], shares: Sequence[S]) -> list[T]:
    """Run `work` on each share in its own thread. The calling thread takes the first share."""
    others = [_pool().submit(work, share) for share in shares[1:]]
    return [work(shares[0]), *(other.result() for other in others)]

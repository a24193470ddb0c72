"""How many cores this process may use, and the pools of threads that kernels run on."""

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from fracevent_cli.core.limits import MAX_THREADS

_S = TypeVar("_S")
_T = TypeVar("_T")

_MOST_DEFAULT_THREADS = 16  # beyond this, decoding and memory bandwidth limit the speed


def usable_cores(root: Path = Path("/")) -> int:
    """The cores of the affinity mask, or fewer under a container's CPU quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min([allowed or 1, *map(math.ceil, _quotas(root))]), 1)


def default_threads() -> int:
    return min(usable_cores(), _MOST_DEFAULT_THREADS)


def _quotas(root: Path) -> Iterator[float]:
    """The CPU quotas, in cores, of this process's control group and each group above it."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 1 names its controllers, and keeps quota and period in two files.
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / level
            words = " ".join(_read(folder / name) for name in names).split()
            if len(words) == 2 and all(word.isdigit() for word in words):  # else "max" or -1
                yield int(words[0]) / int(words[1])


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""


@functools.cache
def _pool(threads: int = MAX_THREADS) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="kernels")  # started on demand


if hasattr(os, "register_at_fork"):  # a forked child inherits the pool but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(work: Callable[[_S], _T], shares: Sequence[_S]) -> list[_T]:
    """Run `work` on each share in its own thread. The calling thread takes the first share."""
    others = [_pool().submit(work, share) for share in shares[1:]]
    return [work(shares[0]), *(other.result() for other in others)]


def in_background(threads: int, work: Callable[[], _T]) -> Future[_T]:
    """Queue `work` for one of that many threads. With only one, the caller does it now."""
    if threads > 1:
        return _pool(threads).submit(work)
    done: Future[_T] = Future()
    done.set_result(work())
    return done

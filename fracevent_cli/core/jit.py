"""How every Numba kernel is compiled and cached."""

import functools
import hashlib
import itertools
import logging
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import event

from fracevent_cli.core.kernel_cache import KernelCache

P = ParamSpec("P")
R = TypeVar("R")

log = logging.getLogger(__name__)

# Kernels allocate nothing, so they can do without Numba's reference counting (`_nrt`), whose
# atomic operations would otherwise run at each call of a helper.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """A helper of kernels, merged into each caller."""
    helper = numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
    return cast(Callable[P, R], helper)


def pasted(function: Callable[P, R]) -> Callable[P, R]:
    """A large part of one kernel. Numba pastes it in, where `inlined` would compile it twice."""
    return cast(Callable[P, R], numba.njit(function, inline="always", **_OPTIONS))


def outlined(function: Callable[P, R]) -> Callable[P, R]:
    """A helper of kernels that is too large or too rarely called to merge."""
    # Unless it is told otherwise, Numba passes an inlined caller's `forceinline` on to it.
    helper = numba.njit(function, forceinline=False, no_cpython_wrapper=True, **_OPTIONS)
    return cast(Callable[P, R], helper)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """An entry point from Python: serial, free of the GIL, cached on disk where possible."""
    # The digest covers the whole folder, so that an edit to a helper recompiles the kernel too.
    folder = Path(str(sys.modules[function.__module__].__file__)).parent
    dispatcher = numba.njit(function, **_OPTIONS)
    # Numba's own cache is never switched on, because it unpickles files without checking them.
    dispatcher._cache = KernelCache(function, _digest(folder))
    return cast(Callable[P, R], dispatcher)


@functools.cache
def _digest(folder: Path) -> str:
    # Kernels in a subpackage also use the helpers of the packages around it.
    around = itertools.takewhile(lambda parent: (parent / "__init__.py").exists(), folder.parents)
    sources = [Path(__file__)]
    sources += [path for package in (folder, *around) for path in sorted(package.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once per process why the start is slow. A load from the cache fires no event."""

    def __init__(self) -> None:
        self._unsaid = threading.Lock()

    def on_start(self, compilation: Any) -> None:
        cache = getattr(compilation.data["dispatcher"], "_cache", None)
        if not isinstance(cache, KernelCache) or not self._unsaid.acquire(blocking=False):
            return
        if cache.own_folder:
            log.info("Compiling kernels for their first use. Later runs reuse them.")
        else:
            log.info(
                "Compiling kernels. No cache folder is writable by you and no one else, so every "
                "run will; set NUMBA_CACHE_DIR to a new folder to keep them."
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())

"""How every Numba kernel is compiled and cached."""

import contextlib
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


def outlined(function: Callable[P, R]) -> Callable[P, R]:
    """A helper of kernels that is too large or too rarely called to merge."""
    return cast(Callable[P, R], numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """An entry point from Python: serial, free of the GIL, cached on disk where possible."""
    # Numba's cache notices edits to the kernel's own file only. Its key includes the name, so
    # adding a digest of the whole folder makes an edit to a helper recompile the kernel too.
    folder = Path(str(sys.modules[function.__module__].__file__)).parent
    function.__qualname__ += f"_{_digest(folder)}"
    try:
        compiled = numba.njit(function, cache=True, **_OPTIONS)
        _notice.watch(compiled, "Compiling kernels for their first use. Later runs reuse them.")
        _use_our_cache(compiled)
        _load_without_the_compiler(compiled)
    except RuntimeError:  # no folder that Numba tries is writable
        compiled = numba.njit(function, **_OPTIONS)
        _notice.watch(
            compiled,
            "Compiling kernels. No cache folder is writable, so every run will; "
            "set NUMBA_CACHE_DIR to a writable folder to keep them.",
        )

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return cast(R, compiled(*args, **kwargs))
        except OSError:  # the cache folder has become unwritable; the compiled code is in memory
            return cast(R, compiled(*args, **kwargs))

    return call


def _use_our_cache(dispatcher: Any) -> None:
    """Numba still picks the folder and the keys. The name has the digest of the sources."""
    with contextlib.suppress(AttributeError):  # NUMBA_DISABLE_JIT leaves a plain function
        cache = dispatcher._cache
        cache._cache_file = KernelCache(Path(cache.cache_path), cache._impl.filename_base)


def _load_without_the_compiler(dispatcher: Any) -> None:
    """Before it looks in its cache, Numba imports all that it can compile, SciPy's BLAS included.

    That takes longer than the rest of our start, and a cached kernel needs none of it. This uses
    Numba's internals, and falls back to the usual loading if they have changed.
    """
    with contextlib.suppress(AttributeError):
        cache = dispatcher._cache
        load, usual = cache._load_overload, cache.load_overload

        def load_overload(signature: Any, context: Any) -> Any:
            with contextlib.suppress(Exception):
                if (cached := load(signature, context)) is not None:
                    return cached
            return usual(signature, context)

        cache.load_overload = load_overload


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
        self._messages: dict[Any, str] = {}
        self._unsaid = threading.Lock()

    def watch(self, dispatcher: Any, message: str) -> None:
        self._messages[dispatcher] = message

    def on_start(self, compilation: Any) -> None:
        message = self._messages.get(compilation.data["dispatcher"])
        if message and self._unsaid.acquire(blocking=False):
            log.info(message)

    def on_end(self, compilation: Any) -> None:
        pass


_notice = _CompileNotice()
event.register("numba:compile", _notice)

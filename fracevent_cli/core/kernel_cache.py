"""Stores compiled kernels so that neither damage, parallel runs nor other users can spoil them.

Numba's own store numbers a kernel's variants in a shared index, so two processes can give one
number to different code, and it unpickles whatever it finds. Here each variant has one file, named
after its key. Loading a file runs code, so only this user or root may have been able to write it.

Numba's cache folders may be open to a group, as with umask 002. So each user keeps the files in a
subfolder of their own.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, config
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from fracevent_cli.core.errors import reason
from fracevent_cli.core.interruption import cleaning_up

log = logging.getLogger(__name__)

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_SUBFOLDER_PREFIX = "kernels-"
_ROOT = 0


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """The cache of one kernel, with the methods that Numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any], sources_digest: str) -> None:
        self._function, self._sources_digest = function, sources_digest

    @functools.cached_property
    def own_folder(self) -> Path | None:
        """Where this user's kernels are saved. None if no cache folder allows that."""
        return next(filter(None, map(_make_own_folder, self._cache_folders())), None)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None if no file is both trusted and sound, so that Numba compiles the kernel."""
        key = self._key(signature, context.codegen())
        for folder in self._folders_to_search():
            with contextlib.suppress(Exception):
                stored_key, code = _unpickle(_read_trusted(folder / self._file_name(key)))
                if stored_key == key:
                    return _rebuild(code, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # Code with dynamic globals holds addresses that are valid only in this process.
        if self.own_folder is None or compiled.library.has_dynamic_globals:
            return
        key = self._key(signature, compiled.codegen)
        pickled = dumps((key, compiled._reduce()))
        content = hashlib.sha256(pickled).digest() + pickled
        try:
            _replace(self.own_folder / self._file_name(key), content)
        except OSError as error:  # this run has the code in memory
            log.info(
                f"A compiled kernel cannot be saved in {self.own_folder} ({reason(error)}), so the "
                "next run compiles it too. Set NUMBA_CACHE_DIR to a writable folder with room."
            )

    def _cache_folders(self) -> list[Path]:
        """The folders that Numba would try, in its order."""
        # By their places, because these classes have other names in Numba 0.61.
        provided, in_tree, user_wide = caching.CacheImpl._locator_classes[:3]
        locators = [provided, in_tree, user_wide] if config.CACHE_DIR else [in_tree, user_wide]
        source = inspect.getfile(self._function)
        return [Path(locator(self._function, source).get_cache_path()) for locator in locators]

    def _folders_to_search(self) -> Iterator[Path]:
        """Every user's subfolder, as root may have filled a cache that this user cannot write."""
        for folder in self._cache_folders():
            with contextlib.suppress(OSError):
                yield from sorted(folder.glob(f"{_SUBFOLDER_PREFIX}*"))
            if self.own_folder and self.own_folder.parent == folder:
                return

    def _key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        """All that the machine code depends on. `magic_tuple` describes the processor."""
        captured = [cell.cell_contents for cell in self._function.__closure__ or ()]
        place = (self._function.__module__, self._function.__code__.co_firstlineno)
        versions = (self._sources_digest, numba.__version__, sys.implementation.cache_tag)
        return signature, codegen.magic_tuple(), place, versions, dumps(captured)

    def _file_name(self, key: tuple[Any, ...]) -> str:
        variant = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return f"{self._function.__name__}.{variant}.nbc"


def _unpickle(content: bytes) -> Any:
    checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if hashlib.sha256(pickled).digest() != checksum:  # damaged machine code would run
        raise ValueError("the file is damaged")
    return pickle.loads(pickled)


def _rebuild(code: Any, context: Any) -> Any:
    """`refresh` imports all that Numba can compile, which is slow and which few kernels need."""
    try:
        return CompileResult._rebuild(context, *code)
    except Exception:
        context.refresh()
        return CompileResult._rebuild(context, *code)


def _user() -> int:
    return _ROOT if sys.platform == "win32" else os.geteuid()


def _is_trusted(status: os.stat_result) -> bool:
    """Whether only this user and root can write to a file or folder."""
    if sys.platform == "win32":  # its access lists do not show in a file's status
        return True
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid in (_user(), _ROOT) and not is_shared


def _make_own_folder(cache_folder: Path) -> Path | None:
    folder = cache_folder / f"{_SUBFOLDER_PREFIX}{_user()}"
    with contextlib.suppress(OSError):
        folder.mkdir(0o755, parents=True, exist_ok=True)
        if not folder.is_symlink() and _is_trusted(folder.lstat()):
            tempfile.TemporaryFile(dir=folder).close()  # fails if the folder is read-only
            return folder
    return None


def _read_trusted(path: Path) -> bytes:
    """The folder and the file are checked once they are open, so neither can be swapped."""
    if sys.platform == "win32":
        return path.read_bytes()
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # opening a named pipe would wait
    with contextlib.ExitStack() as opened:
        folder = os.open(path.parent, flags | os.O_DIRECTORY)
        opened.callback(os.close, folder)
        descriptor = os.open(path.name, flags, dir_fd=folder)
        opened.callback(os.close, descriptor)
        status = os.fstat(descriptor)
        if not (stat.S_ISREG(status.st_mode) and _is_trusted(status)):
            raise PermissionError(f"another user could have written {path}")
        if not _is_trusted(os.fstat(folder)):
            raise PermissionError(f"another user could have placed {path}")
        with open(descriptor, "rb", closefd=False) as file:
            return file.read()


def _replace(path: Path, content: bytes) -> None:
    """Unlike an output, the file is never open to a group, and replaces a link of its name."""
    descriptor, name = tempfile.mkstemp(".part", dir=path.parent)
    partial = Path(name)
    with cleaning_up(lambda: partial.unlink(missing_ok=True)):
        with open(descriptor, "wb") as file:
            file.write(content)
        partial.chmod(0o644)  # every user may read the kernels that root has compiled
        partial.replace(path)

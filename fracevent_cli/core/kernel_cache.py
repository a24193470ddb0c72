"""Stores compiled kernels so that neither damage nor runs at the same time can spoil them.

Numba's own store numbers a kernel's variants in a shared index, and two processes can give one
number to different code. Here each variant has one file, named after its key and checked when read.
"""

import contextlib
import hashlib
import logging
import pickle
from pathlib import Path
from typing import Any

import numba
from numba.core.serialize import dumps

from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import FraceventError

log = logging.getLogger(__name__)

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache:
    """Takes the place of Numba's `IndexDataCacheFile` for one kernel."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load(self, key: Any) -> Any:
        """None if the file is missing or unsound, so that it is compiled and saved again."""
        with contextlib.suppress(Exception):
            content = self._path(key).read_bytes()
            checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(pickled).digest() == checksum:  # damaged machine code would run
                stored_key, code = pickle.loads(pickled)
                if stored_key == key:
                    return code
        return None

    def save(self, key: Any, code: Any) -> None:
        pickled = dumps((key, code))
        try:
            with atomic_output(self._path(key), overwrite=True) as partial:
                partial.write_bytes(hashlib.sha256(pickled).digest() + pickled)
        except FraceventError:  # this run has the code in memory
            log.info(
                f"A compiled kernel cannot be saved in {self._folder}, so the next run compiles it "
                "too. Set NUMBA_CACHE_DIR to a writable folder with room."
            )

    def _path(self, key: Any) -> Path:
        variant = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{variant}.nbc"

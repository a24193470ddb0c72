"""Tells files apart by their first bytes, and reads NPY, NPZ and HDF5 arrays a row at a time."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError, raise_if_system_fault, reason
from fracevent_cli.core.npy import read_npy_header
from fracevent_cli.core.types import Array
from fracevent_cli.frames.times.columns import names_a_time, names_a_unit

_BLOCK_BYTES = 2**26
_TAR_MARK_AT = 257


ARCHIVES = ("npy", "npz", "h5")

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF\r\n\x1a\n": "h5",
    b"v/1\x01": "exr",
    **dict.fromkeys((b"\x1f\x8b\x08", b"\xfd7zXZ\0", b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a"), "packed"),
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
}


def file_kind(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(_TAR_MARK_AT + 5)
    if head[_TAR_MARK_AT:] == b"ustar":
        return "packed"
    kind = next((kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), None)
    # An HDF5 file may begin with a user block instead of its signature.
    return kind or ("h5" if head and path.suffix.lower() in (".h5", ".hdf5") else None)


class StoredArray(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rows: Callable[[int, int], Array]  # from one index of the first axis up to another
    unit: str | None = None  # from an HDF5 attribute
    time_attribute: tuple[str, Any] | None = None  # its name and value, in HDF5

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def whole(self) -> Array:
        return self.rows(0, self.shape[0]) if self.shape else np.empty(0)


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[dict[str, StoredArray]]:
    """Each array by its name. Whatever is wrong with the file is a `ValueError`."""
    with contextlib.ExitStack() as files:
        with _as_value_error(path):
            kind = file_kind(path)
            if kind == "h5":
                arrays = _hdf5_arrays(path, files)
            elif kind == "npz":
                archive = files.enter_context(zipfile.ZipFile(path))
                members = [name for name in archive.namelist() if name.endswith(".npy")]
                opened = {name[:-4]: files.enter_context(archive.open(name)) for name in members}
                arrays = {name: _npy_array(member, path) for name, member in opened.items()}
            else:
                arrays = {"": _npy_array(files.enter_context(path.open("rb")), path)}
        yield arrays


@contextlib.contextmanager
def _as_value_error(path: Path) -> Iterator[None]:
    try:
        yield
    except (FraceventError, MemoryError):
        raise
    except Exception as error:  # zlib, zipfile, NumPy's header parser and h5py each have their own
        raise_if_system_fault(error, path)
        raise ValueError(reason(error)) from error


def _npy_array(file: IO[bytes], path: Path) -> StoredArray:
    shape, fortran, dtype = read_npy_header(file)
    start, row_bytes = file.tell(), math.prod(shape[1:]) * dtype.itemsize
    block_rows = max(_BLOCK_BYTES // max(row_bytes, 1), 1)

    def values(count: int) -> Array:
        content = file.read(count * dtype.itemsize)
        if len(content) < count * dtype.itemsize:
            raise ValueError("the file is cut short")
        return np.frombuffer(content, dtype)

    def gathered(begin: int, end: int) -> Array:
        """Fortran order spreads a row over the file. Mapping it would crash if the file shrank."""
        length, places = shape[0], math.prod(shape[1:])
        found = np.empty((places, min(end, length) - begin), dtype)
        step = max(_BLOCK_BYTES // 16 // max(length * dtype.itemsize, 1), 1)
        file.seek(start)
        for first in range(0, places, step):
            part = found[first : first + step]
            part[:] = values(len(part) * length).reshape(len(part), length)[:, begin:end]
        return found.reshape(*shape[:0:-1], found.shape[1]).T

    @functools.lru_cache(maxsize=1)
    def block(number: int) -> Array:
        return gathered(number * block_rows, (number + 1) * block_rows)

    @_as_value_error(path)
    def rows(begin: int, end: int) -> Array:
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, not numbers")
        if fortran and end - begin == 1:
            return np.array(block(begin // block_rows)[begin % block_rows :][:1], order="C")
        if fortran:
            return np.array(gathered(begin, end), order="C")
        file.seek(start + begin * row_bytes)
        return values((end - begin) * math.prod(shape[1:])).reshape(end - begin, *shape[1:])

    return StoredArray(shape, dtype, rows)


def _hdf5_arrays(path: Path, files: contextlib.ExitStack) -> dict[str, StoredArray]:
    import h5py

    from fracevent_cli.core.hdf5 import open_hdf5

    file = files.enter_context(open_hdf5(path))
    names: list[str] = []
    file.visit_links(names.append)
    return {
        name: _hdf5_array(file, name, path)
        for name in names
        if isinstance(member := file.get(name), h5py.Dataset) and member.shape
    }


def _hdf5_array(file: Any, name: str, path: Path) -> StoredArray:
    """Each read opens the dataset, because thousands of open ones would each keep a cache."""
    from fracevent_cli.core.hdf5 import load_filters

    dataset = file[name]
    length = len(dataset)
    # A chunk may span many rows. Reading them together unpacks it once.
    row_bytes = max(dataset.nbytes // max(length, 1), 1)
    block_rows = max(min((dataset.chunks or (1,))[0], _BLOCK_BYTES // row_bytes), 1)

    def read(begin: int, end: int) -> Array:
        load_filters(opened := file[name], path)
        return np.asarray(opened[begin:end])

    @functools.lru_cache(maxsize=1)
    def block(number: int) -> Array:
        return read(number * block_rows, (number + 1) * block_rows)

    @_as_value_error(path)
    def rows(begin: int, end: int) -> Array:
        if end - begin == 1 and length > 1:
            return block(begin // block_rows)[begin % block_rows :][:1]
        return read(begin, end)

    unit = next((dataset.attrs[key] for key in dataset.attrs if names_a_unit(key)), None)
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else unit
    keys = [key for key in dataset.attrs if names_a_time(key) and not names_a_unit(key)]
    time = (keys[0], dataset.attrs[keys[0]]) if len(keys) == 1 else None
    unit = unit if isinstance(unit, str) else None
    return StoredArray(dataset.shape, dataset.dtype, rows, unit, time)

"""Tells files apart by their first bytes, and reads NPY, NPZ and HDF5 arrays a row at a time."""

import contextlib
import functools
import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.npy import read_npy_header
from fracevent_cli.core.types import Array
from fracevent_cli.frames.times.cells import names_a_unit

_BLOCK_BYTES = 2**26


ARCHIVES = ("npy", "npz", "h5")

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF\r\n\x1a\n": "h5",
    b"v/1\x01": "exr",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
}


def file_kind(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(8)
    kind = next((kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), None)
    # An HDF5 file may begin with a user block instead of its signature.
    return kind or ("h5" if head and path.suffix.lower() in (".h5", ".hdf5") else None)


class StoredArray(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rows: Callable[[int, int], Array]  # from one index of the first axis up to another
    unit: str | None = None  # from an HDF5 attribute

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def whole(self) -> Array:
        return self.rows(0, self.shape[0]) if self.shape else np.empty(0)


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[dict[str, StoredArray]]:
    """Each array by its name. Whatever is wrong with the file is a `ValueError`."""
    with contextlib.ExitStack() as files:
        with _as_value_error():
            kind = file_kind(path)
            if kind == "h5":
                arrays = _hdf5_arrays(path, files)
            elif kind == "npz":
                archive = files.enter_context(zipfile.ZipFile(path))
                members = [name for name in archive.namelist() if name.endswith(".npy")]
                opened = {name[:-4]: files.enter_context(archive.open(name)) for name in members}
                arrays = {name: _npy_array(member, files) for name, member in opened.items()}
            else:
                arrays = {"": _npy_array(files.enter_context(path.open("rb")), files)}
        yield arrays


@contextlib.contextmanager
def _as_value_error() -> Iterator[None]:
    try:
        yield
    except (FraceventError, MemoryError):
        raise
    except Exception as error:  # zlib, zipfile, NumPy's header parser and h5py each have their own
        raise ValueError(reason(error)) from error


def _npy_array(file: IO[bytes], files: contextlib.ExitStack) -> StoredArray:
    shape, fortran, dtype = read_npy_header(file)
    start, row_bytes = file.tell(), math.prod(shape[1:]) * dtype.itemsize

    @functools.cache
    def mapped() -> Array:
        """Map the array into memory, because Fortran order spreads a row over the whole file."""
        plain = file
        if isinstance(file, zipfile.ZipExtFile):
            plain = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            file.seek(0)
            shutil.copyfileobj(file, plain)
            plain.flush()
        return np.memmap(plain, dtype, "r", start, shape, "F")

    @_as_value_error()
    def rows(begin: int, end: int) -> Array:
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, not numbers")
        if fortran:
            return np.array(mapped()[begin:end], order="C")
        file.seek(start + begin * row_bytes)
        content = file.read((end - begin) * row_bytes)
        if len(content) < (end - begin) * row_bytes:
            raise ValueError("the file is cut short")
        return np.frombuffer(content, dtype).reshape(end - begin, *shape[1:])

    return StoredArray(shape, dtype, rows)


def _hdf5_arrays(path: Path, files: contextlib.ExitStack) -> dict[str, StoredArray]:
    import h5py

    # With the default driver, HDF5 would refuse to open the file again for its events.
    file = files.enter_context(h5py.File(path, driver="stdio", locking=False))
    names: list[str] = []
    file.visit_links(names.append)
    found = {name: file.get(name) for name in names}
    return {n: _hdf5_array(d) for n, d in found.items() if isinstance(d, h5py.Dataset) and d.shape}


def _hdf5_array(dataset: Any) -> StoredArray:
    # A chunk may span many rows. Reading them together unpacks it once.
    row_bytes = max(dataset.nbytes // max(len(dataset), 1), 1)
    depth = max(min((dataset.chunks or (1,))[0], _BLOCK_BYTES // row_bytes), 1)

    @functools.lru_cache(maxsize=1)
    def block(number: int) -> Array:
        return np.asarray(dataset[number * depth : (number + 1) * depth])

    @_as_value_error()
    def rows(begin: int, end: int) -> Array:
        if end - begin == 1:
            return block(begin // depth)[begin % depth :][:1]
        return np.asarray(dataset[begin:end])

    unit = next((dataset.attrs[key] for key in dataset.attrs if names_a_unit(key)), None)
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else unit
    return StoredArray(dataset.shape, dataset.dtype, rows, unit if isinstance(unit, str) else None)

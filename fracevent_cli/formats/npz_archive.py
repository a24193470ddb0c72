"""NPZ archives whose event columns are written and read a piece at a time."""

import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from fracevent_cli.core.npy import read_npy_header
from fracevent_cli.core.types import Array, Size
from fracevent_cli.formats.contents import FRAME_COLUMNS, GZIP_LEVEL, FrameIndex, Header
from fracevent_cli.formats.reader import Unreadable

COLUMNS = ("x", "y", "t", "p")
_LOCAL_HEADER = struct.Struct("<26xHH")  # of a ZIP member: the lengths of what precedes its data
_METADATA = {"event_count", "truncated", "file_count", "seed", *Header(Size(0, 0)).entries()}


class ColumnSpools:
    """Collects the columns in temporary files, because a ZIP is written one member at a time."""

    def __init__(self, folder: Path, dtypes: Mapping[str, Any], compress: bool) -> None:
        self._dtypes = dtypes
        self._method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
        self._files = ExitStack()
        self._spools = {
            name: self._files.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
            for name in dtypes
        }
        self.count = 0

    def append(self, columns: Mapping[str, Array]) -> None:
        for name, spool in self._spools.items():
            spool.write(np.ascontiguousarray(columns[name], self._dtypes[name]).data)
        self.count += len(columns["t"])

    def save(self, path: Path) -> None:
        """Move the columns into a new archive, which leaves the spools empty."""
        with zipfile.ZipFile(path, "w", self._method, compresslevel=GZIP_LEVEL) as archive:
            for name, spool in self._spools.items():
                dtype = np.dtype(self._dtypes[name])
                layout = {"descr": dtype.str, "fortran_order": False, "shape": (self.count,)}
                with _new_member(archive, name) as member:
                    npy.write_array_header_1_0(member, layout)
                    spool.seek(0)
                    shutil.copyfileobj(spool, member, 2**20)
                spool.seek(0)
                spool.truncate()
        self.count = 0

    def close(self) -> None:
        self._files.close()


def add_metadata(path: Path, header: Header, index: FrameIndex, **more: Any) -> None:
    entries = header.entries() | {"truncated": index.truncated} | more
    entries |= {side: np.int32(entries[side]) for side in ("width", "height")}
    entries |= {f"frame_{name}": values for name, values in index.columns().items()}
    with zipfile.ZipFile(path, "a") as archive:
        for name, value in entries.items():
            with _new_member(archive, name) as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)


def _new_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    return archive.open(f"{name}.npy", "w", force_zip64=True)  # columns can pass 2 GB


def read_metadata(path: Path) -> dict[str, Any]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return {name: archive[name][()] for name in archive if name in _METADATA}


def read_frame_index(path: Path) -> dict[str, Array] | None:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if "frame_first_event" not in archive:
            return None
        return {n: archive[f"frame_{n}"] for n in FRAME_COLUMNS if f"frame_{n}" in archive}


class Column(NamedTuple):
    stream: IO[bytes]
    start: int  # of the values in `stream`
    dtype: np.dtype[Any]
    length: int
    is_compressed: bool

    def read(self, rows: slice) -> Array:
        self.stream.seek(self.start + rows.start * self.dtype.itemsize)
        count = rows.stop - rows.start
        data = bytearray(self.stream.read(count * self.dtype.itemsize))  # callers may write to it
        return np.frombuffer(data, self.dtype, count)


@contextmanager
def open_columns(path: Path, *, jumping: bool = False) -> Iterator[dict[str, Column]]:
    """With `jumping`, uncompressed columns bypass `zipfile`, whose seek reads every byte."""
    with ExitStack() as files:
        archive = files.enter_context(zipfile.ZipFile(path))
        if missing := [name for name in COLUMNS if f"{name}.npy" not in archive.namelist()]:
            raise Unreadable(
                f"it holds no events: {path.name} has no array {missing[0]}",
                "Give an archive with the arrays x, y, t and p.",
            )
        columns = {}
        labelled = {"noise.npy", "format_version.npy"} <= {*archive.namelist()}
        for name in (*COLUMNS, "noise") if labelled else COLUMNS:
            entry = archive.getinfo(f"{name}.npy")
            is_compressed = entry.compress_type != zipfile.ZIP_STORED
            if jumping and not is_compressed:
                stream: IO[bytes] = files.enter_context(path.open("rb"))
                stream.seek(entry.header_offset)
                stream.seek(sum(_LOCAL_HEADER.unpack(stream.read(_LOCAL_HEADER.size))), 1)
            else:
                stream = files.enter_context(archive.open(entry))
            shape, _, dtype = read_npy_header(stream)
            if len(shape) != 1 or dtype.kind not in "biuf":
                raise Unreadable(f"the array {name} of {path.name} is not a column of numbers")
            columns[name] = Column(stream, stream.tell(), dtype, shape[0], is_compressed)
        if len({column.length for column in columns.values()}) > 1:
            raise Unreadable(f"x, y, t and p of {path.name} differ in length")
        yield columns

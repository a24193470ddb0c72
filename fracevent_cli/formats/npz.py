"""NPZ archives, whose columns of events are written and read a piece at a time.

Our layout has the keys of the paper's reference code, plus the frame index and metadata.
"""

import contextlib
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fracevent_cli.core.types import Array, Events, Size, event_dtypes
from fracevent_cli.formats.array_table import USUAL_ARRAYS, ArrayTableReader, find_tables, labels_of
from fracevent_cli.formats.columns import unit_of
from fracevent_cli.formats.contents import FRAME_COLUMNS, GZIP_LEVEL, FrameIndex, Header, Writer
from fracevent_cli.formats.npy import NpyArray
from fracevent_cli.formats.reader import Unreadable

COLUMNS = ("x", "y", "t", "p")
_LOCAL_HEADER = struct.Struct("<26xHH")  # of a ZIP member: the lengths of what precedes its data
_METADATA = {"event_count", "file_count", "seed", "time_unit", "calibration"}
_METADATA |= Header(Size(0, 0)).entries().keys() | FrameIndex().outcome().keys()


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


def add_metadata(file: Path | IO[bytes], header: Header, index: FrameIndex, **more: Any) -> None:
    entries = header.entries() | index.outcome() | more
    entries |= {side: np.int32(entries[side]) for side in ("width", "height")}
    entries |= {f"frame_{name}": values for name, values in index.columns().items()}
    with zipfile.ZipFile(file, "a") as archive:
        for name, value in entries.items():
            with _new_member(archive, name) as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)


def _new_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    return archive.open(f"{name}.npy", "w", force_zip64=True)  # columns can pass 2 GB


def read_metadata(file: IO[bytes]) -> dict[str, Any]:
    with np.load(file, allow_pickle=False) as archive:
        return {name: archive[name][()] for name in archive if name in _METADATA}


def read_frame_index(file: IO[bytes]) -> dict[str, Array] | None:
    with np.load(file, allow_pickle=False) as archive:
        if "frame_first_event" not in archive:
            return None
        return {n: archive[f"frame_{n}"] for n in FRAME_COLUMNS if f"frame_{n}" in archive}


def _is_compressed(path: Path, name: str) -> bool:
    with zipfile.ZipFile(path) as archive:
        return archive.getinfo(f"{name}.npy").compress_type != zipfile.ZIP_STORED


@contextmanager
def open_npz(
    path: Path, names: Sequence[str] | None = None, *, jumping: bool = False
) -> Iterator[dict[str, NpyArray]]:
    """With `jumping`, uncompressed arrays bypass `zipfile`, whose seek reads every byte."""
    with ExitStack() as files:
        archive = files.enter_context(zipfile.ZipFile(path))
        if names is None:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        arrays = {}
        for name in names:
            entry = archive.getinfo(f"{name}.npy")
            if jumping and entry.compress_type == zipfile.ZIP_STORED:
                stream: IO[bytes] = files.enter_context(path.open("rb"))
                stream.seek(entry.header_offset)
                stream.seek(sum(_LOCAL_HEADER.unpack(stream.read(_LOCAL_HEADER.size))), 1)
            else:
                stream = files.enter_context(archive.open(entry))
            arrays[name] = NpyArray(stream)
        yield arrays


class NpzWriter(Writer):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._spools = ColumnSpools(path.parent, event_dtypes(header.labels_noise), compress)

    def write(self, events: Events) -> None:
        self._spools.append(events.columns())

    def finish(self, index: FrameIndex) -> None:
        self._spools.save(self._path)
        add_metadata(self._path, self._header, index, time_unit="s")

    def close(self) -> None:
        self._spools.close()


class NpzReader(ArrayTableReader):
    def _open(self) -> None:
        with open_npz(self._path) as arrays:
            if not (tables := find_tables(arrays)):
                listed = ", ".join(arrays)[:200] or "none"
                raise Unreadable(f"it holds no events: its arrays are {listed}", USUAL_ARRAYS)
            names = self._pick_table(tables)
            labels = labels_of({name: arrays[name] for name in names})
        self.has_noise_labels = {"noise", "format_version"} <= arrays.keys()
        self._names = [*names, "noise"] if self.has_noise_labels else names
        self._can_search = not _is_compressed(self._path, names[0])
        self._state_count(arrays[names[0]].shape[0])
        with self._path.open("rb") as file:
            entries = read_metadata(file)
        self._state_metadata(entries)
        has_our_names = {*names} == {*COLUMNS}
        unit = unit_of(str(entries.get("time_unit", "")))
        if self.header and has_our_names and arrays["t"].dtype.kind == "f":
            unit = unit or "s"
        self._settle(labels, unit=unit, expects_seconds=has_our_names)
        output_settings = self.header.profile.get("output", {}) if self.header else {}
        if not (output_settings.get("sort_by_time", True) or self.options.repair):
            self.survey()  # a search would miss events that are out of order

    @contextlib.contextmanager
    def _arrays(self, jumping: bool) -> Iterator[list[NpyArray]]:
        with open_npz(self._path, self._names, jumping=jumping) as arrays:
            yield [*arrays.values()]

    def _stored_frame_index(self) -> dict[str, Array] | None:
        with self._path.open("rb") as file:
            return read_frame_index(file)

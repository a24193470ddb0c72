"""Our NPZ layout: the keys of the paper's reference code, plus the frame index and metadata."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from fracevent_cli.core.types import Array, Events, event_dtypes
from fracevent_cli.formats import npz_archive
from fracevent_cli.formats.array_table import USUAL_ARRAYS, ArrayTableReader, find_table, labels_of
from fracevent_cli.formats.columns import unit_of
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.formats.npy import NpyArray
from fracevent_cli.formats.npz_archive import COLUMNS, ColumnSpools, open_arrays
from fracevent_cli.formats.reader import Unreadable


class NpzWriter(Writer):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._spools = ColumnSpools(path.parent, event_dtypes(header.labels_noise), compress)

    def write(self, events: Events) -> None:
        self._spools.append(events.columns())

    def finish(self, index: FrameIndex) -> None:
        self._spools.save(self._path)
        npz_archive.add_metadata(self._path, self._header, index, time_unit="s")

    def close(self) -> None:
        self._spools.close()


class NpzReader(ArrayTableReader):
    def _open(self) -> None:
        with open_arrays(self._path) as arrays:
            if not (names := find_table(arrays)):
                listed = ", ".join(arrays)[:200] or "none"
                raise Unreadable(f"it holds no events: its arrays are {listed}", USUAL_ARRAYS)
            labels = labels_of({name: arrays[name] for name in names})
        self.has_noise_labels = {"noise", "format_version"} <= arrays.keys()
        self._names = [*names, "noise"] if self.has_noise_labels else names
        self._can_search = not npz_archive.is_compressed(self._path, names[0])
        self._state_count(arrays[names[0]].shape[0])
        with self._path.open("rb") as file:
            entries = npz_archive.read_metadata(file)
        self._state_metadata(entries)
        has_our_names = {*names} == {*COLUMNS}
        unit = unit_of(str(entries.get("time_unit", "")))
        if self.header and has_our_names and arrays["t"].dtype.kind == "f":
            unit = unit or "s"
        self._settle(labels, unit=unit, expects_seconds=has_our_names)
        is_sorted = not self.header or self.header.profile.get("output", {}).get("sort_by_time", 1)
        if not (is_sorted or self.options.repair):
            self.survey()  # a search would miss events that are out of order

    @contextlib.contextmanager
    def _arrays(self, jumping: bool) -> Iterator[list[NpyArray]]:
        with open_arrays(self._path, self._names, jumping=jumping) as arrays:
            yield [*arrays.values()]

    def _stored_frame_index(self) -> dict[str, Array] | None:
        with self._path.open("rb") as file:
            return npz_archive.read_frame_index(file)

"""Finds the table of events in an HDF5 file, and what the file says about it."""

import contextlib
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fracevent_cli.core.hdf5 import ECF_FILTER, filters_of, load_filters, open_hdf5
from fracevent_cli.core.types import Array
from fracevent_cli.formats.array_table import USUAL_ARRAYS, ArrayTableReader, find_tables, labels_of
from fracevent_cli.formats.columns import role_of, unit_of
from fracevent_cli.formats.contents import FRAME_COLUMNS
from fracevent_cli.formats.hdf5 import HDF5_LAYOUTS
from fracevent_cli.formats.hdf5_streams import Hdf5Streams
from fracevent_cli.formats.reader import Unreadable, tensors_are_no_events

# Other programs use the names of these layouts too, with other orders and units.
_COMMONLY_NAMED_LAYOUTS = ("h5", "v2e", "event-utils")
_LAYOUTS_OF_RIGS = ("h5", "mvsec")  # a file may have the layout's table once for each camera


def detect_hdf5(path: Path) -> str | None:
    """The file's layout. `h5` also stands for any table that is in none of the others."""
    if not h5py.is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        found = [name for name in HDF5_LAYOUTS if _has_datasets(file, name)]
        if "dsec" in found and ("t_offset" in file or "ms_to_idx" in file):
            return "dsec"
        is_rvt = "events/height" in file or path.name.endswith(("_td.h5", "_td.dat.h5"))
        if "rvt" in found and is_rvt and file["events/t"].dtype.kind != "f":
            return "rvt"
        if found[:1] == ["v2e"] and file["events"].dtype.kind not in "iu":
            return "h5"
        return found[0] if found else "h5"


def _has_datasets(file: h5py.File, layout: str) -> bool:
    return all(
        isinstance(file.get(name), h5py.Dataset) for name, _, _ in HDF5_LAYOUTS[layout].datasets
    )


def _is_ours(file: h5py.File) -> bool:
    return "metadata/format_version" in file


def _are_alike(*tables: list[str]) -> bool:
    """Whether their datasets have the same names, in whichever group."""
    return len({frozenset(map(posixpath.basename, names)) for names in tables}) == 1


def _find_tables(group: h5py.Group, depth: int = 4) -> Iterator[tuple[str, list[str]]]:
    """The name of each table, and those of its datasets."""
    members = {name: group.get(name) for name in group}  # a broken link gives None
    datasets = {name: it for name, it in members.items() if isinstance(it, h5py.Dataset)}
    for table, names in find_tables(datasets).items():
        yield datasets[table].name if table else group.name, [datasets[n].name for n in names]
    for member in members.values():
        if isinstance(member, h5py.Group) and depth:  # links can form a loop
            yield from _find_tables(member, depth - 1)


def _stated(table: h5py.Dataset, *names: str) -> Any:
    """An attribute or a scalar, on the table, in its group or at the root."""
    for place in (table, table.parent, table.file):
        for name in names:
            value = place.attrs.get(name)
            beside = None if place is table else place.get(name)
            if isinstance(beside, h5py.Dataset) and beside.size == 1:
                value = beside[()]
            if value is not None and np.size(value) == 1:
                value = np.asarray(value).item()
                return value.decode(errors="replace") if isinstance(value, bytes) else value
    return None


def _metadata_of(file: h5py.File) -> dict[str, Any]:
    return {
        name: (data.asstr() if h5py.check_string_dtype(data.dtype) else data)[()]
        for name, data in file.get("metadata", {}).items()
        if isinstance(data, h5py.Dataset)
    }


def _holder_of_times(datasets: dict[str, h5py.Dataset]) -> h5py.Dataset:
    """The column of times, or else the one dataset that has all columns."""
    for name, dataset in datasets.items():
        if role_of(name.rpartition("/")[2]) == "t":
            return dataset
    return next(iter(datasets.values()))


def _refuse_ecf(datasets: list[h5py.Dataset]) -> None:
    needs_ecf = any(ECF_FILTER in filters_of(dataset) for dataset in datasets)
    if needs_ecf and not h5py.h5z.filter_avail(ECF_FILTER):
        raise Unreadable(
            "it is Metavision's HDF5, compressed with Prophesee's ECF",
            "Export it with metavision_file_to_dat, or set HDF5_PLUGIN_PATH to the folder "
            "of Metavision's ECF plugin.",
        )


class Hdf5Reader(ArrayTableReader):
    def _open(self) -> None:
        self._layout = HDF5_LAYOUTS[self.format]
        with open_hdf5(self._path) as file:
            is_in_layout = _has_datasets(file, self.format)
            self._names = self._table_names(file, is_in_layout)
            datasets = {name: file[name] for name in self._names}
            labels = labels_of(datasets)
            _refuse_ecf([*datasets.values()])
            self._state_count(len(file[self._names[0]]))
            entries = _metadata_of(file)
            self._state_metadata(entries)
            self._check_count(self._count)
            self._open_streams(file)
            self.has_noise_labels = self.header is not None and self._layout.noise_labels in file
            times = _holder_of_times(datasets)
            self._open_size(times)
            unit = unit_of(str(_stated(times, "time_unit", "unit", "units")))
            times_are_whole = times.dtype.kind != "f"
            layout_has_ticks = self._layout.time_unit != "s"
            if times_are_whole or layout_has_ticks:
                self._offset = np.asarray(file.get("t_offset", 0)).item()
        is_certain = is_in_layout and (self.header or self.format not in _COMMONLY_NAMED_LAYOUTS)
        if is_certain and times_are_whole == layout_has_ticks:
            unit = unit or self._layout.time_unit
        elif not self.header:
            unit = unit or unit_of(str(entries.get("time_unit")))
        if is_certain and not any(labels):
            labels = list(self._layout.datasets[0].columns)
        self._settle(
            labels,
            unit=unit,
            usual_unit="us" if self.format == "v2e" and times_are_whole else None,
            expects_seconds=is_in_layout and not layout_has_ticks,
        )
        if not (entries.get("sorted_by_time", True) or self.options.repair):
            self.survey()  # a search would miss events that are out of order

    def _table_names(self, file: h5py.File, is_in_layout: bool) -> list[str]:
        own = [f"/{name}" for name, _, _ in self._layout.datasets]
        if is_in_layout and (self.format not in _LAYOUTS_OF_RIGS or _is_ours(file)):
            return own
        if "tensors" in file and "spans" in file:
            raise tensors_are_no_events()
        if self.format != "h5" and not is_in_layout:
            raise Unreadable(f"it lacks the datasets of {self.format}", "Name another format.")
        if not (tables := dict(_find_tables(file))):
            raise Unreadable("it is HDF5, but holds no events under a known name", USUAL_ARRAYS)
        if is_in_layout:  # other arrays beside it, such as an IMU's, only look like tables
            tables = {name: names for name, names in tables.items() if _are_alike(names, own)}
        return self._pick_table(tables)

    def _open_size(self, table: h5py.Dataset) -> None:
        sides = [_stated(table, side) for side in ("width", "height")]
        if geometry := re.fullmatch(r"(\d+)x(\d+)", str(_stated(table, "geometry"))):
            sides = [*map(int, geometry.groups())]
        if all(isinstance(side, int | float) for side in sides) and not self.header:
            self._state_size(*sides)

    @contextlib.contextmanager
    def _arrays(self, jumping: bool) -> Iterator[list[h5py.Dataset]]:
        labels = [self._layout.noise_labels] if self.has_noise_labels else []
        with open_hdf5(self._path) as file:
            yield [self._loadable(file[name]) for name in (*self._names, *labels)]

    def _stored_frame_index(self) -> dict[str, Array] | None:
        with open_hdf5(self._path) as file:
            if "frames/first_event" not in file:
                return None
            return {
                name: self._loadable(file["frames"][name])[:]
                for name in FRAME_COLUMNS
                if name in file["frames"]
            }

    def _loadable(self, dataset: h5py.Dataset) -> h5py.Dataset:
        load_filters(dataset, self.name)
        return dataset

    def _open_streams(self, file: h5py.File) -> None:
        if self.format == "h5" and not _is_ours(file):  # others use our names in their own ways
            return
        group = posixpath.dirname(self._names[0]).removesuffix("events")
        self.streams = streams = Hdf5Streams(self._path, file, self.format, group)
        if self.format == "event-utils":
            if "sensor_resolution" in file.attrs:
                self._state_size(*file.attrs["sensor_resolution"][1::-1])
        elif self.has_pictures:
            self.picture_stack = streams.stack
            self._state_size(*file[streams.stack[0]].shape[2:0:-1])

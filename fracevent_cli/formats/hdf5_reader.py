"""Reads the HDF5 layouts."""

from pathlib import Path

import h5py
import numpy as np

from fracevent_cli.core.extras import import_extra
from fracevent_cli.core.ticks import MICROSECONDS, to_seconds
from fracevent_cli.core.types import Array
from fracevent_cli.formats.contents import FRAME_COLUMNS
from fracevent_cli.formats.hdf5_layouts import LAYOUTS
from fracevent_cli.formats.reader import Chunks, Pictures, Reader, Unreadable, as_events, unsorted
from fracevent_cli.formats.seeking import RowSearch, in_blocks

# The stack of pictures, their times, and the ticks in a second.
_PICTURE_STACKS = {
    "v2e": ("frame", "frame_ts", MICROSECONDS),
    "mvsec": ("davis/left/image_raw", "davis/left/image_raw_ts", 1),
}


def detect_layout(path: Path) -> str:
    with h5py.File(path) as file:
        found = [name for name in LAYOUTS if _has_datasets(file, name)]
        if not found:
            raise Unreadable(
                "it is HDF5, but holds no events in a known layout",
                f"The layouts are {', '.join(LAYOUTS)}.",
            )
        has_dsec_index = "t_offset" in file or "ms_to_idx" in file
        return "dsec" if "dsec" in found and has_dsec_index else found[0]


def _has_datasets(file: h5py.File, layout: str) -> bool:
    return all(isinstance(file.get(name), h5py.Dataset) for name, _, _ in LAYOUTS[layout].datasets)


class Hdf5Reader(Reader):
    def _open(self) -> None:
        self._layout = LAYOUTS[self.format]
        with h5py.File(self._path) as file:
            self._count = self._check_datasets(file)
            self._offset = np.asarray(file.get("t_offset", 0)).item()
            entries = {
                name: (data.asstr() if h5py.check_string_dtype(data.dtype) else data)[()]
                for name, data in file.get("metadata", {}).items()
                if isinstance(data, h5py.Dataset)
            }
            self._state_metadata(entries)
            self._check_count(self._count)
            self._open_pictures(file)
            self.has_noise_labels = self.header is not None and self._layout.noise_labels in file
        self._search = RowSearch(self._count)
        if not entries.get("sorted_by_time", True):
            self.survey()  # a search would miss events that are out of order

    def count(self) -> int:
        return self._count

    def span(self) -> tuple[float, float] | None:
        if not self._count:
            return None
        with self._reading(), self._file() as file:
            first, last = (self._time_at(self._datasets(file), row) for row in (0, self._count - 1))
            if not first <= last:
                raise unsorted(first, last)
            return first, last

    def _blocks(self, start: float, end: float) -> Chunks:
        with self._file() as file:
            datasets = self._datasets(file)
            wanted = self._search.rows(start, end, lambda row: self._time_at(datasets, row))
            for rows in in_blocks(wanted):
                columns: dict[str, Array] = {}
                for held, dataset in datasets.items():
                    columns.update(zip(held, dataset[rows].reshape(-1, len(held)).T, strict=True))
                if self.has_noise_labels:
                    columns["noise"] = file[self._layout.noise_labels][rows]
                yield as_events(**columns | {"t": self._seconds(columns["t"])})

    def _stored_frame_index(self) -> dict[str, Array] | None:
        with self._file() as file:
            if "frames/first_event" not in file:
                return None
            return {
                name: file["frames"][name][:] for name in FRAME_COLUMNS if name in file["frames"]
            }

    def _pictures(self) -> Pictures:
        if not self.has_pictures:
            return
        with self._file() as file:
            if self.format in _PICTURE_STACKS:
                stack, times, per_second = _PICTURE_STACKS[self.format]
                yield from zip((file[times][:] / per_second).tolist(), file[stack], strict=True)
                return
            for name in sorted(file["images"]):
                image = file["images"][name]
                pixels = image[:].reshape(*image.shape[:2], -1)
                gray_or_rgb = pixels[..., 0] if pixels.shape[2] == 1 else pixels[..., 2::-1]
                yield float(image.attrs["timestamp"]), gray_or_rgb

    def _check_datasets(self, file: h5py.File) -> int:
        """Check the datasets' shapes and types, and return their common length."""
        if not _has_datasets(file, self.format):
            raise Unreadable(f"it lacks the datasets of {self.format}", "Name another format.")
        datasets = self._datasets(file)
        count = len(next(iter(datasets.values())))
        self._needs_plugin = False
        for held, dataset in datasets.items():
            if dataset.shape != ((count,) if len(held) == 1 else (count, len(held))):
                raise Unreadable(f"its {dataset.name} has the wrong shape, {dataset.shape}")
            if "t" in held and (dataset.dtype.kind == "f") == bool(self._layout.per_second):
                raise Unreadable(
                    f"its times are {dataset.dtype}, unlike those of {self.format}, "
                    "so their unit is unknown",
                    "If they are columns of microseconds, add --input-format dsec.",
                )
            pipeline = dataset.id.get_create_plist()
            filters = (pipeline.get_filter(i)[0] for i in range(pipeline.get_nfilters()))
            self._needs_plugin |= any(
                code >= h5py.h5z.FILTER_RESERVED and code != h5py.h5z.FILTER_LZF for code in filters
            )
        return count

    def _open_pictures(self, file: h5py.File) -> None:
        if self.format == "event-utils":
            self.has_pictures = len(file.get("images", ())) > 0
            if "sensor_resolution" in file.attrs:
                self._state_size(*file.attrs["sensor_resolution"][1::-1])
        elif self.format in _PICTURE_STACKS:
            stack = file.get(_PICTURE_STACKS[self.format][0])
            if stack is not None and len(stack):
                self.has_pictures, self.picture_stack = True, _PICTURE_STACKS[self.format]
                self._state_size(stack.shape[2], stack.shape[1])

    def _file(self) -> h5py.File:
        if self._needs_plugin:  # as DSEC's own files do; the import registers the filters
            import_extra("hdf5plugin", "hdf5-filters", f"The compression of {self.name}")
        return h5py.File(self._path)

    def _datasets(self, file: h5py.File) -> dict[str, h5py.Dataset]:
        return {held: file[name] for name, _, held in self._layout.datasets}

    def _time_at(self, datasets: dict[str, h5py.Dataset], row: int) -> float:
        held = next(held for held in datasets if "t" in held)
        stored = np.atleast_1d(datasets[held][row])
        return float(self._seconds(stored[[held.index("t")]])[0])

    def _seconds(self, stored: Array) -> Array:
        if self._layout.per_second is None:
            return stored
        return to_seconds(stored.astype(np.int64) + self._offset, self._layout.per_second)

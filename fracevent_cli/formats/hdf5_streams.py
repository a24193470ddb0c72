"""Frames, IMU samples, triggers and poses in HDF5: our groups, and other layouts' frames."""

import posixpath
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from zlib_ng import zlib_ng

from fracevent_cli.core.hdf5 import load_filters, open_hdf5
from fracevent_cli.core.ticks import MICROSECONDS
from fracevent_cli.core.types import Array
from fracevent_cli.formats.hdf5_arrays import checked_filters
from fracevent_cli.formats.streams import (
    SAMPLE_TYPES,
    CameraFrame,
    Samples,
    StoredStreams,
    Stream,
    sample_rows,
    swap_red_and_blue,
)

# By layout: the stack of frames, their times, and the ticks in a second.
_FRAME_STACKS = {
    "h5": ("images/data", "images/t", 1),
    "v2e": ("frame", "frame_ts", MICROSECONDS),
    "mvsec": ("image_raw", "image_raw_ts", 1),
}
_CHUNK_ROWS = 1024


class Hdf5StreamWriter:
    """Each field is a dataset that grows."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._datasets: dict[str, h5py.Dataset] = {}
        self._waiting: dict[str, list[Array]] = {}  # small rows, since each write is slow

    def add_frame(self, frame: CameraFrame) -> None:
        self._add_pixels("images/data", frame.pixels)
        if frame.sharp is not None:
            self._add_pixels("images/sharp", frame.sharp)
        self._gather("images/t", np.array([frame.t]))
        self._gather("images/exposure", np.array([frame.exposure or (frame.t, frame.t)]))

    def add_samples(self, samples: Samples) -> None:
        for field in samples.rows.dtype.names or ():
            self._gather(f"{samples.stream}/{field}", samples.rows[field])

    def finish(self) -> None:
        for name in [*self._waiting]:
            self._flush(name)

    def _gather(self, name: str, rows: Array) -> None:
        self._waiting.setdefault(name, []).append(rows)
        if len(self._waiting[name]) == _CHUNK_ROWS:
            self._flush(name)

    def _flush(self, name: str) -> None:
        rows = np.concatenate(self._waiting.pop(name))
        self._grown(name, rows, _CHUNK_ROWS)[-len(rows) :] = rows

    def _add_pixels(self, name: str, pixels: Array) -> None:
        """Packing a frame would take as long as simulating it. Level 0 only adds the checksum."""
        dataset = self._grown(name, pixels[None], 1)
        chunk = zlib_ng.compress(np.ascontiguousarray(pixels).data.cast("B"), 0)
        dataset.id.write_direct_chunk((len(dataset) - 1, *(0 for _ in pixels.shape)), chunk)

    def _grown(self, name: str, rows: Array, chunk_rows: int) -> h5py.Dataset:
        """The dataset, with room for `rows` at its end."""
        row = rows.shape[1:]
        if name not in self._datasets:
            self._datasets[name] = self._file.create_dataset(
                name,
                (0, *row),
                rows.dtype,
                maxshape=(None, *row),
                chunks=(chunk_rows, *row),
                fill_time="never",
                **checked_filters(compress=True),
            )
        dataset = self._datasets[name]
        dataset.resize(len(dataset) + len(rows), axis=0)
        return dataset


class Hdf5Streams(StoredStreams):
    """Those of the camera whose events lie in `group`."""

    def __init__(self, path: Path, file: h5py.File, layout: str, group: str) -> None:
        self._path, self._layout, self._group = path, layout, group
        *names, per_second = _FRAME_STACKS.get(layout, ("images", "", 1))
        frames, times = (posixpath.join(group, name).lstrip("/") for name in names)
        self.stack = frames, times, per_second
        held: set[Stream] = {s for s in SAMPLE_TYPES if layout == "h5" and f"{s}/t" in file}
        if layout in ("event-utils", *_FRAME_STACKS) and len(file.get(frames, ())):
            held.add("frames")
        self.held = frozenset(held)

    def frames(self) -> Iterator[CameraFrame]:
        with open_hdf5(self._path) as file:
            read = self._separate_frames if self._layout == "event-utils" else self._stacked_frames
            yield from read(file)

    def samples(self, stream: Stream) -> Iterator[Array]:
        with open_hdf5(self._path) as file:
            fields = {name: file[stream][name] for name in SAMPLE_TYPES[stream].names or ()}
            for start in range(0, len(fields["t"]), _CHUNK_ROWS):
                block = {name: data[start : start + _CHUNK_ROWS] for name, data in fields.items()}
                yield sample_rows(stream, **block)

    def _stacked_frames(self, file: h5py.File) -> Iterator[CameraFrame]:
        stack, times, per_second = self.stack
        seconds = (self._loadable(file[times])[:] / per_second).tolist()
        exposures = (
            file[self._group]["images/exposure"][:].tolist() if self._layout == "h5" else None
        )
        sharp = file[self._group].get("images/sharp")
        for number, (t, pixels) in enumerate(
            zip(seconds, self._loadable(file[stack]), strict=True)
        ):
            start, end = exposures[number] if exposures else (t, t)
            exposure = (start, end) if start < end else None
            yield CameraFrame(t, pixels, exposure, None if sharp is None else sharp[number])

    def _separate_frames(self, file: h5py.File) -> Iterator[CameraFrame]:
        for name in sorted(file["images"]):
            image, sharp = self._loadable(file["images"][name]), file.get(f"sharp/{name}")
            exposure = image.attrs.get("exposure")
            yield CameraFrame(
                float(image.attrs["timestamp"]),
                swap_red_and_blue(image[:]),
                None if exposure is None else (float(exposure[0]), float(exposure[1])),
                None if sharp is None else swap_red_and_blue(sharp[:]),
            )

    def _loadable(self, dataset: h5py.Dataset) -> h5py.Dataset:
        load_filters(dataset, self._path)
        return dataset

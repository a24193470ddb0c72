"""The HDF5 layouts and their writers. Each file also gets our `/metadata` and `/frames`."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracevent_cli.core.hdf5 import as_os_error, create_hdf5
from fracevent_cli.core.ticks import MICROSECONDS, TICKS_PER_SECOND, to_tick, to_ticks
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.formats.hdf5_arrays import GrowingDataset, store_array
from fracevent_cli.formats.hdf5_streams import Hdf5StreamWriter
from fracevent_cli.formats.registry import stored_offset
from fracevent_cli.formats.seeking import in_blocks
from fracevent_cli.formats.streams import CameraFrame, Samples, quantised, swap_red_and_blue

_TICKS_PER_MILLISECOND = 1000


class _Dataset(NamedTuple):
    name: str
    dtype: Any
    columns: str  # which of x, y, t and p it holds, in order


class Hdf5Layout(NamedTuple):
    datasets: tuple[_Dataset, ...]
    time_unit: str = "s"  # seconds are floats, and any other unit is whole ticks
    signed_polarity: bool = False  # OFF is -1, not 0
    noise_labels: str = "events/noise"


def _columns(*types: Any, suffix: str = "") -> tuple[_Dataset, ...]:
    """A dataset for each of x, y, t and p, with these types."""
    pairs = zip("xytp", types, strict=True)
    return tuple(_Dataset(f"events/{column}{suffix}", dtype, column) for column, dtype in pairs)


HDF5_LAYOUTS = {
    "h5": Hdf5Layout(_columns(np.uint16, np.uint16, np.float64, np.int8), signed_polarity=True),
    "dsec": Hdf5Layout(_columns(np.uint16, np.uint16, np.uint32, np.uint8), "us"),
    "rvt": Hdf5Layout(_columns(np.uint16, np.uint16, np.int64, np.int8), "us"),
    "event-utils": Hdf5Layout(_columns(np.int16, np.int16, np.float64, np.bool_, suffix="s")),
    "v2e": Hdf5Layout((_Dataset("events", np.uint32, "txyp"),), "us", noise_labels="noise"),
    "mvsec": Hdf5Layout((_Dataset("davis/left/events", np.float64, "xytp"),), signed_polarity=True),
    "metavision": Hdf5Layout((_Dataset("CD/events", np.void, "xypt"),), "us"),
}


class Hdf5Writer(Writer):
    """Our layout: that of the paper's reference code, with more metadata."""

    _layout = HDF5_LAYOUTS["h5"]

    @as_os_error()
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._file = create_hdf5(path)
        self._streams = Hdf5StreamWriter(self._file)
        self._datasets = {
            held: GrowingDataset(self._file, name, dtype, len(held), compress)
            for name, dtype, held in self._layout.datasets
        }
        self._noise_labels = None
        if header.labels_noise:
            name = self._layout.noise_labels
            self._noise_labels = GrowingDataset(self._file, name, np.bool_, 1, compress)

    @as_os_error()
    def add_picture(self, frame: CameraFrame, camera: int) -> None:
        self._streams.add_frame(frame)

    @as_os_error()
    def add_samples(self, samples: Samples) -> None:
        self._streams.add_samples(samples)

    @as_os_error()
    def write(self, events: Events) -> None:
        for rows in in_blocks(range(len(events))):
            columns = self._stored_columns(events[rows])
            for held, dataset in self._datasets.items():
                parts = [columns[name] for name in held]
                dataset.append(parts[0] if len(parts) == 1 else np.column_stack(parts))
            if self._noise_labels is not None:
                self._noise_labels.append(columns["noise"])

    @as_os_error()
    def finish(self, index: FrameIndex) -> None:
        for dataset in self._datasets.values():
            dataset.finish()
        if self._noise_labels is not None:
            self._noise_labels.finish()
        self._streams.finish()
        outcome = {"event_count": index.event_count} | index.outcome()
        layout = {"sorted_by_time": True, "time_unit": self._layout.time_unit}
        for name, value in (self._header.entries() | outcome | layout).items():
            self._file[f"metadata/{name}"] = value
        for name, values in index.columns().items():
            self._file[f"frames/{name}"] = values

    @as_os_error()
    def close(self) -> None:
        self._file.close()

    def _stored_columns(self, events: Events) -> dict[str, Array]:
        columns = events.columns()
        if self._layout.time_unit != "s":
            columns["t"] = to_ticks(events.t, TICKS_PER_SECOND[self._layout.time_unit])
        if not self._layout.signed_polarity:
            columns["p"] = events.p > 0
        return columns


class V2eWriter(Hdf5Writer):
    _layout = HDF5_LAYOUTS["v2e"]


class RvtWriter(Hdf5Writer):
    """Adds the size where RVT's preprocessing looks for it."""

    _layout = HDF5_LAYOUTS["rvt"]

    @as_os_error()
    def finish(self, index: FrameIndex) -> None:
        for side, length in self._header.size._asdict().items():
            self._file[f"events/{side}"] = np.int64(length)
        super().finish(index)


class DsecWriter(Hdf5Writer):
    """Adds `t_offset`, and `ms_to_idx`: the first event at or after each millisecond."""

    _layout = HDF5_LAYOUTS["dsec"]

    @as_os_error()
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._ms_to_idx = GrowingDataset(self._file, "ms_to_idx", np.uint64, 1, compress)
        self._first_frame = np.inf
        self._offset: int | None = None

    def add_frame_time(self, t: float) -> None:
        self._first_frame = min(self._first_frame, t)

    @as_os_error()
    def finish(self, index: FrameIndex) -> None:
        # DSEC's slicer gives nothing for a window that ends after the last entry.
        last_millisecond = len(self._ms_to_idx)
        if index:
            times = index.columns()["t"]
            end = to_tick(times[-1], MICROSECONDS) - self._offset_from(times[0])
            last_millisecond = max(last_millisecond, min(end, 2**32) // _TICKS_PER_MILLISECOND + 1)
        self._index_up_to(last_millisecond, np.empty(0, np.int64))
        self._ms_to_idx.finish()
        self._file["t_offset"] = np.int64(self._offset or 0)
        super().finish(index)

    def _stored_columns(self, events: Events) -> dict[str, Array]:
        columns = super()._stored_columns(events)
        columns["t"] -= self._offset_from(events.t[0])
        self._index_up_to(columns["t"][-1] // _TICKS_PER_MILLISECOND, columns["t"])
        return columns

    def _offset_from(self, t: float) -> int:
        if self._offset is None:
            self._offset = stored_offset(min(self._first_frame, t)) * MICROSECONDS
        return self._offset

    def _index_up_to(self, millisecond: int, coming: Array) -> None:
        for block in in_blocks(range(len(self._ms_to_idx), millisecond + 1)):
            edges = np.arange(block.start, block.stop) * _TICKS_PER_MILLISECOND
            self._ms_to_idx.append(len(self._datasets["t"]) + np.searchsorted(coming, edges))


class EventUtilsWriter(Hdf5Writer):
    """Adds the frames and the attributes that E2VID-style training code loads."""

    _layout = HDF5_LAYOUTS["event-utils"]

    @as_os_error()
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._images = self._file.create_group("images")
        self._pictures = FrameIndex()
        self._on_count = self._flow_count = 0
        self._span: tuple[float, float] | None = None

    @as_os_error()
    def add_picture(self, frame: CameraFrame, camera: int) -> None:
        number = len(self._pictures)
        for group, pixels in (("images", frame.pixels), ("sharp", frame.sharp)):
            if pixels is None:
                continue
            data = swap_red_and_blue(quantised(pixels, np.uint8))
            name = f"{group}/{_image_name(number)}"
            image = store_array(self._file, name, data, self._compress)
            kind = "greyscale" if data.ndim == 2 else "color_bgr"
            image.attrs.update(size=data.shape, timestamp=frame.t, type=kind)
            if frame.exposure:
                image.attrs["exposure"] = frame.exposure
        self._pictures.add_frame(frame.t, number)

    @as_os_error()
    def add_flow(self, t: float, velocity: Array, valid: Array) -> None:
        name = flow_name(self._flow_count)
        stored = store_array(self._file, f"flow/{name}", velocity, self._compress)
        stored.attrs.update(size=velocity.shape, timestamp=t)
        store_array(self._file, f"flow_valid/{name}", valid, self._compress)
        self._flow_count += 1

    def write(self, events: Events) -> None:
        super().write(events)
        if events:
            self._pictures.add_events(events)
            self._on_count += int(np.count_nonzero(events.p > 0))
            self._span = (self._span[0] if self._span else events.t[0], events.t[-1])

    @as_os_error()
    def finish(self, index: FrameIndex) -> None:
        super().finish(index)
        for number, first_event in enumerate(self._pictures.columns()["first_event"]):
            self._images[_image_name(number)].attrs["event_idx"] = max(first_event - 1, 0)
            if self._flow_count:
                self._file["flow"][flow_name(number)].attrs["event_idx"] = max(first_event - 1, 0)
        if self._flow_count:
            origin = self._header.source["labels"]["flow_source"]
            self._file["flow"].attrs.update(num_images=self._flow_count, source=origin)
        self._images.attrs["num_images"] = len(self._pictures)
        first, last = self._span or (0.0, 0.0)
        self._file.attrs.update(
            num_events=index.event_count,
            num_pos=self._on_count,
            num_neg=index.event_count - self._on_count,
            t0=first,
            tk=last,
            duration=last - first,
            num_imgs=len(self._pictures),
            num_flow=self._flow_count,
            sensor_resolution=self._header.size[::-1],
        )


def _image_name(number: int) -> str:
    return f"image{number:09d}"


def flow_name(number: int) -> str:
    return f"flow{number:09d}"

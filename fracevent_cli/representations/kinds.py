"""The four kinds of tensor: the arithmetic of each, and `Representation`, which picks one by name.

An accumulator takes sorted events a chunk at a time, and neither checks nor keeps them. How the
events are cut into chunks changes no bit of a result.
"""

import dataclasses
import math
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.representations.checks import check_fit, check_order, check_range, check_whole

MAX_BINS = 100_000
TensorKind = Literal["voxel", "histogram", "count", "time-surface"]
TENSOR_KINDS: tuple[TensorKind, ...] = get_args(TensorKind)
DEFAULT_BINS: dict[TensorKind, int] = {"voxel": 5, "histogram": 10}  # the others have no bins

_BLOCK = 2**14  # events at once, so that the arrays in between stay in the processor's cache
_FLOAT32_EVENTS = 2**21  # beyond these, a hot pixel's sum could outgrow the digits of float32


class Accumulator:
    def __init__(self, size: Size, channels: int, dtype: type[np.generic]) -> None:
        self.shape, self.dtype = (channels, size.height, size.width), np.dtype(dtype)
        self.count = 0  # of the events so far
        self._sums: Array = np.zeros(math.prod(self.shape), dtype)

    def add(self, events: Events) -> None:
        while events:
            room = _BLOCK - self.count % _BLOCK
            block, events = events[:room], events[room:]
            self._add(block)
            self.count += len(block)

    def tensor(self) -> Array:
        """[channels, height, width]"""
        return self._sums.astype(self.dtype, copy=False).reshape(self.shape)

    def _add(self, events: Events) -> None:
        raise NotImplementedError

    def _cells(self, events: Events, channel: Array) -> Array:
        """Each event's index in the flattened tensor."""
        _, height, width = self.shape
        # Narrow integers multiply several times as fast.
        index = np.int32 if self._sums.size < 2**31 else np.int64
        cells: Array = channel.astype(index)
        cells *= height
        cells += events.y.astype(index)
        cells *= width
        cells += events.x.astype(index)
        return cells


class CountAccumulator(Accumulator):
    def __init__(self, size: Size) -> None:
        super().__init__(size, 2, np.int32)

    def _add(self, events: Events) -> None:
        np.add.at(self._sums, self._cells(events, events.p > 0), np.int32(1))


class VoxelAccumulator(Accumulator):
    def __init__(self, size: Size, bins: int, start: float, end: float) -> None:
        super().__init__(size, bins, np.float32)
        self._start, self._length = start, (end - start) or 1

    def _add(self, events: Events) -> None:
        if self.count == _FLOAT32_EVENTS:
            self._sums = self._sums.astype(np.float64)
        bins, height, width = self.shape
        position = (events.t - self._start) / self._length
        position *= bins - 1
        earlier = np.floor(position)
        earlier[earlier.searchsorted(bins - 1) :] = max(bins - 2, 0)  # events at the very end
        position -= earlier
        sign = ((events.p > 0).view(np.int8) * 2 - 1).astype(self._sums.dtype)
        later_share = sign * position.astype(sign.dtype)
        cells = self._cells(events, earlier)
        # With the later bins first, each cell gets its shares in the order of time.
        if bins > 1:
            np.add.at(self._sums[height * width :], cells, later_share)
        np.add.at(self._sums, cells, sign - later_share)


class HistogramAccumulator(Accumulator):
    def __init__(self, size: Size, bins: int, start: float, end: float, cutoff: int = 255) -> None:
        super().__init__(size, 2 * bins, np.uint8)
        self._bins, self._cutoff = bins, cutoff
        self._start, self._length = start, (end - start) or math.inf
        # A camera's whole microseconds often lie on a border, and must not be rounded to before it.
        self._slack = 2 * math.ulp(max(abs(start), abs(end)))

    def _add(self, events: Events) -> None:
        span = ((events.t - self._start + self._slack) / self._length * self._bins).astype(np.int32)
        span[span.searchsorted(np.int32(self._bins)) :] = self._bins - 1  # events at the very end
        span += (events.p > 0).astype(np.int32) * self._bins
        cells = np.sort(self._cells(events, span))
        room = self._cutoff - int(self._sums.take(cells).max())
        if room and not (cells[room:] == cells[:-room]).any():  # no cell can pass the cutoff
            np.add.at(self._sums, cells, np.uint8(1))
        else:
            cells, counts = np.unique(cells, return_counts=True)
            self._sums[cells] = np.minimum(self._sums[cells] + counts, self._cutoff)


class SurfaceAccumulator(Accumulator):
    def __init__(self, size: Size, end: float, tau: float = 0.05) -> None:
        super().__init__(size, 2, np.float32)
        self._end, self._tau = end, tau

    def _add(self, events: Events) -> None:
        recency = np.exp((events.t - self._end) / self._tau).astype(np.float32)
        np.maximum.at(self._sums, self._cells(events, events.p > 0), recency)


class Representation(NamedTuple):
    kind: TensorKind
    bins: int | None = None

    def of(self, events: Events, size: Size, start: float, end: float) -> Array:
        """[channel, height, width] of all `events`, which are those of the span `(start, end]`."""
        check_range(start, end)
        check_order(events)
        accumulator = self.accumulator(check_fit(events, size), start, end)
        accumulator.add(inside_span(events, start, end))
        return accumulator.tensor()

    def layout(self, size: Size) -> tuple[tuple[int, int, int], np.dtype[Any]]:
        """The shape and the type of a tensor."""
        pixel = self.accumulator(Size(1, 1), 0, 1)
        return (pixel.shape[0], size.height, size.width), pixel.dtype

    def accumulator(self, size: Size, start: float, end: float) -> Accumulator:
        """For events that come in chunks. Pass each through `inside_span`."""
        if self.kind == "count":
            return CountAccumulator(size)
        if self.kind == "time-surface":
            return SurfaceAccumulator(size, end)
        make = VoxelAccumulator if self.kind == "voxel" else HistogramAccumulator
        bins = check_whole("bins", self.bins or DEFAULT_BINS[self.kind], MAX_BINS)
        return make(size, bins, start, end)


def inside_span(events: Events, start: float, end: float) -> Events:
    """Move times into `start <= t < end`. An interval's edges are only exact to a microsecond."""
    if not events or (start <= events.t[0] and events.t[-1] < end):
        return events
    return dataclasses.replace(events, t=events.t.clip(start, np.nextafter(end, start)))

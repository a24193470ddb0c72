"""The four representations by name, each as one tensor for one span of time."""

import dataclasses
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.representations.accumulators import (
    Accumulator,
    CountAccumulator,
    HistogramAccumulator,
    SurfaceAccumulator,
    VoxelAccumulator,
)
from fracevent_cli.representations.checks import check_fit, check_order, check_range, check_whole
from fracevent_cli.representations.grids import MAX_BINS

TensorKind = Literal["voxel", "histogram", "count", "time-surface"]
TENSOR_KINDS: tuple[TensorKind, ...] = get_args(TensorKind)
DEFAULT_BINS: dict[TensorKind, int] = {"voxel": 5, "histogram": 10}  # the others have no bins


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
    """The grids leave `end` out, and an interval's edges are only exact to a microsecond."""
    if not events or (start <= events.t[0] and events.t[-1] < end):
        return events
    return dataclasses.replace(events, t=events.t.clip(start, np.nextafter(end, start)))

"""The four representations by name, each as one tensor for one span of time."""

import dataclasses
from typing import Literal, NamedTuple, get_args

import numpy as np

from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.representations import grids

TensorKind = Literal["voxel", "histogram", "count", "time-surface"]
TENSOR_KINDS: tuple[TensorKind, ...] = get_args(TensorKind)
DEFAULT_BINS: dict[TensorKind, int] = {"voxel": 5, "histogram": 10}  # the others have no bins


class Representation(NamedTuple):
    kind: TensorKind
    bins: int | None = None

    def of(self, events: Events, size: Size, start: float, end: float) -> Array:
        """[channel, height, width] of all `events`, which are those of the span `(start, end]`."""
        # The grids leave `end` out, and an interval's edges are only exact to a microsecond.
        events = dataclasses.replace(events, t=events.t.clip(start, np.nextafter(end, start)))
        if self.kind == "count":
            return grids.count_image(events, size)
        if self.kind == "time-surface":
            return grids.time_surface(events, size, end=end)
        make = grids.voxel_grid if self.kind == "voxel" else grids.stacked_histogram
        return make(events, size, bins=self.bins or DEFAULT_BINS[self.kind], start=start, end=end)

"""Events as dense arrays over the sensor's pixels, or as tonic's structured array.

`start` and `end` are seconds on the events' clock. Events with `start <= t < end` are used and the
others ignored, so that adjoining windows share none. Left out, the bounds are the times of the
first and the last event used, and both of those count.
"""

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.representations.checks import (
    check_fit,
    check_order,
    check_positive,
    check_range,
    check_whole,
)
from fracevent_cli.representations.kinds import (
    MAX_BINS,
    Accumulator,
    CountAccumulator,
    HistogramAccumulator,
    SurfaceAccumulator,
    VoxelAccumulator,
)

_TONIC = np.dtype([("x", np.int16), ("y", np.int16), ("t", np.int64), ("p", np.int8)])
_LONGEST_SIDE = 2**15


def count_image(events: Events, size: Size) -> Array:
    """The number of events at each pixel: int32 [2, height, width], OFF then ON."""
    return _filled(CountAccumulator(check_fit(events, size)), events)


def voxel_grid(
    events: Events,
    size: Size,
    *,
    bins: int = 5,
    start: float | None = None,
    end: float | None = None,
) -> Array:
    """E2VID's voxel grid, not normalised: float32 [bins, height, width].

    The first bin lies at `start` and the last at `end`. Each event shares its polarity, +1 or -1,
    between the two bins around it, linearly in time. Events outside `start <= t < end` are
    ignored; by default the bins run from the first event to the last. If that is no time at all,
    the first bin takes everything.
    """
    bins = check_whole("bins", bins, MAX_BINS)
    events = _between(events, start, end)
    size = check_fit(events, size)
    return _filled(VoxelAccumulator(size, bins, *_bounds(events, start, end)), events)


def stacked_histogram(
    events: Events,
    size: Size,
    *,
    bins: int = 10,
    start: float | None = None,
    end: float | None = None,
    cutoff: int = 255,
) -> Array:
    """RVT's stacked histogram: uint8 [2 * bins, height, width], the OFF bins then the ON bins.

    Events are counted in `bins` equal spans of time, and counts stop at `cutoff`. Events outside
    `start <= t < end` are ignored; by default the spans run from the first event to the last. If
    that is no time at all, the first span takes everything.
    """
    bins = check_whole("bins", bins, MAX_BINS)
    cutoff = check_whole("cutoff", cutoff, 255)
    events = _between(events, start, end)
    size = check_fit(events, size)
    return _filled(HistogramAccumulator(size, bins, *_bounds(events, start, end), cutoff), events)


def time_surface(
    events: Events, size: Size, *, tau: float = 0.05, end: float | None = None
) -> Array:
    """How recently each pixel fired: float32 [2, height, width], OFF then ON.

    A value is `exp(-(end - t) / tau)` for the pixel's latest event before `end`, or 0 if it has
    none. `tau` is in seconds. By default the surface is taken at the last event, which gives 1.
    """
    check_positive("tau", tau)
    events = _between(events, None, end)
    size = check_fit(events, size)
    return _filled(SurfaceAccumulator(size, _bounds(events, None, end)[1], tau), events)


def _between(events: Events, start: float | None, end: float | None) -> Events:
    check_range(start, end)
    window = events.between(start, end)
    check_order(window)  # of the window alone, whose cost must not grow with the recording
    return window


def _bounds(events: Events, start: float | None, end: float | None) -> tuple[float, float]:
    first, last = events.t[[0, -1]] if len(events) else (0, 0)
    return float(first if start is None else start), float(last if end is None else end)


def _filled(accumulator: Accumulator, events: Events) -> Array:
    accumulator.add(events)
    return accumulator.tensor()


def to_tonic(events: Events, size: Size) -> Array:
    """tonic's structured array, of shape [events].

    `x` and `y` are int16, `t` is int64 microseconds (the nearest, on the events' own clock), and
    `p` is 1 for ON and 0 for OFF. It is int8, because tonic's `ToVoxelGrid` writes -1 into it.
    tonic's `sensor_size` is `(width, height, 2)`.
    """
    size = check_fit(events, size)
    if max(size) > _LONGEST_SIDE:
        raise FraceventError(
            f"tonic's coordinates cannot hold a sensor of {size} pixels. "
            f"Crop or resize it to at most {_LONGEST_SIDE} a side."
        )
    array = np.empty(len(events), _TONIC)
    array["x"], array["y"], array["p"] = events.x, events.y, events.p > 0
    array["t"] = np.rint(events.t * 1e6)
    return array

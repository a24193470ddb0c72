"""Events as dense arrays over the sensor's pixels.

`start` and `end` are seconds on the events' clock. Events with `start <= t < end` are used and the
others ignored, so that adjoining windows share none. Left out, the bounds are the times of the
first and the last event used, and both of those count.
"""

import math

import numpy as np

from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.representations.checks import (
    check_fit,
    check_order,
    check_positive,
    check_range,
    check_whole,
)

MAX_BINS = 100_000


def count_image(events: Events, size: Size) -> Array:
    """The number of events at each pixel: int32 [2, height, width], OFF then ON."""
    size = check_fit(events, size)
    return _accumulate(_cells(events, size, events.p > 0), size, 2).astype(np.int32)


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
    start, end = _bounds(events, start, end)
    position = (events.t - start) / (end - start or 1) * (bins - 1)
    earlier = position.astype(np.intp)
    later = np.minimum(earlier + 1, bins - 1)
    sign = np.where(events.p > 0, 1.0, -1.0)
    later_share = sign * (position - earlier)
    cells = np.concatenate([_cells(events, size, earlier), _cells(events, size, later)])
    shares = np.concatenate([sign - later_share, later_share])
    return _accumulate(cells, size, bins, shares).astype(np.float32)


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
    start, end = _bounds(events, start, end)
    # A camera's whole microseconds often lie on a border, and rounding must not put them before it.
    slack = 2 * math.ulp(max(abs(start), abs(end)))
    progress = (events.t - start + slack) / (end - start or math.inf)
    span = np.minimum((progress * bins).astype(np.intp), bins - 1)
    # Most cells stay empty, so counting only the others spares a 64-bit copy of the whole stack.
    cells, counts = np.unique(
        _cells(events, size, span + bins * (events.p > 0)), return_counts=True
    )
    stack = np.zeros((2 * bins, size.height, size.width), np.uint8)
    stack.put(cells, np.minimum(counts, cutoff))
    return stack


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
    surface = np.zeros((2, size.height, size.width), np.float32)
    if len(events):
        age = (events.t[-1] if end is None else end) - events.t
        recency = np.exp(-age / tau).astype(np.float32)
        np.maximum.at(surface.reshape(-1), _cells(events, size, events.p > 0), recency)
    return surface


def _between(events: Events, start: float | None, end: float | None) -> Events:
    check_range(start, end)
    window = events.between(start, end)
    check_order(window)  # of the window alone, whose cost must not grow with the recording
    return window


def _bounds(events: Events, start: float | None, end: float | None) -> tuple[float, float]:
    first, last = events.t[[0, -1]] if len(events) else (0, 0)
    return float(first if start is None else start), float(last if end is None else end)


def _cells(events: Events, size: Size, channel: Array) -> Array:
    """Each event's index in a flattened [channels, height, width] array."""
    rows = channel.astype(np.intp) * size.height + events.y.astype(np.intp)
    return np.asarray(rows * size.width + events.x.astype(np.intp))


def _accumulate(cells: Array, size: Size, channels: int, weights: Array | None = None) -> Array:
    sums = np.bincount(cells, weights, minlength=channels * size.height * size.width)
    return sums.reshape(channels, size.height, size.width)

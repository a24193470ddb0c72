"""Events as dense arrays over the sensor's pixels.

`start` and `end` are seconds on the events' clock. Events with `start <= t < end` are used and the
others ignored, so that adjoining windows share none. Left out, the bounds are the times of the
first and the last event used, and both of those count.
"""

from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.representations.accumulators import (
    Accumulator,
    CountAccumulator,
    HistogramAccumulator,
    SurfaceAccumulator,
    VoxelAccumulator,
)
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

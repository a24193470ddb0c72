"""What the judges see of a stream: patches of counts, and the timing around single events."""

import math

import numpy as np

from fracevent_cli.compare.windows import Window
from fracevent_cli.core.types import Array, Events, Size

REACH = 0.02  # seconds; no sample looks further than this before or after its event
_LONGEST_CORE = 0.06  # seconds between a window's margins, where its samples are centred

PATCH_SIDE, PATCH_BINS = 16, 6
_BIN_SECONDS = 0.005
_MOST_OFF_CENTRE = 4  # pixels, so that a patch's middle does not show which stream it follows

_DITHER = 2e-4  # seconds; it hides the readout's microseconds, which would otherwise decide
# Columns and rows to the neighbours. The first four lie opposite the last four, in order.
_NEIGHBOURS = ((1, 0), (0, 1), (1, 1), (1, -1), (-1, 0), (0, -1), (-1, -1), (-1, 1))
GAP_BEFORE, GAP_AFTER = 4, 5  # the features that are the gaps next to an anchor, in its own pixel


def sampling_windows(start: float, end: float, most: int) -> list[Window]:
    """Their cores cover the time, or are spread evenly over it. Empty if it is too short."""
    if (usable := end - start - 2 * REACH) < REACH:
        return []
    count = min(math.ceil(usable / _LONGEST_CORE), most)
    core = min(usable / count, _LONGEST_CORE)
    offsets = np.linspace(0, usable - core, count).tolist()
    return [Window(start + offset, core + 2 * REACH) for offset in offsets]


def dithered(events: Events, origin: float, random: np.random.Generator) -> Events:
    """With times from `origin`, each a little late. They are then only nearly sorted."""
    t = events.t - origin + random.uniform(0, _DITHER, len(events))
    return Events(events.x, events.y, t, events.p)


def clear_of_margins(events: Events, seconds: float) -> Events:
    """The events of a window of this length that samples can be centred on."""
    return events[(events.t >= REACH) & (events.t < seconds - REACH)]


def patch_corners(centres: Events, size: Size, random: np.random.Generator) -> Array:
    """[patch, first time bin or row or column], for patches around these events."""
    shifts = random.integers(-_MOST_OFF_CENTRE, _MOST_OFF_CENTRE + 1, (2, len(centres)))
    rows = np.clip(centres.y + shifts[0] - PATCH_SIDE // 2, 0, max(size.height - PATCH_SIDE, 0))
    columns = np.clip(centres.x + shifts[1] - PATCH_SIDE // 2, 0, max(size.width - PATCH_SIDE, 0))
    bins = np.maximum((centres.t / _BIN_SECONDS).astype(int) - PATCH_BINS // 2, 0)
    return np.column_stack([bins, rows, columns])


def patches(events: Events, corners: Array, size: Size) -> Array:
    """Counts, shaped [patch, OFF or ON, time bin, row, column]."""
    bins = int(corners[:, 0].max(initial=0)) + PATCH_BINS
    shape = (2, bins, max(size.height, PATCH_SIDE), max(size.width, PATCH_SIDE))
    numbers = np.maximum(events.t / _BIN_SECONDS, 0).astype(int)
    places = [column[numbers < bins] for column in (events.p > 0, numbers, events.y, events.x)]
    cells, counts = np.unique(np.ravel_multi_index(places, shape), return_counts=True)
    grid = np.zeros(shape, np.uint8)
    grid.flat[cells] = np.minimum(counts, 255)
    views = np.lib.stride_tricks.sliding_window_view(
        grid, (PATCH_BINS, PATCH_SIDE, PATCH_SIDE), axis=(1, 2, 3)
    )
    return np.asarray(views[:, corners[:, 0], corners[:, 1], corners[:, 2]].swapaxes(0, 1))


def neighbourhoods(events: Events, anchors: Events, size: Size) -> Array:
    """[anchor, feature]: gaps and counts in each anchor's pixel, and in the eight around it.

    The anchors are among the `events`. Neighbours are sorted by value, to hide the direction of
    the scene's motion.
    """
    timelines = _Timelines(events, size)
    own = timelines.place(anchors)
    opposite = timelines.place(anchors, opposite=True)
    features = [anchors.p > 0, timelines.log_count(own), timelines.log_count(opposite)]
    features += [*_compressed(timelines.gaps(own, (-2, -1, 1, 2)))]
    features += [*_compressed(timelines.gaps(opposite, (-1, 0)))]
    for is_opposite in (False, True):
        places = np.array([timelines.place(anchors, step, is_opposite) for step in _NEIGHBOURS])
        before, after = timelines.gaps(places, (-1, 0))
        nearest = np.where(-before < after, before, after)
        features += [*np.sort(_compressed(np.abs(nearest)), axis=0)]
        features += [*np.sort(timelines.log_count(places), axis=0)]
        if not is_opposite:
            # Under a smooth edge, a neighbour fires as much earlier as the one opposite does later.
            features += [*np.sort(_compressed(np.abs(nearest[:4] + nearest[4:])), axis=0)]
            features += [*_compressed(np.abs(nearest[:2]))]  # a readout treats rows specially
    return np.array(features, np.float32).T


def _compressed(gaps: Array) -> Array:
    """About the logarithm, but with the sign kept and finite at 0."""
    return np.asarray(np.arcsinh(gaps / _DITHER))


class _Timelines:
    """The times of each pixel and polarity, laid end to end so that one search serves all."""

    def __init__(self, events: Events, size: Size) -> None:
        self._row_length = size.width + 2  # with an empty pixel at both ends
        self._length = float(np.abs(events.t).max(initial=0)) * 2 + 4 * REACH
        ends = np.full(2, np.inf)
        self._sorted = np.concatenate([-ends, np.sort(self.place(events)), ends, ends])

    def place(
        self, events: Events, step: tuple[int, int] = (0, 0), opposite: bool = False
    ) -> Array:
        """Where the events' times lie on the timeline of the pixel that is `step` away."""
        pixels = (events.y.astype(int) + step[1]) * self._row_length + events.x + step[0]
        return np.asarray((2 * pixels + ((events.p > 0) != opposite)) * self._length + events.t)

    def gaps(self, places: Array, offsets: tuple[int, ...]) -> Array:
        """Seconds to other events, up to `REACH`. Offset 0 is the first that is not earlier."""
        first = self._sorted.searchsorted(places)
        gaps = np.array([self._sorted[first + offset] - places for offset in offsets])
        return np.asarray(gaps.clip(-REACH, REACH))

    def log_count(self, places: Array) -> Array:
        """Of the events within half of `REACH`."""
        first, end = (self._sorted.searchsorted(places + way * REACH / 2) for way in (-1, 1))
        return np.asarray(np.log1p(end - first))

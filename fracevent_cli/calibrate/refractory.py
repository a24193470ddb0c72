"""The refractory period, from the shortest intervals between one pixel's events."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fracevent_cli.compare import kernels
from fracevent_cli.core.types import Array, Events, Size

_REPEATED = 5e-6  # seconds; an event that follows this soon is a copy made by the readout
_EDGES = np.geomspace(_REPEATED, 0.1, 1000)  # 1% apart
_JUST_ABOVE, _FURTHER = 22, 92  # steps of the edges: a quarter longer, and 2.5 times as long
_FEWEST_AT_THE_EDGE = 10
_STRAY_SHARE, _MOST_STRAYS = 0.05, 10


class ShortestIntervals(NamedTuple):
    refractory: float | None  # None unless the intervals begin abruptly
    shortest: float | None  # so the refractory period is no longer than this


def interval_counts(chunks: Iterable[Events], size: Size) -> Array:
    """A histogram, which can be added to those of other recordings."""
    counts, latest = np.zeros(len(_EDGES) - 1, int), np.full(size.width * size.height, np.inf)
    for chunk in chunks:
        pixels, gaps = chunk.y.astype(np.uint32) * size.width + chunk.x, np.empty(len(chunk))
        gaps = gaps[: kernels.same_pixel_gaps(pixels, chunk.t, latest, gaps)]
        counts += np.histogram(gaps, _EDGES)[0]
    return counts


def shortest_intervals(counts: Array) -> ShortestIntervals:
    """A refractory period shows as a wall: next to no intervals below it, and many just above."""
    if not counts.any():
        return ShortestIntervals(None, None)
    below = np.concatenate([[0], counts.cumsum(), [counts.sum()] * _FURTHER])
    for place in counts.nonzero()[0]:
        strays = below[place]
        above, further = np.diff(below[place + np.array([0, _JUST_ABOVE, _FURTHER])])
        if strays > _MOST_STRAYS:
            break
        # With nothing further up, it is the period of a hot pixel or a lamp.
        if above >= max(_FEWEST_AT_THE_EDGE, strays / _STRAY_SHARE) and further >= above / 10:
            return ShortestIntervals(float(_EDGES[place]), float(_EDGES[place]))
    return ShortestIntervals(None, float(_EDGES[counts.nonzero()[0][0]]))

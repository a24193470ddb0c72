"""Finds where and when nothing moved in front of a camera, from its events alone.

A scene's events come in crowds, and noise comes alone. So a pixel is quiet for a slice of time if
its surroundings fired no more than noise would. Its own events play no part in that choice, which
makes them a fair sample of the noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from fracevent_cli.compare.compared_file import ComparedFile
from fracevent_cli.compare.strays import Segment, segments_between_pauses
from fracevent_cli.compare.windows import Window
from fracevent_cli.core.types import Array, Size
from fracevent_cli.representations.grids import count_image

_SLICE_SECONDS = 0.04
_FEWEST_SLICES, _MOST_SLICES, _MOST_CELLS = 8, 256, 24_000_000
_MOST_SPANS = 8  # of one recording with pauses; each is held in memory
_BUSY_SLICE = 30  # events; beside such slices, an empty one is a gap in the recording

# The surroundings that are asked: their side in pixels, the slices before and after, and how many
# times the mean noise they may hold. Wide ones get more room, as noise varies with the light.
_SURROUNDINGS = ((3, 1, 1.0), (3, 8, 1.4), (7, 1, 1.2), (17, 4, 2.0))
_MOST_COUNTED = 3  # events of one pixel and slice, so that a lone pixel cannot be a crowd
_DEVIATIONS = 0.7  # by which a quiet count may exceed the expected one
_LEVELS = np.geomspace(1e-6, _MOST_COUNTED, 200)  # of noise, in events per pixel and slice
_HALVING = round(math.log(2, _LEVELS[1] / _LEVELS[0]))  # levels
_CALM_SHARE = 0.55


@dataclass(frozen=True)
class SlicedCounts:
    counts: Array  # [slice, OFF or ON, row, column]
    seconds: float  # of one slice

    @staticmethod
    def read(file: ComparedFile, size: Size, start: float, end: float) -> "SlicedCounts":
        most = min(max(_MOST_CELLS // (size.width * size.height), _FEWEST_SLICES), _MOST_SLICES)
        slices = min(max(round((end - start) / _SLICE_SECONDS), _FEWEST_SLICES), most)
        seconds = (end - start) / slices
        windows = [Window(start + number * seconds, seconds) for number in range(slices)]
        images = (count_image(summary.events, size) for summary in file.summaries(windows, size))
        counts = np.stack([np.minimum(image, 2**16 - 1).astype(np.uint16) for image in images])
        totals = counts.sum(axis=(1, 2, 3))
        has_gaps = totals.min() == 0 and np.median(totals) > _BUSY_SLICE
        return SlicedCounts(counts[totals > 0] if has_gaps else counts, seconds)


def longest_unpaused(file: ComparedFile, start: float, end: float) -> list[tuple[float, float]]:
    """The spans from `start` to `end` in which the camera was recording."""
    segments = segments_between_pauses(file.reader.chunks(start, end))
    spans = [(segment.start, segment.end) for segment in segments if segment.end > segment.start]
    if not spans or (len(spans) == 1 and _may_fill(segments[0], start, end)):
        return [(start, end)]
    return without_short_spans(sorted(spans, key=lambda span: span[0] - span[1]))


def _may_fill(segment: Segment, start: float, end: float) -> bool:
    """Whether the silence before and after the segment is no more than chance would leave."""
    seconds = segment.end - segment.start
    silence = end - start - seconds
    return bool(silence < _SLICE_SECONDS or silence * segment.counts.sum() / seconds < _BUSY_SLICE)


def without_short_spans(spans: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """The first few spans that are long enough for slices of the usual length, if any is."""
    long = [(start, end) for start, end in spans if end - start >= _FEWEST_SLICES * _SLICE_SECONDS]
    return [*(long or spans)][:_MOST_SPANS]


def quiet_cells(sliced: SlicedCounts, ignored: Array) -> Array:
    """[slice, row, column]. The `ignored` pixels, such as hot ones, say nothing about others."""
    fired = np.minimum(sliced.counts, _MOST_COUNTED).astype(np.uint8) * ~ignored
    off, on = _levels_needed(fired[:, 0]), _levels_needed(fired[:, 1])
    side = len(_LEVELS) + 1
    tally = np.zeros((3, side * side))  # the cells, and their OFF and ON events, by both levels
    for number, counts in enumerate(fired.reshape(len(fired), 2, -1)):
        places = (off[number].astype(np.uint16) * side + on[number]).ravel()
        tally[0] += np.bincount(places, minlength=side * side)
        for row, own in zip(tally[1:], counts, strict=True):
            row += np.bincount(places[active := own.nonzero()], own[active], side * side)
    levels = _noise_levels(tally.reshape(3, side, side).cumsum(axis=1).cumsum(axis=2))
    return np.asarray((off <= levels[0]) & (on <= levels[1]))


def _noise_levels(kept: Array) -> tuple[int, int]:
    """For OFF and ON. `kept` has the cells, and their events, that each pair of levels admits.

    Each lower level leaves out more of the scene, until it is the level of the cells that it keeps.
    """
    off = on = len(_LEVELS)
    while True:
        cells, *events = kept[:, off, on]
        measured = _LEVELS.searchsorted((np.array(events) + 1) / max(cells, 1))
        if measured[0] < off or measured[1] < on:
            off, on = min(off, int(measured[0])), min(on, int(measured[1]))
            continue
        # Motion all over the view can pass for noise. But then, unlike with noise, the cells with
        # still calmer surroundings fire far less.
        stricter = max(off - _HALVING, 0), max(on - _HALVING, 0)
        calm_cells, *calm_events = kept[:, *stricter]
        expected = sum(events) * calm_cells / max(cells, 1)
        if sum(calm_events) + 2 * math.sqrt(expected) >= _CALM_SHARE * expected:
            return off, on
        off, on = stricter


def _levels_needed(fired: Array) -> Array:
    """For each cell, the number of the lowest noise level that explains all its surroundings."""
    needed = np.zeros(fired.shape, np.uint8)
    for side, reach, room in _SURROUNDINGS:
        span = min(2 * reach + 1, len(fired))
        others = (side * side - 1) * span
        means = _least_mean(np.arange(_MOST_COUNTED * others + 1))
        table = _LEVELS.searchsorted(means / (others * room)).astype(np.uint8)
        for number in range(len(fired)):
            first = min(max(number - reach, 0), len(fired) - span)
            own = fired[first : first + span].sum(axis=0, dtype=np.uint8)
            around = cv2.boxFilter(own, cv2.CV_16U, (side, side), normalize=False) - own
            np.maximum(needed[number], table.take(around, mode="clip"), out=needed[number])
    return needed


def _least_mean(counts: Array) -> Array:
    """The lowest Poisson mean under which these counts are nothing unusual."""
    root = np.sqrt(np.maximum(counts - 0.5, 0) + _DEVIATIONS**2 / 4) - _DEVIATIONS / 2
    return np.asarray(root**2)

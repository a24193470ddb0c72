"""A camera's noise, hot pixels and refractory period, from its events alone.

The noise is counted where and when nothing moved. A scene's events come in crowds, and noise comes
alone, so a pixel is quiet for a slice of time if its surroundings fired no more than noise would.
Its own events play no part in that choice, which makes them a fair sample of the noise.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from fracevent_cli.calibrate.parameters import Values, rounded
from fracevent_cli.compare import kernels
from fracevent_cli.compare.recording import ComparedFile
from fracevent_cli.compare.strays import Segment, segments_between_pauses
from fracevent_cli.compare.windows import Window
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.representations.grids import count_image
from fracevent_cli.sensors.profile import NOISE_RATE, EffectsSection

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
_CALM_SHARE = 0.55  # of the expected events; if calmer cells fire less, the noise was motion

NOISE_KEYS = ("effects.shot_", "effects.leak_hz", "effects.hot_")  # prefixes

_HOT_BY_CHANCE = 0.1  # how many pixels of the whole sensor may be called hot by chance
_DARK_OVER_MEAN = 1.5  # a pixel in the dark has more noise than most, without being hot
_STEADY_SHARE = 0.9  # of the slices, in which a hot pixel amid motion must fire
_LEAST_EXAMINED = 0.25  # of the sensor; a stray find must not stand for all the rest
_SIGNIFICANT = 3.0  # standard errors
_LEAST_QUIET_SHARE = 0.02

_REPEATED = 5e-6  # seconds; an event that follows this soon is a copy made by the readout
_INTERVAL_EDGES = np.geomspace(_REPEATED, 0.1, 1000)  # 1% apart
_JUST_ABOVE, _FURTHER = 22, 92  # steps of the edges: a quarter longer, and 2.5 times as long
_FEWEST_AT_THE_EDGE = 10
_STRAY_SHARE, _MOST_STRAYS = 0.05, 10


@dataclass(frozen=True)
class SlicedCounts:
    """Each pixel's events in equal slices of time."""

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


def spans_between_pauses(file: ComparedFile, start: float, end: float) -> list[tuple[float, float]]:
    """The longest spans from `start` to `end` in which the camera was recording."""
    segments = segments_between_pauses(file.reader.chunks(start, end))
    spans = [(segment.start, segment.end) for segment in segments if segment.end > segment.start]
    if not spans or (len(spans) == 1 and _may_fill(segments[0], start, end)):
        return [(start, end)]
    return without_short_spans(sorted(spans, key=lambda span: span[1] - span[0], reverse=True))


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


class HotPixels(NamedTuple):
    where: Array  # [row, column], true for those that were found
    share: float  # of the pixels where one would have been found
    hz: float
    on_share: float


@dataclass(frozen=True)
class Background:
    """Rates are events per second and pixel, without the hot pixels."""

    off_hz: float
    on_hz: float
    leak_hz: float  # the periodic part of `on_hz`
    hot: HotPixels
    quiet: Array  # [row, column], the share of the time that each pixel was quiet
    events: int  # that were counted

    @property
    def is_trusted(self) -> bool:
        """With few quiet parts, those that pass may hold faint motion."""
        return bool(self.quiet.mean() >= _LEAST_QUIET_SHARE)

    def as_keys(self, share_of_black: float = 1) -> Values:
        """`share_of_black` is what the light in the quiet parts left of the shot noise."""
        shot = self.off_hz + self.on_hz - self.leak_hz
        values = {
            "shot_hz": shot / max(share_of_black, 1e-3),
            "shot_on_share": 1 - self.off_hz / shot if shot > 0 else 0.5,
            "leak_hz": self.leak_hz,
            "hot_share": self.hot.share,
            "hot_hz": self.hot.hz,
            "hot_on_share": self.hot.on_share,
        }
        limited = {key: min(max(value, 0), NOISE_RATE.high) for key, value in values.items()}
        return {f"effects.{key}": rounded(value) for key, value in limited.items()}


def measure_background(parts: Sequence[SlicedCounts]) -> Background:
    """The background activity in these parts of one sensor's recordings."""
    hot = np.zeros(parts[0].counts.shape[2:], bool)
    steady = _SteadyPixels(parts)
    for _ in range(2):  # hot pixels hide the quiet around them, until they are known
        masks = [quiet_cells(part, hot) for part in parts]
        pairs = list(zip(parts, masks, strict=True))
        counts = np.sum([_quiet_counts(part.counts, mask) for part, mask in pairs], axis=0)
        seconds = np.sum([part.seconds * mask.sum(axis=0) for part, mask in pairs], axis=0)
        hot, most = _hot_pixels(counts.sum(axis=0), seconds, steady.found)
        if not hot.any():
            break
    off_hz, on_hz = counts[:, ~hot].sum(axis=1) / max(seconds[~hot].sum(), 1e-9)

    found = HotPixels(hot, 0, EffectsSection.hot_hz, 1)
    if (extra := np.maximum(steady.extra[:, hot].sum(axis=1), 0)).any():
        hz = float(extra.sum() / (hot.sum() * steady.seconds))
        examined = ((hz + off_hz + on_hz) * seconds > most) | steady.would_show(hz) | hot
        share = hot.sum() / max(examined.sum(), _LEAST_EXAMINED * hot.size)
        found = HotPixels(hot, float(share), hz, float(extra[1] / extra.sum()))
    leak_hz = _leak([(part, mask & ~hot) for part, mask in pairs], off_hz, on_hz)
    quiet = seconds / steady.seconds
    return Background(float(off_hz), float(on_hz), leak_hz, found, quiet, int(counts.sum()))


def _quiet_counts(counts: Array, quiet: Array) -> Array:
    """[OFF or ON, row, column]: each pixel's events in the slices where it was quiet."""
    return np.asarray(counts.sum(axis=0, where=quiet[:, None], dtype=int))


class _SteadyPixels:
    """Hot pixels amid motion: they fire all the time, and far more than their neighbours."""

    def __init__(self, parts: Sequence[SlicedCounts]) -> None:
        self.seconds = sum(part.seconds * len(part.counts) for part in parts)
        self._slices = sum(len(part.counts) for part in parts)
        totals = np.sum([part.counts.sum(axis=0, dtype=np.int32) for part in parts], axis=0)
        active = np.sum([part.counts.any(axis=1).sum(axis=0) for part in parts], axis=0)
        padded = np.pad(totals.astype(np.float32), ((0, 0), (1, 1), (1, 1)), "reflect")
        blocks = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), axis=(1, 2))
        around = np.stack([blocks[..., n // 3, n % 3] for n in range(9) if n != 4])
        # The busiest neighbour is passed over, since it may be hot as well.
        self.extra = totals - (around.sum(axis=0) - around.max(axis=0)) / (len(around) - 1)
        self._usual = np.sort(around.sum(axis=1), axis=0)[-2]
        self._margin = self._usual + 2 * _SIGNIFICANT * np.sqrt(self._usual + 1)
        self.found = totals.sum(axis=0) > self._usual + self._margin
        self.found &= active >= _STEADY_SHARE * self._slices

    def would_show(self, hz: float) -> Array:
        """The pixels at which a hot pixel of this rate would have been found."""
        added = hz * self.seconds
        return np.asarray((added > self._margin) & (added >= self._slices))


def _hot_pixels(counts: Array, seconds: Array, known: Array) -> tuple[Array, Array]:
    """The pixels with more quiet events than chance allows, and how many it allows for each."""
    lengths, places = np.unique(seconds, return_inverse=True)
    hot = known.copy()
    while True:
        watched = max(seconds[~hot].sum(), lengths[-1], 1e-9)
        hz = _DARK_OVER_MEAN * (counts[~hot].sum() + 1) / watched
        most = np.array([_most_by_chance(hz * length, counts.size) for length in lengths])[places]
        if not (counts > most)[~hot].any():
            return hot, most
        hot |= counts > most


def _most_by_chance(mean: float, pixels: int) -> int:
    """The highest count to expect among so many pixels with this Poisson mean."""
    most = math.ceil(mean)
    while mean and pixels * _poisson(most + 1, mean) * (1 + math.sqrt(mean)) > _HOT_BY_CHANCE:
        most += 1 + most // 1000
    return most


def _poisson(count: int, mean: float) -> float:
    return math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))


def _leak(parts: Sequence[tuple[SlicedCounts, Array]], off_hz: float, on_hz: float) -> float:
    """The ON events beyond the OFF ones, unless their timing shows another rate.

    Leakage is periodic, so it gives a pixel fewer pairs of events close in time than chance would:
    by its rate squared. OFF events show how many more pairs uneven light gives.
    """
    usual = max(on_hz - off_hz, 0)
    if not on_hz:
        return 0.0
    pairs, exposure = np.zeros(2), 0.0
    for part, quiet in parts:
        length = min(int(1 / (on_hz * part.seconds)), len(quiet))  # shorter than any leak's period
        if not length:
            continue
        for first in range(0, len(quiet), length):
            counted = quiet[first : first + length]
            counts = _quiet_counts(part.counts[first : first + length], counted)
            pairs += (counts * (counts - 1)).sum(axis=(1, 2))
            exposure += float(((counted.sum(axis=0) * part.seconds) ** 2).sum())
    if not exposure:
        return float(usual)
    (off_pairs, on_pairs), errors = pairs / exposure, np.sqrt(2 * pairs + 2) / exposure
    unevenness = max((off_pairs - errors[0]) / off_hz**2 - 1, 0) if off_hz else 0
    if unevenness > 1:  # a real sensor's few lively pixels drown the timing
        return float(usual)
    leaks = np.append(usual, np.linspace(0, on_hz, 201))
    misfits = np.abs(on_hz**2 + unevenness * (on_hz - leaks) ** 2 - leaks**2 - on_pairs)
    error = math.hypot(errors[1], errors[0] * min(on_hz / max(off_hz, 1e-12), 1) ** 2)
    # The usual rate, or else no leakage at all, wins unless another rate fits clearly better.
    fits_well = misfits[:2] < misfits.min() + _SIGNIFICANT * error
    return float(leaks[fits_well.argmax() if fits_well.any() else misfits.argmin()])


class ShortestIntervals(NamedTuple):
    refractory: float | None  # None unless the intervals begin abruptly
    shortest: float | None  # so the refractory period is no longer than this


def interval_counts(chunks: Iterable[Events], size: Size) -> Array:
    """A histogram, which can be added to those of other recordings."""
    counts, latest = (
        np.zeros(len(_INTERVAL_EDGES) - 1, int),
        np.full(size.width * size.height, np.inf),
    )
    for chunk in chunks:
        pixels, gaps = chunk.y.astype(np.uint32) * size.width + chunk.x, np.empty(len(chunk))
        gaps = gaps[: kernels.same_pixel_gaps(pixels, chunk.t, latest, gaps)]
        counts += np.histogram(gaps, _INTERVAL_EDGES)[0]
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
            return ShortestIntervals(float(_INTERVAL_EDGES[place]), float(_INTERVAL_EDGES[place]))
    return ShortestIntervals(None, float(_INTERVAL_EDGES[counts.nonzero()[0][0]]))

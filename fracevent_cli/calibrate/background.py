"""A camera's noise, counted in the quiet parts of its recordings, and the keys that give it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracevent_cli.calibrate.parameters import Values, rounded
from fracevent_cli.calibrate.quiet import SlicedCounts, quiet_cells
from fracevent_cli.core.types import Array
from fracevent_cli.sensors.profile import NOISE_RATE, EffectsSection

NOISE_KEYS = ("effects.shot_", "effects.leak_hz", "effects.hot_")  # how their names begin

_HOT_BY_CHANCE = 0.1  # pixels of the whole sensor
_DARK_OVER_MEAN = 1.5  # a pixel in the dark has more noise than most, without being hot
_STEADY_SHARE = 0.9  # of the slices, in which a hot pixel amid motion must fire
_LEAST_EXAMINED = 0.25  # of the sensor; a stray find must not stand for all the rest
_SURE = 3.0  # standard errors
_LEAST_QUIET_SHARE = 0.02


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
    """From stretches of one sensor."""
    hot = np.zeros(parts[0].counts.shape[2:], bool)
    steady = _SteadyPixels(parts)
    for _ in range(2):  # hot pixels hide the quiet around them, until they are known
        masks = [quiet_cells(part, hot) for part in parts]
        pairs = list(zip(parts, masks, strict=True))
        counts = np.sum([p.counts.sum(axis=0, where=m[:, None], dtype=int) for p, m in pairs], 0)
        seconds = np.sum([p.seconds * m.sum(axis=0) for p, m in pairs], axis=0)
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
        self._margin = self._usual + 2 * _SURE * np.sqrt(self._usual + 1)
        self.found = totals.sum(axis=0) > self._usual + self._margin
        self.found &= active >= _STEADY_SHARE * self._slices

    def would_show(self, hz: float) -> Array:
        added = hz * self.seconds
        return np.asarray((added > self._margin) & (added >= self._slices))


def _hot_pixels(counts: Array, seconds: Array, known: Array) -> tuple[Array, Array]:
    """Those with more quiet events than chance allows, and how many it allows for each pixel."""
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
        for first in range(0, len(quiet), length) if length else ():
            counted = quiet[first : first + length]
            counts = part.counts[first : first + length].sum(0, where=counted[:, None], dtype=int)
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
    plain = misfits[:2] < misfits.min() + _SURE * error  # the usual rate, or else none at all
    return float(leaks[plain.argmax() if plain.any() else misfits.argmin()])

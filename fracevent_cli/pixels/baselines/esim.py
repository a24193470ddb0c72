"""ESIM's ideal pixel (Rebecq, Gehrig and Scaramuzza, 2018): level crossings of log intensity."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import kernel
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.baselines.driver import Band, Baseline, FramePair
from fracevent_cli.pixels.baselines.sink import Sink, record
from fracevent_cli.pixels.draws import fork, normal, stream_key
from fracevent_cli.sensors.profile import LEAST_DRAWN_THRESHOLD, EsimSection, SensorProfile

_LEVEL, _REFERENCE, _LAST_EVENT = range(3)  # columns of the state
_THRESHOLD_STREAM = 0
_STILL = 1e-6  # a smaller change of log intensity is skipped


class _Constants(NamedTuple):
    theta_on: float
    theta_off: float
    sigma_on: float
    sigma_off: float
    refractory: float
    eps: float


class Esim(Baseline):
    def _settle(self, profile: SensorProfile, intensities: Array) -> Array:
        self._constants = _Constants(*self._thresholds, **vars(profile.section(EsimSection)))
        levels = np.log(intensities.astype(np.float64) + self._constants.eps)
        return np.column_stack([levels, levels, np.full_like(levels, -np.inf)])

    def _kernel_for(self, step: FramePair) -> Callable[[Band, Sink], int]:
        return functools.partial(_cross_levels, self._constants, step)


@kernel
def _cross_levels(model: _Constants, step: FramePair, band: Band, sink: Sink) -> int:
    draws, count = stream_key(step.seed, _THRESHOLD_STREAM, step.number), 0
    for pixel in range(band.first, band.stop):
        level = later = step.before[pixel, _LEVEL]
        reference, last_event = step.before[pixel, _REFERENCE], step.before[pixel, _LAST_EVENT]
        if step.later[pixel] != step.earlier[pixel]:
            later = math.log(step.later[pixel] + model.eps)

        if abs(later - level) > _STILL:
            on = later > level
            sign = 1.0 if on else -1.0
            theta = model.theta_on if on else model.theta_off
            sigma = model.sigma_on if on else model.sigma_off
            if sigma:
                theta = max(theta + sigma * normal(fork(draws, pixel)), LEAST_DRAWN_THRESHOLD)
            while sign * level < sign * reference + theta <= sign * later:
                reference += sign * theta
                fraction = (reference - level) / (later - level)
                time = step.start + fraction * step.seconds
                if not model.refractory or time - last_event >= model.refractory:
                    count, last_event = record(sink, count, pixel, on, fraction), time

        step.after[pixel, _LEVEL] = later
        step.after[pixel, _REFERENCE], step.after[pixel, _LAST_EVENT] = reference, last_event
    return count

"""DVS-Voltmeter's pixel (Lin, Ma, Guo and Wen, 2022): a Brownian voltage with drift."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.baselines.driver import WHITE_GRAY, Band, Baseline, FramePair
from fracevent_cli.pixels.baselines.sink import Sink, record
from fracevent_cli.pixels.draws import Key, fork, normal, normal_below, stream_key, uniform
from fracevent_cli.sensors.profile import SensorProfile, VoltmeterSection

_PASSAGE_STREAM = 0
_SIDE, _NOISE, _ROOT = range(3)  # the draws of one passage
_CERTAIN = 37.0  # exp(-this) is below the finest step of a uniform draw
_LEAST_DISTANCE = 1e-12  # rounding can leave the voltage on a threshold


class _Constants(NamedTuple):
    theta_on: float
    theta_off: float
    k1: float
    k2: float
    k3: float
    k4: float
    k5: float
    k6: float


class Voltmeter(Baseline):
    def _settle(self, profile: SensorProfile, intensities: Array) -> Array:
        self._constants = _Constants(*self._thresholds, **vars(profile.section(VoltmeterSection)))
        return np.zeros((len(intensities), 1))  # the voltage since the last event

    def _kernel_for(self, step: FramePair) -> Callable[[Band, Sink], int]:
        return functools.partial(_sample_passages, self._constants, step)


@inlined
def _chance_of_on(drift: float, sigma: float, to_on: float, to_off: float) -> float:
    if drift == 0:
        return 0.5
    # Stated for the side that the drift favours, no exponent is positive and none overflows.
    pull, behind = 2 * abs(drift) / (sigma * sigma), to_off if drift > 0 else to_on
    favoured = 1.0
    if pull * behind < _CERTAIN:
        favoured = math.expm1(-pull * behind) / math.expm1(-pull * (to_on + to_off))
    return favoured if drift > 0 else 1 - favoured


@inlined
def _wait(key: Key, distance: float, drift: float, sigma: float) -> float:
    """The time to a threshold, with `drift` towards it: inverse Gaussian if that is positive."""
    if drift < 0:
        noise = sigma * normal_below(fork(key, _NOISE), -2 * math.sqrt(-distance * drift) / sigma)
    else:
        noise = sigma * normal(fork(key, _NOISE))
    if drift == 0:
        return 2 * (distance / noise) ** 2  # twice the true first passage, as its authors have it
    # The roots of (distance - drift t)^2 = noise^2 t, in a form that does not cancel.
    discriminant = max(noise * noise + 4 * distance * drift, 0.0)
    sooner = (2 * distance / (abs(noise) + math.sqrt(discriminant))) ** 2
    if drift < 0 or uniform(fork(key, _ROOT)) * (distance + drift * sooner) <= distance:
        return sooner
    return (distance / drift) ** 2 / sooner


@kernel
def _sample_passages(model: _Constants, step: FramePair, band: Band, sink: Sink) -> int:
    draws, count = stream_key(step.seed, _PASSAGE_STREAM, step.number), 0
    microseconds = step.seconds * 1e6
    for pixel in range(band.first, band.stop):
        earlier, later = step.earlier[pixel] * WHITE_GRAY, step.later[pixel] * WHITE_GRAY
        mean = (earlier + later) / 2
        drift = model.k1 * (later - earlier) / (microseconds * (mean + model.k2))
        drift += model.k4 + model.k5 * mean
        sigma = model.k3 * math.sqrt(mean) / (mean + model.k2) + model.k6

        voltage, now, passage = step.before[pixel, 0], 0.0, 0
        while True:
            key = fork(fork(draws, pixel), passage)
            to_on = max(model.theta_on - voltage, _LEAST_DISTANCE)
            to_off = max(model.theta_off + voltage, _LEAST_DISTANCE)
            on = uniform(fork(key, _SIDE)) <= _chance_of_on(drift, sigma, to_on, to_off)
            sign, distance = (1.0, to_on) if on else (-1.0, to_off)
            wait = _wait(key, distance, sign * drift, sigma)
            if not now + wait < microseconds:
                break
            voltage, now, passage = 0.0, now + wait, passage + 1
            count = record(sink, count, pixel, on, now / microseconds)
        step.after[pixel, 0] = voltage + sign * distance * (microseconds - now) / wait
    return count

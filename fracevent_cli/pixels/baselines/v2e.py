"""v2e's pixel (Hu, Liu and Delbruck, 2021): a low-pass, mismatch, leak and shot noise."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.cores import in_parallel
from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.baselines.driver import WHITE_GRAY, Band, Baseline, FramePair
from fracevent_cli.pixels.baselines.sink import Sink, record, record_labelled
from fracevent_cli.pixels.draws import fork, normal, stream_key, uniform
from fracevent_cli.sensors.profile import LEAST_DRAWN_THRESHOLD, SensorProfile, V2eSection

_FILTERED, _REFERENCE, _LAST_EVENT = range(3)  # columns of the state
_THETA_ON, _THETA_OFF, _LEAK = range(3)  # columns of the traits, which are drawn once per pixel
_TRAIT_STREAM, _JITTER_STREAM, _SHOT_STREAM = range(3)
_KNEE = 20.0  # the gray value where the response turns from linear to logarithmic


class _Constants(NamedTuple):
    theta_on: float
    theta_off: float
    sigma: float
    cutoff_hz: float
    leak_hz: float
    leak_jitter: float
    leak_decades: float
    shot_noise_hz: float
    refractory: float


class V2e(Baseline):
    def _settle(self, profile: SensorProfile, intensities: Array) -> Array:
        self._constants = _Constants(*self._thresholds, **vars(profile.section(V2eSection)))
        state, self._traits = (np.empty((len(intensities), 3)) for _ in range(2))
        _draw_pixels(self._constants, self._seed, intensities, state, self._traits)
        return state

    def _kernel_for(self, step: FramePair) -> Callable[[Band, Sink], int]:
        # Event times depend on the busiest pixel of the frame, so all must be filtered first.
        shared = self._constants, self._traits, step
        most = max(in_parallel(functools.partial(_filter_and_leak, *shared), self._bands))
        return functools.partial(_fire, *shared, most)


@inlined
def _lin_log(intensity: float) -> float:
    gray = intensity * WHITE_GRAY
    return gray * (math.log(_KNEE) / _KNEE) if gray <= _KNEE else math.log(gray)


@inlined
def _brightness(intensity: float) -> float:
    return (intensity * WHITE_GRAY + _KNEE) / (WHITE_GRAY + _KNEE)


@inlined
def _pending(traits: Array, state: Array, pixel: int) -> tuple[int, float]:
    """How many thresholds lie between the reference and the signal, and their signed size."""
    contrast = state[pixel, _FILTERED] - state[pixel, _REFERENCE]
    spacing = traits[pixel, _THETA_ON] if contrast > 0 else -traits[pixel, _THETA_OFF]
    return int(contrast / spacing), spacing


@inlined
def _shoot(sink: Sink, count: int, pixel: int, on: bool) -> int:
    """Shot noise fires at the frame's time."""
    return record_labelled(sink, count, pixel, on, 1.0, True)


@kernel
def _draw_pixels(
    model: _Constants, seed: int, intensities: Array, state: Array, traits: Array
) -> None:
    draws = stream_key(seed, _TRAIT_STREAM, 0)
    for pixel in range(len(intensities)):
        state[pixel, _FILTERED] = state[pixel, _REFERENCE] = _lin_log(intensities[pixel])
        state[pixel, _LAST_EVENT] = -math.inf
        key = fork(draws, pixel)
        for column, theta in ((_THETA_ON, model.theta_on), (_THETA_OFF, model.theta_off)):
            drawn = theta + model.sigma * normal(fork(key, column))
            traits[pixel, column] = max(drawn, LEAST_DRAWN_THRESHOLD)
        rate = model.leak_hz * 10 ** (model.leak_decades * normal(fork(key, _LEAK)))
        traits[pixel, _LEAK] = rate * traits[pixel, _THETA_ON]  # log intensity per second


@kernel
def _filter_and_leak(model: _Constants, traits: Array, step: FramePair, band: Band) -> int:
    """Update `step.before` in place, and return the most events that one pixel has pending."""
    draws, state, most = stream_key(step.seed, _JITTER_STREAM, step.number), step.before, 0
    at_white = 2 * math.pi * model.cutoff_hz * step.seconds if model.cutoff_hz else math.inf
    for pixel in range(band.first, band.stop):
        level, filtered = _lin_log(step.later[pixel]), state[pixel, _FILTERED]
        share = at_white * _brightness(step.later[pixel])
        state[pixel, _FILTERED] = filtered + share * (level - filtered) if share < 1 else level
        if model.leak_hz:
            jitter = model.leak_jitter * normal(fork(draws, pixel))
            state[pixel, _REFERENCE] -= step.seconds * traits[pixel, _LEAK] * (1 - jitter)
        most = max(most, _pending(traits, state, pixel)[0])
    return most


@kernel
def _fire(
    model: _Constants, traits: Array, step: FramePair, most: int, band: Band, sink: Sink
) -> int:
    draws, count = stream_key(step.seed, _SHOT_STREAM, step.number), 0
    always_ready = model.refractory * most <= step.seconds
    for pixel in range(band.first, band.stop):
        filtered, reference = step.before[pixel, _FILTERED], step.before[pixel, _REFERENCE]
        last_event = step.before[pixel, _LAST_EVENT]
        pending, spacing = _pending(traits, step.before, pixel)
        kept = 0
        for place in range(1, pending + 1):
            time = step.start + place / most * step.seconds
            if always_ready or time - last_event > model.refractory:
                count = record(sink, count, pixel, spacing > 0, place / most)
                kept, last_event = kept + 1, time
        reference += kept * spacing

        if model.shot_noise_hz:
            dimming = 1 - 0.75 * _brightness(step.later[pixel])
            chance = 0.5 * model.shot_noise_hz * step.seconds * dimming
            draw = uniform(fork(draws, pixel))
            if (1 - draw) * traits[pixel, _THETA_ON] < chance * model.theta_on:
                count, reference = _shoot(sink, count, pixel, True), filtered
            if draw * traits[pixel, _THETA_OFF] < chance * model.theta_off:
                count, reference = _shoot(sink, count, pixel, False), filtered

        step.after[pixel, _FILTERED], step.after[pixel, _REFERENCE] = filtered, reference
        step.after[pixel, _LAST_EVENT] = last_event
    return count

"""What is drawn once per pixel: its thresholds, its starting state, and whether it works.

A sensor's fixed flaws follow the profile's seed alone. Noise and the starting state follow a
frame's seed, which also depends on the pictures, so that two clips share no noise.
"""

import dataclasses
import functools
import statistics
from enum import IntEnum

import numpy as np
from isal import isal_zlib

from fracevent_cli.core.hashing import random_bits
from fracevent_cli.core.types import Array, Frame, to_intensity
from fracevent_cli.pixels.lanes import LANES
from fracevent_cli.sensors.profile import SensorProfile

NORMAL_BITS = 14
_SAMPLED_ROWS = 32


class DrawPurpose(IntEnum):
    """Each use of randomness has its own, so that turning one effect on changes no other."""

    MISMATCH = 100
    START = 101
    ORDER = 102
    SHOT = 103
    JITTER = 104
    MODES = 105
    PHASES = 106
    THRESHOLDS = 107
    NIGHT = 108
    OVERLOAD = 109


def generator(seed: int, stream: DrawPurpose, *counters: int) -> np.random.Generator:
    return np.random.default_rng([stream, *counters, seed])


class FrameSeeds:
    """Gives each frame a seed that follows from the profile's seed and all frames up to it."""

    def __init__(self, seed: int) -> None:
        self._seed, self._count = seed, 0

    def __call__(self, frame: Frame) -> Frame:
        # All rows would cost too much at each frame, so the rows take turns.
        stride = 1 if self._count == 0 or frame.cut else max(len(frame.pixels) // _SAMPLED_ROWS, 1)
        rows = frame.pixels[self._count % stride :: stride]
        content = isal_zlib.crc32(to_intensity(rows).tobytes())  # the same in any type
        self._seed, self._count = random_bits(self._seed, content), self._count + 1
        return dataclasses.replace(frame, seed=self._seed)


@functools.cache
def normal_table() -> Array:
    """Evenly spaced quantiles out to 4 standard deviations, shuffled, and the first ones again.

    A random place gives a normal draw, or a whole vector of them, for the price of one load.
    """
    count, normal = 2**NORMAL_BITS, statistics.NormalDist()
    quantiles = np.array([normal.inv_cdf((n + 0.5) / count) for n in range(count)], np.float32)
    np.random.default_rng(0).shuffle(quantiles)
    return np.concatenate([quantiles, quantiles[:LANES]])


def threshold_factors(profile: SensorProfile, pixels: int) -> Array:
    """[pixel, ON or OFF]."""
    draws = generator(profile.noise.seed, DrawPurpose.MISMATCH).standard_normal(
        (pixels, 2), np.float32
    )
    return log_normal(draws, profile.effects.mismatch)


def log_normal(normals: Array, deviation: float) -> Array:
    """Factors with a mean of 1 and this standard deviation, which are never near 0."""
    spread = np.sqrt(np.log1p(deviation**2))
    factors: Array = np.exp(np.float32(spread) * normals - np.float32(spread**2 / 2))
    return factors


def starting_places(frame: Frame) -> Array:
    """Where each pixel starts between its OFF threshold, at 0, and its ON threshold, at 1."""
    return generator(frame.seed, DrawPurpose.START).random(frame.pixels.size, np.float32)


def shuffled_pixels(profile: SensorProfile, pixels: int) -> Array:
    """The first of them are the hot pixels, and the last the dead ones."""
    return generator(profile.noise.seed, DrawPurpose.ORDER).permutation(pixels).astype(np.uint32)

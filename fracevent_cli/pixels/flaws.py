"""What is drawn once per pixel: its thresholds, its starting state, and whether it works."""

import functools
import statistics
from enum import IntEnum

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.pixels.lanes import LANES
from fracevent_cli.sensors.profile import SensorProfile

NORMAL_BITS = 14


class DrawPurpose(IntEnum):
    """Each use of randomness has its own, so that turning one effect on changes no other."""

    MISMATCH = 100
    START = 101
    ORDER = 102
    SHOT = 103
    JITTER = 104
    MODES = 105


def generator(profile: SensorProfile, stream: DrawPurpose, *counters: int) -> np.random.Generator:
    return np.random.default_rng([stream, *counters, profile.noise.seed])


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
    """[pixel, ON or OFF]. Log-normal, so never near 0, with a mean of 1."""
    spread = np.sqrt(np.log1p(profile.effects.mismatch**2))
    draws = generator(profile, DrawPurpose.MISMATCH).standard_normal((pixels, 2), np.float32)
    return np.exp(np.float32(spread) * draws - np.float32(spread**2 / 2))


def starting_places(profile: SensorProfile, pixels: int, restart: int) -> Array:
    """Where each pixel starts between its OFF threshold, at 0, and its ON threshold, at 1."""
    return generator(profile, DrawPurpose.START, restart).random(pixels, np.float32)


def shuffled_pixels(profile: SensorProfile, pixels: int) -> Array:
    """The order in which pixels leak. The first of them are the hot ones, and the last the dead."""
    return generator(profile, DrawPurpose.ORDER).permutation(pixels).astype(np.uint32)

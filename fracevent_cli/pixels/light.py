"""What `setup.lux` does: the light on each pixel, and how slow and how noisy that makes it.

The laws pass through published figures, which docs/model.md lists.
"""

from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array, Frame
from fracevent_cli.sensors.profile import SensorProfile

_BLACK = 0.03  # the share of the light that a black surface still reflects
_DARK_LUX = 0.02  # the photodiode's dark current, as light
LUX_SECONDS = 0.005  # over a pixel's light, this is what its time constant gains

_NIGHT_HZ = 10.0  # ON events a second in a pixel without light
_NOISE_LUX = 1.0  # the light at which a quarter of them are left
PAIRED_SHARE = 5 / 8  # of them come with an OFF event, before or after
PAIR_SECONDS = (0.001, 0.02)  # the least and the most time between the two


class Light(NamedTuple):
    """A pixel of intensity I gets `black + linear I + square I²` lux. All 0 without `setup.lux`."""

    black: float
    linear: float
    square: float
    offset: float  # I is a frame's value less this, and at least 0


def scene_light(profile: SensorProfile, first: Frame) -> Light:
    """For frames like `first`. A square is close enough to a display's curve, and costs less."""
    if profile.setup.lux is None:
        return Light(0.0, 0.0, 0.0, 0.0)
    lux = float(profile.setup.lux)
    black, white = _DARK_LUX + _BLACK * lux, (1 - _BLACK) * lux
    linear, square = (0.0, white) if first.tone == "display" else (white, 0.0)
    return Light(black, linear, square, float(first.offset))


def night_hz(light: Light, values: Array) -> Array:
    """The ON events a second that too little light causes."""
    intensity = np.maximum(values - light.offset, 0)
    lux: Array = light.black + intensity * (light.linear + light.square * intensity)
    return _NIGHT_HZ / (1 + lux / _NOISE_LUX) ** 2

"""What a source's values are, and how a sensor that was fitted on another kind gets its own."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array, Size, Tone, to_intensity
from fracevent_cli.frames.intensity import for_display, linearise, stated_bits
from fracevent_cli.frames.source import Picture
from fracevent_cli.sensors.profile import SensorProfile

_DAVIS_SIZES = (Size(240, 180), Size(346, 260))
_MID_GRAY = 0.18  # of white, in linear light
_DARK_CURRENT = 1e-5  # of white: 100 dB, which is within what makers state for event cameras


def tone_of_picture(picture: Picture) -> Tone:
    """Files that say nothing are made to be looked at."""
    return tone_of_light(stated_bits(picture)) if picture.curve == "linear" else "display"


def tone_of_light(bits: int | None) -> Tone:
    """Of linear light with this depth. Floats have none."""
    return "linear" if bits and bits <= 8 else "deep_linear"


def tone_of_davis(picture: Picture) -> Tone:
    """A DAVIS's frames are linear, and have grain however many bits they are stored in."""
    return "linear"


def tone_beside_events(picture: Picture) -> Tone:
    """Frames that come with real events are a DAVIS's, or those of a colour camera beside it."""
    is_davis = picture.values.ndim == 2 and picture.values.shape[::-1] in _DAVIS_SIZES
    return "linear" if is_davis else tone_of_picture(picture)


def tone_as_recorded(stated: Tone, picture: Picture) -> Tone:
    """Of a recording of ours, whose format may have held fewer bits than the frames had."""
    return tone_of_light(stated_bits(picture)) if stated == "deep_linear" else stated


def plain_name(tone: Tone) -> str:
    """As `--tone` and `input.fitted_tone` have it."""
    return "display" if tone == "display" else "linear"


class ToneCurve:
    """Turns frames of one tone into the kind that a profile was fitted on.

    A fitted `i_dark` mostly hides the footage's grain, and makes a pixel blind in the shadows.
    Deep linear frames have no such grain. Below mid-gray, they keep the contrast that the pixel
    has at mid-gray. Their curve includes most of `i_dark`, so `profile` has only the rest of it.
    """

    def __init__(self, tone: Tone, profile: SensorProfile) -> None:
        wanted = profile.input.fitted_tone
        if wanted == "both":  # of a camera's frames; a render is to match a video of its scene
            wanted = "display" if tone == "deep_linear" else None
        self._encodes = wanted == "display" and tone != "display"
        self._decodes = wanted == "linear" and tone == "display"
        self.offset = 0.0  # this and the tone are those of the frames that it makes
        self.tone: Tone = "display" if self._encodes else "linear" if self._decodes else tone
        self._shadows: _Shadows | None = None
        self.profile = profile  # for the pixels that get these frames
        if wanted and tone == "deep_linear" and profile.model.kind == "fracevent":
            around = _MID_GRAY * np.exp([-0.01, 0, 0.01])
            below, level, above = self._converted(around) + profile.model.i_dark
            self._shadows = _Shadows(float(level), float(np.log(above / below) / 0.02))
            self._offset = profile.model.i_dark
            self._black = float(self._shadows.level_at(np.zeros(())))
            self.offset = self._offset - self._black
            model = dataclasses.replace(profile.model, i_dark=self._black)
            self.profile = dataclasses.replace(profile, model=model)

    def __call__(self, pixels: Array) -> Array:
        if self._shadows is None:
            return self._converted(pixels)
        light = to_intensity(pixels)
        as_fitted = self._converted(light) + self._offset
        levels = np.where(light < _MID_GRAY, self._shadows.level_at(light), as_fitted)
        return np.asarray(np.maximum(levels - self._black, 0), np.float32)

    def _converted(self, pixels: Array) -> Array:
        if self._encodes:
            return for_display(pixels)
        return linearise(pixels, "srgb") if self._decodes else pixels


class _Shadows(NamedTuple):
    """A power law: equal ratios of light give equal steps of a pixel's log intensity."""

    level: float  # intensity plus `i_dark`, at mid-gray
    power: float

    def level_at(self, light: Array) -> Array:
        relative = (light + _DARK_CURRENT) / (_MID_GRAY + _DARK_CURRENT)
        return np.asarray(self.level * relative**self.power)

"""The one way in: every frame that reaches the pixels is checked and prepared here."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.limits import EVENTS, MAX_INTENSITY, MAX_SIDE, PIXELS
from fracevent_cli.core.types import Array, Frame, Size, Tone, to_intensity, white_level
from fracevent_cli.frames.cuts import CutFinder
from fracevent_cli.frames.findings import Findings
from fracevent_cli.frames.geometry import Box, Fit, Geometry, in_square_pixels, is_visible
from fracevent_cli.frames.intensity import (
    Gamma,
    Normaliser,
    as_sdr,
    linearise,
    needs_sdr,
    stated_bits,
)
from fracevent_cli.frames.repeats import RepeatFinder
from fracevent_cli.frames.source import FrameTime, Picture
from fracevent_cli.frames.tone import tone_of_light, tone_of_picture


class Sensitivity(NamedTuple):
    """Enough of a pixel to estimate how many events lie between two frames."""

    dark_offset: float
    threshold: float  # the lower one, in log intensity


@dataclass(frozen=True)
class PrepareSettings:
    """What is done to each stored picture. The defaults only turn it gray."""

    bit_depth: int | None = None
    colour: bool = False
    crop: Box | None = None
    size: Size | None = None  # of the output, border included
    fit: Fit | None = None  # None stretches
    tone: str | None = None  # display or linear, whatever the source says
    gamma: Gamma = 1  # linearises values that are encoded for a display
    invert: bool = False
    border: int = 0
    blur: float = 0
    scene_cuts: str = "ignore"
    repeats: str = "keep"
    sensitivity: Sensitivity | None = None

    def turns_into_sdr(self, curve: str | None) -> bool:
        return self.tone != "linear" and needs_sdr(curve, self.gamma)


class FramePreparer:
    """Checks, normalises, crops, linearises, scales and blurs pictures, and marks cuts and repeats.

    `name` is the input's, and `name_of` gives a frame's, for messages. `tone_of` is the source's.
    """

    def __init__(
        self,
        name: str,
        settings: PrepareSettings,
        name_of: Callable[[int], str] = "frame {}".format,
        pixel_aspect: float = 1,
        normalise: Normaliser | None = None,
        tone_of: Callable[[Picture], Tone] | None = None,
    ) -> None:
        self.count = 0
        self._tone_of = tone_of or tone_of_picture
        self._name, self._name_of = name, name_of
        self._settings, self._pixel_aspect = settings, pixel_aspect
        self._normalise = normalise or Normaliser(settings.bit_depth, settings.colour)
        self._density = settings.sensitivity and _DensityGuard(name, settings.sensitivity)
        self._cut_finder = None if settings.scene_cuts == "ignore" else CutFinder()
        self._cuts: list[float] = []
        self._repeat_finder = None
        if settings.repeats != "keep":
            self._repeat_finder = RepeatFinder(marks=settings.repeats == "drop")
        self._last_time: FrameTime

    def push(self, number: int, time: FrameTime, picture: Picture) -> list[Frame]:
        """The frames that are ready: this one, unless it may be a repeat that is to be marked.

        A picture that is refused changes nothing.
        """
        try:
            pixels = self._normalise(picture)
        except (ValueError, TypeError) as error:
            raise FraceventError(f"{self._name_of(number)}: {reason(error)}.") from error
        if picture.curve and self._settings.turns_into_sdr(picture.curve):
            pixels = as_sdr(pixels, picture.curve)
        size = Size(*pixels.shape[1::-1])
        if self.count:
            self._check_continues(number, time, size)
        else:
            self._start(size)
            self._settle_tone(picture)
        seen = self._as_seen(pixels)
        if self._density:
            self._density.check(seen)
        # Cuts and repeats belong to the source's picture, whatever is cropped, padded or scaled.
        is_cut = self._cut_finder is not None and self._cut_finder.is_cut(pixels)
        if is_cut:
            self._cuts.append(time.t)
        self.count, self._last_time = self.count + 1, time
        frame = Frame(*time, seen, number, is_cut, tone=self.tone)
        return self._repeat_finder.push(frame, pixels) if self._repeat_finder else [frame]

    def finish(self) -> list[Frame]:
        """The frames that are still held back."""
        return self._repeat_finder.release() if self._repeat_finder else []

    def findings(self) -> Findings:
        """What the pictures so far have shown."""
        return Findings(
            cuts=tuple(self._cuts),
            cuts_are_reset=self._settings.scene_cuts == "reset",
            repeats=tuple(self._repeat_finder.times) if self._repeat_finder else (),
            repeats_are_dropped=self._settings.repeats == "drop",
            stretch=self._unasked_stretch(),
        )

    def reshape(self, pixels: Array) -> Array:
        """Crop, scale and pad a map of the source's size."""
        return self._placed(self.geometry.box.cut(pixels))

    def _start(self, size: Size) -> None:
        self.source_size = size
        self.geometry = _plan_geometry(self._name, size, self._settings, self._pixel_aspect)
        box, place = self.geometry.box, self.geometry.place
        self._resize = None
        if place.size != box.size:
            from fracevent_cli.frames.resize import AreaResizer  # imports Numba

            self._resize = AreaResizer(box.size, place.size)

    def _settle_tone(self, first: Picture) -> None:
        settings = self._settings
        self.source_tone = own = self._tone_of(first)
        if settings.tone == "display":
            self.source_tone = "display"
        elif settings.tone == "linear" and self.source_tone == "display":
            self.source_tone = tone_of_light(settings.bit_depth or stated_bits(first))
        self._gamma = settings.gamma if self.source_tone == "display" else 1
        self.linearises_against_source = own != "display" and self._gamma != 1
        # Frames that are linearised here keep the grain of their encoding.
        self.tone: Tone = self.source_tone if self._gamma == 1 else "linear"

    def _check_continues(self, number: int, time: FrameTime, size: Size) -> None:
        if size != self.source_size:
            raise FraceventError(
                f"{self._name_of(number)} is {size}, but the frames before it are "
                f"{self.source_size}. Remove it, or give all frames one size."
            )
        if time.elapsed <= self._last_time.elapsed:
            raise FraceventError(
                f"{self._name_of(number)} is at {time.t} s, not after {self._last_time.t}. "
                "Times must increase."
            )

    def _as_seen(self, pixels: Array) -> Array:
        """In the order of the light: a display shows the picture, and a lens blurs it."""
        settings, pixels = self._settings, self.geometry.box.cut(pixels)
        margin = np.array(1 if settings.invert else 0, np.float32)
        if settings.invert:
            white = white_level(pixels)
            pixels = white - np.minimum(pixels, white)
        if self._gamma != 1:
            pixels, margin = linearise(pixels, self._gamma), linearise(margin, self._gamma)
        pixels = self._placed(pixels, float(margin))
        return _blurred(pixels, settings.blur) if settings.blur else pixels

    def _placed(self, pixels: Array, margin: float = 0) -> Array:
        """Scale what was cropped, and surround it with the intensity `margin`."""
        size, place = self.geometry.size, self.geometry.place
        if self._resize:
            pixels = self._resize(pixels)
        if place.size == size:
            return pixels
        padded = np.zeros((size.height, size.width, *pixels.shape[2:]), pixels.dtype)
        if margin:
            padded[:] = margin * white_level(pixels)
        place.cut(padded)[:] = pixels
        return padded

    def _unasked_stretch(self) -> float | None:
        """How many times too wide the picture comes out, unless a fit was named."""
        box, place = self.geometry.box, self.geometry.place
        wider = place.width * box.height / (place.height * box.width * self._pixel_aspect)
        return (
            wider if is_visible(wider) and self._settings.size and not self._settings.fit else None
        )


def _blurred(pixels: Array, sigma: float) -> Array:
    import cv2  # slow to import, and most set-ups have no blur

    from fracevent_cli.core.opencv import sequential_opencv

    side = 2 * math.ceil(4 * sigma) + 1
    with sequential_opencv():
        return cv2.GaussianBlur(
            to_intensity(pixels), (side, side), sigma, borderType=cv2.BORDER_REFLECT
        )


def _plan_geometry(
    name: str, source: Size, settings: PrepareSettings, pixel_aspect: float
) -> Geometry:
    box, border = settings.crop or Box(0, 0, *source), settings.border
    if not box.fits(source):
        raise FraceventError(f"{name}: --crop {box} leaves its {source} frames. Use a smaller box.")
    width, height = in_square_pixels(box.size, pixel_aspect)
    size = settings.size or Size(width + 2 * border, height + 2 * border)
    if max(size) > MAX_SIDE or size.width * size.height > PIXELS.value():
        raise FraceventError(
            f"{name}: {size} is beyond the limit of {MAX_SIDE} pixels a side and "
            f"{PIXELS.value()} in all. Make the frames smaller with --resize or --crop, or with "
            f"enough memory raise {PIXELS.variable}."
        )
    inner = Size(size.width - 2 * border, size.height - 2 * border)
    if min(inner) < 1:
        raise UsageError(
            f"setup.border is {border}, which leaves nothing of {size} for {name}. "
            "Use a narrower border, or a larger --resize."
        )
    fitted = Geometry.fitting(box, inner, settings.fit or "stretch", pixel_aspect)
    return fitted.with_border(border)


class _DensityGuard:
    """Refuses an interval whose events would fill the disk, before any of them is made."""

    def __init__(self, name: str, sensitivity: Sensitivity) -> None:
        self._name, self._limit = name, EVENTS.value()
        self._offset, self._threshold = sensitivity
        self._previous: Array | None = None

    def check(self, pixels: Array) -> None:
        brightest = MAX_INTENSITY if pixels.dtype.kind == "f" else 1
        if pixels.size * math.log1p(brightest / self._offset) / self._threshold <= self._limit:
            return  # no frame can reach the limit, as is usual
        level = np.log(to_intensity(pixels) + self._offset)
        previous, self._previous = self._previous, level
        count = 0 if previous is None else np.abs(level - previous).sum() / self._threshold
        if count > self._limit:
            raise FraceventError(
                f"{self._name}: two frames would have about {count:.1e} events between them, "
                f"beyond the limit of {self._limit:.1e}. Raise model.theta_on and "
                f"model.theta_off, or with enough disk raise {EVENTS.variable}."
            )

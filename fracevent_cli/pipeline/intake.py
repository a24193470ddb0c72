"""The one way in: every frame that reaches the pixels is checked and prepared here."""

import logging
import math
from collections.abc import Callable

import numpy as np

from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.limits import EVENTS, MAX_INTENSITY, MAX_SIDE, PIXELS
from fracevent_cli.core.types import Array, Frame, Size, to_intensity, white_level
from fracevent_cli.frames.cuts import CutFinder
from fracevent_cli.frames.geometry import Box, Geometry
from fracevent_cli.frames.intensity import Normaliser, linearise
from fracevent_cli.frames.repeats import RepeatFinder
from fracevent_cli.frames.source import FrameTime, Picture
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.profile import SensorProfile

log = logging.getLogger(__name__)

_DISPLAY_GAMMA = 2.2
_VISIBLE_STRETCH = 1.02


class FramePreparer:
    """Checks, normalises, crops, linearises, scales and blurs each picture, and marks cuts.

    `name` is the input's, and `name_of` gives a frame's, for messages.
    """

    def __init__(
        self,
        name: str,
        options: ConvertOptions,
        profile: SensorProfile,
        name_of: Callable[[int], str] = "frame {}".format,
        normalise: Normaliser | None = None,
        pixel_aspect: float = 1,
    ) -> None:
        self.count = 0
        self.cuts: list[float] = []  # the time of each frame that follows one
        self._name, self._name_of, self._options, self._profile = name, name_of, options, profile
        self._normalise = normalise or Normaliser(options.bit_depth, profile.effects.need_colour)
        self._gamma = options.gamma or (_DISPLAY_GAMMA if profile.input.inverse_gamma else 1)
        self._density = _DensityGuard(name, profile)
        self._pixel_aspect, defaults = pixel_aspect, profile.input
        self._cut_finder = None if defaults.scene_cuts == "ignore" else CutFinder()
        self._repeats = (
            None if defaults.repeats == "keep" else RepeatFinder(defaults.repeats == "drop")
        )
        self._last: FrameTime

    def push(self, number: int, moment: FrameTime, picture: Picture) -> list[Frame]:
        """The frames that are ready: this one, unless it may be a repeat that is to be dropped.

        A picture that is refused changes nothing.
        """
        try:
            pixels = self._normalise(picture)
        except (ValueError, TypeError) as error:
            raise FraceventError(f"{self._name_of(number)}: {reason(error)}.") from error
        size = Size(*pixels.shape[1::-1])
        if not self.count:
            self._start(size)
        elif size != self.source_size:
            raise FraceventError(
                f"{self._name_of(number)} is {size}, but the frames before it are "
                f"{self.source_size}. Remove it, or give all frames one size."
            )
        elif moment.elapsed <= self._last.elapsed:
            raise FraceventError(
                f"{self._name_of(number)} is at {moment.t} s, not after {self._last.t}. "
                "Times must increase."
            )
        if self.count == 1 and self._options.moves_a_still(self._profile):  # files are refused
            log.warning(
                f"{self._name} brings its own frames, so setup.motion has no effect. "
                "Give one picture to have it moved, or set setup.motion to none."
            )
        pixels = self._as_seen(pixels)
        self._density.check(pixels)
        cut = self._cut_finder is not None and self._cut_finder.is_cut(pixels)
        self.cuts += [moment.t] * cut
        self.count, self._last = self.count + 1, moment
        frame = Frame(*moment, pixels, number, cut)
        return self._repeats.push(frame) if self._repeats else [frame]

    def finish(self) -> list[Frame]:
        """The frames that are still held back."""
        return self._repeats.finish() if self._repeats else []

    def reshape(self, pixels: Array) -> Array:
        """Crop, scale and pad a map of the source's size."""
        return self._placed(self.geometry.box.cut(pixels))

    def _as_seen(self, pixels: Array) -> Array:
        """In the order of the light: a display shows the picture, and a lens blurs it."""
        setup, pixels = self._profile.setup, self.geometry.box.cut(pixels)
        margin = np.array(setup.invert, np.float32)
        if setup.invert:
            white = white_level(pixels)
            pixels = white - np.minimum(pixels, white)
        if self._gamma != 1:
            pixels, margin = linearise(pixels, self._gamma), linearise(margin, self._gamma)
        pixels = self._placed(pixels, float(margin))
        return _blurred(pixels, setup.blur) if setup.blur else pixels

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

    def warn_of_depth(self) -> None:
        """Best called once the frames have ended, because a clip may only begin in the dark."""
        if warning := self._normalise.depth_warning():
            log.warning(f"{self._name}: {warning}.")

    def warn_of_cuts(self) -> None:
        found = f"{self._name} has {_listed(self.cuts, 'scene cut')}"
        if self.cuts and self._profile.input.scene_cuts == "reset":
            log.info(f"{found}, where the pixels start again.")
        elif self.cuts:
            log.warning(
                f"{found}, whose events no camera would see. --scene-cuts reset drops them."
            )

    @property
    def repeats(self) -> list[float]:
        """The time of each repeated frame so far."""
        return self._repeats.times if self._repeats else []

    def warn_of_repeats(self) -> None:
        found = f"{self._name} has {_listed(self.repeats, 'repeated frame')}"
        if self.repeats and self._profile.input.repeats == "drop":
            log.info(f"{found}, which the pixels do not see.")
        elif self.repeats:
            log.warning(f"{found}, where the events drop out. --repeats drop leaves them out.")

    def _start(self, size: Size) -> None:
        options, self.source_size = self._options, size
        self.geometry = _plan_geometry(self._name, size, options, self._profile, self._pixel_aspect)
        box, place = self.geometry.box, self.geometry.place
        wider = place.width * box.height / (place.height * box.width * self._pixel_aspect)
        is_unasked = not options.fit and options.resize != "sensor"
        if is_unasked and max(wider, 1 / wider) > _VISIBLE_STRETCH:
            cause = "--resize changes its shape" if options.resize else "Its pixels are not square"
            way_out = "--fit crop or --fit pad" if options.resize else "--resize WxH --fit pad"
            log.info(
                f"{self._name} comes out {wider:.2f} times as wide as it should. {cause}; "
                f"{way_out} keeps its proportions."
            )
        sensor, made = self._profile.sensor.size, self.geometry.size
        if (
            self._profile.setup.motion != "none"
            and not options.resize
            and sensor not in (None, made)
        ):
            log.info(
                f"{self._name} comes out at {made}, but the set-up of {options.sensor} is for "
                f"{sensor}. --resize sensor gives that size."
            )
        self._resize = None
        if place.size != box.size:
            from fracevent_cli.frames.resize import AreaResizer  # imports Numba

            self._resize = AreaResizer(box.size, place.size)


def _blurred(pixels: Array, sigma: float) -> Array:
    import cv2  # slow to import, and most set-ups have no blur

    from fracevent_cli.core.opencv import sequential_opencv

    side = 2 * math.ceil(4 * sigma) + 1
    with sequential_opencv():
        return cv2.GaussianBlur(
            to_intensity(pixels), (side, side), sigma, borderType=cv2.BORDER_REFLECT
        )


def _listed(times: list[float], noun: str) -> str:
    where = ", ".join(f"{t:.3f}" for t in times[:3]) + (", ..." if len(times) > 3 else "")
    return f"{len(times)} {noun}{'s' * (len(times) > 1)} (at {where} s)"


def _plan_geometry(
    name: str, source: Size, options: ConvertOptions, profile: SensorProfile, pixel_aspect: float
) -> Geometry:
    box = options.crop or Box(0, 0, *source)
    if not box.fits(source):
        raise FraceventError(f"{name}: --crop {box} leaves its {source} frames. Use a smaller box.")
    border = profile.setup.border  # it lies inside a size that is asked for
    whole = Size(*(side + 2 * border for side in box.size))
    size = profile.sensor.size if options.resize == "sensor" else options.resize or whole
    if size is None:
        raise UsageError(
            f"--resize sensor: {options.sensor} states no size. "
            "Give it sensor.width and sensor.height, or use --resize WxH."
        )
    if max(size) > MAX_SIDE or size.width * size.height > PIXELS.value():
        raise FraceventError(
            f"{name}: {size} is beyond the limit of {MAX_SIDE} pixels a side and "
            f"{PIXELS.value()} in all. Make the frames smaller with --resize or --crop, or with "
            f"enough memory raise {PIXELS.variable}."
        )
    inner = Size(*(side - 2 * border for side in size))
    if min(inner) < 1:
        raise UsageError(
            f"setup.border is {border}, which leaves nothing of {size} for {name}. "
            "Use a narrower border, or a larger --resize."
        )
    fit = options.fit or ("crop" if options.resize == "sensor" else "stretch")
    return Geometry.fitting(box, inner, fit, pixel_aspect).with_border(border)


class _DensityGuard:
    """Refuses an interval whose events would fill the disk, before any of them is made."""

    def __init__(self, name: str, profile: SensorProfile) -> None:
        model = profile.model
        self._name, self._limit = name, EVENTS.value()
        self._offset = model.i_dark + model.eps
        self._threshold = min(model.theta_on, model.theta_off) / model.gain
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

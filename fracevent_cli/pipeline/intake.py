"""The one way in: every frame that reaches the pixels is checked and prepared here."""

import logging
import math
from collections.abc import Callable

import numpy as np

from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.limits import EVENTS, MAX_INTENSITY, MAX_SIDE, PIXELS
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Array, Frame, Size, to_intensity
from fracevent_cli.frames.cuts import CutFinder
from fracevent_cli.frames.geometry import Box, Geometry
from fracevent_cli.frames.intensity import Normaliser, linearise
from fracevent_cli.frames.source import Moment, Picture
from fracevent_cli.pipeline.options import ConvertOptions

log = logging.getLogger(__name__)

_DISPLAY_GAMMA = 2.2


class Intake:
    """Checks, normalises, crops, linearises and scales each picture in turn, and marks cuts.

    `name` is the input's, and `name_of` gives a frame's, for messages.
    """

    def __init__(
        self,
        name: str,
        options: ConvertOptions,
        profile: SensorProfile,
        name_of: Callable[[int], str] = "frame {}".format,
        normalise: Normaliser | None = None,
    ) -> None:
        self.count = 0
        self.cuts: list[float] = []  # the time of each frame that follows one
        self._name, self._name_of, self._options, self._profile = name, name_of, options, profile
        self._normalise = normalise or Normaliser(options.bit_depth, profile.effects.need_colour)
        self._gamma = options.gamma or (_DISPLAY_GAMMA if profile.input.inverse_gamma else 1)
        self._density = _DensityGuard(name, profile)
        self._cut_finder = None if options.scene_cuts == "ignore" else CutFinder()
        self._last: Moment

    def push(self, number: int, moment: Moment, picture: Picture) -> Frame:
        """A picture that is refused changes nothing."""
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
        pixels = self.geometry.box.cut(pixels)
        if self._gamma != 1:
            pixels = linearise(pixels, self._gamma)
        if self._resize:
            pixels = self._resize(pixels)
        self._density.check(pixels)
        cut = self._cut_finder is not None and self._cut_finder.is_cut(pixels)
        self.cuts += [moment.t] * cut
        self.count, self._last = self.count + 1, moment
        return Frame(*moment, pixels, number, cut)

    def warn_of_depth(self) -> None:
        """Best called once the frames have ended, because a clip may only begin in the dark."""
        if warning := self._normalise.depth_warning():
            log.warning(f"{self._name}: {warning}.")

    def warn_of_cuts(self) -> None:
        times = self.cuts
        where = ", ".join(f"{t:.3f}" for t in times[:3]) + (", ..." if len(times) > 3 else "")
        found = f"{self._name} has {len(times)} scene cut{'s' * (len(times) > 1)} (at {where} s)"
        if times and self._options.scene_cuts == "reset":
            log.info(f"{found}, where the pixels start again.")
        elif times:
            log.warning(
                f"{found}, whose events no camera would see. --scene-cuts reset drops them."
            )

    def _start(self, size: Size) -> None:
        self.source_size = size
        self.geometry = _plan_geometry(self._name, size, self._options, self._profile)
        self._resize = None
        if self.geometry.size != self.geometry.box.size:
            from fracevent_cli.frames.resize import AreaResizer  # imports Numba

            self._resize = AreaResizer(self.geometry.box.size, self.geometry.size)


def _plan_geometry(
    name: str, source: Size, options: ConvertOptions, profile: SensorProfile
) -> Geometry:
    box = options.crop or Box(0, 0, *source)
    if not box.fits(source):
        raise FraceventError(f"{name}: --crop {box} leaves its {source} frames. Use a smaller box.")
    sensor = profile.sensor.size
    if options.resize != "sensor":
        geometry = Geometry(box, options.resize or box.size)
    elif sensor:
        geometry = Geometry(box.centred_in_shape_of(sensor), sensor)
    else:
        raise UsageError(
            f"--resize sensor: {options.sensor} states no size. "
            "Give it sensor.width and sensor.height, or use --resize WxH."
        )
    size = geometry.size
    if max(size) > MAX_SIDE or size.width * size.height > PIXELS.value():
        raise FraceventError(
            f"{name}: {size} is beyond the limit of {MAX_SIDE} pixels a side and "
            f"{PIXELS.value()} in all. Make the frames smaller with --resize or --crop, or with "
            f"enough memory raise {PIXELS.variable}."
        )
    return geometry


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

"""The frames that an ordinary camera beside the sensor would take: at its rate, with its blur."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Frame, to_intensity
from fracevent_cli.formats.streams import CameraFrame, quantised
from fracevent_cli.frames.footage import Footage
from fracevent_cli.frames.intensity import Gamma, for_display, linearise, luma

_SLACK = 1e-6  # seconds; an exposure that is typed as 0.0291667 still ends with frame 7 of 240


class FrameSettings(NamedTuple):
    colour: bool = False
    rate: float | None = None  # without it, exposures begin at the input's frames
    exposure: float = 0  # seconds


class PixelCoding(NamedTuple):
    """How a footage's prepared frames hold light, and the type that loses nothing of them."""

    is_linear: bool
    dtype: Any


def coding_of(footage: Footage, gamma: Gamma) -> PixelCoding:
    bits, is_linear = footage.facts()["bit_depth"], footage.tone != "display"
    if bits is None or gamma in ("hlg", "pq"):  # these may be brighter than white
        return PixelCoding(is_linear, np.float32)
    return PixelCoding(is_linear, np.uint8 if bits <= 8 and gamma == 1 else np.uint16)


@dataclasses.dataclass
class _Instant:
    elapsed: float
    pixels: Array
    is_linear: bool

    @functools.cached_property
    def light(self) -> Array:
        return to_intensity(self.pixels) if self.is_linear else linearise(self.pixels, "srgb")


class Shutter:
    """Light is averaged over each exposure, along the motion between the frames that are pushed.

    An exposure that spans a scene cut gives no frame, and nor does one that outlasts the clip.
    """

    def __init__(self, settings: FrameSettings, coding: PixelCoding, name: str) -> None:
        self._settings, self._coding, self._name = settings, coding, name
        self._has_taken_one = not settings.exposure
        self._first: Frame | None = None
        self._last: Frame
        # The exposure that is open or comes next. Its start is on the frames' `elapsed` clock.
        self._number, self._start = 0, 0.0
        self._light: Array | float = 0.0
        self._seconds, self._spans_a_cut = 0.0, False
        self._sharp: Array | None = None

    @property
    def next_time(self) -> float:
        """No frame that is still to come lies before it."""
        if not (self._first and (self._settings.rate or self._settings.exposure)):
            return np.inf
        return self._time(self._start + self._settings.exposure / 2)

    def push(self, frame: Frame) -> Iterator[CameraFrame]:
        """The frames that are complete. Take them all before the next call."""
        if not (self._settings.rate or self._settings.exposure):
            yield CameraFrame(frame.t, self._stored(frame.pixels))
        elif self._first is None:
            self._first, self._last, self._start = frame, frame, frame.elapsed
        elif not frame.repeat:
            last, self._last = self._last, frame
            steps = itertools.chain([last], self._between(last, frame), [frame])
            instants = (_Instant(s.elapsed, s.pixels, self._coding.is_linear) for s in steps)
            for earlier, later in itertools.pairwise(instants):
                yield from self._expose(earlier, later)

    def finish(self) -> None:
        if not self._has_taken_one:
            raise FraceventError(
                f"no scene of {self._name} lasts for the --exposure of "
                f"{self._settings.exposure:g} s, so it gives no frame. Shorten the exposure."
            )

    def _between(self, last: Frame, frame: Frame) -> Iterator[Frame]:
        if frame.cut or self._start >= frame.elapsed - _SLACK:
            return iter(())
        from fracevent_cli.pixels.interpolation.flow import estimate_flow  # imports Numba
        from fracevent_cli.pixels.interpolation.whole_frames import frames_between

        flow = frame.flow.result() if frame.flow else estimate_flow(last.pixels, frame.pixels)
        return frames_between(last, frame, flow, None) if flow else iter(())

    def _expose(self, earlier: _Instant, later: _Instant) -> Iterator[CameraFrame]:
        """Light changes linearly from one instant to the next."""

        def share_at(elapsed: float) -> float:
            return min(max((elapsed - earlier.elapsed) / (later.elapsed - earlier.elapsed), 0), 1)

        is_cut, reached = self._last.cut, later.elapsed + _SLACK
        while self._start <= reached:
            end = self._start + self._settings.exposure
            middle = (self._start + end) / 2
            begins, ends = max(self._start, earlier.elapsed), min(end, later.elapsed)
            if ends > begins:
                light = _mixed(earlier.light, later.light, share_at((begins + ends) / 2))
                self._light = self._light + (ends - begins) * light
                self._seconds += ends - begins
                self._spans_a_cut |= is_cut and ends - begins > _SLACK
            if self._sharp is None and middle <= reached:
                share = float(middle >= later.elapsed - _SLACK) if is_cut else share_at(middle)
                before, after = to_intensity(earlier.pixels), to_intensity(later.pixels)
                self._sharp = _mixed(before, after, share)
            if end > reached:
                return
            if not self._spans_a_cut:
                self._has_taken_one = True
                yield self._taken(middle, end)
            self._open_next()

    def _taken(self, middle: float, end: float) -> CameraFrame:
        assert self._sharp is not None
        t, sharp = self._time(middle), self._stored(self._sharp)
        if not self._settings.exposure:
            return CameraFrame(t, sharp)
        light = np.asarray(self._light / self._seconds)
        blurred = self._stored(
            light if self._coding.is_linear else for_display(np.maximum(light, 0))
        )
        return CameraFrame(t, blurred, (self._time(self._start), self._time(end)), sharp)

    def _open_next(self) -> None:
        assert self._first
        self._number += 1
        rate = self._settings.rate
        self._start = self._first.elapsed + self._number / rate if rate else self._last.elapsed
        self._light, self._seconds, self._spans_a_cut, self._sharp = 0.0, 0.0, False, None

    def _time(self, elapsed: float) -> float:
        assert self._first
        return self._first.t + (elapsed - self._first.elapsed)

    def _stored(self, pixels: Array) -> Array:
        dtype = self._coding.dtype
        is_whole = issubclass(dtype, np.unsignedinteger)
        stored = quantised(pixels, dtype) if is_whole else to_intensity(pixels)
        if not self._settings.colour:  # a colour sensor's frames are RGB
            return luma(stored)
        return np.dstack([stored] * 3) if stored.ndim == 2 else stored


def exposed_over(frames: Sequence[Frame], is_linear: bool) -> CameraFrame:
    """One exposure from the first of the frames to the last, in float32."""
    settings = FrameSettings(
        frames[0].pixels.ndim == 3, None, frames[-1].elapsed - frames[0].elapsed
    )
    shutter = Shutter(settings, PixelCoding(is_linear, np.float32), "a sample")
    return next(taken for frame in frames for taken in shutter.push(frame))


def _mixed(earlier: Array, later: Array, share: float) -> Array:
    return np.asarray(earlier + share * (later - earlier))

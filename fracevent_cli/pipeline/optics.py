"""From an input's frames to the light on the pixels: frames in between, and the colour filter."""

import dataclasses
from collections.abc import Iterable, Iterator

from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.frames.interpolation import Steps, frames_between, require_opencv


class Optics:
    """On the frames that leave it, `cut` means that the pixels start again."""

    def __init__(
        self, profile: SensorProfile, scene_cuts: str = "warn", threads: int | None = None
    ) -> None:
        setting = profile.input.interpolate
        self._steps: Steps = (
            "auto" if setting == "auto" else 1 if setting == "off" else int(setting)
        )
        if self._steps != 1:
            require_opencv()
        self._filter = profile.effects.color_filter
        self._resets, self._threads = scene_cuts == "reset", threads or default_threads()
        self._last: Frame | None = None

    def expand(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        for frame in frames:
            last, self._last = self._last, frame
            if last and self._steps != 1 and not frame.cut:
                yield from map(
                    self._filtered, frames_between(last, frame, self._steps, self._threads)
                )
            yield self._filtered(frame)

    def _filtered(self, frame: Frame) -> Frame:
        if frame.pixels.ndim == 2 and not frame.cut:
            return frame
        pixels = frame.pixels if frame.pixels.ndim == 2 else _mosaic(frame.pixels, self._filter)
        return dataclasses.replace(frame, pixels=pixels, cut=frame.cut and self._resets)


def _mosaic(rgb: Array, pattern: str) -> Array:
    """`pattern` names the colours of the top left four pixels, row by row."""
    sites = rgb[..., 0].copy()
    for place, colour in enumerate(pattern):
        rows, columns = slice(place // 2, None, 2), slice(place % 2, None, 2)
        sites[rows, columns] = rgb[rows, columns, "rgb".index(colour)]
    return sites

"""Which samples a dataset has, and the place, crop, mirror and speed that each one gets."""

import dataclasses
import math
import operator
from typing import Any, NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.hashing import random_bits
from fracevent_cli.core.types import Array, Events, Frame, Size
from fracevent_cli.frames.geometry import Box
from fracevent_cli.labels.placement import has_area

_SLOWEST, _FASTEST = 1e-3, 1e3


@dataclasses.dataclass(frozen=True)
class SamplingRules:
    """The keywords of `EventDataset` that say where a sample lies and how it is seen."""

    window: int | None = 1
    sequence: int | None = None
    windows_per_clip: int | None = None
    random_crop: tuple[int, int] | None = None
    flip: bool = False
    speed: tuple[float, float] | None = None
    frames: bool = True
    seed: int = 0
    blur: bool = False

    def __post_init__(self) -> None:
        for name in ("window", "sequence", "windows_per_clip"):
            check_at_least(name, getattr(self, name), 1)
        if self.blur and not self.frames:
            raise UsageError("blur is made of the frames. Drop frames=False.")
        if self.sequence and not self.window:
            raise UsageError("a sequence is several windows, and window is None. Give its length.")
        if self.random_crop is not None:
            for side in number_pair("random_crop", self.random_crop, "(width, height)"):
                check_at_least("a side of random_crop", side, 1)
        if self.speed is not None:
            low, high = number_pair("speed", self.speed, "(low, high)")
            if not _SLOWEST <= low <= high <= _FASTEST:
                raise UsageError(
                    f"speed is {self.speed}. It must be (low, high), in that order, "
                    f"from {_SLOWEST:g} to {_FASTEST:g}."
                )

    @property
    def span(self) -> int | None:
        """The frame intervals in a sample. None is the whole clip."""
        return self.window * (self.sequence or 1) if self.window else None

    def window_ends(self, frame_count: int) -> range:
        """Among a sample's frames, those at which a window begins or ends."""
        return range(0, frame_count, self.window or frame_count - 1)


def check_at_least(name: str, value: int | None, least: int) -> None:
    if value is not None and operator.index(value) < least:
        raise UsageError(f"{name} is {value}. It must be at least {least}.")


def number_pair(name: str, value: Any, form: str) -> tuple[Any, Any]:
    try:
        first, second = value
        math.fsum([first, second])  # it takes any kind of number, and no text
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} is {value!r}. It must be two numbers, {form}.") from error
    return first, second


class SampleView(NamedTuple):
    """A sample's crop, mirror and speed, which change its frames, events and labels alike."""

    clip_size: Size
    crop: Box
    mirrored: bool = False  # from left to right, after the crop
    speed: float = 1.0
    origin: float = 0.0  # the time of the clip's first frame, which no speed changes

    def times(self, t: Array) -> Array:
        return t if self.speed == 1 else self.origin + (t - self.origin) / self.speed

    def picture(self, pixels: Array) -> Array:
        """`pixels` are [height, width], with or without colours last."""
        cropped = self.crop.cut(pixels)
        return cropped[:, ::-1] if self.mirrored else cropped

    def frame(self, frame: Frame) -> Frame:
        t, elapsed = float(self.times(np.asarray(frame.t))), frame.elapsed / self.speed
        pixels = np.ascontiguousarray(self.picture(frame.pixels))
        return Frame(t, elapsed, pixels, frame.number, frame.cut, frame.repeat, tone=frame.tone)

    def events(self, events: Events) -> Events:
        crop = self.crop
        if crop.size != self.clip_size:
            # The columns are unsigned, so what lies before the crop wraps round to beyond it.
            x, y = events.x - np.uint16(crop.x), events.y - np.uint16(crop.y)
            inside = np.flatnonzero((x < crop.width) & (y < crop.height))
            events = dataclasses.replace(events, x=x, y=y)[inside]
        x = np.uint16(crop.width - 1) - events.x if self.mirrored else events.x
        return dataclasses.replace(events, x=x, t=self.times(events.t))

    def boxes(self, boxes: Array) -> Array:
        """Prophesee's records, clipped to the crop. Their times are left to the caller."""
        crop, x, y = self.crop, boxes["x"], boxes["y"]
        edges = np.column_stack([x, y, x + boxes["w"], y + boxes["h"]])
        edges = (edges - np.tile([crop.x, crop.y], 2)).clip(0, np.tile(crop.size, 2))
        is_seen = has_area(edges)
        boxes = boxes[is_seen]
        left, top, right, bottom = edges[is_seen].T
        boxes["x"] = crop.width - right if self.mirrored else left
        boxes["y"], boxes["w"], boxes["h"] = top, right - left, bottom - top
        return boxes

    def flow(self, flow: Array) -> Array:
        """`flow` is [x or y, height, width], in pixels."""
        across, down = map(self.picture, flow)
        return np.stack([-across if self.mirrored else across, down], dtype=np.float32)


class SampleChoices(NamedTuple):
    """One sample's random choices. Each is a hash of these fields, so none affects another."""

    rules: SamplingRules
    clip: str
    epoch: int
    number: int  # among the samples of its clip
    start: int | None  # the index of its first frame, unless that is random

    def frame_indices(self, frame_count: int) -> slice:
        """The sample's frames, among those of its clip."""
        span = self.rules.span or frame_count - 1
        if frame_count <= span:
            raise self.too_short(frame_count)
        first = self._bits("window") % (frame_count - span) if self.start is None else self.start
        return slice(first, first + span + 1)

    def too_short(self, frame_count: int) -> FraceventError:
        keywords = "window or sequence" if self.rules.sequence else "window"
        return FraceventError(
            f"{self.clip} has only {frame_count} frames. Lower {keywords}, or drop it."
        )

    def view(self, size: Size, origin: float) -> SampleView:
        mirrored = self.rules.flip and self._bits("flip") % 2 == 1
        return SampleView(size, self._crop(size), mirrored, self._speed(), origin)

    def describe(self, view: SampleView) -> dict[str, float]:
        """The choices that were made, for a sample's `draw`."""
        choices: dict[str, float] = {}
        if self.rules.random_crop is not None:
            choices |= {"crop_x": view.crop.x, "crop_y": view.crop.y}
        if self.rules.flip:
            choices["flip"] = int(view.mirrored)
        if self.rules.speed is not None:
            choices["speed"] = view.speed
        return choices

    def _crop(self, size: Size) -> Box:
        if self.rules.random_crop is None:
            return Box(0, 0, *size)
        crop = Size(*map(int, self.rules.random_crop))
        if not Box(0, 0, *crop).fits(size):
            raise FraceventError(
                f"{self.clip} is {size}, so a random_crop of {crop} does not fit. "
                "Crop less, or resize the clips."
            )
        x = self._bits("left") % (size.width - crop.width + 1)
        y = self._bits("top") % (size.height - crop.height + 1)
        return Box(x, y, *crop)

    def _speed(self) -> float:
        """Uniform in the logarithm, so that half the speed is as likely as double."""
        if self.rules.speed is None:
            return 1.0
        low, high = self.rules.speed
        return low * math.pow(high / low, self._bits("speed") / 2**63)

    def _bits(self, purpose: str) -> int:
        return random_bits(purpose, self.rules.seed, self.clip, self.epoch, self.number)

"""Which samples a dataset has, and the random choices of each."""

import math
import operator
from dataclasses import dataclass
from typing import Any, NamedTuple

from fracevent_cli.batch.draws import random_bits
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Size
from fracevent_cli.dataset.view import SampleView
from fracevent_cli.frames.geometry import Box

_SLOWEST, _FASTEST = 1e-3, 1e3


@dataclass(frozen=True)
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

    def __post_init__(self) -> None:
        for name in ("window", "sequence", "windows_per_clip"):
            check_at_least(name, getattr(self, name), 1)
        if self.sequence and not self.window:
            raise UsageError("a sequence is several windows, and window is None. Give its length.")
        if self.random_crop is not None:
            for side in pair("random_crop", self.random_crop, "(width, height)"):
                check_at_least("a side of random_crop", side, 1)
        if self.speed is not None:
            low, high = pair("speed", self.speed, "(low, high)")
            if not _SLOWEST <= low <= high <= _FASTEST:
                raise UsageError(
                    f"speed is {self.speed}. It must be (low, high), in that order, "
                    f"from {_SLOWEST:g} to {_FASTEST:g}."
                )

    @property
    def span(self) -> int | None:
        """The frame intervals in a sample. None is the whole clip."""
        return self.window and self.window * (self.sequence or 1)


def check_at_least(name: str, value: int | None, least: int) -> None:
    if value is not None and operator.index(value) < least:
        raise UsageError(f"{name} is {value}. It must be at least {least}.")


def pair(name: str, value: Any, form: str) -> tuple[Any, Any]:
    try:
        first, second = value
        float(first + second + 0)
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} is {value!r}. It must be two numbers, {form}.") from error
    return first, second


class Pick(NamedTuple):
    """One sample. Each choice is made from these values alone, and changes no other choice."""

    sampling: SamplingRules
    clip: str
    epoch: int
    place: int  # among the samples of its clip
    start: int | None  # its first frame, unless that is random

    def places(self, frame_count: int) -> slice:
        """The sample's frames, among those of its clip."""
        span = self.sampling.span or frame_count - 1
        if frame_count <= span:
            raise self.too_short(frame_count)
        first = self._bits("window") % (frame_count - span) if self.start is None else self.start
        return slice(first, first + span + 1)

    def too_short(self, frame_count: int) -> FraceventError:
        lower = "window or sequence" if self.sampling.sequence else "window"
        return FraceventError(
            f"{self.clip} has only {frame_count} frames. Lower {lower}, or drop it."
        )

    def view(self, size: Size, origin: float) -> SampleView:
        sampling, speed = self.sampling, 1.0
        box = Box(0, 0, *size)
        if sampling.random_crop is not None:
            crop = Size(*map(int, sampling.random_crop))
            if not Box(0, 0, *crop).fits(size):
                raise FraceventError(
                    f"{self.clip} is {size}, so a random_crop of {crop} does not fit. "
                    "Crop less, or resize the clips."
                )
            x = self._bits("left") % (size.width - crop.width + 1)
            box = Box(x, self._bits("top") % (size.height - crop.height + 1), *crop)
        if sampling.speed is not None:  # even in the logarithm, so half is as likely as double
            low, high = sampling.speed
            speed = low * math.pow(high / low, self._bits("speed") / 2**63)
        return SampleView(size, box, sampling.flip and self._bits("flip") % 2 == 1, speed, origin)

    def described(self, view: SampleView) -> dict[str, float]:
        """The choices that were made, for a sample's `draw`."""
        choices: dict[str, float] = {}
        if self.sampling.random_crop is not None:
            choices |= {"crop_x": view.box.x, "crop_y": view.box.y}
        if self.sampling.flip:
            choices["flip"] = int(view.mirrored)
        if self.sampling.speed is not None:
            choices["speed"] = view.speed
        return choices

    def _bits(self, purpose: str) -> int:
        return random_bits(purpose, self.sampling.seed, self.clip, self.epoch, self.place)

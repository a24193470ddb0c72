"""The size and the schedule of each network, by preset. It loads without PyTorch."""

import math
from dataclasses import dataclass
from typing import Literal

TaskName = Literal["reconstruction", "flow"]
Preset = Literal["quick", "paper"]

_EPOCHS_IN_A_PERIOD = 4


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to train one network. An epoch has a sample for each frame at which one can start."""

    channels: int  # of the first layer
    kernel: int = 3
    crop: int  # the side of a sample, in pixels
    batch: int
    length: int = 1  # windows of events in a sample
    gaps: tuple[int, ...]  # the frames that a window may span
    still_stride: int = 1  # of a moving picture's fine frames, every n-th counts as a frame
    turned: bool = False  # samples are also turned by quarters, and not only mirrored
    in_epochs: bool = False  # the unit of `duration`; otherwise it is steps
    duration: int
    learning_rate: float
    weight_decay: float = 0.0
    decay: float = 1.0  # of the learning rate, after each period
    period_steps: int | None = None  # otherwise four epochs
    perceptual: bool = False  # reconstruction: E2VID's losses, instead of the absolute error
    steady: bool = False  # use the changes to the published network that brief training needs
    reach: float = 256.0  # flow: the largest that each scale can predict, in its own pixels
    smoothness: float = 0.5  # flow: that loss's weight

    def steps(self, samples_per_epoch: int) -> int:
        if self.in_epochs:
            return self.duration * math.ceil(samples_per_epoch / self.batch)
        return self.duration

    def rate_at(self, step: int, samples_per_epoch: int) -> float:
        """The learning rate. It ignores the run's length, so a finished run can be extended."""
        period = self.period_steps or _EPOCHS_IN_A_PERIOD * samples_per_epoch / self.batch
        return float(self.learning_rate * self.decay ** (step // period))


RECIPES: dict[tuple[TaskName, Preset], Recipe] = {
    ("reconstruction", "paper"): Recipe(
        channels=32,
        kernel=5,
        crop=128,
        batch=1,
        length=40,
        gaps=(1,),
        in_epochs=True,
        duration=20,
        learning_rate=1e-4,
        perceptual=True,
    ),
    ("reconstruction", "quick"): Recipe(
        channels=8,
        crop=48,
        batch=4,
        length=10,
        gaps=(1, 2),
        still_stride=6,
        duration=600,
        learning_rate=3e-3,
        decay=0.8,
        period_steps=75,
        steady=True,
    ),
    ("flow", "paper"): Recipe(
        channels=64,
        crop=256,
        batch=8,
        gaps=(2, 4, 6, 8, 10, 12),
        duration=300_000,
        learning_rate=1e-5,
        weight_decay=1e-4,
        decay=0.8,
    ),
    ("flow", "quick"): Recipe(
        channels=16,
        crop=64,
        batch=8,
        gaps=(1, 2, 3),
        still_stride=6,
        turned=True,
        duration=2000,
        learning_rate=2e-3,
        decay=0.7,
        period_steps=200,
        reach=16.0,
        steady=True,
        smoothness=1.5,
    ),
}

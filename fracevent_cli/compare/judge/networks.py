"""The two judges. Each learns on one pair of sample sets, and returns its accuracy on another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from fracevent_cli.compare.judge.samples import PATCH_BINS
from fracevent_cli.core.types import Array

# A judge that learns for longer is stricter, so accuracies compare only while these stay.
_STEPS, _PATCHES_A_STEP, _EVENTS_A_STEP = 300, 32, 128  # of each stream
_HIGHEST_LEARNING_RATE, _WEIGHT_DECAY = 0.01, 0.05
_SCORED_AT_ONCE = 256


class Samples(NamedTuple):
    """Equally many of each stream."""

    real: Array
    simulated: Array


def patch_accuracy(learning: Samples, scoring: Samples) -> float:
    return _accuracy(_PatchJudge, learning, scoring, _PATCHES_A_STEP)


def event_accuracy(learning: Samples, scoring: Samples) -> float:
    features = torch.from_numpy(np.concatenate(learning))
    return _accuracy(lambda: _EventJudge(features), learning, scoring, _EVENTS_A_STEP)


class _PatchJudge(nn.Module):
    """Two convolutions, which see each patch a second time with ON and OFF exchanged."""

    def __init__(self) -> None:
        super().__init__()
        self.convolutions = nn.Sequential(
            nn.Conv2d(2 * PATCH_BINS, 16, kernel_size=3, bias=False),
            nn.BatchNorm2d(16),
            nn.ReLU(),
            nn.Conv2d(16, 32, kernel_size=2, stride=2, bias=False),
            nn.BatchNorm2d(32),
            nn.ReLU(),
        )
        self.decision = nn.Sequential(
            nn.BatchNorm1d(64), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1)
        )

    def forward(self, counts: Tensor) -> Tensor:
        if self.training:  # a random turn and mirror image, or it would learn the scene by heart
            turns, mirrors = divmod(int(torch.randint(8, ())), 2)
            counts = (counts.flip(-1) if mirrors else counts).rot90(turns, (-2, -1))
        views = torch.cat([counts, counts.flip(1)]).flatten(1, 2)
        views = views.contiguous(memory_format=torch.channels_last).float().log1p()
        as_given, exchanged = self.convolutions(views).mean((2, 3)).chunk(2)
        logits: Tensor = self.decision(torch.cat([as_given, exchanged], dim=1))
        return logits


class _EventJudge(nn.Module):
    """A perceptron with two hidden layers, on features that are scaled like `examples`."""

    def __init__(self, examples: Tensor) -> None:
        super().__init__()
        self.mean, self.spread = examples.mean(0), examples.std(0) + 1e-3
        self.layers = nn.Sequential(
            nn.Linear(len(self.mean), 48), nn.ReLU(), nn.Linear(48, 48), nn.ReLU(), nn.Linear(48, 1)
        )

    def forward(self, features: Tensor) -> Tensor:
        logits: Tensor = self.layers((features - self.mean) / self.spread)
        return logits


def _accuracy(
    make_judge: Callable[[], nn.Module], learning: Samples, scoring: Samples, per_step: int
) -> float:
    with torch.random.fork_rng(devices=[]):  # repeatable, without disturbing the caller's draws
        torch.manual_seed(0)
        judge = make_judge()
        _train(judge, learning, per_step)
    judge.eval()
    with torch.no_grad():
        on_real, on_simulated = (
            torch.cat([judge(batch) for batch in torch.split(samples, _SCORED_AT_ONCE)])
            for samples in map(torch.from_numpy, scoring)
        )
    return float(torch.cat([on_real <= 0, on_simulated > 0]).double().mean())


def _train(judge: nn.Module, samples: Samples, per_step: int) -> None:
    """The judge learns to give a positive number for a simulated sample."""
    real, simulated = map(torch.from_numpy, samples)
    is_simulated = torch.cat([torch.zeros(per_step, 1), torch.ones(per_step, 1)])
    optimiser = torch.optim.AdamW(judge.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _HIGHEST_LEARNING_RATE, _STEPS)
    for chosen in torch.randint(len(real), (_STEPS, per_step)):
        logits = judge(torch.cat([real[chosen], simulated[chosen]]))
        optimiser.zero_grad()
        torch.autograd.backward(
            nn.functional.binary_cross_entropy_with_logits(logits, is_simulated)
        )
        nn.utils.clip_grad_norm_(judge.parameters(), max_norm=1)
        optimiser.step()
        schedule.step()

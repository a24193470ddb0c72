"""A small network that names the class of a stacked histogram, and its training."""

import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array

STEPS, BATCH, LEARNING_RATE = 800, 32, 4e-3
CHANNELS, DROPOUT = (16, 32), 0.3
_CHECKPOINT_VERSION = 1
_TESTED_AT_ONCE = 256


class Classifier:
    """`shape` is that of one histogram. The seed sets the first weights and the samples' order."""

    def __init__(self, shape: tuple[int, ...], classes: int, seed: int, device: torch.device):
        self._seed, self._device = seed, device
        torch.manual_seed(seed)
        (bins, height, width), (first, second) = shape, CHANNELS
        self._network = nn.Sequential(
            nn.Conv2d(bins, first, 5, stride=2, padding=2),
            nn.ReLU(),
            nn.Conv2d(first, second, 3, padding=1),
            nn.MaxPool2d(2, ceil_mode=True),
            nn.ReLU(),
            nn.Flatten(),
            nn.Dropout(DROPOUT),
            nn.Linear(second * -(-height // 4) * -(-width // 4), classes),
        ).to(device)

    def learn(
        self, histograms: Array, labels: Array, steps: int, on_step: Callable[[int, int], None]
    ) -> None:
        """The learning rate falls to 0 over the steps."""
        optimiser = torch.optim.Adam(self._network.parameters(), LEARNING_RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        draws, waiting = np.random.default_rng(self._seed), np.empty(0, np.intp)
        self._network.train()
        for step in range(steps):
            while len(waiting) < BATCH:
                waiting = np.concatenate([waiting, draws.permutation(len(labels))])
            chosen, waiting = waiting[:BATCH], waiting[BATCH:]
            truth = torch.from_numpy(labels[chosen]).to(self._device)
            loss = nn.functional.cross_entropy(self._scores(histograms[chosen]), truth)
            optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            optimiser.step()
            schedule.step()
            on_step(step + 1, steps)

    @torch.no_grad()
    def predict(self, histograms: Array) -> Array:
        self._network.eval()
        parts = np.array_split(histograms, -(-len(histograms) // _TESTED_AT_ONCE))
        return np.concatenate([self._scores(part).argmax(1).cpu().numpy() for part in parts])

    def save(self, path: Path) -> None:
        content = io.BytesIO()  # PyTorch's own writer hides why a write failed
        weights = self._network.state_dict()
        torch.save({"format_version": _CHECKPOINT_VERSION, "network": weights}, content)
        with atomic_output(path, overwrite=True) as partial:
            partial.write_bytes(content.getbuffer())

    def load(self, path: Path) -> None:
        try:
            saved = torch.load(path, self._device, weights_only=True)
            self._network.load_state_dict(saved["network"])
        except Exception as error:  # on damaged bytes, PyTorch raises nearly every type
            raise FraceventError(
                f"cannot read {path}: it is damaged, or holds another network. "
                "Delete it to train that one again."
            ) from error

    def _scores(self, histograms: Array) -> Tensor:
        counts = torch.from_numpy(histograms).to(self._device, torch.float32)
        scores: Tensor = self._network(counts.log1p().contiguous(memory_format=torch.channels_last))
        return scores

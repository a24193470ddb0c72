"""A small network that names the class of a stacked histogram."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from fracevent_cli.core.types import Array
from fracevent_cli.transfer.run_folder import OnProgress, RunFile
from fracevent_cli.transfer.training import TensorBatch, Training

STEPS, BATCH, LEARNING_RATE = 800, 32, 4e-3
CHANNELS, DROPOUT = (16, 32), 0.3
_TESTED_AT_ONCE = 256


class Classifier:
    """`shape` is that of one histogram. The seed sets the first weights and the samples' order."""

    def __init__(
        self,
        shape: tuple[int, ...],
        classes: int,
        seed: int,
        device: torch.device,
        checkpoint: RunFile | None = None,
    ) -> None:
        self._seed, self._device = seed, device
        torch.manual_seed(seed)
        (bins, height, width), (first, second) = shape, CHANNELS
        network = nn.Sequential(
            nn.Conv2d(bins, first, 5, stride=2, padding=2),
            nn.ReLU(),
            nn.Conv2d(first, second, 3, padding=1),
            nn.MaxPool2d(2, ceil_mode=True),
            nn.ReLU(),
            nn.Flatten(),
            nn.Dropout(DROPOUT),
            nn.Linear(second * math.ceil(height / 4) * math.ceil(width / 4), classes),
        ).to(device)
        self.training = Training(network, torch.optim.Adam(network.parameters()), _loss, checkpoint)

    def learn(self, histograms: Array, labels: Array, steps: int, on_step: OnProgress) -> None:
        """The learning rate falls to 0 along half a cosine."""

        def rate_at(step: int) -> float:
            return LEARNING_RATE * (1 + math.cos(math.pi * step / steps)) / 2

        left = itertools.islice(self._shuffled(len(labels)), self.training.step, steps)
        batches = ([torch.from_numpy(histograms[n]), torch.from_numpy(labels[n])] for n in left)
        self.training.run(batches, steps, rate_at, on_step)

    @torch.no_grad()
    def predict(self, histograms: Array) -> Array:
        network = self.training.network.eval()
        parts = torch.split(torch.from_numpy(histograms), _TESTED_AT_ONCE)
        guesses = [_scores(network, part.to(self._device)).argmax(1) for part in parts]
        return torch.cat(guesses).cpu().numpy()

    def _shuffled(self, count: int) -> Iterator[Array]:
        """The samples' numbers for each batch, without end."""
        draws, waiting = np.random.default_rng(self._seed), np.empty(0, np.intp)
        while True:
            while len(waiting) < BATCH:
                waiting = np.concatenate([waiting, draws.permutation(count)])
            yield waiting[:BATCH]
            waiting = waiting[BATCH:]


def _scores(network: nn.Module, histograms: Tensor) -> Tensor:
    counts = histograms.float().log1p()
    scores: Tensor = network(counts.contiguous(memory_format=torch.channels_last))
    return scores


def _loss(network: nn.Module, batch: TensorBatch) -> Tensor:
    histograms, labels = batch
    return nn.functional.cross_entropy(_scores(network, histograms), labels)

"""The training loop, and its checkpoints."""

import io
import logging
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader

from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.transfer.examples import Example, Examples
from fracevent_cli.transfer.recipes import Recipe
from fracevent_cli.transfer.task import Task

log = logging.getLogger(__name__)

CHECKPOINT_VERSION = 1
_SECONDS_BETWEEN_CHECKPOINTS = 60
_EPOCHS_IN_A_PERIOD = 4
_MOST_LOADERS = 8


def best_device() -> torch.device:
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


def learning_rate(recipe: Recipe, step: int, samples_per_epoch: int) -> float:
    """The learning rate. It ignores the run's length, so that a finished run can be extended."""
    period = recipe.period_steps or _EPOCHS_IN_A_PERIOD * samples_per_epoch / recipe.batch
    return float(recipe.learning_rate * recipe.decay ** (step // period))


class Training:
    """A network in training, restored from its checkpoint if there is one."""

    def __init__(
        self, task: Task, recipe: Recipe, seed: int, checkpoint: Path, device: torch.device
    ) -> None:
        self._task, self._recipe, self._checkpoint, self._device = task, recipe, checkpoint, device
        torch.manual_seed(seed)
        self.network: nn.Module = task.network().to(device)
        self._optimiser = torch.optim.Adam(
            self.network.parameters(),
            weight_decay=recipe.weight_decay,
            fused=device.type in ("cpu", "cuda"),
        )
        self.step = self._load() if checkpoint.exists() else 0

    def run(
        self, samples: Examples, steps: int, threads: int, on_step: Callable[[int, int], None]
    ) -> None:
        size = self._recipe.batch
        loaders = 0 if self._device.type == "cpu" else min(threads - 1, _MOST_LOADERS)
        numbers = range(self.step * size, steps * size)
        saved_at, losses = time.monotonic(), []
        self.network.train()
        for batch in DataLoader(samples, size, sampler=numbers, num_workers=loaders):
            rate = learning_rate(self._recipe, self.step, samples.per_epoch)
            losses.append(self.learn(batch, rate))
            on_step(self.step, steps)
            if self.step == steps or time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS:
                self._save()
                mean = sum(losses) / len(losses)
                log.info(f"{self._checkpoint}: step {self.step:,} of {steps:,}, loss {mean:.4g}.")
                saved_at, losses = time.monotonic(), []

    def learn(self, batch: Example, rate: float) -> float:
        """One step. Returns the loss before it."""
        loss = self._task.loss(self.network, Example(*(part.to(self._device) for part in batch)))
        if not loss.isfinite():
            raise FraceventError(
                f"{self._checkpoint}: the loss is {loss.item()} at step {self.step + 1}. "
                "Try another --seed."
            )
        self._optimiser.param_groups[0]["lr"] = rate
        self._optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        self._optimiser.step()
        self.step += 1
        return loss.item()

    def _save(self) -> None:
        states = {"network": self.network.state_dict(), "optimiser": self._optimiser.state_dict()}
        content = io.BytesIO()  # PyTorch's own writer hides why a write failed
        torch.save({"format_version": CHECKPOINT_VERSION, "step": self.step, **states}, content)
        with atomic_output(self._checkpoint, overwrite=True) as partial:
            partial.write_bytes(content.getbuffer())

    def _load(self) -> int:
        try:
            saved = torch.load(self._checkpoint, self._device, weights_only=True)
            if (version := saved["format_version"]) <= CHECKPOINT_VERSION:
                self.network.load_state_dict(saved["network"])
                self._optimiser.load_state_dict(saved["optimiser"])
                return int(saved["step"])
        except Exception as error:  # on damaged bytes, PyTorch raises nearly every type
            raise FraceventError(
                f"cannot read {self._checkpoint}: it is damaged, or holds more than this network's "
                "tensors. Delete it to train that profile again."
            ) from error
        raise FraceventError(
            f"cannot read {self._checkpoint}: it has format version {version}. Upgrade fracevent."
        )

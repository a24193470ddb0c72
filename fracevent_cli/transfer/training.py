"""The training loop of every task, and its checkpoints."""

import io
import logging
import statistics
import time
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor, nn

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.transfer.run_folder import OnProgress, RunFile

log = logging.getLogger(__name__)

TensorBatch = Sequence[Tensor]

_CHECKPOINT_VERSION = 1
_SECONDS_BETWEEN_CHECKPOINTS = 60


def best_device() -> torch.device:
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


class Training:
    """A network in training, restored from its checkpoint if there is one."""

    def __init__(
        self,
        network: nn.Module,
        optimiser: torch.optim.Optimizer,
        loss: Callable[[nn.Module, TensorBatch], Tensor],
        checkpoint: RunFile | None,
    ) -> None:
        self.network, self._optimiser, self._loss = network, optimiser, loss
        self._checkpoint, self._device = checkpoint, next(network.parameters()).device
        self._name = str(checkpoint.path) if checkpoint else "the network"
        self.step = self._load(checkpoint) if checkpoint and checkpoint.exists() else 0

    def run(
        self,
        batches: Iterable[TensorBatch],
        steps: int,
        rate_at: Callable[[int], float],
        on_step: OnProgress,
    ) -> None:
        """`batches` has one for each step from `self.step` to `steps`."""
        saved_at, losses = time.monotonic(), []
        self.network.train()
        for batch in batches:
            losses.append(self.learn(batch, rate_at(self.step)))
            on_step(self.step, steps)
            is_due = time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS
            if self._checkpoint and (is_due or self.step == steps):
                self._save(self._checkpoint)
                mean = statistics.fmean(losses)
                log.info(f"{self._name}: step {self.step:,} of {steps:,}, loss {mean:.4g}.")
                saved_at, losses = time.monotonic(), []

    def learn(self, batch: TensorBatch, rate: float) -> float:
        """One step at this learning rate. Returns the loss before it."""
        loss = self._loss(self.network, [part.to(self._device) for part in batch])
        if not loss.isfinite():
            raise FraceventError(
                f"{self._name}: the loss is {loss.item()} at step {self.step + 1}. "
                "Try another --seed."
            )
        self._optimiser.param_groups[0]["lr"] = rate
        self._optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        self._optimiser.step()
        self.step += 1
        return loss.item()

    def _save(self, checkpoint: RunFile) -> None:
        saved = {
            "format_version": _CHECKPOINT_VERSION,
            "step": self.step,
            "network": self.network.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "random_state": torch.get_rng_state(),  # so that dropout goes on as if unbroken
        }
        content = io.BytesIO()  # PyTorch's own writer hides why a write failed
        torch.save(saved, content)
        with checkpoint.writing() as partial:
            partial.write_bytes(content.getbuffer())

    def _load(self, checkpoint: RunFile) -> int:
        try:
            saved = torch.load(checkpoint.path, self._device, weights_only=True)
            if (version := saved["format_version"]) <= _CHECKPOINT_VERSION:
                self.network.load_state_dict(saved["network"])
                self._optimiser.load_state_dict(saved["optimiser"])
                if "random_state" in saved:
                    torch.set_rng_state(saved["random_state"].cpu())
                return int(saved["step"])
        except Exception as error:  # on damaged bytes, PyTorch raises nearly every type
            raise FraceventError(
                f"cannot read {self._name}: it is damaged, or holds more than this network's "
                "tensors. Delete it to train that network again."
            ) from error
        raise FraceventError(
            f"cannot read {self._name}: it has format version {version}. Upgrade fracevent."
        )

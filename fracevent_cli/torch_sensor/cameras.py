"""A batch of cameras on a device: their numbers, and what is drawn once for each pixel."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fracevent_cli.batch.draws import random_bits
from fracevent_cli.pixels.modes import mode_offsets_and_weights
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import value_of
from fracevent_cli.torch_sensor import devices
from fracevent_cli.torch_sensor.settings import SAMPLE_KEYS


class CameraBatch:
    """Nothing here changes between two resets. A map is shaped [sample, pixel]."""

    def __init__(
        self, profiles: Sequence[SensorProfile], pixels: int, device: torch.device, seed: int
    ) -> None:
        self.model, self.solver = profiles[0].model, profiles[0].solver
        self.shape, self.device, self._seed = (len(profiles), pixels), device, seed
        self.starts_at_random = profiles[0].effects.random_start
        self._on_host = {key: [value_of(p, key) for p in profiles] for key in SAMPLE_KEYS}
        table = self._uploaded([*self._on_host.values()])[..., None]
        # Each key's values, shaped [sample, 1]: as float64, and as float32 for work on whole maps.
        self.exact: dict[str, Tensor] = dict(zip(SAMPLE_KEYS, table, strict=True))
        self.rounded: dict[str, Tensor] = dict(zip(SAMPLE_KEYS, table.float(), strict=True))
        self.has_mode_noise = profiles[0].noise.enabled and self.uses("noise.sigma")

        offsets, weights = mode_offsets_and_weights(self.model)
        modes = self._uploaded([weights, np.exp(-offsets), weights * np.exp(offsets)])
        # For each mode: w_m, then tau_0 / tau_m, then w_m * tau_m / tau_0.
        self.weights, self.mode_rates, self.mode_lags = modes.float().unbind()

        gain = self.exact["model.gain"]
        self.on = self._mismatched(self.exact["model.theta_on"] / gain, "on")
        self.off = self._mismatched(-self.exact["model.theta_off"] / gain, "off")  # negative
        self._draw_roles()

    def uses(self, key: str) -> bool:
        """Whether any sample has it above 0."""
        return any(self._on_host[key])

    def draws(self, *purpose: str | int) -> torch.Generator:
        """Each use of randomness has its own, so that turning one effect on changes no other."""
        return devices.generator(random_bits(self._seed, *purpose), self.device)

    def normals(self, shape: Sequence[int], *purpose: str | int) -> Tensor:
        draws = self.draws(*purpose)
        return torch.randn(shape, generator=draws, dtype=torch.float32, device=self.device)

    def pixels_with(self, share: str) -> Tensor:
        """How many pixels of each sample a key such as `effects.hot_share` stands for."""
        return (self.exact[share] * self.shape[1]).round().long()

    def _uploaded(self, rows: Sequence[object]) -> Tensor:
        return devices.upload(torch.from_numpy(np.array(rows, float)), self.device)

    def _mismatched(self, threshold: Tensor, polarity: str) -> Tensor:
        """Log-normal, so never near 0, with the profile's threshold as the mean."""
        if not self.uses("effects.mismatch"):
            return threshold.expand(self.shape)
        variance = self.rounded["effects.mismatch"].square().log1p()
        logs = self.normals(self.shape, "mismatch", polarity) * variance.sqrt() - variance / 2
        return threshold * logs.exp()

    def _draw_roles(self) -> None:
        """Pixels leak in the order of `shuffled`. Its first are hot, and its last are dead."""
        self.works: Tensor | None = None
        if not any(self.uses(f"effects.{key}") for key in ("leak_hz", "hot_share", "dead_share")):
            return
        (samples, pixels), draws = self.shape, self.draws("order")
        self.shuffled = torch.stack(
            [torch.randperm(pixels, generator=draws, device=self.device) for _ in range(samples)]
        )
        if self.uses("effects.dead_share"):
            working = pixels - self.pixels_with("effects.dead_share")
            in_order = torch.arange(pixels, device=self.device) < working
            self.works = torch.empty_like(in_order).scatter_(1, self.shuffled, in_order)

"""A batch of cameras: the profile keys that it follows, and what is drawn once for each pixel."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.hashing import random_bits
from fracevent_cli.pixels.modes import mode_offsets_and_weights
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.profile import KEYS_WITHOUT_EFFECT, SIMULATE_KEYS, SensorProfile
from fracevent_cli.sensors.schema import KEYS, suggest_key, value_of, with_values
from fracevent_cli.torch_sensor import devices


def _keys(**sections: str) -> tuple[str, ...]:
    return tuple(f"{section}.{key}" for section, keys in sections.items() for key in keys.split())


# These may differ between the samples of a batch.
SAMPLE_KEYS = _keys(
    model="theta_on theta_off gain i_dark eps i_ref tau_ref tau_min tau_max",
    effects="mismatch leak_hz shot_hz shot_at_white shot_on_share dead_share "
    "hot_share hot_hz hot_on_share",
    noise="sigma",
)
# These have one value for the whole batch.
_BATCH_KEYS = _keys(
    model="alpha modes relaxation_log_range weights beta interval_reset",
    effects="random_start start_spread",
    solver="root_bisection_steps max_events_per_interval min_recursive_dt",
    noise="enabled seed",
)
# These change no event of frames that are given in memory, with their times. At a scene cut, the
# caller resets the sensor.
_IDLE_KEYS = (
    *_keys(sensor="width height", input="timestamps timestamps_scale fps scene_cuts deinterlace"),
    *KEYS_WITHOUT_EFFECT,
    *SIMULATE_KEYS,
)
# Any other key must have its default, or a value that also asks for nothing.
_ALSO_OFF = {
    "input.interpolate": ["1"],
    "input.repeats": ["keep"],
    "input.fitted_tone": ["display", "both"],  # tensors count as encoded for a display
}

SampleValues = dict[str, list[float]]  # for each key, one number or one for each sample


def load_overridden(sensor: Any, overrides: Any) -> tuple[SensorProfile, SampleValues]:
    """The profile with the overrides that all samples share, and the other overrides."""
    own = {}
    if isinstance(overrides, Mapping):
        own = {key: value for key, value in overrides.items() if _is_series(value)}
        overrides = {key: value for key, value in overrides.items() if key not in own}
    profile = load_profile(sensor, [overrides] if isinstance(overrides, str) else overrides or {})
    _refuse_what_is_lacking(profile, str(sensor))
    return profile, sample_values(own)


def sample_values(overrides: Mapping[str, Any]) -> SampleValues:
    values = {}
    for key, given in overrides.items():
        if key not in KEYS:
            raise UsageError(f"TorchSensor: unknown key {key}. {suggest_key(str(key))}")
        if key not in SAMPLE_KEYS:
            raise UsageError(
                f"TorchSensor: {key} cannot differ between samples or resets. Give it one value "
                f"when you make the sensor. These can: {', '.join(SAMPLE_KEYS)}."
            )
        try:
            numbers = np.array(given.tolist() if isinstance(given, Tensor) else given, float)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.ndim > 1 or not numbers.size:
            raise UsageError(
                f"TorchSensor: {key} is {given!r:.60}. Give one number, or one for each sample."
            )
        values[key] = numbers.ravel().tolist()
    return values


def sample_profiles(shared: SensorProfile, values: SampleValues) -> list[SensorProfile]:
    """A profile for each sample, or a single one that serves a batch of any size."""
    lengths = {key: len(numbers) for key, numbers in values.items() if len(numbers) > 1}
    if len({*lengths.values()}) > 1:
        listed = ", ".join(f"{key} has {length} values" for key, length in lengths.items())
        raise UsageError(f"TorchSensor: {listed}. Give each key one value for each sample.")
    if any(values.get("noise.sigma", ())) and not shared.noise.enabled:
        raise UsageError(
            "TorchSensor: noise.sigma has no effect until noise.enabled is true. "
            "Set that when you make the sensor."
        )
    return [
        with_values(
            shared,
            {key: numbers[sample % len(numbers)] for key, numbers in values.items()},
            f"TorchSensor, sample {sample}" if lengths else "TorchSensor",
        )
        for sample in range(max(lengths.values(), default=1))
    ]


def _is_series(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def lacking_keys(profile: SensorProfile) -> dict[str, Any]:
    """The keys that ask for what this pixel lacks, with the values that turn them off."""
    return {
        key: field.default
        for key, field in KEYS.items()
        if key not in (*SAMPLE_KEYS, *_BATCH_KEYS, *_IDLE_KEYS)
        and value_of(profile, key) not in (field.default, *_ALSO_OFF.get(key, []))
    }


def _refuse_what_is_lacking(profile: SensorProfile, name: str) -> None:
    if lacking := lacking_keys(profile):
        listed = ", ".join(f"{key}={value_of(profile, key)}" for key in lacking)
        raise UsageError(
            f"{name}: TorchSensor lacks {listed}. To go without, use overrides={lacking}. "
            "Otherwise simulate on the CPU, with EventDataset or simulate."
        )


class CameraBatch:
    """Nothing here changes between two resets. A map is shaped [sample, pixel]."""

    def __init__(
        self, profiles: Sequence[SensorProfile], pixels: int, device: torch.device, seed: int
    ) -> None:
        self.model, self.solver = profiles[0].model, profiles[0].solver
        self.shape, self.device, self._seed = (len(profiles), pixels), device, seed
        self.starts_at_random = profiles[0].effects.random_start
        self.start_spread = profiles[0].effects.start_spread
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
        """Whether the key is above 0 for any sample."""
        return any(self._on_host[key])

    def draws(self, *purpose: str | int) -> torch.Generator:
        """A generator for each purpose, so that turning one effect on changes no other."""
        return devices.seeded_generator(random_bits(self._seed, *purpose), self.device)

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
        """Pixels leak in the order of `shuffled`. The first there are hot, and the last dead."""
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

"""The profile keys that `TorchSensor` follows, and a profile for each sample of a batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import KEYS, value_of, with_values


def _keys(**sections: str) -> tuple[str, ...]:
    return tuple(f"{section}.{key}" for section, keys in sections.items() for key in keys.split())


SAMPLE_KEYS = _keys(
    model="theta_on theta_off gain i_dark eps i_ref tau_ref tau_min tau_max",
    effects="mismatch leak_hz shot_hz shot_at_white shot_on_share dead_share "
    "hot_share hot_hz hot_on_share",
    noise="sigma",
)
_BATCH_KEYS = _keys(
    model="alpha modes relaxation_log_range weights beta interval_reset",
    effects="random_start",
    solver="root_bisection_steps max_events_per_interval min_recursive_dt",
    noise="enabled seed",
)
# These change no event of frames that are given in memory, with their times.
_IDLE_KEYS = _keys(
    sensor="width height",
    solver="device dtype",
    input="path timestamps timestamps_scale fps color_mode normalize",
    output="path format sort_by_time",
)
# Any other key must have its default, or a value that also asks for nothing.
_ALSO_OFF = {"input.interpolate": "1", "input.scene_cuts": "ignore", "input.repeats": "keep"}

SampleValues = dict[str, list[float]]  # for each key, one number or one for each sample


def load(sensor: Any, overrides: Any) -> tuple[SensorProfile, SampleValues]:
    """The profile with the overrides that all samples share, and the other overrides."""
    own = {}
    if isinstance(overrides, Mapping):
        own = {key: value for key, value in overrides.items() if _is_series(value)}
        overrides = {
            key: value.item() if isinstance(value, Tensor) else value
            for key, value in overrides.items()
            if key not in own
        }
    profile = load_profile(sensor, [overrides] if isinstance(overrides, str) else overrides or {})
    _refuse_what_is_lacking(profile, str(sensor))
    return profile, sample_values(own)


def sample_values(overrides: Mapping[str, Any]) -> SampleValues:
    values = {}
    for key, given in overrides.items():
        if key not in KEYS:
            raise UsageError(f"TorchSensor: unknown key {key}. {suggest(str(key), SAMPLE_KEYS)}")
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
    """One for each sample, or a single one that serves a batch of any size."""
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


def _refuse_what_is_lacking(profile: SensorProfile, name: str) -> None:
    lacking = {
        key: field.default
        for key, field in KEYS.items()
        if key not in (*SAMPLE_KEYS, *_BATCH_KEYS, *_IDLE_KEYS)
        and value_of(profile, key) not in (field.default, _ALSO_OFF.get(key, field.default))
    }
    if lacking:
        listed = ", ".join(f"{key}={value_of(profile, key)}" for key in lacking)
        raise UsageError(
            f"{name}: TorchSensor lacks {listed}. To go without, use overrides={lacking}. "
            "Otherwise simulate on the CPU, with EventDataset or simulate."
        )

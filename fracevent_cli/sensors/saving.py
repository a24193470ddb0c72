"""A resolved profile, in forms that `--sensor` reads back."""

import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

import yaml

from fracevent_cli.sensors.profile import (
    BASELINES,
    KEYS_WITHOUT_EFFECT,
    SIMULATE_KEYS,
    SensorProfile,
)
from fracevent_cli.sensors.schema import (
    IN_PIXEL_KEYS,
    KEYS,
    PROFILE_VERSION,
    belongs_to_another_model,
    value_of,
)

_FILE_KEYS = ("input.path", "output.path", "output.format")
_REFERENCE_SECTIONS = ("input", "model", "solver", "noise", "output")
# Keys of those sections that the reference code lacks, or has and does not store.
_NOT_IN_REFERENCE = (
    *("kind", "weights", "interval_reset", "interpolate", "scene_cuts", "repeats", "deinterlace"),
    *("path", "timestamps", "gamma", "fitted_tone", "steady_exposure"),
)


def acting_keys(profile: SensorProfile) -> list[str]:
    """The keys that act on this profile. Those of `fracevent simulate` count once they are set."""
    kind = profile.model.kind

    def acts(key: str) -> bool:
        if key in SIMULATE_KEYS:
            return bool(value_of(profile, key) != KEYS[key].default)
        if key in IN_PIXEL_KEYS:
            return kind not in BASELINES
        return key not in KEYS_WITHOUT_EFFECT and not belongs_to_another_model(key, kind)

    return [key for key in KEYS if acts(key)]


def profile_as_dict(profile: SensorProfile) -> dict[str, Any]:
    """As an event file stores it: the keys that shaped the events."""
    keys = [key for key in acting_keys(profile) if key not in _FILE_KEYS]
    return {"format_version": PROFILE_VERSION, **_by_section(profile, keys)}


def reference_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored profile with exactly the keys that the paper's reference code puts in its files."""
    if not stored:
        return {}
    defaults, config = dataclasses.asdict(SensorProfile()), {}
    for section in _REFERENCE_SECTIONS:
        values = defaults[section] | stored.get(section, {})
        config[section] = {key: values[key] for key in values if key not in _NOT_IN_REFERENCE}
    return config


def profile_as_yaml(profile: SensorProfile) -> str:
    """Every key that acts on it, with its unit and meaning as a comment."""
    lines = [f"format_version: {PROFILE_VERSION}"]
    for section, values in _by_section(profile, acting_keys(profile)).items():
        lines += ["", f"{section}:"]
        for name, value in values.items():
            entry = f"{name}: {_yaml_scalar(value)}"
            lines.append(f"  {entry:<28}  # {KEYS[f'{section}.{name}'].metadata['meaning']}")
    return "\n".join(lines) + "\n"


def _by_section(profile: SensorProfile, keys: list[str]) -> dict[str, dict[str, Any]]:
    sections: dict[str, dict[str, Any]] = {}
    for key in keys:
        section, name = key.split(".")
        sections.setdefault(section, {})[name] = value_of(profile, key)
    return sections


def _yaml_scalar(value: Any) -> str:
    style = '"' if isinstance(value, str) else None  # escapes keep any text on one line
    return yaml.safe_dump(value, default_style=style, width=sys.maxsize).splitlines()[0]

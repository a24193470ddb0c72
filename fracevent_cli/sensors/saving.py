"""A resolved profile, in forms that `--sensor` reads back."""

import dataclasses
import sys
from typing import Any

import yaml

from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import FORMAT_VERSION, KEYS


def profile_as_dict(profile: SensorProfile) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **dataclasses.asdict(profile)}


def profile_as_yaml(profile: SensorProfile) -> str:
    """Every key, with its unit and meaning as a comment."""
    lines = [f"format_version: {FORMAT_VERSION}"]
    for section, values in dataclasses.asdict(profile).items():
        lines += ["", f"{section}:"]
        for name, value in values.items():
            entry = f"{name}: {_yaml_scalar(value)}"
            lines.append(f"  {entry:<28}  # {KEYS[f'{section}.{name}'].metadata['meaning']}")
    return "\n".join(lines) + "\n"


def _yaml_scalar(value: Any) -> str:
    style = '"' if isinstance(value, str) else None  # escapes keep any text on one line
    return yaml.safe_dump(value, default_style=style, width=sys.maxsize).splitlines()[0]

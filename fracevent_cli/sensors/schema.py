"""Turns profile values into a validated `SensorProfile`, and says what a valid one will not do."""

import dataclasses
import os
import typing
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.limits import MIN_THRESHOLD
from fracevent_cli.core.notices import Notice
from fracevent_cli.sensors.path_table import path_rows
from fracevent_cli.sensors.profile import (
    BASELINE_SECTIONS,
    BASELINES,
    SHARED_MODEL_KEYS,
    Range,
    SensorProfile,
    V2eSection,
    VoltmeterSection,
    describe_choices,
)

PROFILE_VERSION = 1
PATH_KEY = "setup.path"
SEED_KEY = "noise.seed"
# Effects inside the FracEvent pixel, which a baseline refuses.
_MECHANISM_KEYS = (
    "effects.threshold_noise",
    "effects.blind_time",
    "effects.highlight_gain",
    "setup.lux",
)
IN_PIXEL_KEYS = (
    *_MECHANISM_KEYS,
    "effects.mismatch",
    "effects.random_start",
    "effects.start_spread",
    "noise.enabled",
    "noise.sigma",
)

SECTIONS: dict[str, Any] = {field.name: field.type for field in dataclasses.fields(SensorProfile)}
KEYS: dict[str, dataclasses.Field[Any]] = {
    f"{section}.{field.name}": field
    for section, section_type in SECTIONS.items()
    for field in dataclasses.fields(section_type)
}

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_SMALLEST_LOG_OFFSET = 1e-12
_NARROWEST_CASCADE = 0.01  # closer poles have huge weights that cancel


class Setting(NamedTuple):
    key: str  # "section.name"
    value: Any  # typed, or still text; None is YAML's null
    origin: str  # where the user wrote it
    folder: Path = Path()  # where a file that it names is looked for


def unquoted(text: str) -> str | None:
    return None if text.lower() in ("", "~", "null") else text


def build_profile(settings: Iterable[Setting], name: str) -> SensorProfile:
    """Later settings win, and the reference code's defaults fill the gaps."""
    values: dict[str, dict[str, Any]] = {section: {} for section in SECTIONS}
    for setting in settings:
        value = _parse(setting)
        section, key = setting.key.split(".")
        values[section][key] = value
    profile = SensorProfile(**{s: SECTIONS[s](**keys) for s, keys in values.items()})
    if conflict := _find_conflict(profile):
        raise FraceventError(f"{name}: {conflict}")
    return profile


def belongs_to_another_model(key: str, kind: str) -> bool:
    """Whether only pixel models other than `kind` read the key."""
    section, name = key.split(".")
    if section in BASELINES:
        return section != kind
    return kind in BASELINES and section in ("model", "solver") and name not in SHARED_MODEL_KEYS


def _parse(setting: Setting) -> Any:
    """The setting's value in its key's type, once it is known to be allowed."""
    key, given, origin, folder = setting
    if key not in KEYS:
        raise FraceventError(f"{origin}: unknown key {key}. {suggest_key(key)}")
    kind, *optional = typing.get_args(KEYS[key].type) or (KEYS[key].type,)
    allowed = KEYS[key].metadata["allowed"]
    given = _plain(given)
    if optional and given is None:
        return None
    if key == PATH_KEY:  # the rows, so that a stored profile does not depend on a file
        return path_rows(_path_as_text(given), folder, origin) if given != "" else None
    value = _convert(given, kind)
    if value is None or (allowed is not None and value not in allowed):
        shown = "empty" if given is None else repr(str(given)[:40])
        raise FraceventError(f"{origin}: {key} is {shown}. It must be {_describe(kind, allowed)}.")
    return value


def _plain(value: Any) -> Any:
    """A path as text, and an array or a scalar of NumPy or PyTorch as Python's lists or number."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _path_as_text(path: Any) -> str:
    """Rows of t, x and y as the table that `path_rows` checks. A file's name stays as it is."""
    if not isinstance(path, list | tuple):
        return str(path)
    rows = (row if isinstance(row, list | tuple) else [row] for row in map(_plain, path))
    lines = (" ".join(str(_plain(cell)) for cell in row) for row in rows)
    return "t x y\n" + ("\n".join(lines) or "# no rows")


def _convert(given: Any, kind: Any) -> Any:
    """`given` as a bool, int, float or str, or None if it is no such value."""
    if kind is bool:
        return _BOOLEANS.get(str(given).lower())
    if isinstance(given, bool) or not isinstance(given, str | Real | Decimal):
        return None
    if kind is int and not isinstance(given, str | int):
        return None  # int() would drop the fraction
    try:
        return kind(given)
    except (ValueError, OverflowError):
        return None


def _describe(kind: Any, allowed: Range | tuple[str, ...] | None) -> str:
    if isinstance(allowed, tuple):
        return describe_choices(allowed)
    nouns: Mapping[Any, str] = {int: "a whole number", float: "a number", bool: "true or false"}
    return f"{nouns.get(kind, 'text')} {allowed or ''}".strip()


def suggest_key(wrong: str) -> str:
    """A hint for an unknown key: the one that was meant, or else the three nearest."""
    wrong, names = wrong[:80].lower(), ["extends", "format_version", *KEYS]
    in_other_section = [key for key in KEYS if key.split(".")[1] == wrong.rsplit(".", 1)[-1]]
    if meant := in_other_section or get_close_matches(wrong, names, n=1, cutoff=0.8):
        return f"Did you mean {meant[0]}?"
    nearest = ", ".join(get_close_matches(wrong, names, n=3, cutoff=0))
    return f"The nearest are {nearest}. `fracevent sensors NAME` prints a profile's keys."


def _find_conflict(profile: SensorProfile) -> str | None:
    model = profile.model
    if model.alpha == 1 and model.modes != 1:
        return "model.alpha of 1 is the first-order pixel. Set model.modes to 1, or alpha below 1."
    if model.weights == "cascade" and (
        model.modes != 2 or model.relaxation_log_range < _NARROWEST_CASCADE
    ):
        return (
            "model.weights of cascade is the second-order pixel. Set model.modes to 2, and "
            f"model.relaxation_log_range to at least {_NARROWEST_CASCADE:g}."
        )
    if model.tau_min > model.tau_max:
        return f"model.tau_min is {model.tau_min:g}. It must not exceed tau_max, {model.tau_max:g}."
    if model.i_dark + model.eps < _SMALLEST_LOG_OFFSET:
        return (
            "black has no logarithm. "
            f"model.i_dark plus model.eps must be at least {_SMALLEST_LOG_OFFSET:g}."
        )
    floor = BASELINE_SECTIONS[model.kind].least_threshold if model.kind in BASELINES else 0
    for key, threshold in (("theta_on", model.theta_on), ("theta_off", model.theta_off)):
        if threshold / model.gain < floor:
            return (
                f"model.{key} / model.gain is {threshold / model.gain:g}, below the floor of "
                f"{model.kind}. It must be at least {floor:g}."
            )
        if threshold / model.gain < MIN_THRESHOLD:
            return (
                f"model.{key} / model.gain is {threshold / model.gain:g}, where rounding would "
                f"decide the events. This limit is fixed: it must be at least {MIN_THRESHOLD:g}."
            )
    if (profile.sensor.width is None) != (profile.sensor.height is None):
        return "half a sensor size. Give both sensor.width and sensor.height, or neither."
    effects, noise = profile.effects, profile.noise
    in_pixel = effects.mismatch or effects.random_start or (noise.enabled and noise.sigma)
    if in_pixel and model.kind in BASELINES:
        return (
            "effects.mismatch, effects.random_start and noise.sigma belong to the FracEvent pixel. "
            f"Turn them off, and use the keys under {model.kind}."
        )
    for key in _MECHANISM_KEYS:
        if model.kind in BASELINES and value_of(profile, key):
            return (
                f"{key} belongs to the FracEvent pixel, and {model.kind} lacks it. "
                "Leave it out, or use another sensor."
            )
    return None


def value_of(profile: SensorProfile, key: str) -> Any:
    section, name = key.split(".")
    return getattr(getattr(profile, section), name)


def with_values(profile: SensorProfile, values: Mapping[str, Any], name: str) -> SensorProfile:
    """A copy with values changed by their dotted keys, checked as those of a file are."""
    for key, given in values.items():
        section, field = key.split(".")
        value = _parse(Setting(key, given, name))
        changed = dataclasses.replace(getattr(profile, section), **{field: value})
        profile = dataclasses.replace(profile, **{section: changed})
    if conflict := _find_conflict(profile):
        raise FraceventError(f"{name}: {conflict}")
    return profile


def caveats(profile: SensorProfile) -> Iterator[Notice]:
    """The keys that are set and have no effect."""
    if (device := profile.solver.device).lower() != "cpu":
        yield Notice.remark(
            f"solver.device is {device}, which has no effect: the CPU does the work."
        )
    kind = profile.model.kind
    changed = [key for key in KEYS if value_of(profile, key) != KEYS[key].default]
    if ignored := [key for key in changed if belongs_to_another_model(key, kind)]:
        yield Notice.warning(f"model.kind is {kind}, which ignores {', '.join(ignored)}.")
    if profile.noise.sigma and not profile.noise.enabled:
        yield Notice.warning("noise.sigma has no effect until noise.enabled is true.")


def check_noise_can_be_labelled(profile: SensorProfile) -> None:
    for cause, keys, effect in _unmarked_noise(profile):
        raise UsageError(
            f"--label-noise cannot mark {cause}, so those events would count as signal. "
            f"Set {keys} to 0 and use {effect}."
        )


def _unmarked_noise(profile: SensorProfile) -> Iterator[tuple[str, str, str]]:
    """The noise, the keys that turn it off, and the sensor effects that can stand in for it."""
    if profile.model.kind == V2eSection.kind:
        v2e = profile.section(V2eSection)
        if v2e.leak_hz:  # it moves the reference, so it and the scene cause each event together
            yield "the v2e pixel's leak", "v2e.leak_hz", "effects.leak_hz"
        if v2e.shot_noise_hz and profile.needs_readout:  # which labels events anew
            cause = "the v2e pixel's shot noise once sensor effects are on"
            yield cause, "v2e.shot_noise_hz", "effects.shot_hz"
    elif profile.model.kind == VoltmeterSection.kind:  # one random walk holds signal and noise
        voltmeter = profile.section(VoltmeterSection)
        if keys := [f"voltmeter.{k}" for k in ("k3", "k4", "k5", "k6") if getattr(voltmeter, k)]:
            cause = "the DVS-Voltmeter pixel's own noise"
            yield cause, ", ".join(keys), "effects.leak_hz and effects.shot_hz"

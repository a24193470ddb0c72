"""Finds profiles by name or path, reads their YAML and follows `extends`."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from fracevent_cli.core.errors import FraceventError, UsageError, reason, suggest
from fracevent_cli.core.notices import tell
from fracevent_cli.core.text import decode_text
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import (
    PATH_KEY,
    PROFILE_VERSION,
    SECTIONS,
    Setting,
    build_profile,
    caveats,
    unquoted,
)

DEFAULT_SENSOR = "realistic"

_MAX_BYTES = 2**20
_MAX_ANCESTORS = 32
_MAX_NESTING = 16
_CAMERA_SENSORS = {"evk4": "imx636"}  # cameras that are known by another name than their sensor
# Cameras that people own and that have no profile of their own, without spaces and dashes.
_PROPHESEE = re.compile(r"prophesee|metavision|imx6[34]\d|evk|genx?\d|silky|sony|triton2|ueye")
_OTHER_CAMERAS = re.compile(r"dvs\d|edvs|inivation|celex|samsung|atis$|alpsentek|speck")


def built_in_profiles() -> dict[str, Path]:
    here = Path(__file__).parent
    # A wheel carries the folder in this package; a checkout has it at the top.
    folder = here / "profiles" if (here / "profiles").is_dir() else here.parents[1] / "profiles"
    return dict(sorted((path.stem, path) for path in folder.glob("*.yaml")))


def load_profile(
    sensor: str | os.PathLike[str], overrides: Mapping[str, Any] | Sequence[str] = ()
) -> SensorProfile:
    """A built-in profile or a YAML file, with `overrides` on top.

    `overrides` maps dotted keys to values, or to the text of values. It may also be the
    `KEY=VALUE` texts that `parse_overrides` takes.
    """
    name = os.fspath(sensor)
    values = overrides if isinstance(overrides, Mapping) else parse_overrides(overrides)
    settings = _read_settings(_locate(name, Path(), ""), [])
    for key, value in values.items():
        given = unquoted(value.strip()) if isinstance(value, str) else value
        settings.append(Setting(str(key), given, "--set"))
    profile = build_profile(settings, f"{name} with --set" if values else name)
    tell(caveats(profile))
    return profile


def profile_files(sensor: str, overrides: Mapping[str, Any]) -> list[Path]:
    """What `load_profile` reads: the profile, those that it extends, and a motion's path table."""
    files: list[Path] = []
    settings = _read_settings(_locate(sensor, Path(), ""), files)
    settings += [Setting(key, value, "--set") for key, value in overrides.items()]
    for setting in settings:
        if setting.key == PATH_KEY and isinstance(setting.value, str | os.PathLike):
            table = setting.folder / os.path.expanduser(setting.value)
            if os.path.isfile(table):  # or else the value is the rows themselves
                files.append(table)
    return files


def parse_overrides(texts: Iterable[str]) -> dict[str, str]:
    """`KEY=VALUE` texts as a mapping for `load_profile`. The last value of a key wins."""
    overrides = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise UsageError(f"--set {text}: expected KEY=VALUE, such as model.theta_on=0.3.")
        overrides[key.strip()] = value.strip()
    return overrides


def profile_from_dict(stored: Mapping[str, Any]) -> SensorProfile:
    """The profile that an event file stores."""
    settings = [
        Setting(f"{section}.{key}", value, "the stored profile")
        for section in SECTIONS
        for key, value in stored.get(section, {}).items()
    ]
    return build_profile(settings, "the stored profile")


def _locate(sensor: str, folder: Path, prefix: str) -> Path:
    built_in = built_in_profiles()
    name = _CAMERA_SENSORS.get(sensor.lower(), sensor.lower())
    if name in built_in:
        return built_in[name]
    path = folder / os.path.expanduser(sensor)
    if sensor and os.path.exists(path):
        return path
    if path.suffix.lower() in (".yaml", ".yml") or "/" in sensor:
        raise FraceventError(
            f"{prefix}{path}: no such profile. Check the path, or use one of {', '.join(built_in)}."
        )
    raise FraceventError(f"{prefix}unknown sensor {sensor!r}. {_way_out(sensor, [*built_in])}")


def _way_out(sensor: str, built_in: Sequence[str]) -> str:
    name = re.sub(r"[\W_]", "", sensor.lower())
    fitting = "fit a profile to a recording of yours with `fracevent calibrate`"
    if _PROPHESEE.search(name):
        return f"The nearest profiles are imx636 and prophesee-gen4. Use one, or {fitting}."
    if "dvx" in name:
        return f"The nearest profile is dvxplorer. Use that, or {fitting}."
    if _OTHER_CAMERAS.search(name):
        return f"No built-in profile is fitted to that camera, so {fitting}."
    return f"{suggest(sensor, built_in)} For another camera, {fitting}."


def _read_settings(path: Path, files: list[Path]) -> list[Setting]:
    """The file's settings, after those of the profile that it extends. Adds to `files`."""
    files.append(path)
    inherited: list[Setting] = []
    own: list[Setting] = []
    for name, node, origin in _entries(_compose(path), path, "a profile"):
        if name == "format_version":
            if (version := _scalar(node, name, origin)) != str(PROFILE_VERSION):
                raise FraceventError(
                    f"{origin}: format_version is {version}, and this version of fracevent reads "
                    f"{PROFILE_VERSION}. Upgrade fracevent."
                )
        elif name == "extends":
            if len(files) > _MAX_ANCESTORS:
                raise FraceventError(
                    f"{origin}: extends leads in a circle, or through more than {_MAX_ANCESTORS} "
                    "files. End the chain at a built-in profile."
                )
            parent = _locate(_scalar(node, name, origin) or "", path.parent, f"{origin}: ")
            inherited = _read_settings(parent, files)
        elif name in SECTIONS:
            for key, value, line in _entries(node, path, name):
                own.append(_setting(f"{name}.{key}", value, line, path.parent))
        elif isinstance(node, yaml.ScalarNode) or name == PATH_KEY:
            own.append(_setting(name, node, origin, path.parent))  # dotted, or outside its section
        else:
            raise FraceventError(f"{origin}: unknown section {name}. {suggest(name, SECTIONS)}")
    return inherited + own


def _setting(key: str, node: yaml.Node, origin: str, folder: Path) -> Setting:
    name = key.rpartition(".")[2]
    if key != PATH_KEY or not isinstance(node, yaml.SequenceNode):
        return Setting(key, _scalar(node, name, origin), origin, folder)
    rows = (row.value if isinstance(row, yaml.SequenceNode) else [row] for row in node.value)
    return Setting(key, [[_scalar(cell, "a row", origin) for cell in row] for row in rows], origin)


def _compose(path: Path) -> yaml.Node | None:
    """The YAML as nodes. Values stay text, because YAML 1.1 misreads such numbers as 5e-5."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise FraceventError(f"cannot read {path}: {reason(error)}. Name a YAML file.") from error
    try:
        if len(content) > _MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {_MAX_BYTES} bytes")
        # Importing the decoder would slow every start, and our own profiles are UTF-8.
        text = content.decode() if path in built_in_profiles().values() else decode_text(content)
        _check_extent(text)
        node: yaml.Node | None = yaml.compose(text, Loader=yaml.BaseLoader)
        if node is None:
            raise ValueError("it is empty")
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        cause = reason(error)
        if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
            cause = f"line {error.problem_mark.line + 1}: {error.problem}"
        raise FraceventError(
            f"{path} is not a YAML profile: {cause}. `fracevent sensors davis346` prints one."
        ) from error
    return node


def _check_extent(text: str) -> None:
    """Refuse deep nesting, which would overflow the stack, and aliases that multiply the text."""
    size = 0  # characters so far, with every alias written out
    anchored_sizes: dict[str | None, int] = {}
    open_collections: list[tuple[str | None, int]] = []  # each one's anchor, and `size` before it
    for event in yaml.parse(text, Loader=yaml.BaseLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, size))
            size += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            anchored_sizes[anchor] = size - before
        elif isinstance(event, yaml.ScalarEvent):
            anchored_sizes[event.anchor] = len(event.value) + 1
            size += len(event.value) + 1
        elif isinstance(event, yaml.AliasEvent):
            size += anchored_sizes.get(event.anchor, 0)
        if len(open_collections) > _MAX_NESTING:
            raise ValueError(f"it is nested deeper than the limit of {_MAX_NESTING} levels")
        if size > _MAX_BYTES:
            raise ValueError(f"its aliases make it larger than the limit of {_MAX_BYTES} bytes")


def _entries(node: yaml.Node | None, path: Path, what: str) -> Iterator[tuple[str, yaml.Node, str]]:
    """Each key of a mapping, with its value and its place in the file."""
    if isinstance(node, yaml.ScalarNode) and unquoted(node.value) is None:
        return
    if not isinstance(node, yaml.MappingNode):
        raise FraceventError(
            f"{path}: {what} must hold `key: value` lines. `fracevent sensors davis346` shows how."
        )
    seen = set()
    for key, value in node.value:
        origin = f"{path}, line {key.start_mark.line + 1}"
        name = str(_scalar(key, "a key", origin))
        if name in seen:
            raise FraceventError(f"{origin}: {name} appears twice. Keep one.")
        seen.add(name)
        yield name, value, origin


def _scalar(node: yaml.Node, name: str, origin: str) -> str | None:
    if not isinstance(node, yaml.ScalarNode):
        raise FraceventError(f"{origin}: {name} holds a list or a section. Give a single value.")
    return str(node.value) if node.style else unquoted(node.value)

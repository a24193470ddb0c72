"""The label files beside an event file, and `NAME_labels.json`, which is our record of them."""

import functools
import json
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ownership import Destination, checksum, files_below, is_plain_file
from fracevent_cli.formats.recognising import our_header
from fracevent_cli.labels.clip import reading

FORMAT_VERSION = 1
DSEC_FOLDER, DSEC_TIMES = "forward", "forward_timestamps.txt"

# The description comes first, because a record must be in place before the files that it lists.
_ENDINGS = {"description": "_labels.json", "boxes": "_bbox.npy", "masks": "_masks", "flow": "_flow"}
_FOLDERS = ("masks", "flow")
_SUFFIXES = re.compile(r"(_td)?(\.dat(?=\.h5$))?\.[^.]+(\.gz)?$", re.IGNORECASE)
_NUMBERED = re.compile(rf"(?:masks|flow/{DSEC_FOLDER})/([0-9]{{6,12}})\.png")
_ORIGINS = ("boxes_from", "masks_from", "flow_source")  # each of our descriptions has one


def sidecar_paths(events: Path, is_folder: bool = False) -> dict[str, Path]:
    """Other dots stay in the name, or `a.1.h5` and `a.2.h5` would share their labels."""
    has_suffix = events.suffix and not is_folder
    stem = _SUFFIXES.sub("", events.name) if has_suffix else events.name.removesuffix("_td")
    return {kind: events.parent / (stem + ending) for kind, ending in _ENDINGS.items()}


def numbered_name(number: int) -> str:
    """Of a mask, or of a picture of flow."""
    return f"{number:06d}.png"


def events_checksum(events: Path) -> str:
    """Event files are large, so only samples of them are read."""
    files = [*files_below(Path(os.path.realpath(events)))]
    if events.is_dir():
        files = [file for file in files if file.suffix in (".npz", ".png", ".mcap")]
        files = files[:: len(files) // 16 + 1]
    return checksum(files, sampled=True)


@dataclass(frozen=True)
class Description:
    """The content of `NAME_labels.json`. Version 0.1.0 wrote neither `events` nor `checksums`."""

    path: Path
    content: Mapping[str, Any]

    @property
    def kinds(self) -> list[str]:
        """The kinds of labels that were made with it."""
        return [kind for kind in _ENDINGS if kind in self.content]

    def sidecar(self, kind: str) -> Path:
        stem = self.path.name.removesuffix(_ENDINGS["description"])
        return self.path.with_name(stem + _ENDINGS[kind])

    def is_beside(self, events: Path) -> bool:
        """Whether this is the description that a reader of `events` would look for."""
        wanted = sidecar_paths(events, events.is_dir())["description"]
        return os.path.realpath(wanted) == os.path.realpath(self.path)

    def names(self, events: Path) -> bool:
        """Whether the labels were written for an event file of this name."""
        if "events" in self.content:
            return events.name in self.content["events"]
        if not events.exists():
            return False
        header = our_header(events)
        return header is None or "labels" in header.source

    def fits(self, events: Path) -> bool:
        """Whether the labels were written for these very events, under whatever name."""
        return self.lists_events(events) if "events" in self.content else self.names(events)

    def lists_events(self, events: Path) -> bool:
        checksums = self.content.get("events", {}).values()
        return events.exists() and events_checksum(events) in checksums

    def lists(self, kind: str, file: Path) -> bool:
        """By name alone. Names are only compared, so an edited record cannot point elsewhere."""
        key = _key(kind, self.sidecar(kind), file)
        if "checksums" in self.content:
            return key in self.content["checksums"]
        if numbered := _NUMBERED.fullmatch(key):
            return bool(int(numbered[1]) < self.content.get(kind, 0))
        return kind in self.content and key in ("boxes", f"flow/{DSEC_TIMES}")

    def is_ours(self, kind: str, file: Path) -> bool:
        """Whether the file is listed, and holds nothing that the user has put there since."""
        if not self.lists(kind, file):
            return False
        written = self.content.get("checksums", {}).get(_key(kind, self.sidecar(kind), file))
        return written is None or not file.stat().st_size or checksum([file]) == written

    def files_of(self, kind: str) -> list[Path]:
        """Those that are listed and exist."""
        files = files_below(self.sidecar(kind))
        return [file for file in files if self.lists(kind, file) and file.is_file()]

    def listed_files(self) -> list[Path]:
        """Those of every kind, and the description itself."""
        return [*(file for kind in self.kinds for file in self.files_of(kind)), self.path]


def _key(kind: str, sidecar: Path, file: Path) -> str:
    """Such as `boxes` or `masks/000000.png`. It still holds if the user renames the whole set."""
    return (kind / file.relative_to(sidecar)).as_posix()


def write_description(
    partials: Mapping[str, Path], facts: Mapping[str, Any], events: Mapping[str, Path]
) -> None:
    """`partials` has the finished file or folder of each kind, and the description's place.

    `events` has the finished event files, by the names that they will get.
    """
    checksums = {
        _key(kind, sidecar, file): checksum([file])
        for kind, sidecar in partials.items()
        for file in files_below(sidecar)
    }
    content = {
        "format_version": FORMAT_VERSION,
        **facts,
        "events": {name: events_checksum(path) for name, path in events.items()},
        "checksums": checksums,
    }
    partials["description"].write_text(json.dumps(content) + "\n")


def read_description(path: Path) -> Description:
    with reading(path, "Move it and its labels away, and convert again."):
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict) or content.get("format_version") != FORMAT_VERSION:
            raise ValueError(f"it is no description of labels in format version {FORMAT_VERSION}")
        _check_types(content)
    return Description(path, content)


def _check_types(content: Mapping[str, Any]) -> None:
    def is_whole(value: object) -> bool:
        return isinstance(value, int) and abs(value) < 2**63

    for key in ("classes", "events", "checksums"):
        texts = content.get(key, {})
        if not (isinstance(texts, dict) and all(isinstance(v, str) for v in texts.values())):
            raise ValueError(f'its `{key}` must be texts by name, as in {{"0": "car"}}')
    for key in ("boxes", "masks", "flow", "event_count", "first_event_us"):
        if not is_whole(content.get(key, 0)):
            raise ValueError(f"its `{key}` must be a whole number")
    for key in ("box_times_us", "mask_times_us"):
        times = content.get(key, [])
        if not (isinstance(times, list) and all(map(is_whole, times))):
            raise ValueError(f"its `{key}` must be a list of whole microseconds")
    if not all(key.isdecimal() for key in content.get("classes", {})):
        raise ValueError('its `classes` must be names by their ids, as in {"0": "car"}')
    if len(content.get("mask_times_us", [])) != content.get("masks", 0):
        raise ValueError("its `mask_times_us` must have one time for each of its `masks`")


def our_description(path: Path) -> Description | None:
    """None if there is no such file, or if it may be the user's own."""
    if not is_plain_file(path):
        return None
    try:
        description = read_description(path)
    except FraceventError:
        return None
    return description if description.content.keys() & {*_ORIGINS} else None


def is_our_label_folder(folder: Path) -> bool:
    for kind in _FOLDERS:
        if folder.name.endswith(_ENDINGS[kind]):
            stem = folder.name.removesuffix(_ENDINGS[kind])
            description = our_description(folder.with_name(stem + _ENDINGS["description"]))
            return description is not None and kind in description.kinds
    return False


def label_destinations(
    paths: Mapping[str, Path], wanted: Collection[str], old: Description | None, overwrite: bool
) -> dict[str, Destination]:
    """Among `sidecar_paths`, those of the `wanted` kinds, and those where `old` labels must go."""
    if old is None and is_plain_file(paths["description"]) and _was_ours(paths["description"]):
        read_description(paths["description"])  # its error says what an edit has broken
    destinations = {}
    for kind, path in paths.items():
        if kind == "description":
            destinations[kind] = Destination(path, overwrite, False, lambda file: old is not None)
        elif kind in wanted or (old and kind in old.kinds):
            is_ours = functools.partial(old.is_ours, kind) if old else lambda file: False
            destinations[kind] = Destination(
                path, overwrite, False, is_ours, "shared folder" if kind in _FOLDERS else "file"
            )
            if old and kind in wanted:
                _refuse_changed(old, kind, destinations[kind])
    return destinations


def _was_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return b'"format_version"' in file.read(64)


def _refuse_changed(old: Description, kind: str, destination: Destination) -> None:
    """The new labels would need the name of a file that the user has edited."""
    if destination.path.is_symlink():  # which the rule itself refuses
        return
    for file in files_below(destination.path):
        if old.lists(kind, file) and not (is_plain_file(file) and old.is_ours(kind, file)):
            raise FraceventError(
                f"cannot write {destination.path}: {file.name} has changed since fracevent wrote "
                "it. Move it away, or name another output."
            )

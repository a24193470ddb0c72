"""Finds the pictures and the event files in folders of classes, such as `digits/7/a.png`."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.batch.discovery import find_clips
from fracevent_cli.batch.draws import digest
from fracevent_cli.batch.stamps import Stamp
from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.formats.registry import NUMBERED_NPZ, formats_with_suffix

log = logging.getLogger(__name__)

_ONLY_READ = (".es", ".mcap", ".db3")  # suffixes of formats that have no writer
_LAYOUT = "Give a folder that has one folder for each class"


class ClassMember(NamedTuple):
    path: Path
    label: str


def find_pictures(folders: Sequence[Path]) -> list[ClassMember]:
    def pictures_in(folder: Path) -> list[Path]:
        try:
            return [clip.path for clip in find_clips([str(folder)], stills=True)]
        except FraceventError as error:
            if any(_event_files(folder, any_suffix=False)):
                raise UsageError(
                    f"--train takes pictures, and {folder} holds events. Use --train-real."
                ) from error
            raise

    return _members(folders, "--train", "pictures", pictures_in)


def find_recordings(folders: Sequence[Path], flag: str, any_suffix: bool) -> list[ClassMember]:
    """`any_suffix` is for when the user has named the format."""
    return _members(folders, flag, "event files", lambda folder: _event_files(folder, any_suffix))


def checksum_of(members: Sequence[ClassMember]) -> str:
    """Of the contents and the classes, wherever the folders lie."""
    files = [
        f for path, _ in members for f in (sorted(path.iterdir()) if path.is_dir() else [path])
    ]
    return digest(Stamp(files).checksum, [member.label for member in members])


def _members(
    folders: Sequence[Path], flag: str, noun: str, find: Callable[[Path], Iterable[Path]]
) -> list[ClassMember]:
    members: dict[Path, str] = {}
    for given in folders:
        if not given.is_dir():
            cause = "is not a folder" if given.exists() else "does not exist"
            raise FraceventError(f"{flag} {given} {cause}. {_LAYOUT}.")
        folder = Path(os.path.abspath(given))
        places = {path: path.relative_to(folder).parts for path in find(folder)}
        if not places:
            raise FraceventError(f"{flag} {given} holds no {noun}. {_LAYOUT}, with {noun} inside.")
        inside = {path: parts[0] for path, parts in places.items() if len(parts) > 1}
        if inside and len(inside) < len(places):
            log.info(f"Left out {len(places) - len(inside):,} in {given} that are in no class.")
        members |= inside or dict.fromkeys(places, folder.name)  # it may itself be one class
    return [ClassMember(*member) for member in members.items()]


def _event_files(folder: Path, any_suffix: bool, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    if (real := folder.resolve()) in above:  # a link may lead in a circle
        return
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise FraceventError(
            f"cannot read {folder}: {reason(error)}. Check its permissions."
        ) from error
    is_below_a_class = len(above) > 1
    if is_below_a_class and any(p.name == "metadata.yaml" or p.match(NUMBERED_NPZ) for p in paths):
        yield folder  # a ROS 2 bag or a vid2e folder is one recording
        return
    for path in paths:
        if path.is_dir():
            yield from _event_files(path, any_suffix, (*above, real))
        elif path.name.endswith("_bbox.npy"):
            continue
        elif any_suffix or formats_with_suffix(path) or path.suffix.lower() in _ONLY_READ:
            yield path

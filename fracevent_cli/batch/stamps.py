"""Tells whether files have changed, from their sizes and times and without reading them."""

import os
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.batch.discovery import is_clip, time_files
from fracevent_cli.batch.draws import digest
from fracevent_cli.frames.stills import layouts


class Stamp(NamedTuple):
    size: int
    mark: str


def input_stamp(path: Path, others: Iterable[Path] = ()) -> Stamp:
    """A missing input has one too. Its conversion says what is wrong."""
    try:
        files = [path]
        if path.is_dir():
            places = [*layouts.picture_places(path)]
            files = [file for place in places for file in layouts.pictures_in(place)]
            files = files or [*filter(is_clip, layouts.visible_files(path))]
            files += {file for place in places for file in time_files(place)}
        return _stamp([*sorted(files), *others])
    except OSError:
        return Stamp(0, "")


def output_stamp(path: Path) -> Stamp | None:
    """It survives a change of the output's folder."""
    try:
        is_folder = stat.S_ISDIR(path.stat().st_mode)
        return _stamp(sorted(path.iterdir()) if is_folder else [path])
    except (FileNotFoundError, NotADirectoryError):
        return None


def _stamp(files: list[Path]) -> Stamp:
    facts = [(file.name, os.stat(file)) for file in files]
    return Stamp(
        sum(status.st_size for _, status in facts),
        digest([(name, status.st_size, status.st_mtime_ns) for name, status in facts]),
    )

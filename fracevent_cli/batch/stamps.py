"""Tells whether the files of an input or an output have changed."""

import functools
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from fracevent_cli.batch.discovery import is_clip, time_files
from fracevent_cli.batch.draws import digest
from fracevent_cli.core.ownership import checksum, is_clutter
from fracevent_cli.frames.stills import layouts


class Stamp:
    """The `mark` is of names, sizes and times. Only the `checksum` reads the files."""

    def __init__(self, files: list[Path]) -> None:
        facts = [(file.name, os.stat(file)) for file in files]
        self._files, self.size = files, sum(status.st_size for _, status in facts)
        self.mark = digest([(name, status.st_size, status.st_mtime_ns) for name, status in facts])

    @functools.cached_property
    def checksum(self) -> str:
        """It stays the same when the files are copied, which gives them new times."""
        return checksum(filter(Path.is_file, self._files))


def input_files(path: Path) -> list[Path]:
    """The files of a clip's frames and of their times."""
    if not path.is_dir():
        return [path]
    places = [*layouts.picture_places(path)]
    files = [file for place in places for file in layouts.pictures_in(place)]
    files = files or [*filter(is_clip, layouts.visible_files(path))]
    return sorted([*files, *{file for place in places for file in time_files(place)}])


def input_stamp(path: Path, others: Iterable[Path] = ()) -> Stamp:
    """A missing input has the stamp of no files. Its conversion says what is wrong."""
    try:
        return Stamp([*input_files(path), *others])
    except OSError:
        return Stamp([])


def output_stamp(path: Path) -> Stamp | None:
    """It does not depend on the folder that the output is in."""
    try:
        is_folder = stat.S_ISDIR(path.stat().st_mode)
        files = sorted(path.iterdir()) if is_folder else [path]
        return Stamp([file for file in files if not (is_folder and is_clutter(file))])
    except (FileNotFoundError, NotADirectoryError):
        return None

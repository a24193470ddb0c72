"""What a reader of labels must know about the footage, and how it reports a bad file."""

import contextlib
import csv
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.frames.opening import clip_stem


class LabelledClip(NamedTuple):
    path: Path
    pictures: Sequence[Path] = ()  # each frame's file, if the frames are files
    is_still: bool = False  # one picture, which is set in motion

    @property
    def stem(self) -> str:
        return clip_stem(self.path)

    @property
    def place(self) -> Path:
        """The folder of the frames, or else the video or picture, as an absolute path."""
        has_folder = self.pictures and not self.is_still
        return Path(os.path.abspath(self.pictures[0].parent if has_folder else self.path))


class LastLabel(NamedTuple):
    """The label on the latest frame. Only the end of a video shows whether that frame exists."""

    frame: int  # from 0
    origin: str  # in words


@contextlib.contextmanager
def reading(path: Path, way_out: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, csv.Error, RecursionError) as error:
        advice = "Check the path." if isinstance(error, FileNotFoundError) else way_out
        raise FraceventError(f"cannot read {path}: {reason(error)}. {advice}") from error

"""Matches a folder that has a file for each frame to the frames."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.stills.layouts import visible_files
from fracevent_cli.labels.clip import LabelledClip, reading

_LAST_NUMBER = re.compile(r"(\d{1,18})\D*$")


def last_number(stem: str) -> int | None:
    return int(match[1]) if (match := _LAST_NUMBER.search(stem)) else None


def own_folder(folder: Path, clip: LabelledClip) -> Path:
    """A folder for a whole dataset has one inside for each clip, or for each class of pictures."""
    parts = clip.place.parts[1 : -1 if clip.is_still else None]
    inside = [folder / clip.stem, *(folder.joinpath(*parts[-count:]) for count in (3, 2, 1))]
    return next(filter(Path.is_dir, inside), folder)


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    with reading(folder, "Name a folder with a file for each frame."):
        return sorted(path for path in visible_files(folder) if path.suffix.lower() in suffixes)


def file_of_still(folder: Path, clip: LabelledClip, suffixes: Collection[str]) -> Path | None:
    """Found without listing the folder, which may serve a hundred thousand pictures."""
    return next(filter(Path.is_file, (folder / f"{clip.stem}{s}" for s in suffixes)), None)


def by_frame(files: list[Path], clip: LabelledClip) -> dict[int, Path]:
    """By the frames' names if they share any, else by the number in each file's name."""
    frames = {picture.stem: frame for frame, picture in enumerate(clip.pictures)}
    if any(file.stem in frames for file in files):
        if strays := [file for file in files if file.stem not in frames]:
            # A list of times may have chosen only some of the pictures in a folder.
            on_disk = {os.path.splitext(name)[0] for name in os.listdir(clip.pictures[0].parent)}
            for stray in (file for file in strays if file.stem not in on_disk):
                raise FraceventError(
                    f"{stray} labels a frame that {clip.path} does not have. Restore that frame, "
                    "or remove the file."
                )
        return _each_once([(frames[file.stem], file) for file in files if file.stem in frames])

    # Ultralytics names them after the video, counts from 1, and skips frames without objects.
    named = [f for f in files if re.fullmatch(re.escape(clip.stem) + r"_\d+", f.stem)]
    numbered = _each_once([(_number_of(file, clip), file) for file in named or files])
    frames_by_number = {last_number(stem): frame for stem, frame in frames.items()}
    if len(frames_by_number) == len(frames) and numbered.keys() <= frames_by_number.keys():
        return {frames_by_number[number]: file for number, file in numbered.items()}
    lowest = min(numbered, default=0)
    if lowest > 1 and not named:
        raise FraceventError(
            f"{numbered[lowest]} is the first file, so it is unclear whether frames count from 0 "
            "or 1. Add the file of the first frame; for YOLO it may be empty."
        )
    return {number - min(lowest, 1): file for number, file in numbered.items()}


def _number_of(file: Path, clip: LabelledClip) -> int:
    if (number := last_number(file.stem)) is None:
        raise FraceventError(
            f"{file} has neither the name nor the number of a frame of {clip.path}. Rename it, or "
            "move it away."
        )
    return number


def _each_once(pairs: list[tuple[int, Path]]) -> dict[int, Path]:
    found: dict[int, Path] = {}
    for frame, file in pairs:
        if (other := found.setdefault(frame, file)) != file:
            raise FraceventError(
                f"{other} and {file.name} are for the same frame. Move one away, or name the "
                "folder of this clip's labels."
            )
    return found

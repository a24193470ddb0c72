"""The footage that labels are for, and which label file belongs to which of its frames."""

import contextlib
import csv
import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.core.errors import FraceventError, raise_if_system_fault, reason
from fracevent_cli.frames.opening import clip_stem
from fracevent_cli.frames.stills.layouts import visible_files
from fracevent_cli.frames.video.recognising import VIDEO_SUFFIXES

_INNER_FOLDER = re.compile(r"images|imgs?1?|frames|rgb|color")
_LONGEST_NAME = 255
_PAIR = re.compile(r"(\d{1,18})_(\d{1,18})_flow")  # TartanAir names both frames
_LAST_NUMBER = re.compile(r"(\d{1,18})\D*$")


class LabelledClip(NamedTuple):
    path: Path
    pictures: Sequence[Path] = ()  # each frame's file, if the frames are files
    is_still: bool = False  # one picture, which is set in motion
    first_frame: int | None = None  # the number that its labels give it, if the user has said
    boxes_format: str | None = None  # likewise

    @property
    def stem(self) -> str:
        return clip_stem(self.path)

    @property
    def place(self) -> Path:
        """The folder of the frames, or else the video or picture, as an absolute path."""
        has_folder = self.pictures and not self.is_still
        return Path(os.path.abspath(self.pictures[0].parent if has_folder else self.path))

    @property
    def sequence(self) -> Path:
        """As `place`, but the folder above one that holds only the frames, such as `img1`."""
        is_inner = self.pictures and _INNER_FOLDER.fullmatch(self.place.name)
        return self.place.parent if is_inner else self.place


class LastLabel(NamedTuple):
    """The label on the latest frame. Only the end of a video shows whether that frame exists."""

    frame: int  # from 0
    origin: str  # its file and line, for an error
    doubt: str = ""  # the error to raise unless this frame is the footage's last


class FrameFiles(NamedTuple):
    """Labels with a file for each frame."""

    files: dict[int, Path]  # by the frame
    doubt: str = ""  # as in `LastLabel`

    @property
    def last(self) -> LastLabel | None:
        frame = max(self.files, default=None)
        return None if frame is None else LastLabel(frame, str(self.files[frame]), self.doubt)


def counting_doubt(path: Path, lowest: int) -> str:
    """For numbers that were taken to count from 1, which only the last frame's label proves."""
    return (
        f"{path}: the labels begin at frame {lowest}, so it is unclear whether frames count from 0 "
        "or 1. Give the first frame's number with --first-frame."
    )


def names_another_clip(stem: str, clip: LabelledClip, labels: Path) -> bool:
    """Whether a name such as `b` or `b_0007` is that of a clip beside this one."""
    names = {stem, re.sub(r"[-_. ]*(frame)?[-_]?\d+$", "", stem)}
    names -= {"", "frame", "frames", *Path(os.path.abspath(labels)).parts}  # as in mask/mask_7.png
    if not names or names & {clip.stem, clip.place.name} or max(map(len, names)) > _LONGEST_NAME:
        return False
    suffixes = [""] if clip.pictures else [clip.place.suffix, *VIDEO_SUFFIXES]
    return any(os.path.exists(clip.place.parent / (n + end)) for n in names for end in suffixes)


@contextlib.contextmanager
def reading(path: Path, way_out: str) -> Iterator[None]:
    """Turns what goes wrong while `path` is read into an error that names it."""
    try:
        yield
    except (OSError, ValueError, csv.Error, RecursionError) as error:
        raise_if_system_fault(error, path)
        advice = "Check the path." if isinstance(error, FileNotFoundError) else way_out
        raise FraceventError(f"cannot read {path}: {reason(error)}. {advice}") from error


def last_number(stem: str) -> int | None:
    match = _LAST_NUMBER.search(stem)
    return int(match[1]) if match else None


def own_folder(folder: Path, clip: LabelledClip) -> Path:
    """A folder for a whole dataset has one inside for each clip, or for each class of pictures."""
    home = clip.place.parent if clip.is_still else clip.place
    names = home.parts[1:]
    inside = [folder / clip.stem, *(folder.joinpath(*names[-count:]) for count in (3, 2, 1))]
    return next(filter(Path.is_dir, inside), folder)


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    with reading(folder, "Name a folder with a file for each frame."):
        return sorted(path for path in visible_files(folder) if path.suffix.lower() in suffixes)


def file_of_clip(folder: Path, clip: LabelledClip, suffixes: Collection[str]) -> Path | None:
    """Found without listing the folder, which may serve a hundred thousand clips."""
    return next(filter(Path.is_file, (folder / f"{clip.stem}{s}" for s in suffixes)), None)


def by_frame(files: list[Path], clip: LabelledClip) -> FrameFiles:
    """Each frame's file: by the frames' names if any file has one, else by the files' numbers."""
    frames = {picture.stem: frame for frame, picture in enumerate(clip.pictures)}
    if any(file.stem in frames for file in files):
        return FrameFiles(_by_name(files, clip, frames))
    refuse_other_series(files[0], clip)
    return _by_number(files, clip, frames)


def refuse_other_series(file: Path, clip: LabelledClip) -> None:
    """One folder may hold the frames of many clips, as KITTI's of pairs does."""
    picture = clip.pictures[0].with_stem(file.stem) if clip.pictures else None
    if picture and picture not in clip.pictures and picture.exists() and not picture.samefile(file):
        raise FraceventError(
            f"{file.parent} has labels for {picture}, but none for {clip.pictures[0].name} and the "
            "frames after it. Add them, or leave this clip out."
        )


def _by_name(files: list[Path], clip: LabelledClip, frames: dict[str, int]) -> dict[int, Path]:
    if unmatched := [file for file in files if file.stem not in frames]:
        # A list of times may have chosen only some of the pictures in a folder.
        on_disk = {os.path.splitext(name)[0] for name in os.listdir(clip.pictures[0].parent)}
        for file in unmatched:
            if file.stem not in on_disk:
                raise FraceventError(
                    f"{file} labels a frame that {clip.path} does not have. Restore that frame, "
                    "or remove the file."
                )
    return _each_once([(frames[file.stem], file) for file in files if file.stem in frames])


def _by_number(files: list[Path], clip: LabelledClip, frames: dict[str, int]) -> FrameFiles:
    of_video = [file for file in files if re.fullmatch(re.escape(clip.stem) + r"_\d+", file.stem)]
    if not of_video and names_another_clip(files[0].stem, clip, files[0]):
        raise FraceventError(
            f"{files[0]} is named after another clip than {clip.path}. Give this clip's labels."
        )
    numbered = _each_once([(_number_of(file, clip), file) for file in of_video or files])
    first, lowest, doubt = clip.first_frame, min(numbered), ""
    frames_by_number = {last_number(stem): frame for stem, frame in frames.items()}
    are_numbered_alike = len(frames_by_number) == len(frames) and {*numbered} <= {*frames_by_number}
    if first is None and are_numbered_alike:
        return FrameFiles({frames_by_number[number]: file for number, file in numbered.items()})
    if first is None:
        first = min(lowest, 1)
        # Ultralytics names files after the video, and counts from 1 without leading zeros.
        is_ultralytics = of_video and numbered[lowest].name == f"{clip.stem}_{lowest}.txt"
        doubt = counting_doubt(files[0].parent, lowest) if first and not is_ultralytics else ""
    if lowest < first:
        raise FraceventError(
            f"{numbered[lowest]} comes before the first frame. Lower --first-frame."
        )
    return FrameFiles({number - first: file for number, file in numbered.items()}, doubt)


def _number_of(file: Path, clip: LabelledClip) -> int:
    if pair := _PAIR.fullmatch(file.stem):
        return int(pair[1])
    if (number := last_number(file.stem)) is None:
        raise FraceventError(
            f"{file} has neither the name nor the number of a frame of {clip.path}. Rename it, or "
            "move it away."
        )
    return number


def _each_once(pairs: list[tuple[int, Path]]) -> dict[int, Path]:
    found: dict[int, Path] = {}
    for frame, file in pairs:
        other = found.setdefault(frame, file)
        if other != file:
            raise FraceventError(
                f"{other} and {file.name} are for the same frame. Move one away, or name the "
                "folder of this clip's labels."
            )
    return found

"""Picks the source for a path, by what the path is and not by its suffix."""

import math
import os
import stat
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, UsageError, raise_if_system_fault, reason
from fracevent_cli.core.streams import STANDARD_INPUT, describe
from fracevent_cli.frames.archives import ARCHIVES, file_kind
from fracevent_cli.frames.source import Ambiguous, Clock, Picture, ReadSettings, Selection, Source
from fracevent_cli.frames.stills.layouts import is_picture_suffix, visible_files
from fracevent_cli.frames.times.reading import RATE_FILE, SEQUENCE_FILE, read_rate_clock
from fracevent_cli.frames.video.ffmpeg import VideoInput, probe
from fracevent_cli.frames.video.opening import open_video
from fracevent_cli.frames.video.piped import open_pipe
from fracevent_cli.frames.video.recognising import is_video

_SAME_RATE = 0.002  # so that 30 agrees with 29.97


def clip_stem(path: Path) -> str:
    """The name that a clip's outputs get."""
    # A folder's name has no suffix to drop, and "." has a name only once it is absolute.
    if not os.path.isdir(path):
        return path.stem
    folder = Path(os.path.abspath(path))
    is_inner = folder.name == "img1" and folder.with_name(SEQUENCE_FILE).is_file()
    return folder.parent.name if is_inner else folder.name


@contextmanager
def open_source(path: Path, settings: ReadSettings) -> Iterator[Source]:
    with ExitStack() as resources:
        try:
            source = _open(path, settings, resources)
        except OSError as error:
            raise_if_system_fault(error, error.filename or describe(path))
            raise FraceventError(
                f"cannot read {error.filename or describe(path)}: {reason(error)}. "
                "Check the path; the input is a video, a stack or a folder of frames."
            ) from error
        with closing(source.pictures):
            yield source


@contextmanager
def open_picture(path: Path) -> Iterator[Source]:
    """One still picture, for `--motion`."""
    from fracevent_cli.frames.stills.images import SEVERAL_PICTURES, read_picture
    from fracevent_cli.frames.stills.indexed import indexed_source

    hint = " For a folder of separate pictures, use `fracevent batch`." if path.is_dir() else ""
    refusal = UsageError(
        f"a motion takes one picture, and {describe(path)} is not one. Drop --motion or, if the "
        f"sensor brings the motion, add --set setup.motion=none.{hint}"
    )

    def read(_: int) -> Picture:
        try:
            return read_picture(path)
        except ValueError as error:
            if str(error) == SEVERAL_PICTURES:  # an animation
                raise refusal from error
            raise

    if path.is_dir() or not (is_picture_suffix(path.suffix) or path.suffix == ".npy"):
        raise refusal
    clock = Clock.at_rate(1, "--motion")
    yield indexed_source(1, read, lambda _: str(path), clock, Selection(), [path])


def _open(path: Path, settings: ReadSettings, resources: ExitStack) -> Source:
    # Video is the usual input, and needs none of the picture libraries.
    mode = stat.S_IFIFO if path == STANDARD_INPUT else path.stat().st_mode
    kind = file_kind(path) if stat.S_ISREG(mode) else None
    if kind == "packed" or (kind == "npz" and _is_plain_zip(path)):
        raise FraceventError(
            f"{path} is {'a ZIP' if kind == 'npz' else 'an'} archive of other files. "
            "Unpack it, and convert the folder of frames or the video inside."
        )
    if kind in ARCHIVES:
        from fracevent_cli.frames.stills.stacks import open_stack

        return open_stack(path, settings, resources)
    if settings.array is not None:
        raise UsageError(f"--array is for NPZ and HDF5 files, and {describe(path)} is neither.")
    if stat.S_ISDIR(mode):
        return _open_folder(path, settings)
    if stat.S_ISFIFO(mode):
        return open_video(open_pipe(path, settings.allow_truncated, resources), settings)
    if not stat.S_ISREG(mode):
        raise FraceventError(f"cannot read {path}: it is a device. Save the video to a file first.")
    if kind == "tiff":
        from fracevent_cli.frames.stills.stacks import open_tiff

        return open_tiff(path, settings, resources)
    return _open_video_file(path, settings)


def _open_video_file(path: Path, settings: ReadSettings) -> Source:
    """vid2e keeps each video in a folder of its own, with its true rate beside it."""
    rate_file = path.with_name(RATE_FILE)
    if settings.fps or settings.timestamps or not rate_file.is_file():
        return open_video(VideoInput(path), settings)
    stated = read_rate_clock(rate_file)
    if all(video == path for video in _videos_in(path.parent)):
        return open_video(VideoInput(path), settings, stated)
    source = open_video(VideoInput(path), settings)
    own_fps = probe(VideoInput(path)).fps or 0
    if not (settings.rereads or math.isclose(own_fps, stated.fps or 0, rel_tol=_SAME_RATE)):
        raise Ambiguous(
            f"{path} plays at {own_fps:g} fps, and {rate_file} states {stated.fps:g} for one of "
            "several videos. Add --fps with the true rate, or move that file away."
        )
    return source


def _videos_in(folder: Path) -> list[Path]:
    return list(filter(is_video, visible_files(folder)))


def _is_plain_zip(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return not any(name.endswith(".npy") for name in archive.namelist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError):  # `open_stack` words the error
        return False


def _open_folder(folder: Path, settings: ReadSettings) -> Source:
    from fracevent_cli.frames.stills.folder import NoPictures, open_folder

    try:
        return open_folder(folder, settings)
    except NoPictures:
        videos = _videos_in(folder)
        if len(videos) != 1:
            raise
    return _open_video_file(videos[0], settings)

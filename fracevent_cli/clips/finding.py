"""Finds the clips in folder trees, globs and lists."""

import dataclasses
import glob
import itertools
import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from fracevent_cli.clips.listing import LIST_SUFFIXES, read_list
from fracevent_cli.clips.series import clips_by_series
from fracevent_cli.clips.settings import Clip, clip_below
from fracevent_cli.clips.splits import with_folder_splits
from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.formats.registry import bag_format
from fracevent_cli.frames.stills import layouts
from fracevent_cli.frames.stills.layouts import is_picture_suffix
from fracevent_cli.frames.times.reading import RATE_FILE
from fracevent_cli.frames.video.recognising import VIDEO_SUFFIXES, is_video
from fracevent_cli.labels.sidecars import is_our_label_folder

log = logging.getLogger(__name__)

_STACK_SUFFIXES = {".h5", ".hdf5", ".npy", ".npz", ".tif", ".tiff"}
_RIG_CAMERA = re.compile(r"(?P<sequence>.+/(?=mav0/))?(?P<mav>mav0/)?cam\d+")
_WILDCARD = re.compile(r"[*?[]")
# Usual names of a dataset's folders
_LABELS = re.compile(
    r"(annotations|occlusions?|depth|disparit(y|ies)|motion_boundaries)\w*|masks?|invalid|normals?"
    r"|(optical_?|forward|backward)?flow(_\w+)?|seg(_\w+|mentation\w*)?|(disp|obj)_(occ|noc|map)\w*"
    r"|viz_flow\w*|outofframe|shading|labels?|instances|(material|object)_index",
    re.I,
)
_PICTURES = re.compile(
    r"jpegimages|images?|imgs?1?|frames|videos|sequences|rgb|(clean|final)(_left|_right)?"
    r"|frames_(clean|final)pass|(image|frame)_(\d+|left|right)",
    re.I,
)
_SPLITS = re.compile(
    r"(train|val|test|dev|eval)(ing|id|idation|val|-dev|-challenge)?[_-]?\d*", re.I
)
_SIZES = re.compile(r"\d+p|full-resolution", re.I)


def is_clip(file: Path, in_glob: bool = False, stills: bool = False) -> bool:
    """Whether a file that was found, and not named, is a clip by itself.

    Stacks count only in a glob: in a folder tree, such files are more often events or labels.
    """
    suffix = file.suffix.lower()
    if stills:  # as under --motion
        return is_picture_suffix(suffix)
    return (in_glob and suffix in _STACK_SUFFIXES) or is_video(file)


class FoundClips(NamedTuple):
    clips: list[Clip]
    left_out: dict[str, int]  # how many files in trees and globs belong to no clip, by suffix


def find_clips(
    inputs: Sequence[str],
    outdir: Path | None = None,
    stills: bool = False,
    timed: bool = True,
    series: str | None = None,
) -> FoundClips:
    """Trees and globs give their clips by name, and lists in their own order.

    Unless flags have `timed` the frames, the pictures of a YOLO or COCO dataset are set in motion.
    """
    clips: list[Clip] = []
    left_out: set[Path] = set()
    for text in inputs:
        if not text:  # an unset shell variable is not the current folder
            raise UsageError("an INPUT is empty. Name a folder, a video, a glob or a CSV list.")
        try:
            finder = _ClipFinder(outdir, stills)
            found = _clips_of(text, finder)
            if not (stills or timed) and _are_still_pictures(Path(os.path.abspath(text)), found):
                log.info(f"{text} is a dataset of still pictures, so each gets --motion saccade.")
                finder = _ClipFinder(outdir, stills=True)
                found = _clips_of(text, finder)
                found = [replace(clip, options={"motion": "saccade"}) for clip in found]
            found = [part for clip in found for part in finder.split(clip, series)]
            left_out |= finder.left_out
        except OSError as error:
            raise FraceventError(
                f"cannot read {error.filename or text}: {reason(error)}. "
                "Check its name and permissions."
            ) from error
        if not found:
            raise FraceventError(
                f"{text} holds no {'pictures' if stills else 'videos or folders of frames'}. "
                "Check the path; stacks and recordings must be named, as in a CSV list."
            )
        clips += found
    left_out -= {clip.path for clip in clips}
    suffixes = Counter(file.suffix.lower() or "no suffix" for file in sorted(left_out))
    if left_out:
        counts = ", ".join(f"{count:,} {suffix}" for suffix, count in suffixes.most_common(8))
        log.info(
            f"Took no clip from {len(left_out):,} {'file' if len(left_out) == 1 else 'files'} "
            f"({counts}), such as {min(left_out)}. Stacks and recordings must be named, as in a "
            "CSV list."
        )
    return FoundClips(clips, dict(suffixes))


def with_rigs_joined(clips: Sequence[Clip]) -> list[Clip]:
    """The cameras that were found in one `mav0` folder become one clip, named as their sequence."""
    joined: dict[tuple[Path, str], Clip] = {}
    for clip in clips:
        if (found := _RIG_CAMERA.fullmatch(clip.name)) and not clip.origin:
            root = clip.path.parent.parent if found["mav"] else clip.path.parent
            name = (found["sequence"] or root.name).rstrip("/")
            whole = replace(clip, path=root, name=name, stem=name)
            joined.setdefault((root, name), whole)
        else:
            joined[clip.path, f"{len(joined)}"] = clip
    return [*joined.values()]


def _are_still_pictures(root: Path, clips: list[Clip]) -> bool:
    def has_no_times(clip: Clip) -> bool:
        places = layouts.picture_places(clip.path)
        return not (layouts.is_davis_sequence(clip.path) or any(map(time_files, places)))

    are_folders = root.is_dir() and all(clip.path.is_dir() for clip in clips)
    return are_folders and _is_picture_dataset(root) and all(map(has_no_times, clips))


def _clips_of(text: str, finder: "_ClipFinder") -> list[Clip]:
    path = Path(os.path.abspath(text))
    if path.is_dir() and not bag_format(path):
        root, found = path, finder.tree(path)
    elif _WILDCARD.search(text) and not path.exists():
        fixed = itertools.takewhile(lambda part: not _WILDCARD.search(part), Path(text).parts)
        root = Path(os.path.abspath(Path(*fixed)))
        found = finder.matches(text, root)
    elif path.suffix.lower() in LIST_SUFFIXES:
        return read_list(Path(text))
    else:
        os.stat(text)
        return [clip_below(path.parent, path, is_folder=False)]
    clips = [
        clip_below(root, place, is_folder)
        for place, is_folder in dict(found).items()
        if not _is_in_our_labels(place, root)
    ]
    clips = sorted(_with_own_stems(clips), key=lambda clip: clip.name)
    return with_folder_splits(_with_classes(clips))


def _with_own_stems(clips: list[Clip]) -> list[Clip]:
    """A camera's proxy, such as a.lrv beside a.mp4, keeps its suffix in its outputs' names."""

    def is_unusual(suffix: str) -> bool:
        return not (suffix in VIDEO_SUFFIXES | _STACK_SUFFIXES or is_picture_suffix(suffix))

    counts = Counter(clip.stem for clip in clips)
    return [
        replace(clip, stem=clip.name)
        if counts[clip.stem] > 1 and is_unusual(clip.path.suffix.lower())
        else clip
        for clip in clips
    ]


def _is_in_our_labels(path: Path, root: Path) -> bool:
    """The masks and flow that fracevent wrote are no clips, unless they are the input itself."""
    folders = itertools.takewhile(lambda folder: folder != root, [path, *path.parents[:2]])
    return any(map(is_our_label_folder, folders))


class _ClipFinder:
    """Yields each clip's path, and whether it is a folder."""

    def __init__(self, outdir: Path | None, stills: bool) -> None:
        self._stills, self._has_seen_labels = stills, False
        self._outdir = outdir and Path(os.path.realpath(outdir))
        self._claimed: set[Path] = set()  # folders whose pictures are accounted for
        self.left_out: set[Path] = set()

    def split(self, clip: Clip, series: str | None) -> list[Clip]:
        """A row of a list stays one clip, as its writer meant."""
        if self._stills or clip.origin or not clip.path.is_dir():
            return [clip]
        clips, unused = clips_by_series(clip, series)
        self.left_out.update(unused)
        return clips

    def matches(self, pattern: str, root: Path) -> Iterator[tuple[Path, bool]]:
        inside_outdir = self._is_in_outdir(root)
        for match in sorted(glob.glob(pattern, recursive=True)):
            path = Path(os.path.abspath(match))
            if self._is_in_outdir(path) and not inside_outdir:
                continue
            if path.is_dir():
                yield from self.tree(path)
            elif is_clip(path, in_glob=True, stills=self._stills):
                yield path, False
            else:
                self.left_out.add(path)

    def tree(
        self, folder: Path, above: tuple[Path, ...] = (), in_sequence: bool = False
    ) -> Iterator[tuple[Path, bool]]:
        """`above` has the real paths of the folders that lead here from the input."""
        real = Path(os.path.realpath(folder))
        if above and (real in above or real == self._outdir):  # a link may lead in a circle
            return
        with os.scandir(folder) as listing:
            entries = [entry for entry in listing if not entry.name.startswith(".")]
        files = [folder / entry.name for entry in entries if not entry.is_dir()]
        subfolders = [entry.name for entry in entries if entry.is_dir()]
        clip_files = [file for file in files if is_clip(file, stills=self._stills)]
        if self._stills:  # each picture is a clip, so no folder is one
            self._claimed.add(folder)

        cameras = [] if folder in self._claimed else _cameras_of_sequence(folder)
        others = {*files} - {*clip_files}
        has_frames = bool(others) and _holds_frames(folder, clip_files)
        if cameras:
            self._claimed.update(cameras)
            # A sequence with a single camera is named after the sequence.
            yield from ((place, True) for place in (cameras if len(cameras) > 1 else [folder]))
        elif len(clip_files) == 1 and folder / RATE_FILE in files and not self._stills:
            clip_files = []  # vid2e keeps each video in a folder, with its true rate
            others.remove(folder / RATE_FILE)
            yield folder, True
        elif folder not in self._claimed and has_frames:
            if in_sequence:
                log.info(f"Left out {folder}: it is part of a sequence, but none of its cameras.")
                self._claimed.add(folder)
                has_frames = False
            else:
                yield folder, True
        yield from ((file, False) for file in clip_files)
        if (cameras or has_frames) and not self._stills:
            others -= {*layouts.pictures_in(folder), *time_files(folder)}
        self.left_out |= others

        holds_pictures = sum(is_picture_suffix(file.suffix) for file in files) > 1
        labels = _label_folders(subfolders, holds_pictures)
        if labels and not self._has_seen_labels:
            self._has_seen_labels = True
            log.info(f"Left out folders of labels, such as {folder / min(labels)}.")
        has_camera_folders = bool(cameras) and cameras != [folder]
        for name in subfolders:
            if name not in labels:
                yield from self.tree(folder / name, (*above, real), has_camera_folders)

    def _is_in_outdir(self, path: Path) -> bool:
        return bool(self._outdir and Path(os.path.realpath(path)).is_relative_to(self._outdir))


def _holds_frames(folder: Path, videos: Sequence[Path] | None = None) -> bool:
    """True for two or more pictures, not counting thumbnails that are named after a video."""
    pictures = layouts.pictures_in(folder)
    if len(pictures) < 2:
        return False
    if videos is None:
        videos = list(filter(is_video, layouts.visible_files(folder)))
    stems = {video.stem for video in videos}
    return sum(picture.stem not in stems for picture in pictures) > 1


def _cameras_of_sequence(folder: Path) -> list[Path]:
    """The folders of frames whose times `folder` holds, as a dataset's sequence does."""
    cameras = filter(_holds_frames, layouts.picture_places(folder))
    return [camera for camera in cameras if folder in (file.parent for file in time_files(camera))]


def time_files(folder: Path) -> list[Path]:
    """The files that may give a folder's frames their times."""
    try:
        listing = layouts.find_time_list(folder, plain_only=False)
    except FraceventError:  # there are two lists; the conversion will report that
        listing = None
    return [*filter(None, [listing, layouts.find_rate_file(folder)])]


def _label_folders(folders: Sequence[str], holds_frames: bool) -> set[str]:
    """Those of the `folders` in one folder whose pictures are masks or flow, and so no clips."""
    has_pictures = holds_frames or any(map(_PICTURES.fullmatch, folders))
    return {*filter(_LABELS.fullmatch, folders)} if has_pictures else set()


def _with_classes(clips: list[Clip]) -> list[Clip]:
    """If every clip lies in a folder that may name a class, that name becomes its `class`."""
    names = [PurePosixPath(clip.name).parent.name for clip in clips]
    for name in {*names}:
        if not name or any(pattern.fullmatch(name) for pattern in (_PICTURES, _SPLITS, _SIZES)):
            return clips
    return [
        dataclasses.replace(clip, columns={"class": name})
        for clip, name in zip(clips, names, strict=True)
    ]


def _is_picture_dataset(root: Path) -> bool:
    """Whether `root` is in a YOLO or COCO dataset whose pictures are no frames of a video."""
    from fracevent_cli.labels.finding import describes_pictures

    return any(map(describes_pictures, [root, *root.parents[:2]]))

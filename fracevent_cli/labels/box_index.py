"""The boxes of a whole dataset, by the picture or video that each one names."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.labels.box_table import LAST_FRAME, BoxTable, SourceBoxes
from fracevent_cli.labels.clip import LabelledClip, LastLabel, last_number

_LONGEST_PATH = 4096


class ListedPicture(NamedTuple):
    """A labelled picture, or a labelled frame of a video."""

    name: str = ""
    size: Size | None = None
    video: str = ""
    frame: int | None = None  # as the file counts


class NotListed(FraceventError):
    """The index has no boxes for this clip."""


class BoxIndex:
    """A picture is known by its place in `listed`. The rows of `table` have that as `frame`."""

    def __init__(
        self,
        path: Path,
        layout: str,
        listed: Sequence[ListedPicture],
        table: BoxTable,
        classes: Mapping[int, str],
    ) -> None:
        self._path, self._layout, self._listed = path, layout, listed
        self._table, self._classes = table, classes
        # Each picture is entered under every ending of its path: a/b/c.png, b/c.png and c.png.
        self._by_ending: dict[tuple[str, ...], list[int]] = defaultdict(list)
        self._by_video: dict[str, list[int]] = defaultdict(list)
        for place, item in enumerate(listed):
            if len(item.name) > _LONGEST_PATH:
                raise FraceventError(
                    f"{path}: the name of the picture {item.name:.40}... is longer than "
                    f"{_LONGEST_PATH} characters. Give its path."
                )
            parts = tuple(item.name.replace("\\", "/").split("/"))
            for start in range(len(parts)):
                self._by_ending[parts[start:]].append(place)
            self._by_video[item.video].append(place)

    @property
    def lists_videos(self) -> bool:
        return any(item.video or item.frame is not None for item in self._listed)

    def boxes_of(self, clip: LabelledClip) -> SourceBoxes:
        frames = self._by_pictures(clip) or self._by_numbers(clip)  # the frame of each place
        places = np.array(sorted(frames))
        rows = self._table.between(places[0], places[-1])
        rows = rows[np.isin(rows["frame"], places)]
        frame_numbers = np.array([frames[place] for place in places])
        rows["frame"] = frame_numbers[places.searchsorted(rows["frame"])]
        sizes = {size for place in frames if (size := self._listed[place].size)}
        if len(sizes) > 1:
            raise FraceventError(
                f"{self._path} gives the frames of {clip.path} several sizes, such as "
                f"{' and '.join(map(str, sorted(sizes)[:2]))}. If they are still pictures, add "
                "--motion, and convert them with batch."
            )
        latest = max(frames, key=frames.__getitem__)
        last = LastLabel(frames[latest], f"{self._path}, {self._describe(latest)}")
        size = sizes.pop() if sizes else None
        labelled = np.unique(frame_numbers) if self._layout == "COCO" else None
        table = BoxTable([rows])
        return SourceBoxes(
            self._path, self._layout, table, self._classes, last, size, labelled=labelled
        )

    def _by_pictures(self, clip: LabelledClip) -> dict[int, int]:
        """The frame of each listed picture that is one of the clip's files."""
        places = (self._place_of(picture, clip) for picture in clip.pictures)
        frames = {place: frame for frame, place in enumerate(places) if place is not None}
        if frames and not clip.is_still:
            self._refuse_missing_frames(frames, clip.pictures[0].parent)
        return frames

    def _refuse_missing_frames(self, frames: Mapping[int, int], home: Path) -> None:
        """Every picture that is listed in the same folder and video must be on disk in `home`."""
        first = self._listed[min(frames)]
        folder = _as_path(first.name).parent
        for place in self._by_video[first.video]:
            name = _as_path(self._listed[place].name)
            is_left_over = place not in frames and name.parent == folder
            if is_left_over and not os.path.exists(home / name.name):
                raise FraceventError(
                    f"{self._path} labels {name}, which is not in {home}. Restore that frame, "
                    "or remove its labels."
                )

    def _place_of(self, picture: Path, clip: LabelledClip) -> int | None:
        """Listed paths start wherever the file was made, so the longest shared ending decides."""
        parts = Path(os.path.abspath(picture)).parts
        endings = (parts[start:] for start in range(len(parts)))
        ending = next((ending for ending in endings if ending in self._by_ending), None)
        if ending is None:
            return None
        alike, stem = self._by_ending[ending], clip.stem
        of_video = [place for place in alike if stem in _names_of(self._listed[place].video)]
        in_full = [p for p in alike if len(_as_path(self._listed[p].name).parts) == len(ending)]
        places = of_video or in_full
        # The frames of many videos have the same names. A partial match is safe with only one.
        if not places and len(self._by_video) == 1:
            places = alike
        if len(places) > 1:
            one, other = (self._listed[place].name for place in places[:2])
            raise FraceventError(
                f"{self._path}: either of {one} and {other} could be {picture}. Give each its "
                "folder, as it is on disk."
            )
        return places[0] if places else None

    def _by_numbers(self, clip: LabelledClip) -> dict[int, int]:
        """The frame of each listed picture of the video that has the clip's name."""
        videos = [video for video in self._by_video if clip.stem in _names_of(video)]
        videos = videos or list(self._by_video)
        places = self._by_video[videos[0]] if len(videos) == 1 and not clip.is_still else []
        numbers = _frame_numbers([self._listed[place] for place in places], clip)
        if not places or len(set(numbers)) < len(places) or max(numbers) > LAST_FRAME:
            raise NotListed(
                f"{self._path} has no labels that are plainly for {clip.path}. Its pictures must "
                "have the frames' file names, or the video's name and a frame number each."
            )
        # Some tools that write COCO count frames from 1, and others from 0.
        first = 1 if min(numbers) == 1 and self._layout == "COCO" else 0
        return {place: number - first for place, number in zip(places, numbers, strict=True)}

    def _describe(self, place: int) -> str:
        item = self._listed[place]
        return item.name or f"frame {item.frame}"


def _frame_numbers(pictures: Sequence[ListedPicture], clip: LabelledClip) -> list[int]:
    """The numbers of the pictures that have one. For a video, a series of names gives them too."""
    numbers = [picture.frame for picture in pictures]
    if None in numbers and not clip.pictures:
        stems = [_as_path(picture.name).stem for picture in pictures]
        if len({re.sub(r"\d+", "", stem) for stem in stems}) == 1:
            numbers = [last_number(stem) for stem in stems]
    return [number for number in numbers if number is not None]


def _as_path(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))


def _names_of(video: str) -> tuple[str, str]:
    return _as_path(video).name, _as_path(video).stem

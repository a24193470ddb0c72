"""A file that names the picture or video of each box, and may serve a whole dataset."""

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
from fracevent_cli.labels.clip import LabelledClip, LastLabel
from fracevent_cli.labels.series import last_number

_LONGEST_PATH = 4096


class Listed(NamedTuple):
    """A labelled picture, or a labelled frame of a video."""

    name: str = ""
    size: Size | None = None
    video: str = ""
    frame: int | None = None  # as the file counts


class NotListed(FraceventError):
    """The catalogue says nothing about this clip."""


class Catalogue:
    """The `frame` of a row in `table` is its place in `listed`."""

    def __init__(
        self,
        path: Path,
        layout: str,
        listed: Sequence[Listed],
        table: BoxTable,
        classes: Mapping[int, str],
    ) -> None:
        self._path, self._layout, self._listed = path, layout, listed
        self._table, self._classes = table, classes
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
        frames = self._by_pictures(clip) or self._by_numbers(clip)
        places = np.array(sorted(frames))
        rows = self._table.between(places[0], places[-1])
        rows = rows[np.isin(rows["frame"], places)]
        rows["frame"] = np.array([frames[p] for p in places])[places.searchsorted(rows["frame"])]
        sizes = {*filter(None, (self._listed[place].size for place in frames))}
        if len(sizes) > 1:
            raise FraceventError(
                f"{self._path} gives the frames of {clip.path} several sizes, such as "
                f"{' and '.join(map(str, sorted(sizes)[:2]))}. If they are still pictures, add "
                "--motion, and convert them with batch."
            )
        latest = max(frames, key=frames.__getitem__)
        last = LastLabel(frames[latest], f"{self._path}, {self._describe(latest)}")
        size = sizes.pop() if sizes else None
        return SourceBoxes(self._path, self._layout, BoxTable([rows]), self._classes, last, size)

    def _by_pictures(self, clip: LabelledClip) -> dict[int, int]:
        """The frame of each listed picture that is one of the clip's files."""
        places = (self._place_of(picture, clip) for picture in clip.pictures)
        frames = {place: frame for frame, place in enumerate(places) if place is not None}
        if frames and not clip.is_still:
            first, home = self._listed[min(frames)], clip.pictures[0].parent
            folder = _as_path(first.name).parent
            for place in self._by_video[first.video]:
                name = _as_path(self._listed[place].name)
                if (
                    place not in frames
                    and name.parent == folder
                    and not os.path.exists(home / name.name)
                ):
                    raise FraceventError(
                        f"{self._path} labels {name}, which is not in {home}. Restore that frame, "
                        "or remove its labels."
                    )
        return frames

    def _place_of(self, picture: Path, clip: LabelledClip) -> int | None:
        """Paths start wherever the file was made, so the one that ends most alike is taken."""
        parts = Path(os.path.abspath(picture)).parts
        endings = (parts[start:] for start in range(len(parts)))
        if not (ending := next(filter(self._by_ending.__contains__, endings), None)):
            return None
        places, stem = self._by_ending[ending], clip.stem
        named = [place for place in places if stem in _names_of(self._listed[place].video)]
        whole = [p for p in places if len(_as_path(self._listed[p].name).parts) == len(ending)]
        # The frames of many videos have the same names, so another folder means another video.
        places = named or whole or (places if len(self._by_video) == 1 else [])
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
        videos = videos or [*self._by_video]
        places = self._by_video[videos[0]] if len(videos) == 1 and not clip.is_still else []
        items = [self._listed[place] for place in places]
        stems = [_as_path(item.name).stem for item in items]
        given = [item.frame for item in items]
        if None in given and not clip.pictures and len({re.sub(r"\d+", "", s) for s in stems}) == 1:
            given = [*map(last_number, stems)]
        numbers = [number for number in given if number is not None]
        if not items or len({*numbers}) < len(items) or max(numbers) > LAST_FRAME:
            raise NotListed(
                f"{self._path} has no labels that are plainly for {clip.path}. Its pictures must "
                "have the frames' file names, or the video's name and a frame number each."
            )
        first = int(
            min(numbers) == 1 and self._layout == "COCO"
        )  # tools differ in where they start
        return {place: number - first for place, number in zip(places, numbers, strict=True)}

    def _describe(self, place: int) -> str:
        item = self._listed[place]
        return item.name or f"frame {item.frame}"


def _as_path(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))


def _names_of(video: str) -> tuple[str, str]:
    return _as_path(video).name, _as_path(video).stem

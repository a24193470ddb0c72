"""The boxes of a whole dataset, by the picture or video that each one names."""

import dataclasses
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.labels.box_table import LAST_FRAME, BoxTable, SourceBoxes, keyframes
from fracevent_cli.labels.clip import (
    LabelledClip,
    LastLabel,
    counting_doubt,
    last_number,
    names_another_clip,
)

_LONGEST_PATH = 4096

_Endings = dict[tuple[str, ...], list[int]]


class ListedPicture(NamedTuple):
    """A labelled picture, or a labelled frame of a video."""

    name: str = ""
    size: Size | None = None
    video: str = ""
    frame: int | None = None  # as the file counts
    video_is_an_id: bool = False  # which says nothing about the video's file


class NotListed(FraceventError):
    """The index has no boxes for this clip."""


class BoxIndex:
    """A picture is known by its place in `listed`. The rows of `boxes` have that as `frame`."""

    def __init__(
        self,
        boxes: SourceBoxes,
        listed: Sequence[ListedPicture],
        first_frame: int | None,
        lists_empty_pictures: bool,
    ) -> None:
        """`first_frame` is the number of a video's first frame, if the layout settles that."""
        self.boxes, self._path, self._listed = boxes, boxes.path, listed
        self._lists_empty_pictures = lists_empty_pictures
        counts_from_0 = first_frame is None and any(item.frame == 0 for item in listed)
        self._first_frame = 0 if counts_from_0 else first_frame
        self._by_video: dict[str, list[int]] = defaultdict(list)
        for place, item in enumerate(listed):
            if len(item.name) > _LONGEST_PATH:
                raise FraceventError(
                    f"{self._path}: the name of the picture {item.name:.40}... is longer than "
                    f"{_LONGEST_PATH} characters. Give its path."
                )
            self._by_video[item.video].append(place)
        self._by_ending = self._endings_of(range(len(listed)))
        self._videos_by_name: dict[str, list[str]] = defaultdict(list)
        for video in filter(None, self._by_video):
            for name in {_as_path(video).name, _as_path(video).stem}:
                self._videos_by_name[name].append(video)

    @property
    def lists_videos(self) -> bool:
        return any(item.video or item.frame is not None for item in self._listed)

    def boxes_of(self, clip: LabelledClip) -> SourceBoxes:
        frames, doubt = self._by_pictures(clip), ""  # the frame of each place
        if not frames:
            frames, doubt = self._by_numbers(clip)
        places = np.array(sorted(frames))
        rows = self.boxes.table.of_frames(places)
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
        labelled = np.unique(frame_numbers)
        return dataclasses.replace(
            self.boxes,
            table=BoxTable([rows]),
            last=LastLabel(frames[latest], f"{self._path}, {self._describe(latest)}", doubt),
            size=sizes.pop() if sizes else None,
            labelled=labelled if self._lists_empty_pictures else keyframes(labelled),
        )

    def _endings_of(self, places: Iterable[int]) -> _Endings:
        """Each picture is entered under every ending of its path: a/b/c.png, b/c.png and c.png."""
        endings = defaultdict(list)
        for place in places:
            parts = _parts(self._listed[place].name)
            for start in range(len(parts)):
                endings[parts[start:]].append(place)
        return endings

    def _own_video(self, clip: LabelledClip) -> str | None:
        """The listed video that has the clip's name. Of several, the nearest by its folders."""
        own = clip.sequence.parts
        names = (clip.place.name, clip.stem, clip.sequence.name)
        videos = next(filter(None, map(self._videos_by_name.get, names)), [])

        def shared(video: str) -> int:
            pairs = zip(_parts(video)[-2::-1], own[-2::-1], strict=False)
            return len([*itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)])

        most = max(map(shared, videos), default=0)
        best = [video for video in videos if shared(video) == most]
        if len(best) > 1:
            raise FraceventError(
                f"{self._path}: either of {best[0]} and {best[1]} could be {clip.path}. Give each "
                "its folder, as it is on disk."
            )
        return best[0] if best and not _is_another_file(_parts(best[0]), own, most + 1) else None

    def _may_be_of(self, place: int, clip: LabelledClip) -> bool:
        """False if its video has a name, since that is then the name of another clip."""
        item = self._listed[place]
        is_nameless = clip.is_still or clip.sequence != clip.place  # as a folder `images` is
        return not item.video or item.video_is_an_id or (is_nameless and len(self._by_video) == 1)

    def _by_pictures(self, clip: LabelledClip) -> dict[int, int]:
        """The frame of each listed picture that is one of the clip's files."""
        video = None if clip.is_still or not clip.pictures else self._own_video(clip)
        own_endings = self._endings_of(self._by_video[video]) if video else None
        places = (self._place_of(picture, clip, own_endings) for picture in clip.pictures)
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

    def _place_of(
        self, picture: Path, clip: LabelledClip, own_endings: _Endings | None
    ) -> int | None:
        """Listed paths start wherever the file was made, so the longest shared ending decides."""
        parts, by_ending = Path(os.path.abspath(picture)).parts, own_endings or self._by_ending
        spellings = (parts, (*parts[:-1], picture.stem))  # a list may leave out the suffix
        endings = (path[start:] for path in spellings for start in range(len(parts)))
        ending = next((ending for ending in endings if ending in by_ending), None)
        if ending is None:
            return None
        places = by_ending[ending]
        in_full = [p for p in places if len(_parts(self._listed[p].name)) == len(ending)]
        if own_endings or (in_full and (len(ending) > 1 or clip.is_still)):
            places = in_full or places
        else:
            # The frames of many videos have the same names. A partial match is safe with only one.
            places = in_full or (places if len(self._by_video) == 1 else [])
            places = [
                place
                for place in places
                if self._may_be_of(place, clip)
                and not _is_another_file(_parts(self._listed[place].name), parts, len(ending))
            ]
        if len(places) > 1:
            one, other = (self._listed[place].name for place in places[:2])
            raise FraceventError(
                f"{self._path}: either of {one} and {other} could be {picture}. Give each its "
                "folder, as it is on disk."
            )
        return places[0] if places else None

    def _by_numbers(self, clip: LabelledClip) -> tuple[dict[int, int], str]:
        """The frame of each listed picture of the clip's video, and any doubt about that."""
        video = self._own_video(clip)
        if video is None and len(self._by_video) == 1 and self._may_be_of(0, clip):
            name = _as_path(self._listed[0].name)
            stems = name.stem, name.parent.name
            is_anothers = any(names_another_clip(stem, clip, self._path) for stem in stems)
            video = None if is_anothers else self._listed[0].video
        places = [] if video is None or clip.is_still else self._by_video[video]
        numbers = _frame_numbers([self._listed[place] for place in places], clip)
        if not places or len(set(numbers)) < len(places) or max(numbers) > LAST_FRAME:
            raise NotListed(
                f"{self._path} does not label {clip.path}. Its pictures must have the frames' file "
                "names, or the video's name and a frame number each."
            )
        first, doubt = clip.first_frame, ""
        if first is None and self._listed[places[0]].frame is not None:
            first = self._first_frame
        if first is None:  # some tools that write COCO or name pictures count from 1, others from 0
            first = min(*numbers, 1)
            doubt = counting_doubt(self._path, min(numbers)) if first else ""
        if min(numbers) < first:
            raise FraceventError(
                f"{self._path} has a frame {min(numbers)}, before the first. Lower --first-frame."
            )
        return {place: n - first for place, n in zip(places, numbers, strict=True)}, doubt

    def _describe(self, place: int) -> str:
        item = self._listed[place]
        return item.name or f"frame {item.frame} (see --first-frame)"


def _is_another_file(listed: Sequence[str], own: Sequence[str], shared: int) -> bool:
    """Two paths end in `shared` equal parts. True if the listed one is a neighbour on disk."""
    if min(len(listed), len(own)) <= shared:
        return False
    neighbour = Path(*own[: -shared - 1], *listed[-shared - 1 :])
    return os.path.exists(neighbour) and not neighbour.samefile(Path(*own))


def _frame_numbers(pictures: Sequence[ListedPicture], clip: LabelledClip) -> list[int]:
    """The numbers of the pictures that have one. For a video, a series of names gives them too."""
    numbers = [picture.frame for picture in pictures]
    if None in numbers and not clip.pictures:
        stems = [_as_path(picture.name).stem for picture in pictures]
        if len({re.sub(r"\d+", "", stem) for stem in stems}) == 1:
            numbers = [last_number(stem) for stem in stems]
    return [number for number in numbers if number is not None]


def _parts(name: str) -> tuple[str, ...]:
    return tuple(name.replace("\\", "/").removeprefix("./").split("/"))


def _as_path(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))

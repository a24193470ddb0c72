"""A clip's frames, listed once so that any of them can be read without those before."""

import abc
import copy
import dataclasses
import itertools
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import Self

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.notices import tell
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.frames.footage import (
    Footage,
    FootageSettings,
    moving_frames,
    open_footage,
    plan_motion,
)
from fracevent_cli.frames.motion import MotionSettings
from fracevent_cli.frames.preparer import FramePreparer
from fracevent_cli.frames.recordings import open_any_source
from fracevent_cli.frames.repeats import LONGEST_RUN
from fracevent_cli.frames.source import FrameTime, Picture
from fracevent_cli.labels.frame_labels import FrameLabels, find_labels
from fracevent_cli.labels.settings import LabelSettings

Indices = slice | Array  # ascending, into a reader's list of frames

_HISTORY = 4  # frames that it takes to judge a cut or a repeat as a whole conversion does


def open_frame_reader(
    path: Path, settings: FootageSettings, labels: LabelSettings
) -> "FrameReader":
    with open_footage(path, settings) as footage:
        if footage.still is not None:
            return MovingPictureReader(path, footage, settings, labels)
        return SourceReader(path, footage, settings, labels)


class FrameReader(abc.ABC):
    """A reader holds no file open, and can be pickled."""

    history = 0  # how many earlier frames must be read to know a frame as a cut or a repeat
    lookahead = 0  # how many later ones, to know a repeat and to reach the frame after it

    def __init__(
        self, path: Path, footage: Footage, settings: FootageSettings, labels: LabelSettings
    ) -> None:
        self.name, self.size = footage.name, footage.size
        self._settings, self._outline = settings, footage.outline
        self.tone = footage.tone
        self.labels: FrameLabels | None = None
        if labels.paths:
            self.labels = FrameLabels(find_labels(path, labels, footage), self._outline)

    def __len__(self) -> int:
        return len(self.numbers)

    @abc.abstractmethod
    def frames(self, indices: Indices) -> Generator[Frame, None, None]: ...

    def blank_frames(self, indices: Indices) -> list[Frame]:
        """Frames with their times and numbers, for labels that need no pictures."""
        black = np.zeros(self.size[::-1], np.uint8)
        return [Frame(*time, black, number) for number, time in self._numbers_and_times(indices)]

    def _set_list(self, numbers: Array, times: Array) -> None:
        """`times` has a row of `t` and `elapsed` for each frame."""
        self.numbers, self.times, self._elapsed = numbers, times[:, 0], times[:, 1]
        if self._settings.from_zero:
            self.times = self._elapsed - self._elapsed[:1]

    def _numbers_and_times(self, indices: Indices) -> Iterator[tuple[int, FrameTime]]:
        rows = zip(self.numbers[indices], self.times[indices], self._elapsed[indices], strict=True)
        for number, t, elapsed in rows:
            yield int(number), FrameTime(float(t), float(elapsed))


class MovingPictureReader(FrameReader):
    """The frames that a motion makes of one picture."""

    def __init__(
        self, path: Path, footage: Footage, settings: FootageSettings, labels: LabelSettings
    ) -> None:
        super().__init__(path, footage, settings, labels)
        self.picture = np.asarray(footage.still)
        self._digest = footage.still_digest
        self._plan_motion()
        tell(footage.notices())

    def with_motion(self, motion: MotionSettings | None, least_intervals: int) -> Self:
        """The same picture on another path, in finer steps if that path has too few."""
        other = copy.copy(self)
        other._settings = dataclasses.replace(self._settings, motion=motion)
        other._plan_motion()
        if len(other) <= least_intervals and not self._settings.reading.fps:
            fps = least_intervals / other.motion.duration
            other._settings = other._settings.with_reading(fps=fps)
            other._plan_motion()
        return other

    def frames(self, indices: Indices) -> Generator[Frame, None, None]:
        return moving_frames(
            self.picture, self.tone, self.motion, list(self._numbers_and_times(indices))
        )

    def _plan_motion(self) -> None:
        assert self._settings.motion
        self.motion, wanted = plan_motion(
            self._settings.motion, self._settings.reading, self.size, self._digest
        )
        rows = np.array([(number, *time) for number, time in wanted]).reshape(-1, 3)
        self._set_list(rows[:, 0].astype(int), rows[:, 1:])
        if self.labels:
            outline = dataclasses.replace(self._outline, motion=self.motion)
            self.labels = FrameLabels(self.labels.found, outline)


class SourceReader(FrameReader):
    """The frames of a video, a folder, a stack or a recording."""

    def __init__(
        self, path: Path, footage: Footage, settings: FootageSettings, labels: LabelSettings
    ) -> None:
        super().__init__(path, footage, settings, labels)
        self._path, self._seeker = path, footage.source.seeker()
        self._pixel_aspect, self._tone_of = footage.source.pixel_aspect, footage.source.tone_of
        skips_repeats = settings.preparing.repeats == "drop"
        if skips_repeats or settings.preparing.scene_cuts != "ignore":
            self.history = _HISTORY
        self.lookahead = LONGEST_RUN if skips_repeats else 0
        indexed_times = self._seeker.moments if self._seeker else None
        if self.labels and indexed_times is not None:
            self.labels.found.check_length(len(indexed_times))
        if indexed_times is None or settings.reading.allow_truncated:
            self._list_by_decoding(footage)
        else:
            self._list_from_index(indexed_times)

    def frames(self, indices: Indices) -> Generator[Frame, None, None]:
        return self._prepared(self._new_preparer(), indices)

    def _list_by_decoding(self, footage: Footage) -> None:
        rows = np.array([(frame.number, frame.t, frame.elapsed) for frame in footage.frames])
        self._set_list(rows[:, 0].astype(int), rows[:, 1:])
        tell(footage.notices())

    def _list_from_index(self, times: Array) -> None:
        selection = self._settings.reading.selection
        wanted = selection.among(itertools.starmap(FrameTime, times), len(times))
        (first, _), (last, _) = wanted[0], wanted[-1]
        self._set_list(np.arange(first, last + 1), times[first : last + 1])

    def _new_preparer(self) -> FramePreparer:
        return FramePreparer(
            self.name,
            self._settings.preparing,
            lambda number: f"frame {number} of {self.name}",
            self._pixel_aspect,
            tone_of=self._tone_of,
        )

    def _prepared(self, preparer: FramePreparer, indices: Indices) -> Generator[Frame, None, None]:
        times = self._numbers_and_times(indices)
        with closing(self._pictures(indices)) as pictures:
            for (number, time), picture in zip(times, pictures, strict=True):
                frames = preparer.push(number, time, picture)
                if preparer.source_size != self._outline.source_size:
                    raise self._changed()
                yield from frames
        yield from preparer.finish()

    def _pictures(self, indices: Indices) -> Generator[Picture, None, None]:
        """Whatever seeking does not find is read from the start, as a conversion would."""
        numbers, elapsed = self.numbers[indices], self._elapsed[indices]
        done = 0
        if self._seeker:
            with closing(self._seeker.pictures(numbers, elapsed)) as pictures:
                for picture in pictures:
                    done += 1
                    yield picture
        if done == len(numbers):
            return
        with open_any_source(self._path, self._settings.reading) as source:
            for number, time, picture in source.pictures:
                if number != numbers[done]:
                    continue
                if time.elapsed != elapsed[done]:
                    break
                yield picture
                done += 1
                if done == len(numbers):
                    return
        raise self._changed()

    def _changed(self) -> FraceventError:
        return FraceventError(
            f"{self.name} no longer has the frames that were listed for it. If it has changed, "
            "make the dataset again. If not, its own index is wrong: re-encode it."
        )


class ReaderCache:
    """Opens a clip's reader when it is first needed. A large picture is read anew each time."""

    def __init__(self, most_picture_bytes: float) -> None:
        self._most_bytes = most_picture_bytes
        self._reader: FrameReader | None = None

    def get(self, path: Path, settings: FootageSettings, labels: LabelSettings) -> FrameReader:
        if self._reader is not None:
            return self._reader
        reader = open_frame_reader(path, settings, labels)
        if not isinstance(reader, MovingPictureReader) or reader.picture.nbytes <= self._most_bytes:
            self._reader = reader
        return reader

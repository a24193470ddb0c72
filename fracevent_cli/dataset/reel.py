"""A clip's frames, listed once so that any of them can be read without those before."""

import copy
import dataclasses
import itertools
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Self

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.notices import tell
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.frames.findings import Findings, describe_findings
from fracevent_cli.frames.footage import (
    Footage,
    FootageSettings,
    MotionSettings,
    moving_frames,
    open_footage,
    plan_motion,
)
from fracevent_cli.frames.preparer import FramePreparer
from fracevent_cli.frames.recordings import open_any_source
from fracevent_cli.frames.source import FrameTime, Picture
from fracevent_cli.labels.settings import LabelSettings
from fracevent_cli.pipeline.labelling import Labels, find_labels

Places = slice | Array  # in a reel, ascending

_HISTORY = 3  # frames that it takes to judge a cut or a repeat as a whole conversion does
_DEPTH_SAMPLES = 5


def reel_of(
    path: Path, settings: FootageSettings, labels: LabelSettings, without_repeats: bool = False
) -> "Reel":
    """Frames that the profile drops as repeats are listed, unless `without_repeats`.

    Only decoding the whole clip can tell them.
    """
    with open_footage(path, settings) as footage:
        if footage.still is not None:
            return StillReel(path, footage, settings, labels)
        return SourceReel(path, footage, settings, labels, without_repeats)


class Reel:
    """It holds nothing open, and can be pickled."""

    history = 0  # how many frames to read before one whose cut is to be known
    drops_frames = False  # whether `frames` may leave out some of those that are listed

    def __init__(
        self, path: Path, footage: Footage, settings: FootageSettings, labels: LabelSettings
    ) -> None:
        self.name, self.size, self._settings = footage.name, footage.size, settings
        self._outline = footage.outline
        self.labels: Labels | None = None
        if labels.paths:
            self.labels = Labels(find_labels(path, labels, footage), self._outline)

    def __len__(self) -> int:
        return len(self.numbers)

    def frames(self, places: Places) -> Generator[Frame, None, None]:
        raise NotImplementedError

    def blank_frames(self, places: Places) -> list[Frame]:
        """Frames with their times and numbers, for labels that need no pictures."""
        black = np.zeros(self.size[::-1], np.uint8)
        return [Frame(*moment, black, number) for number, moment in self._listed(places)]

    def _list(self, numbers: Array, moments: Array) -> None:
        """`moments` has a row of `t` and `elapsed` for each frame."""
        self.numbers, self.times, self._elapsed = numbers, moments[:, 0], moments[:, 1]
        if self._settings.from_zero:
            self.times = self._elapsed - self._elapsed[:1]

    def _listed(self, places: Places) -> Generator[tuple[int, FrameTime], None, None]:
        columns = self.numbers[places], self.times[places], self._elapsed[places]
        return ((int(n), FrameTime(float(t), float(e))) for n, t, e in zip(*columns, strict=True))


class StillReel(Reel):
    """A picture in motion."""

    def __init__(
        self, path: Path, footage: Footage, settings: FootageSettings, labels: LabelSettings
    ) -> None:
        super().__init__(path, footage, settings, labels)
        self.picture = np.asarray(footage.still)
        self._plan()
        tell(footage.notices())

    def redrawn(self, motion: MotionSettings | None, least_intervals: int) -> Self:
        """The picture on another path, in finer steps if it has too few."""
        other = copy.copy(self)
        other._settings = dataclasses.replace(self._settings, motion=motion)
        other._plan()
        if len(other) <= least_intervals and not self._settings.reading.fps:
            fps = least_intervals / other.motion.duration
            other._settings = other._settings.with_reading(fps=fps)
            other._plan()
        return other

    def frames(self, places: Places) -> Generator[Frame, None, None]:
        return moving_frames(self.picture, self.motion, [*self._listed(places)])

    def _plan(self) -> None:
        assert self._settings.motion
        self.motion, wanted = plan_motion(self._settings.motion, self._settings.reading, self.size)
        rows = np.array([(number, *moment) for number, moment in wanted]).reshape(-1, 3)
        self._list(rows[:, 0].astype(int), rows[:, 1:])
        outline = dataclasses.replace(self._outline, motion=self.motion)
        self.labels = self.labels and Labels(self.labels.found, outline)


class SourceReel(Reel):
    """A video, a folder, a stack or a recording."""

    def __init__(
        self,
        path: Path,
        footage: Footage,
        settings: FootageSettings,
        labels: LabelSettings,
        without_repeats: bool,
    ) -> None:
        super().__init__(path, footage, settings, labels)
        self._path, self._request = path, settings.reading
        self._seeker, self._pixel_aspect = footage.source.seeker(), footage.source.pixel_aspect
        self._cuts: set[int] = set()  # by number, if the whole clip was read
        moments = self._seeker.moments if self._seeker else None
        drops, given = settings.preparing.repeats == "drop", settings.preparing
        must_read = settings.reading.allow_truncated or (drops and without_repeats)
        if moments is None or must_read:
            self._list_by_reading(footage)
            given = dataclasses.replace(given, scene_cuts="ignore", repeats="keep")
        else:
            wanted = self._request.selection.among(
                itertools.starmap(FrameTime, moments), len(moments)
            )
            first, stop = wanted[0][0], wanted[-1][0] + 1
            self._list(np.arange(first, stop), moments[first:stop])
            given = dataclasses.replace(given, repeats="drop" if drops else "keep")
            self.drops_frames = drops
        self.history = _HISTORY if self.drops_frames or given.scene_cuts != "ignore" else 0
        self._preparing = given
        if self.labels and moments is not None:
            self.labels.found.check_length(len(moments))
        if moments is None or must_read:
            tell(footage.notices())
        elif (footage.facts()["bit_depth"] or 16) >= 16:
            self._check_depth()

    def frames(self, places: Places) -> Generator[Frame, None, None]:
        return self._through(self._new_intake(), places)

    def _list_by_reading(self, footage: Footage) -> None:
        rows = np.array([(f.number, f.cut, f.t, f.elapsed) for f in footage.frames])
        self._list(rows[:, 0].astype(int), rows[:, 2:])
        self._cuts = {*self.numbers[rows[:, 1] > 0].tolist()}

    def _check_depth(self) -> None:
        """A few frames from all over the clip stand in for the whole."""
        intake = self._new_intake()
        places = np.unique(np.linspace(0, len(self) - 1, _DEPTH_SAMPLES, dtype=int))
        for _ in self._through(intake, places):
            pass
        doubt = intake.findings().depth_doubt
        tell(describe_findings(self.name, Findings(depth_doubt=doubt)))

    def _new_intake(self) -> FramePreparer:
        name_of = f"frame {{}} of {self.name.replace('{', '{{').replace('}', '}}')}".format
        return FramePreparer(self.name, self._preparing, name_of, self._pixel_aspect)

    def _through(self, intake: FramePreparer, places: Places) -> Generator[Frame, None, None]:
        with closing(self._pictures(places)) as pictures:
            for (number, moment), picture in zip(self._listed(places), pictures, strict=True):
                frames = intake.push(number, moment, picture)
                if intake.source_size != self._outline.source_size:
                    raise self._changed()
                for frame in frames:
                    yield dataclasses.replace(frame, cut=True) if number in self._cuts else frame
        yield from intake.finish()

    def _pictures(self, places: Places) -> Generator[Picture, None, None]:
        """Whatever seeking does not find is read from the start, as a conversion would."""
        numbers, elapsed, done = self.numbers[places], self._elapsed[places], 0
        if self._seeker:
            with closing(self._seeker.pictures(numbers, elapsed)) as pictures:
                for picture in pictures:
                    done += 1
                    yield picture
        if done == len(numbers):
            return
        with open_any_source(self._path, self._request) as source:
            for number, moment, picture in source.pictures:
                if number == numbers[done]:
                    if moment.elapsed != elapsed[done]:
                        break
                    yield picture
                    if (done := done + 1) == len(numbers):
                        return
        raise self._changed()

    def _changed(self) -> FraceventError:
        return FraceventError(
            f"{self.name} no longer has the frames that were listed for it. If it has changed, "
            "make the dataset again. If not, its own index is wrong: re-encode it."
        )


class ReelKeeper:
    """Makes a clip's reel when it is first needed. A large still is read anew each time."""

    def __init__(self, most_picture_bytes: float) -> None:
        self._most_bytes = most_picture_bytes
        self._kept: Reel | None = None

    def get(
        self, path: Path, settings: FootageSettings, labels: LabelSettings, without_repeats: bool
    ) -> Reel:
        if self._kept is not None:
            return self._kept
        reel = reel_of(path, settings, labels, without_repeats)
        if not isinstance(reel, StillReel) or reel.picture.nbytes <= self._most_bytes:
            self._kept = reel
        return reel

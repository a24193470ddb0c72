"""What is compared: an event file, and a camera's frames together with its events."""

import logging
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fracevent_cli.compare.strays import sensor_size
from fracevent_cli.compare.summary import WindowSummary, summarise
from fracevent_cli.compare.windows import (
    WINDOW_COUNT,
    WINDOW_SECONDS,
    NoWindow,
    Window,
    frame_windows,
)
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import PIXELS
from fracevent_cli.core.notices import tell
from fracevent_cli.core.types import Array, Events, Frame, Size
from fracevent_cli.formats.reader import Reader, ReadOptions
from fracevent_cli.formats.registry import bag_format, open_reader
from fracevent_cli.formats.repair import ShiftedReader
from fracevent_cli.frames.footage import FootageSettings, open_footage
from fracevent_cli.pipeline.settings import resolve_stored
from fracevent_cli.sensors.profile import SensorProfile

log = logging.getLogger(__name__)

_GAP_TO_SEEK = 2  # window lengths; a shorter gap is read through
_SIZE_LEEWAY = 2.0  # a sensor that is taken to be somewhat too large hardly changes the errors

_EVENT_FILES = ("events.txt", "events.txt.gz")
_LONGEST_FRAME_INTERVAL = 600.0  # seconds
_WAY_OUT = (
    "Give an Event Camera Dataset folder, an AEDAT4, bag or MVSEC file with frames, "
    "frames with --events FILE, or a file of events alone."
)


class ComparedFile:
    """An event file as one side of a comparison, read only where the windows are."""

    def __init__(self, name: str, reader: Reader) -> None:
        self.name, self.reader = name, reader

    @staticmethod
    def open(path: Path, reading: ReadOptions | None = None) -> "ComparedFile":
        """--input-format serves only a file whose content does not tell, so it suits all files."""
        reading = (reading or ReadOptions())._replace(shared=True)
        try:
            reader = open_reader(path, *reading._replace(format=None))
        except FraceventError:
            if reading.format is None:
                raise
            reader = open_reader(path, *reading)
        return ComparedFile(str(path), reader)

    @property
    def time_offset(self) -> float:
        return self.reader.header.time_offset if self.reader.header else 0.0

    def on_clock(
        self, time_offset: float, span: Callable[[], tuple[float, float] | None]
    ) -> "ComparedFile":
        """On the clock of another stream, which has this stored offset and covers this span.

        Two streams that their offsets would part were set to zero to bring them together.
        """
        if not (shift := self.time_offset - time_offset):
            return self
        ours, theirs = self.reader.span(), span()
        if ours and theirs and ours[0] + shift <= theirs[1] and theirs[0] <= ours[1] + shift:
            log.info(f"By its stored time offset, {self.name} is shifted by {shift:.6f} s.")
            return ComparedFile(self.name, ShiftedReader(self.reader, shift))
        return self

    @cached_property
    def size(self) -> Size:
        """As stated, or else the events' extent. Refuses one that stray events make."""
        return sensor_size(self.reader, leeway=_SIZE_LEEWAY)

    def time_range(self, margin: float, until: float = math.inf) -> tuple[float, float]:
        """From `margin` before the first event to as long after the last, or only to `until`."""
        first = self._first_from(None)
        if first is None:
            raise FraceventError(f"{self.name} holds no events. Name a file that does.")
        # Finding the very last event costs most formats a pass over the file.
        if until < math.inf and self._first_from(until - margin) is not None:
            return first - margin, until
        return first - margin, (self.reader.span() or (first, first))[1] + margin

    def summaries(self, windows: Sequence[Window], size: Size) -> Iterator[WindowSummary]:
        if size.width * size.height > PIXELS.value():
            raise FraceventError(
                f"{self.name}: {size} is beyond the limit of {PIXELS.value()} pixels. "
                f"With enough memory, raise {PIXELS.variable}."
            )
        chunks = (chunk for span in _spans_to_read(windows) for chunk in self.chunks(size, *span))
        return summarise(chunks, windows, size)

    def chunks(
        self, size: Size, start: float | None = None, end: float | None = None
    ) -> Iterator[Events]:
        """Refuses events outside `size`, which may come from another file or from the frames."""
        for chunk in self.reader.chunks(start, end):
            if chunk.x.max() >= size.width or chunk.y.max() >= size.height:
                raise FraceventError(
                    f"the sizes differ: {self.name} has events up to x {chunk.x.max()} and y "
                    f"{chunk.y.max()}, outside {size}. Give frames of the camera's size or, if "
                    f"those events are strays, drop them with --size {size} --repair."
                )
            yield chunk

    def _first_from(self, start: float | None) -> float | None:
        with closing(self.reader.chunks(start)) as chunks:
            return next((float(chunk.t[0]) for chunk in chunks), None)


def _spans_to_read(windows: Sequence[Window]) -> list[tuple[float, float]]:
    """The windows' times, joined where reading on is cheaper than seeking."""
    spans: list[tuple[float, float]] = []
    for window in windows:
        start, end = window.edges().tolist()
        if spans and start - spans[-1][1] < _GAP_TO_SEEK * window.length:
            start = spans.pop()[0]
        spans.append((start, end))
    return spans


def events_in_folder(folder: Path) -> Path | None:
    """The event file of an Event Camera Dataset folder."""
    return next((folder / name for name in _EVENT_FILES if (folder / name).is_file()), None)


class Recording:
    """A camera's frames and its events. No frames are held: `frames` reads them anew."""

    shown: Array | None = None  # [row, column], if the frames show only some of the pixels

    def __init__(
        self,
        path: Path,
        events: Path | None = None,
        *,
        reading: ReadOptions | None = None,
        footage: FootageSettings | None = None,
        two_cameras: bool = False,
    ) -> None:
        """`reading` says how to read the events, and `footage` how to read the frames.

        With `two_cameras`, the frames' size says nothing about the events'.
        """
        self.path, self.name = path, str(path)
        self._footage = footage or resolve_stored({}, SensorProfile()).footage.with_reading(
            rereads=True
        )
        reading = reading or ReadOptions()
        events = events or events_in_folder(path)
        self.is_one_file = events is None  # which then states the times of its frames
        if events is None and path.is_dir() and not bag_format(path):
            raise FraceventError(f"{path} holds no events.txt. {_WAY_OUT}")
        try:
            self.events = ComparedFile.open(events or path, reading._replace(repair=False))
        except FraceventError as error:
            if events or not path.exists():
                raise
            raise FraceventError(f"{error} If it holds only frames, add --events FILE.") from error
        if self.is_one_file:
            if not self.events.reader.has_pictures:
                raise FraceventError(f"{path} holds events but no frames. {_WAY_OUT}")
            untimed = self._footage.with_reading(
                fps=None, timestamps=None, unit=None, camera=self.events.reader.camera
            )
            self._footage = replace(untimed, names_time_unit=False)
        with open_footage(path, self._footage) as opened:
            first = next(opened.frames)
            self.files = [path, *self.events.reader.files, *opened.files]  # all that are read
            self.linearises_against_source = opened.linearises_against_source
        self.size, self.frame_bytes = first.size, first.pixels.nbytes
        reader = self.events.reader
        if reader.size_is_stated and reader.size != self.size and not two_cameras:
            raise FraceventError(
                f"the sizes differ: the frames of {path} are {self.size}, and the events of "
                f"{self.events.name} are {reader.size}. Give frames of the camera's size, or add "
                "--align if another camera took them."
            )
        if reading.repair:  # only now, since the frames show the sensor's size
            size = reader.options.size if two_cameras else self.size
            options_used = reader.options._replace(size=size, repair=True)
            self.events = ComparedFile(self.events.name, open_reader(reader.path, *options_used))
        if not (self.is_one_file or two_cameras):
            self.events = self.events.on_clock(0, lambda: (self.times[0], self.times[-1]))

    def frames(self, *, warn: bool = False) -> Generator[Frame, None, None]:
        with open_footage(self.path, self._footage) as footage:
            yield from footage.frames
            if warn:
                tell(footage.notices())

    @cached_property
    def times(self) -> Array:
        return np.array([frame.t for frame in self.frames(warn=True)])

    def refuse_stray_frame_time(self) -> None:
        """Every candidate would have to simulate the noise of all the time up to that frame."""
        intervals = np.diff(self.times)
        if intervals.max(initial=0) > _LONGEST_FRAME_INTERVAL:
            number = int(intervals.argmax())
            raise FraceventError(
                f"{self.name} has a stray time: frame {number} is at {self.times[number]:.6f} s "
                f"and the next at {self.times[number + 1]:.6f} s, beyond the limit of "
                f"{_LONGEST_FRAME_INTERVAL:g} s between frames. Correct the frames' times or "
                "their --time-unit, or give the parts as separate recordings."
            )

    def windows(
        self, frames: slice, *, length: float = WINDOW_SECONDS, count: int = WINDOW_COUNT
    ) -> list[Window]:
        """Windows that start at these frames and touch the events. Empty if none fits."""
        first, last = self.times[[0, -1]]
        start, end = self.events.time_range(length, last)
        if start + length > last or (end < last and end - length < first):
            raise FraceventError(
                f"no common time: the frames of {self.name} run from {first:.6f} to {last:.6f} s, "
                f"and the events of {self.events.name} begin at {start + length:.6f} s. "
                "Put the frames on the events' clock with --timestamps, or add --align."
            )
        times = self.times[frames]
        try:
            return frame_windows(times, length=length, count=count, start=start, end=end)
        except NoWindow:
            return []

    def in_view(self, summaries: Iterable[WindowSummary]) -> Iterator[WindowSummary]:
        """Without the events of pixels that the frames do not show."""
        if (shown := self.shown) is None:
            return iter(summaries)
        return (
            WindowSummary(s.events[shown[s.events.y, s.events.x]], s.window, s.size)
            for s in summaries
        )


def paper_sensor(size: Size) -> str:
    """The paper's profile that suits frames of this size."""
    return "davis240" if size == Size(240, 180) else "davis346"

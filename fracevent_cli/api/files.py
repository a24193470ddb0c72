"""Converting files, and reading event files of any format."""

import dataclasses
import math
import operator
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import NDArray

from fracevent_cli.api.events import EventArray, event_array
from fracevent_cli.api.keywords import FileKeywords, PathLike, as_options
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Events
from fracevent_cli.formats.reader import Reader
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.pipeline.convert import SensorJob, Summary, record, targets_for
from fracevent_cli.representations.checks import check_range, check_size

_COARSEST_TICK = 1e-6  # seconds; a format may round an event to just after the last frame


def just_after_last_frame(t: float) -> float:
    """The open end of a clip's last interval."""
    return math.nextafter(t + _COARSEST_TICK / 2, math.inf)


def convert(
    input: PathLike,
    output: PathLike | Sequence[PathLike] | None = None,
    *,
    overwrite: bool = False,
    **options: Unpack[FileKeywords],
) -> Summary:
    """What `fracevent convert` does, with its flags as options.

    The result's attributes are the keys of `--json`.
    """
    parsed, path = as_options(options, FileKeywords), Path(input)
    names = [output] if isinstance(output, str | os.PathLike) else output or []
    recording = SensorJob(parsed.profile(), targets_for(path, [*map(Path, names)], parsed))
    return record(path, [recording], parsed, overwrite=overwrite)[0].summary


def open_events(
    path: PathLike, *, format: str | None = None, size: tuple[int, int] | None = None
) -> "EventFile":
    """An event file, whose format shows in its content.

    `size` is (width, height), for a file that states none.
    """
    return EventFile(open_reader(Path(path), format, size and check_size(size)), os.fspath(path))


class EventFile:
    """Made by `open_events`. It keeps no file open, so it can go to other processes."""

    def __init__(self, reader: Reader, name: str) -> None:
        self._reader, self._name = reader, name

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __len__(self) -> int:
        return self._reader.count()

    def __repr__(self) -> str:
        return f"<EventFile: {self._name}, {self._reader.format}>"

    @property
    def width(self) -> int:
        return self._reader.size.width

    @property
    def height(self) -> int:
        return self._reader.size.height

    @property
    def span(self) -> tuple[float, float] | None:
        """The times of the first and the last event, if there are any."""
        return self._reader.span()

    @property
    def frame_times(self) -> NDArray[np.float64]:
        """Empty if the file knows of no frames."""
        index = self._reader.frame_index()
        times = index["t"].view() if index else np.empty(0)
        times.flags.writeable = False
        return times

    @property
    def metadata(self) -> dict[str, Any]:
        """What the file says about how it was made."""
        entries = dataclasses.asdict(self._reader.header) if self._reader.header else {}
        entries.pop("size", None)
        return entries | {"format": self._reader.format, "truncated": self._reader.truncated}

    def read(self) -> EventArray:
        """Every event."""
        return self.between()

    def between(self, start: float | None = None, end: float | None = None) -> EventArray:
        """The events with `start <= t < end`, in seconds on the file's clock."""
        check_range(start, end)
        return event_array(Events.join(list(self._reader.chunks(start, end))), self._reader.size)

    def interval(self, first: int, count: int = 1) -> EventArray:
        """The events from frame `first` until `count` frames later.

        Events at a frame's very time belong to the interval after it, but for the last frame's.
        """
        times, first, count = self.frame_times, operator.index(first), operator.index(count)
        if not len(times):
            raise FraceventError(f"{self._name} stores no frame times. Use between(start, end).")
        if not 0 <= first < first + count < len(times):
            raise IndexError(f"{self._name} has the intervals 0 to {len(times) - 2}")
        end = float(times[first + count])
        if first + count == len(times) - 1:
            end = just_after_last_frame(end)
        return self.between(float(times[first]), end)

    def chunks(self) -> Iterator[EventArray]:
        """Every event, a bounded number at a time."""
        return (event_array(chunk, self._reader.size) for chunk in self._reader.chunks())

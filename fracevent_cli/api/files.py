"""Converting files, and reading event files of any format."""

import copy
import dataclasses
import operator
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import NDArray

from fracevent_cli.api.keywords import ConvertKeywords, PathLike, lists_keywords
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.intervals import interval_edges
from fracevent_cli.core.types import Events
from fracevent_cli.formats.reader import Reader
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.formats.streams import SAMPLE_TYPES, CameraFrame, Stream
from fracevent_cli.pipeline.convert import SensorJob, Summary, run_conversion
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from fracevent_cli.pipeline.targets import targets_for
from fracevent_cli.representations.checks import check_range, check_size
from fracevent_cli.representations.event_array import EventArray, event_array


@lists_keywords(ConvertKeywords)
def convert(
    input: PathLike,
    output: PathLike | Sequence[PathLike] | None = None,
    *,
    overwrite: bool = False,
    dry_run: bool = False,
    **options: Unpack[ConvertKeywords],
) -> Summary:
    """What `fracevent convert` does. The result's attributes are the keys of `--json`.

    `output` is one file or several, and by default `<input name>.h5` in the current folder.
    `overwrite` replaces it if it exists, and `dry_run` only says what would be read and written.
    """
    settings, path = resolve(ConvertOptions.from_keywords(options, ConvertKeywords)), Path(input)
    names = [output] if isinstance(output, str | os.PathLike) else output or []
    targets = targets_for(path, [*map(Path, names)], settings.output, settings.footage)
    job = SensorJob(settings.profile, targets)
    return run_conversion(path, [job], settings, overwrite=overwrite, dry_run=dry_run)[0].summary


def open_events(
    path: PathLike,
    *,
    format: str | None = None,
    size: tuple[int, int] | None = None,
    columns: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    repair: bool = False,
    camera: str | None = None,
) -> "EventFile":
    """An event file, whose format shows in its content.

    `size` is (width, height), for a file that states none. `columns`, such as "x,y,p,t", and
    `time_unit` are for a table that does not state them. `repair` sorts the events that are out
    of order, and drops those outside the sensor. `camera` picks one of several in the file.
    """
    order = columns if columns is None or isinstance(columns, str) else ",".join(columns)
    reader = open_reader(
        path, format, size and check_size(size), order, time_unit, repair, camera=camera
    )
    return EventFile(reader, os.fspath(path))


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
        for name in ("size", "cameras", "streams", "has_sharp_frames"):
            entries.pop(name, None)
        reader = self._reader
        return entries | {
            "format": reader.format,
            "truncated": reader.truncated,
            "corrections": {**reader.corrections},
            "warnings": [*reader.warnings],
        }

    @property
    def streams(self) -> dict[str, int]:
        """How many `frames`, `imu` samples, `triggers` and `poses` it stores, if it has any."""
        return self._reader.stream_counts()

    @property
    def imu(self) -> NDArray[np.void]:
        """Records of `t`, `acceleration` in m/s² and `angular_velocity` in rad/s.

        `temperature` in °C and `magnetic_field` in µT are NaN where the format lacks them.
        """
        return self._samples("imu")

    @property
    def triggers(self) -> NDArray[np.void]:
        """Records of `t` and `type`, as iniVation numbers the types."""
        return self._samples("triggers")

    @property
    def poses(self) -> NDArray[np.void]:
        """Records of `t`, the body's `position` in metres, and its `orientation` as x, y, z, w."""
        return self._samples("poses")

    @property
    def calibration(self) -> dict[str, Any] | None:
        """`matrix`, `distortion_model`, `distortion`, `camera_to_body` and `imu_to_body`."""
        calibration = self._reader.calibration
        return copy.deepcopy(calibration._asdict()) if calibration else None

    def frames(self) -> Iterator[CameraFrame]:
        """The stored frames, one at a time. Each has `t`, `pixels`, `exposure` and `sharp`."""
        return self._reader.pictures()

    def _samples(self, stream: Stream) -> NDArray[np.void]:
        return np.concatenate([np.empty(0, SAMPLE_TYPES[stream]), *self._reader.samples(stream)])

    def read(self) -> EventArray:
        """Every event."""
        return self.between()

    def between(self, start: float | None = None, end: float | None = None) -> EventArray:
        """The events with `start <= t < end`, in seconds on the file's clock."""
        check_range(start, end)
        reader = self._reader
        chunks = [Events.allocate(0, reader.has_noise_labels), *reader.chunks(start, end)]
        return event_array(Events.join(chunks), reader.size)

    def interval(self, first: int, count: int = 1) -> EventArray:
        """The events after frame `first`, up to and including the time `count` frames later."""
        times, first, count = self.frame_times, operator.index(first), operator.index(count)
        if not len(times):
            raise FraceventError(f"{self._name} stores no frame times. Use between(start, end).")
        if not 0 <= first < first + count < len(times):
            raise IndexError(f"{self._name} has the intervals 0 to {len(times) - 2}")
        return self.between(*interval_edges(times[[first, first + count]], opens_clip=not first))

    def chunks(self) -> Iterator[EventArray]:
        """Every event, a bounded number at a time."""
        return (event_array(chunk, self._reader.size) for chunk in self._reader.chunks())

"""What an event file holds besides its events, and what a writer must do."""

import bisect
import json
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli import __version__
from fracevent_cli.core.stored_paths import found_paths
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.streams import Calibration, CameraFrame, Samples, Stream
from fracevent_cli.sensors.saving import reference_config

FORMAT_VERSION = 1
GZIP_LEVEL = 1  # events are close to noise, so higher levels cost much and gain little


@dataclass(frozen=True)
class Header:
    """Everything that is known before the first event."""

    size: Size
    profile: dict[str, Any] = field(default_factory=dict)  # empty if no simulation made the events
    options: dict[str, Any] = field(default_factory=dict)
    source: dict[str, Any] = field(default_factory=dict)
    source_to_output: list[list[float]] = field(default_factory=lambda: np.eye(2, 3).tolist())
    time_offset: float = 0.0  # add it to a time to get the input's clock
    tool_version: str = __version__
    cameras: tuple[Calibration | None, ...] = (None,)  # None for one that is not calibrated
    streams: frozenset[Stream] = frozenset()  # that a writer will get; this is not stored
    has_sharp_frames: bool = False  # likewise

    @staticmethod
    def from_entries(entries: Mapping[str, Any]) -> "Header":
        """The reverse of `entries`. The paper's reference code stores only size and `config`."""
        size = Size(int(entries["width"]), int(entries["height"]))
        if "format_version" not in entries:
            return Header(size, json.loads(entries["config"]), tool_version="unknown")
        return Header(
            size,
            json.loads(entries["profile"]),
            json.loads(entries["options"]),
            json.loads(entries["source"]),
            np.asarray(entries["source_to_output"], float).tolist(),
            float(entries["time_offset"]),
            str(entries["tool_version"]),
            tuple(
                camera and Calibration(**camera)
                for camera in json.loads(entries.get("calibration", "[null]"))
            ),
        )

    @property
    def labels_noise(self) -> bool:
        return bool(self.options.get("label_noise"))

    def entries(self) -> dict[str, Any]:
        """The metadata under its names in a file. Nested settings are JSON text."""
        cameras = [camera and camera._asdict() for camera in self.cameras]
        return {
            "format_version": FORMAT_VERSION,
            "tool_version": self.tool_version,
            "width": self.size.width,
            "height": self.size.height,
            **({"seed": self.profile["noise"]["seed"]} if self.profile else {}),
            "time_offset": self.time_offset,
            "source_to_output": self.source_to_output,
            "source": json.dumps(self.source),
            "options": json.dumps(self.options),
            "profile": json.dumps(self.profile),
            **({} if cameras == [None] else {"calibration": json.dumps(cameras)}),
            "config": json.dumps(reference_config(self.profile)),
        }


def with_found_paths(header: Header, folder: Path) -> Header:
    """For the header of a file in `folder`: with absolute paths for the inputs that it names."""
    source = found_paths(header.source, folder)
    if isinstance(labels := source.get("labels"), dict):
        source["labels"] = found_paths(labels, folder)
    profile = header.profile
    if "input" in profile:
        profile = profile | {"input": found_paths(profile["input"], folder)}
    options = found_paths(header.options, folder)
    return replace(header, source=source, options=options, profile=profile)


FRAME_COLUMNS = ("t", "number", "first_event", "cut")  # a file may lack the last


class FrameIndex:
    """Each frame's time, its number in the source, and the first event at or after that time."""

    def __init__(self) -> None:
        self.event_count = 0
        self.truncated = False  # the input was damaged, and only its good part was converted
        self.warnings: list[str] = []
        self.corrections: dict[str, Any] = {}  # what was done to the input
        self._times, self._numbers, self._first_events = array("d"), array("q"), array("q")
        self.cuts: list[int] = []  # the frames that follow a scene cut, counted in this index

    @staticmethod
    def from_columns(columns: Mapping[str, Array]) -> "FrameIndex":
        """The reverse of `columns`. Events that are added afterwards are only counted."""
        index = FrameIndex()
        index._times.extend(columns["t"])
        index._numbers.extend(columns["number"])
        index._first_events.extend(columns["first_event"])
        index.cuts = np.flatnonzero(columns.get("cut", ())).tolist()
        return index

    def __len__(self) -> int:
        return len(self._times)

    def add_frame(self, t: float, number: int, cut: bool = False) -> None:
        """Call it before any event at or after `t` is added. Another thread may add events."""
        if cut:
            self.cuts.append(len(self))
        self._times.append(t)
        self._numbers.append(number)

    def add_events(self, events: Events) -> None:
        if events:
            settled = len(self._first_events)
            reached = self._times[settled : bisect.bisect_right(self._times, events.t[-1], settled)]
            self._first_events.extend(self.event_count + np.searchsorted(events.t, reached))
            self.event_count += len(events)

    def outcome(self) -> dict[str, Any]:
        """The metadata that is known only at the end, as `Header.entries` gives the rest."""
        return {
            "truncated": self.truncated,
            "corrections": json.dumps(self.corrections),
            "warnings": json.dumps(self.warnings),
        }

    def columns(self) -> dict[str, Array]:
        first_events = np.full(len(self), self.event_count, np.int64)
        first_events[: len(self._first_events)] = self._first_events
        return {
            "t": np.array(self._times),
            "number": np.array(self._numbers),
            "first_event": first_events,
            "cut": np.bincount(np.array(self.cuts, int), minlength=len(self)) > 0,
        }


def metadata_line(header: Header, index: FrameIndex) -> str:
    """The metadata as one line of ASCII JSON."""
    entries = {name: value for name, value in header.entries().items() if name != "config"}
    return json.dumps({"event_count": index.event_count} | index.outcome() | entries)


class Writer:
    """Takes chunks in order and keeps none of them. Failures are `OSError`.

    The caller sees to it that size and times are within the format's `FormatLimits`.
    """

    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        self._path, self._header, self._compress = path, header, compress

    def add_frame_time(self, t: float) -> None:
        """Comes before any event at or after `t`, and may overlap a `write` on another thread."""

    def add_picture(self, frame: CameraFrame, camera: int) -> None:
        """Comes before any event at or after its time, and never overlaps another call."""

    def add_samples(self, samples: Samples) -> None:
        """At least one row."""

    def add_flow(self, t: float, velocity: Array, valid: Array) -> None:
        """For the picture at `t`, on its grid: [x or y, height, width] in pixels a second."""

    def write(self, events: Events) -> None:
        raise NotImplementedError

    def write_from(self, camera: int, events: Events) -> None:
        """A format that holds several cameras overrides this."""
        self.write(events)

    def finish(self, index: FrameIndex) -> None:
        """Complete the file."""

    def close(self) -> None:
        """Release the file, complete or not."""

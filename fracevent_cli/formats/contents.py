"""What an event file holds besides its events, and what a writer must do."""

import bisect
import json
from array import array
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fracevent_cli import __version__
from fracevent_cli.core.profile import ADDED_MODEL_KEYS
from fracevent_cli.core.types import Array, Events, Size

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Header:
    """Everything that is known before the first event."""

    size: Size
    profile: dict[str, Any]
    options: dict[str, Any]
    source: dict[str, Any]
    source_to_output: list[list[float]]
    time_offset: float  # add it to a time to get the input's clock

    def entries(self) -> dict[str, Any]:
        """The metadata under its names in a file. Nested settings are JSON text."""
        return {
            "format_version": FORMAT_VERSION,
            "tool_version": __version__,
            "width": self.size.width,
            "height": self.size.height,
            "seed": self.profile["noise"]["seed"],
            "time_offset": self.time_offset,
            "source_to_output": self.source_to_output,
            "source": json.dumps(self.source),
            "options": json.dumps(self.options),
            "profile": json.dumps(self.profile),
            "config": json.dumps(self._reference_config()),
        }

    def _reference_config(self) -> dict[str, Any]:
        """The profile with exactly the keys that the paper's reference code stores."""
        sections = ("input", "model", "solver", "noise", "output")
        return {
            section: {k: v for k, v in self.profile[section].items() if k not in _UNSTORED_KEYS}
            for section in sections
        }


_UNSTORED_KEYS = ("path", "timestamps", *ADDED_MODEL_KEYS)


class FrameIndex:
    """Each frame's time, its number in the source, and the first event at or after that time."""

    def __init__(self) -> None:
        self.event_count = 0
        self.truncated = False  # the input was damaged, and only its good part was converted
        self._times, self._numbers, self._first_events = array("d"), array("q"), array("q")

    def __len__(self) -> int:
        return len(self._times)

    def add_frame(self, t: float, number: int) -> None:
        """Call it before any event at or after `t` is added. Another thread may add events."""
        self._times.append(t)
        self._numbers.append(number)

    def add_events(self, events: Events) -> None:
        if events:
            settled = len(self._first_events)
            reached = self._times[settled : bisect.bisect_right(self._times, events.t[-1], settled)]
            self._first_events.extend(self.event_count + np.searchsorted(events.t, reached))
            self.event_count += len(events)

    def columns(self) -> dict[str, Array]:
        first_events = np.full(len(self), self.event_count, np.int64)
        first_events[: len(self._first_events)] = self._first_events
        return {
            "t": np.array(self._times),
            "number": np.array(self._numbers),
            "first_event": first_events,
        }


class Writer(Protocol):
    """Takes chunks in order and keeps none of them. Failures are `OSError`."""

    def __init__(self, path: Path, header: Header) -> None: ...

    def write(self, events: Events) -> None: ...

    def finish(self, index: FrameIndex) -> None:
        """Complete the file."""

    def close(self) -> None:
        """Release the file, complete or not."""

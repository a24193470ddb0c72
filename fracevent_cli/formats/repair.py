"""Readers that mend a file as they read it: its clock, or events that are out of place.

A repair sorts the events and drops those outside the sensor, in flat memory. A first pass sets
aside the stragglers, which are earlier than the middle of a block before their own. Every other
event is then close to its place, and a later pass sorts them as it goes. The
`horizon` is the latest such middle so far.
"""

import contextlib
import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from fracevent_cli.core.limits import Limit
from fracevent_cli.core.notices import Notice
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.contents import FrameIndex
from fracevent_cli.formats.reader import Chunks, Reader, Unreadable, explaining
from fracevent_cli.formats.seeking import in_blocks

_ROUNDING = 1e-6  # seconds; more than an epoch time loses in float64
_FAR_EVENTS = Limit("FRACEVENT_MAX_REPAIR", 5 * 10**6, 10**12)


def repaired(reader: Reader) -> Reader:
    """Read every event once. A sound file keeps its own reader, which can seek."""
    stragglers: list[Events] = []
    waiting = np.empty(0)
    held = late = outside = 0
    previous = horizon = -math.inf
    with explaining(reader.name), contextlib.closing(_blocks_on_sensor(reader)) as blocks:
        for block, dropped in blocks:
            outside += dropped
            if block:
                late += int(np.count_nonzero(np.diff(block.t, prepend=previous) < 0))
                stragglers.append(block[block.t < horizon])
                held += len(stragglers[-1])
                previous, horizon = block.t[-1], _advanced(horizon, block)
                waiting = np.concatenate([waiting[waiting >= horizon], block.t[block.t > horizon]])
                _check_room(held + len(waiting))
    if not (late or outside):
        reader.notices.append(Notice.remark(f"{reader.name} needs no repair."))
        return reader
    repairs = Notice.warning(
        f"repaired {reader.name}: sorted {_counted(late)} that came after a later one, "
        f"and dropped {_counted(outside)} outside the sensor."
    )
    reader.notices.append(repairs)
    return RepairedReader(reader, _sorted(stragglers))


def _counted(count: int) -> str:
    return f"{count:,} event{'' if count == 1 else 's'}"


def _check_room(count: int) -> None:
    if count > _FAR_EVENTS.value():
        raise Unreadable(
            f"over {_FAR_EVENTS.value():,} of its events are far from their place in time",
            f"Sort it with another tool or, with enough memory, raise {_FAR_EVENTS.variable}.",
        )


def _blocks_on_sensor(reader: Reader) -> Generator[tuple[Events, int], None, None]:
    """Each block's events on the sensor, and the number of the others."""
    with contextlib.closing(reader.stored_blocks()) as blocks:
        for block in blocks:
            is_inside = (block.x < reader.bounds.width) & (block.y < reader.bounds.height)
            kept = block if is_inside.all() else block[is_inside]
            yield kept, len(block) - len(kept)


def _advanced(horizon: float, block: Events) -> float:
    """The median, unlike the latest time, is not moved by the odd event from the far future."""
    return max(horizon, float(np.median(block.t)))


def _sorted(chunks: list[Events]) -> Events:
    events = Events.join(chunks)
    return events[np.argsort(events.t, kind="stable")]


class _AlteredReader(Reader):
    """Another reader's file, with a change to its events."""

    def __init__(self, stored: Reader) -> None:
        self._stored = stored
        super().__init__(stored.path, stored.options)

    def _open(self) -> None:
        stored = self._stored
        self.header, self.truncated = stored.header, stored.truncated
        self.warnings, self.notices = stored.warnings, stored.notices
        self.corrections, self.camera = stored.corrections, stored.camera
        self.has_noise_labels = stored.has_noise_labels
        self.streams, self.camera_number = stored.streams, stored.camera_number
        if stored.size_is_stated:
            self._state_size(*stored.size)


class ShiftedReader(_AlteredReader):
    """With `seconds` added to the times of the events and of the frame index."""

    def __init__(self, stored: Reader, seconds: float) -> None:
        self._seconds = seconds
        super().__init__(stored)

    def _blocks(self, start: float, end: float) -> Chunks:
        wanted = start - self._seconds - _ROUNDING, end - self._seconds + _ROUNDING
        with contextlib.closing(self._stored.chunks(*wanted)) as chunks:
            yield from (replace(chunk, t=chunk.t + self._seconds) for chunk in chunks)

    def _stored_frame_index(self) -> dict[str, Array] | None:
        columns = self._stored.frame_index()
        return columns and columns | {"t": columns["t"] + self._seconds}


class RepairedReader(_AlteredReader):
    def __init__(self, stored: Reader, stragglers: Events) -> None:
        self._stragglers = stragglers
        super().__init__(stored)

    def _blocks(self, start: float, end: float) -> Chunks:
        waiting, horizon = Events.allocate(0), -math.inf
        with contextlib.closing(_blocks_on_sensor(self._stored)) as blocks:
            for block in filter(None, (block for block, _ in blocks)):
                before, horizon = horizon, _advanced(horizon, block)
                due = self._stragglers.between(before, horizon)
                events = _sorted([waiting, block[block.t >= before], due])
                ready, waiting = events.between(None, horizon), events.between(horizon, None)
                yield from (ready[rows] for rows in in_blocks(range(len(ready))))
        yield from (waiting[rows] for rows in in_blocks(range(len(waiting))))

    def _stored_frame_index(self) -> dict[str, Array] | None:
        columns = self._stored._stored_frame_index()
        if columns is None:
            return None
        index = FrameIndex.from_columns(columns | {"first_event": np.empty(0, np.int64)})
        for chunk in self.chunks():
            index.add_events(chunk)
        return index.columns()

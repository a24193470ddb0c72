"""Cuts streams of events by time, and says which frame interval an event belongs to."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fracevent_cli.core.ticks import MICROSECONDS, to_tick, to_ticks
from fracevent_cli.core.types import Array, Events


def interval_edges(times: Sequence[float] | Array, opens_clip: bool = False) -> list[float]:
    """Interval k of the frames at `times` has the events with `edges[k] <= t < edges[k + 1]`.

    An event belongs to the interval whose frames caused it: after one frame, up to and including
    the next. Times are compared in whole microseconds, so a format's rounding changes nothing.
    With `opens_clip`, the first interval also has the events at the time of its first frame.
    """
    ticks = to_ticks(np.asarray(times, float), MICROSECONDS)
    ticks[0] -= opens_clip
    halfway = (ticks + 0.5) / MICROSECONDS
    rounds_up = to_ticks(halfway, MICROSECONDS) > ticks
    return [*np.where(rounds_up, halfway, np.nextafter(halfway, np.inf)).tolist()]


def window_edges(first: float, last: float, window: float) -> Array:
    """The times that cut `(first, last]` into windows: window k is `(edges[k], edges[k + 1]]`.

    They stand in for the frames' times, so `interval_edges` says which events each window has.
    The last window may be shorter, but lasts at least a whole microsecond.
    """
    starts = first + np.arange(math.ceil((last - first) / window)) * window
    return np.append(starts[to_ticks(starts, MICROSECONDS) < to_tick(last, MICROSECONDS)], last)


def just_after(t: float) -> float:
    """The open end of a range that includes `t`."""
    return math.nextafter(t, math.inf)


class EventCursor:
    """Hands out each event of a time-sorted stream once."""

    def __init__(self, chunks: Iterable[Events]) -> None:
        self._chunks = iter(chunks)
        self._rest: Events | None = Events.allocate(0)

    def take_before(self, t: float) -> Iterator[Events]:
        while self._rest is not None:
            taken = self._rest.between(None, t)
            self._rest = self._rest[len(taken) :]
            if taken:
                yield taken
            if self._rest:
                return
            self._rest = next(self._chunks, None)

    def skip_before(self, t: float) -> None:
        deque(self.take_before(t), maxlen=0)


def cut(chunks: Iterable[Events], spans: Iterable[Sequence[float]]) -> Iterator[Events]:
    """The events with `start <= t < end` for each span. Spans ascend, and may overlap.

    Only the current span's events are held, and no chunk is read beyond the last span.
    """
    cursor, held = EventCursor(chunks), Events.allocate(0)
    for start, end in spans:
        cursor.skip_before(start)
        held = Events.join([held.between(start, None), *cursor.take_before(end)])
        yield held

"""Which windows of time are compared, and the events that fall in each."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.intervals import cut
from fracevent_cli.core.types import Array, Events

_T = TypeVar("_T")

WINDOW_SECONDS = 0.05
WINDOW_COUNT = 64

# Times this close count as equal. Cameras tick in microseconds, and float64 on an epoch clock
# errs by up to a quarter of one, which would otherwise decide on which side of an edge a tick is.
SLACK = 5e-7
_SHORTEST_WINDOW = 1e-5
_MOST_EVEN_WINDOWS = 10**6


class NoWindow(FraceventError):
    """The time compared is too short for a single window."""


class Window(NamedTuple):
    """Includes its start and excludes its end."""

    start: float  # seconds on the events' clock
    length: float

    @property
    def end(self) -> float:
        return self.start + self.length

    def edges(self, bins: int = 1) -> Array:
        """What to search the times for, to cut the window into equal bins."""
        return self.start + (np.arange(bins + 1) / bins * self.length - SLACK)


def frame_windows(
    frame_times: Sequence[float] | Array,
    *,
    length: float = WINDOW_SECONDS,
    count: int = WINDOW_COUNT,
    start: float = -math.inf,
    end: float = math.inf,
) -> list[Window]:
    """Windows that start at a frame and end by the last one, all within `start` to `end`."""
    check_window_flags(length, count)
    times = np.asarray(frame_times, np.float64)
    end = min(end, times.max(initial=-math.inf))
    starts = times[(times - start >= -SLACK) & (end - times >= length - SLACK)]
    if not len(starts):
        raise NoWindow(
            f"no window of {length:g} s starts at a frame and ends within the time compared. "
            "Shorten --window, or widen --start and --end."
        )
    return [Window(float(t), length) for t in spread(starts.tolist(), count)]


def even_windows(
    start: float, end: float, *, length: float = WINDOW_SECONDS, count: int = WINDOW_COUNT
) -> list[Window]:
    """For streams without frames: evenly spaced windows, as many as fit without overlapping."""
    check_window_flags(length, count)
    fitting = math.floor((end - start + SLACK) / length)
    if fitting < 1:
        raise NoWindow(
            f"no window of {length:g} s fits into {max(end - start, 0):g} s of events. "
            "Shorten the window, or give a longer recording."
        )
    if min(count, fitting) > _MOST_EVEN_WINDOWS:
        raise FraceventError(
            f"{min(count, fitting):,} windows in {end - start:g} s of events are beyond the limit "
            f"of {_MOST_EVEN_WINDOWS:,}. Lower --windows."
        )
    offsets = np.linspace(0, max(end - start - length, 0), min(count, fitting))
    return [Window(float(start + offset), length) for offset in offsets]


def spread(items: Sequence[_T], count: int) -> list[_T]:
    """`count` of the items, evenly from the first to the last; all of them if there are fewer."""
    places = np.linspace(0, len(items) - 1, min(count, len(items)))
    return [items[place] for place in np.round(places).astype(int)]


def cut_windows(chunks: Iterable[Events], windows: Iterable[Window]) -> Iterator[Events]:
    """Each window's events. The windows must be in order of their starts, and may overlap."""
    return cut(chunks, (window.edges().tolist() for window in windows))


def check_window_flags(length: float, count: int) -> None:
    if not _SHORTEST_WINDOW <= length < math.inf:
        raise UsageError(f"--window is {length:g}. Give seconds, at least {_SHORTEST_WINDOW:g}.")
    if count < 1:
        raise UsageError(f"--windows is {count}. It must be at least 1.")

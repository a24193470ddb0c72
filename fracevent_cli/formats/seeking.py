"""Two ways to reach a time without reading all that comes before it."""

import bisect
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from fracevent_cli.core.types import Events
from fracevent_cli.formats.reader import Chunks, Reader, unsorted

BLOCK_EVENTS = 2**18  # the most that is read at once
STRIDE = 2**15  # rows between the times that a search looks at; also our HDF5 chunk


class RowSearch:
    """Bisects a sorted time column. It remembers what it saw, so later searches read less."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._seen: dict[int, float] = {}

    def rows(self, start: float, end: float, time_at: Callable[[int], float]) -> range:
        """Rows that include every one from `start` to `end`."""
        first = 0 if start == -math.inf else max(self._stride_after(start, time_at) - 1, 0)
        last = self._count if end == math.inf else self._stride_after(end, time_at) * STRIDE
        return range(first * STRIDE, min(max(last, STRIDE), self._count))

    def _stride_after(self, t: float, time_at: Callable[[int], float]) -> int:
        """The number of the first stride that begins at or after `t`."""
        low, high = 0, math.ceil(self._count / STRIDE)
        below, above = -math.inf, math.inf
        while low < high:
            middle = (low + high) // 2
            if middle not in self._seen:
                self._seen[middle] = time_at(middle * STRIDE)
            seen = self._seen[middle]
            if not below <= seen <= above:
                raise unsorted(below, seen) if seen < below else unsorted(seen, above)
            if seen < t:
                low, below = middle + 1, seen
            else:
                high, above = middle, seen
        return low


def in_blocks(rows: range) -> Iterator[slice]:
    for first in rows[::BLOCK_EVENTS]:
        yield slice(first, min(first + BLOCK_EVENTS, rows.stop))


class Checkpoint(NamedTuple):
    t: float  # of the last event before the checkpoint
    events: int  # how many come before the checkpoint
    position: Any  # what `_decode` needs to go on from here; None at the beginning


class SequentialReader(Reader):
    """For files that are decoded from front to back. It remembers where it can resume."""

    _checkpoints: list[Checkpoint] | None = None

    def _decode(self, position: Any) -> Iterator[tuple[Events, Any]]:
        """Bounded blocks from `position` on, each with the position after it."""
        raise NotImplementedError

    def _blocks(self, start: float, end: float) -> Chunks:
        known = self._checkpoints = self._checkpoints or [Checkpoint(-math.inf, 0, None)]
        earlier_points = bisect.bisect_left(known, start, key=lambda point: point.t)
        here = known[max(earlier_points - 1, 0)]
        waiting: list[Events] = []  # small packets are joined, which is faster downstream
        count, resumed = here.events, here
        for block, position in self._decode(here.position):
            if not block:
                continue
            waiting.append(block)
            count += len(block)
            if count - here.events >= STRIDE:
                joined = block if len(waiting) == 1 else Events.join(waiting)
                self._check_order(resumed, joined)
                yield joined
                # Added only after the block has passed its checks, since later reads may skip it.
                here, waiting = Checkpoint(float(block.t[-1]), count, position), []
                if count > known[-1].events:
                    known.append(here)
        self._check_count(count)
        rest = Events.join(waiting)
        self._check_order(resumed, rest)
        yield rest

    @staticmethod
    def _check_order(point: Checkpoint, after: Events) -> None:
        if after and after.t[0] < point.t:
            raise unsorted(point.t, after.t[0])

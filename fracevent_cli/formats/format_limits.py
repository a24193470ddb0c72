"""The sizes and times that a format can hold."""

import math
from dataclasses import dataclass

from fracevent_cli.core.limits import MAX_SECONDS, MAX_SIDE
from fracevent_cli.core.ticks import MICROSECONDS, to_tick
from fracevent_cli.core.types import Size

_OFFSET_FROM = 60  # seconds


def stored_offset(start: float) -> int:
    """The whole seconds to subtract from every time, in a format that stores an offset.

    It is 0 for an ordinary clip, so that readers which ignore the offset get the true times.
    """
    return 0 if 0 <= start < _OFFSET_FROM else math.floor(start)


@dataclass(frozen=True)
class FormatLimits:
    max_side: int = MAX_SIDE
    sizes: tuple[Size, ...] = ()  # if given, only these
    earliest: float = -MAX_SECONDS
    latest: float = MAX_SECONDS
    has_offset: bool = False  # the limits apply after `stored_offset`

    def size_problem(self, size: Size) -> str | None:
        if self.sizes and size not in self.sizes:
            return f"holds only the sizes {', '.join(map(str, self.sizes))}, and this is {size}"
        if max(size) > self.max_side:
            return f"holds at most {self.max_side} pixels a side, and this is {size}"
        return None

    def holds(self, start: float, end: float) -> bool:
        if not -MAX_SECONDS <= start <= end <= MAX_SECONDS:
            return False
        offset = stored_offset(start) if self.has_offset else 0
        # In ticks, because a time just short of the limit may round up to it.
        last, latest = (to_tick(t, MICROSECONDS) for t in (end - offset, self.latest))
        return start - offset >= self.earliest and last <= latest

    def time_problem(self, start: float, end: float) -> str | None:
        if self.holds(start, end):
            return None
        limit = f"times from {self.earliest:.0f} to {self.latest:.10g} s"
        if self.has_offset:
            limit = f"at most {self.latest:.10g} s"
        return f"holds {limit}, and these run from {start:.6f} to {end:.6f} s"


def counter_limit(bits: int) -> float:
    """The last time that a counter of microseconds can hold."""
    return ((1 << bits) - 1) / MICROSECONDS

"""Checks of the representations' arguments."""

import math
from numbers import Integral, Real

import numpy as np

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.limits import MAX_SIDE
from fracevent_cli.core.types import Events, Size


def check_whole(name: str, value: object, most: int) -> int:
    """As a Python integer, because a narrow NumPy one would overflow in an index."""
    if not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise UsageError(f"{name} must be a whole number from 1 to {most}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise UsageError(f"{name} must be a number above 0, not {value!r}.")


def check_range(start: float | None, end: float | None) -> None:
    for name, value in (("start", start), ("end", end)):
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise UsageError(f"{name} must be a time in seconds, not {value!r}.")
    if start is not None and end is not None and end < start:
        raise UsageError(f"end ({end} s) is before start ({start} s).")


def check_order(events: Events) -> None:
    t = events.t
    if not (np.all(t[:-1] <= t[1:]) and np.isfinite(t[:1]).all() and np.isfinite(t[-1:]).all()):
        raise FraceventError(
            "the events' times are not finite and ascending. Sort the events by time first."
        )


def check_size(size: tuple[int, int]) -> Size:
    width, height = size
    return Size(check_whole("width", width, MAX_SIDE), check_whole("height", height, MAX_SIDE))


def check_fit(events: Events, size: Size) -> Size:
    """An event beyond the edge would otherwise be counted, silently, in the next row."""
    size = check_size(size)
    if not len(events):
        return size
    for name, column, side in (("x", events.x, size.width), ("y", events.y, size.height)):
        for extreme in (column.min(), column.max()):
            if not 0 <= extreme < side:
                raise FraceventError(
                    f"an event at {name} = {extreme} lies outside a sensor of {size} pixels. "
                    "Check the size, which is width first."
                )
    return size

"""Seconds to and from the whole ticks that most formats store."""

import itertools
from collections.abc import Iterator

import numpy as np

from fracevent_cli.core.types import Array

MICROSECONDS = 10**6  # ticks in a second
NANOSECONDS = 10**9
TICKS_PER_SECOND = {"s": 1, "ms": 1000, "us": MICROSECONDS, "ns": NANOSECONDS}

# The ways in which people spell a unit of time in a heading.
UNIT_WORDS = {
    word: unit
    for unit, prefix in (("s", ""), ("ms", "milli"), ("us", "micro"), ("ns", "nano"))
    for word in (unit, f"{unit}ec", f"{unit}ecs", f"{prefix}second", f"{prefix}seconds")
} | {"μs": "us", "millis": "ms", "micros": "us", "nanos": "ns"}

_EXACT = 2**53  # float64 holds every whole number up to here


def to_ticks(t: Array, per_second: int) -> Array:
    """The nearest ticks, as int64, so that times which came from ticks go back to them."""
    # Whole seconds and the fraction are scaled separately, to avoid rounding an epoch time twice.
    seconds = np.floor(t)
    fraction: Array = np.rint((t - seconds) * per_second).astype(np.int64)
    return fraction + seconds.astype(np.int64) * per_second


def to_tick(t: float, per_second: int) -> int:
    return int(to_ticks(np.array([t]), per_second)[0])


def to_seconds(ticks: Array, per_second: int) -> Array:
    ticks = ticks.astype(np.int64, copy=False)
    if np.abs(ticks).max(initial=0) <= _EXACT:
        return ticks / per_second
    seconds, fraction = np.divmod(ticks, per_second)
    return np.where(np.abs(ticks) <= _EXACT, ticks / per_second, seconds + fraction / per_second)


def unwrap(counter: Array, bits: int, previous: int | None) -> Array:
    """A counter of `bits` bits as int64, continued from the `previous` unwrapped value."""
    values = counter.astype(np.int64)
    period = 1 << bits
    if previous is not None and len(values):
        lowest = int(np.iinfo(counter.dtype).min)
        values += (previous - lowest) // period * period
    steps = np.diff(values, prepend=values[:1] if previous is None else previous)
    wrapped = steps < -period // 2  # a smaller step back means unsorted events, which are refused
    return values + np.cumsum(wrapped) * period if wrapped.any() else values


def windows(ticks: Array, length: int, most: int) -> Iterator[slice]:
    """Cut sorted ticks at each multiple of `length`, and into runs of at most `most`."""
    edges = np.flatnonzero(np.diff(ticks // length)) + 1
    for begin, end in itertools.pairwise([0, *edges.tolist(), len(ticks)]):
        for first in range(begin, end, most):
            yield slice(first, min(first + most, end))

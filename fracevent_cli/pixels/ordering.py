"""Puts events in order: by time, then y, then x."""

from collections.abc import Iterator

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.types import Array, Events
from fracevent_cli.pixels.buffers import SORT_BUCKETS, Staging, Window


def sort_interval(
    staging: Staging,
    interval: int,
    times: Array,
    window: Window,
    width: int,
    buckets: Array,
    events: Events,
    start: int,
) -> int:
    """Write one interval's staged events from `start` on, and return how many there are."""
    (t0, t1), out, sources = times[interval : interval + 2], events[start:], staging.ordered[start:]
    count = _counting_sort(staging, interval, t0, t1, window, buckets, out.t, sources)
    in_order = _unpack(sources[:count], width, out.x, out.y, out.t, out.p)
    if not in_order:  # splitting or extra bisection steps put several times in one bucket
        order = np.argsort(out.t[:count], kind="stable")
        for column in out.columns().values():
            column[:count] = column[order]
    return count


@inlined
def _time_at(fraction: float, t0: float, t1: float) -> float:
    return t1 if fraction == 1 else min(t0 + (t1 - t0) * fraction, t1)


@kernel
def _counting_sort(
    staging: Staging,
    interval: int,
    t0: float,
    t1: float,
    window: Window,
    buckets: Array,
    t: Array,
    sources: Array,
) -> int:
    # Runs are in pixel order and the sort is stable, which settles equal times. Buckets come from
    # the rounded time, not the fraction: on an epoch clock, different fractions can be one time.
    earliest, latest = _time_at(window.after, t0, t1), _time_at(window.until, t0, t1)
    per_second = SORT_BUCKETS / max(latest - earliest, 1e-300)
    runs = staging.runs[interval]

    for bucket in range(len(buckets)):
        buckets[bucket] = 0
    for tile in range(len(runs)):
        for fraction in staging.fractions[runs[tile, 0] : runs[tile, 1]]:
            if window.after < fraction <= window.until:
                buckets[_bucket(_time_at(fraction, t0, t1), earliest, per_second)] += 1
    count = 0
    for bucket in range(len(buckets)):
        buckets[bucket], count = count, count + buckets[bucket]

    for tile in range(len(runs)):
        staged = staging.sources[runs[tile, 0] : runs[tile, 1]]
        for index, fraction in enumerate(staging.fractions[runs[tile, 0] : runs[tile, 1]]):
            if window.after < fraction <= window.until:
                time = _time_at(fraction, t0, t1)
                own = _bucket(time, earliest, per_second)
                place = buckets[own]
                t[place], sources[place], buckets[own] = time, staged[index], place + 1
    return count


@inlined
def _bucket(time: float, earliest: float, per_second: float) -> np.uint32:
    return np.uint32(int((time - earliest) * per_second + 0.5))


@kernel
def _unpack(sources: Array, width: int, x: Array, y: Array, t: Array, p: Array) -> bool:
    """In a pass of its own, which vectorises. Returns whether the times are in order."""
    for place in range(len(sources)):
        pixel = np.int32(sources[place] >> 1)
        row = np.int32((pixel + 0.5) * (1 / width))  # exact, and no integer division
        x[place], y[place], p[place] = pixel - row * width, row, 2 * (sources[place] & 1) - 1
    descents, later = 0, t[1:]
    for place in range(len(sources) - 1):
        descents += later[place] < t[place]
    return descents == 0


class TieKeeper:
    """Orders equal times that straddle two chunks, as float64 rounding on an epoch clock makes."""

    def __init__(self) -> None:
        self._held = Events.allocate(0)

    def pass_on(self, chunk: Events) -> Iterator[Events]:
        if self._held and chunk and self._held.t[-1] == chunk.t[0]:
            shared = int(np.searchsorted(chunk.t, chunk.t[0], side="right"))
            self._held, chunk = Events.join([self._held, chunk[:shared]]), chunk[shared:]
            order_tie(self._held, self._held.t[-1])
        if chunk:
            yield from self.flush()
            self._held = chunk

    def flush(self) -> Iterator[Events]:
        held, self._held = self._held, Events.allocate(0)
        if held:
            yield held


def order_tie(events: Events, time: float) -> None:
    """Order, in place, the events that happen exactly at `time`."""
    tie = events[np.searchsorted(events.t, time) : np.searchsorted(events.t, time, side="right")]
    order = np.lexsort((tie.x, tie.y))
    for column in tie.columns().values():
        column[:] = column[order]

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
    out: Events,
) -> int:
    """Write one interval's staged events to the start of `out`, and return how many there are."""
    t0, t1 = times[interval : interval + 2]
    count, in_order = _counting_sort(
        staging, interval, t0, t1, window, width, buckets, out.x, out.y, out.t, out.p
    )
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
    width: int,
    buckets: Array,
    x: Array,
    y: Array,
    t: Array,
    p: Array,
) -> tuple[int, bool]:
    # Runs are in pixel order and the sort is stable, which settles equal times. Buckets come from
    # the rounded time, not the fraction: on an epoch clock, different fractions can be one time.
    earliest, latest = _time_at(window.after, t0, t1), _time_at(window.until, t0, t1)
    per_second = SORT_BUCKETS / max(latest - earliest, 1e-300)
    runs = staging.runs[interval]

    for bucket in range(len(buckets)):
        buckets[bucket] = 0
    for tile in range(len(runs)):
        for index in range(runs[tile, 0], runs[tile, 1]):
            if window.after < staging.fractions[index] <= window.until:
                time = _time_at(staging.fractions[index], t0, t1)
                buckets[int((time - earliest) * per_second + 0.5) + 1] += 1
    for bucket in range(1, len(buckets)):
        buckets[bucket] += buckets[bucket - 1]
    count = buckets[-1]

    for tile in range(len(runs)):
        for index in range(runs[tile, 0], runs[tile, 1]):
            if window.after < staging.fractions[index] <= window.until:
                time = _time_at(staging.fractions[index], t0, t1)
                bucket = int((time - earliest) * per_second + 0.5)
                place = buckets[bucket]
                buckets[bucket] = place + 1
                source = staging.sources[index]
                row = np.uint32(source >> 1) // np.uint32(width)  # far cheaper than in 64 bits
                x[place], y[place] = (source >> 1) - row * width, row
                t[place], p[place] = time, 2 * (source & 1) - 1

    descents = 0
    for place in range(1, count):
        descents += t[place] < t[place - 1]
    return count, descents == 0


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

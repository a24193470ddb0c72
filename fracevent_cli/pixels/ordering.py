"""Puts events in order: by time, then y, then x."""

from collections.abc import Iterator, Sequence

import numpy as np

from fracevent_cli.core.jit import inlined, kernel, outlined
from fracevent_cli.core.types import Array, Events
from fracevent_cli.core.workers import in_parallel
from fracevent_cli.pixels.buffers import SORT_BUCKETS, Staging, Window


def sort_staged(
    staging: Staging, times: Array, window: Window, width: int, buckets: Sequence[Array]
) -> Events:
    """The staged events of the intervals between `times`. Each thread has its own `buckets`."""
    runs = staging.runs[: len(times) - 1]
    counts = (runs[..., 1] - runs[..., 0]).sum(axis=1)
    starts = np.cumsum(counts) - counts
    events = Events.allocate(counts.sum())
    # The busiest intervals are dealt out first, so that the threads finish together.
    busy = np.argsort(-counts)[: np.count_nonzero(counts)]
    workers = max(min(len(buckets), len(busy)), 1)
    in_order = np.ones(len(counts), bool)

    def sort_share(worker: int) -> int:
        share = (busy[worker::workers].copy(), starts, in_order)
        columns = (events.x, events.y, events.t, events.p)
        return _sort_intervals(staging, *share, times, window, width, buckets[worker], *columns)

    # Only a slab comes out shorter than staged, and a slab is a single interval.
    events = events[: sum(in_parallel(sort_share, range(workers)))]
    for interval in np.flatnonzero(~in_order):  # splitting put several times in one bucket
        part = events[starts[interval] : starts[interval] + counts[interval]]
        _reorder(part, np.argsort(part.t, kind="stable"))
    seams = starts[counts > 0][1:]
    for seam in seams[events.t[seams] == events.t[seams - 1]]:
        order_tie(events, events.t[seam])
    return events


@kernel
def _sort_intervals(
    staging: Staging,
    intervals: Array,
    starts: Array,
    in_order: Array,
    times: Array,
    window: Window,
    width: int,
    buckets: Array,
    x: Array,
    y: Array,
    t: Array,
    p: Array,
) -> int:
    total = 0
    for interval in intervals:
        at, t0, t1 = starts[interval], times[interval], times[interval + 1]
        count = _counting_sort(
            staging, interval, t0, t1, window, buckets, t[at:], staging.ordered[at:]
        )
        in_order[interval] = _unpack(
            staging.ordered[at : at + count], width, x[at:], y[at:], t[at:], p[at:]
        )
        total += count
    return total


@inlined
def _time_at(fraction: float, t0: float, t1: float) -> float:
    return t1 if fraction == 1 else min(t0 + (t1 - t0) * fraction, t1)


@outlined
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


@outlined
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
    _reorder(tie, np.lexsort((tie.x, tie.y)))


def _reorder(events: Events, order: Array) -> None:
    for column in events.columns().values():
        column[:] = column[order]

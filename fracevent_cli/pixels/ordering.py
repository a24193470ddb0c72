"""Puts events in order: by time, then y, then x."""

from collections.abc import Iterator

import numpy as np

from fracevent_cli.core.cores import in_parallel
from fracevent_cli.core.types import Array, Events
from fracevent_cli.pixels.buffers import TICKS, Slab, Staging
from fracevent_cli.pixels.counting_sort import SortJob, sort_intervals


def sort_staged(
    staging: Staging, times: Array, slab: Slab, width: int, by_rows: bool, threads: int
) -> Events:
    """The staged events of the intervals between `times`. `by_rows`: they are in pixel order."""
    counts = np.diff(staging.runs[:, : len(times)].sum(axis=0, dtype=np.int64))
    starts = np.cumsum(counts) - counts
    events = Events.allocate(counts.sum())
    # The busiest intervals come first, so that the threads finish together.
    busy = np.argsort(-counts)[: np.count_nonzero(counts)]
    in_order = np.ones(len(counts), bool)
    job = SortJob(busy, np.zeros(1, np.int64), starts, in_order, times, slab, width, by_rows)

    def sort_share(_: int) -> int:
        spare = np.empty(counts.max(), np.uint64), np.empty(TICKS + 1, np.uint32)
        return sort_intervals(staging, job, *spare, events.x, events.y, events.t, events.p)

    # Only a slab comes out shorter than staged, and a slab is a single interval.
    events = events[: sum(in_parallel(sort_share, range(max(min(threads, len(busy)), 1))))]
    for interval in np.flatnonzero(~in_order):
        part = events[starts[interval] : starts[interval] + counts[interval]]
        _reorder(part, np.lexsort((part.x, part.y, part.t)))
    seams = starts[counts > 0][1:]
    for seam in seams[events.t[seams] == events.t[seams - 1]]:
        order_tie(events, events.t[seam])
    return events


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

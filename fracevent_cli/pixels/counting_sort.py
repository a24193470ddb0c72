"""The kernels that sort staged events by time.

Runs are in pixel order and the sort is stable, which settles equal times. Patches are only
nearly in that order, so their equal times are sorted afterwards.
"""

from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import inlined, kernel, outlined
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.buffers import TICKS, Slab, Staging
from fracevent_cli.pixels.pointers import Pointer, at, pointing, prefetch, take_ticket

_TILES_AHEAD = 6  # each run lies elsewhere in memory, so it is asked for this early
_MOST_MOVES = 64  # for each event; beyond that, a general sort is faster
_RELATIVE_PRECISION = 2.0**-50  # times that differ by this share stay distinct in float64


class SortJob(NamedTuple):
    intervals: Array  # in the order to take them
    taken: Array  # its one item counts those that workers have taken
    starts: Array  # [interval]: its first event's place in the output
    in_order: Array  # [interval]: set to false if the kernel could not order it
    times: Array  # [frame]
    slab: Slab
    width: int
    by_rows: bool  # whether the runs are in pixel order


@kernel
def sort_intervals(
    staging: Staging,
    job: SortJob,
    spare: Array,
    buckets: Array,
    x: Array,
    y: Array,
    t: Array,
    p: Array,
) -> int:
    """Take intervals while any are left. Returns how many events they had."""
    total, ordered = 0, at(spare, (0,))
    while True:
        turn = take_ticket(at(job.taken, (0,)), 1)
        if turn >= len(job.intervals):
            return total
        interval = job.intervals[turn]
        first, t0, t1 = job.starts[interval], job.times[interval], job.times[interval + 1]
        times, count = at(t, (first,)), -1
        ticks_differ = (t1 - t0) / TICKS > max(abs(t0), abs(t1)) * _RELATIVE_PRECISION
        if job.slab.after == 0 and job.slab.until == 1 and ticks_differ:
            count = _sort_by_tick(staging, interval, t0, t1, buckets, times, ordered)
        if count < 0:
            count = _sort_by_time(staging, interval, t0, t1, job.slab, buckets, times, ordered)
            job.in_order[interval] = _never_falls(times, count)
        if not job.by_rows:
            job.in_order[interval] &= _order_ties(times, ordered, count)
        _unpack(ordered, count, job.width, at(x, (first,)), at(y, (first,)), at(p, (first,)))
        total += count


@inlined
def _time_at(fraction: float, t0: float, t1: float) -> float:
    return t1 if fraction == 1 else min(t0 + (t1 - t0) * fraction, t1)


@inlined
def _run(staging: Staging, tile: int, interval: int) -> range:
    coming = at(staging.runs, (min(tile + _TILES_AHEAD, len(staging.runs) - 1), interval))[0]
    prefetch(at(staging.sources, (coming,)))
    prefetch(at(staging.fractions, (coming,)))
    prefetch(at(staging.fractions, (coming + 8,)))
    bounds = at(staging.runs, (tile, interval))
    return range(bounds[0], bounds[1])


@inlined
def _counts_to_places(buckets: Array) -> None:
    place = 0
    for bucket in range(len(buckets)):
        buckets[bucket], place = place, place + buckets[bucket]


@outlined
def _sort_by_tick(
    staging: Staging,
    interval: int,
    t0: float,
    t1: float,
    buckets: Array,
    t: Pointer,
    ordered: Pointer,
) -> int:
    """The usual case, where a tick and a source travel as one word. -1 if some time is no tick."""
    buckets[:] = 0
    places, packed = at(buckets, (0,)), pointing(t, np.int64)  # `t` is free until the end
    fractions, sources = at(staging.fractions, (0,)), at(staging.sources, (0,))
    count = 0
    for tile in range(len(staging.runs)):
        for event in _run(staging, tile, interval):
            tick = int(fractions[event] * TICKS)
            if tick != fractions[event] * TICKS:
                return -1
            places[tick] += 1
            packed[count] = tick << 32 | sources[event]
            count += 1
    _counts_to_places(buckets)
    for event in range(count):
        word = packed[event]
        place = places[word >> 32]
        ordered[place], places[word >> 32] = word, place + 1
    for event in range(count):
        t[event] = _time_at(np.int32(ordered[event] >> np.uint64(32)) * (1 / TICKS), t0, t1)
    return count


@outlined
def _sort_by_time(
    staging: Staging,
    interval: int,
    t0: float,
    t1: float,
    slab: Slab,
    buckets: Array,
    t: Pointer,
    ordered: Pointer,
) -> int:
    # Buckets come from the rounded time: on an epoch clock, different fractions can be one time.
    earliest, latest = _time_at(slab.after, t0, t1), _time_at(slab.until, t0, t1)
    per_second = TICKS / max(latest - earliest, 1e-300)
    buckets[:] = 0
    places, fractions = at(buckets, (0,)), at(staging.fractions, (0,))
    sources, count = at(staging.sources, (0,)), 0
    for tile in range(len(staging.runs)):
        for event in _run(staging, tile, interval):
            if slab.after < fractions[event] <= slab.until:
                places[int((_time_at(fractions[event], t0, t1) - earliest) * per_second + 0.5)] += 1
                count += 1
    _counts_to_places(buckets)
    for tile in range(len(staging.runs)):
        for event in _run(staging, tile, interval):
            if slab.after < fractions[event] <= slab.until:
                time = _time_at(fractions[event], t0, t1)
                bucket = int((time - earliest) * per_second + 0.5)
                place = places[bucket]
                t[place], ordered[place], places[bucket] = time, sources[event], place + 1
    return count


@outlined
def _order_ties(t: Pointer, ordered: Pointer, count: int) -> bool:
    """An insertion sort by pixel. It gives up where too many share a time, as after a flash."""
    moves = _MOST_MOVES * count
    for event in range(1, count):
        word, place = ordered[event], event
        pixel = np.uint32(word) >> 1
        while place and (t[place - 1] == t[event]) & (np.uint32(ordered[place - 1]) >> 1 > pixel):
            ordered[place], place = ordered[place - 1], place - 1
        ordered[place], moves = word, moves - (event - place)
        if moves < 0:
            return False
    return True


@inlined
def _never_falls(t: Pointer, count: int) -> bool:
    descents = 0
    for event in range(count - 1):
        descents += t[event + 1] < t[event]
    return descents == 0


@outlined
def _unpack(ordered: Pointer, count: int, width: int, x: Pointer, y: Pointer, p: Pointer) -> None:
    """In a pass of its own, which vectorises."""
    for event in range(count):
        source = np.uint32(ordered[event])
        pixel = np.int32(source >> 1)
        row = np.int32((pixel + 0.5) * (1 / width))  # exact, and no integer division
        x[event], y[event], p[event] = pixel - row * width, row, 2 * (source & 1) - 1

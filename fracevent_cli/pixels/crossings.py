"""From the pixels that fire to their events: endpoint counts, splitting and the reference."""

import math
from typing import Any

import numpy as np

from fracevent_cli.core.jit import inlined, kernel, outlined
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.bisection import bisect_queue
from fracevent_cli.pixels.buffers import (
    AMPLITUDE,
    END,
    EXPONENT,
    LAG,
    RAMP,
    REFERENCE_HIGH,
    REFERENCE_LOW,
    SPAN,
    TILE_BLOCKS,
    Batch,
    Scratch,
    Staging,
    Window,
)
from fracevent_cli.pixels.lane_math import expm1, maximum, minimum
from fracevent_cli.pixels.lanes import LANES, fma, load, lowest_set_bit, store, total
from fracevent_cli.pixels.lookups import ROW, copy_lane
from fracevent_cli.pixels.model import Model
from fracevent_cli.pixels.relaxation import relax_tile, take_levels

Pixel = Any  # a uint32: an unsigned index spares Numba's check for a negative one

_SHORTEST_SPAN = 2.0**-29  # with 24 bisection steps below it, float64 still holds every fraction
_ROUNDING_MARGIN = 1e-5  # relative; well above the difference between two float32 evaluations


@kernel
def advance_tiles(
    model: Model,
    batch: Batch,
    window: Window,
    before: Array,
    after: Array,
    staging: Staging,
    scratch: Scratch,
    worker: int,
    workers: int,
) -> int:
    """Take this worker's tiles through the batch, from state `before` to state `after`.

    Returns how many events it staged, or -1 if they don't fit. `before` is never written, so a
    batch can be run again in smaller pieces.
    """
    room = len(staging.sources) // workers
    first = worker * room
    limit = first + room
    cursor = first
    # Taking every n-th tile spreads a busy region over all workers.
    for tile in range(worker, staging.runs.shape[1], workers):
        first_block = tile * TILE_BLOCKS
        blocks = min(TILE_BLOCKS, len(before) - first_block)
        for block in range(first_block, first_block + blocks):
            for row in range(before.shape[1]):
                store(after, (block, row), load(before, (block, row)))
        take_levels(model, batch, 0, first_block, blocks, scratch)
        for interval in range(len(batch.durations)):
            relax_tile(model, batch, interval, first_block, blocks, after, scratch)
            dt = batch.durations[interval]
            staging.runs[interval, tile, 0] = cursor
            for slot in range(blocks):
                fired = scratch.fired[slot]
                while fired:
                    pixel = np.uint32((first_block + slot) * LANES + lowest_set_bit(fired))
                    fired &= fired - 1
                    cursor = _fire(
                        model, window, dt, interval, pixel, after, staging, scratch, cursor, limit
                    )
                    if cursor > limit:
                        return -1
            staging.runs[interval, tile, 1] = cursor
    if cursor % LANES:
        last = cursor - cursor % LANES
        bisect_queue(model.mode_rates, scratch.queue, scratch.halvings, staging.fractions, last)
    return cursor - first


@inlined
def _signed_count(model: Model, pixel: Pixel, voltage: float) -> tuple[int, float]:
    """How many levels lie between the reference and `voltage`, and their signed spacing."""
    spacing = model.theta_on if voltage > 0 else -model.theta_off
    if len(model.thresholds) > 1:
        spacing *= model.threshold_factors[pixel // LANES, int(voltage <= 0), pixel % LANES]
    return int(voltage / spacing), spacing


@inlined
def _fire(
    model: Model,
    window: Window,
    dt: float,
    interval: int,
    pixel: Pixel,
    state: Array,
    staging: Staging,
    scratch: Scratch,
    cursor: int,
    limit: int,
) -> int:
    """Stage one pixel's events and move its reference. Only the ablation touches the modes."""
    block, lane = pixel // LANES, pixel % LANES
    slot = block % TILE_BLOCKS
    count, spacing = _signed_count(model, pixel, scratch.curves[slot, END, lane])
    if count <= model.event_cap and window.after == 0 and window.until == 1:
        moved = count * spacing
        if cursor + count <= limit:
            curve = (scratch.curves, slot, lane)
            _enqueue(model, curve, 0.0, 1.0, 1, count, spacing, pixel, staging, scratch, cursor)
        cursor += count
    else:
        cursor, moved = _walk(model, window, dt, pixel, staging, scratch, cursor, limit)
    reference = moved + state[block, REFERENCE_HIGH, lane] + state[block, REFERENCE_LOW, lane]
    state[block, REFERENCE_HIGH, lane] = reference
    state[block, REFERENCE_LOW, lane] = reference - state[block, REFERENCE_HIGH, lane]
    if model.interval_reset and moved:  # every mode goes to the reference; lag * rate is its weight
        lag = reference - scratch.levels[1 - interval % 2, slot, lane]
        for mode in range(model.modes):
            state[block, LAG + mode, lane] = lag * model.mode_lags[mode] * model.mode_rates[mode]
    return cursor


@inlined
def _enqueue(
    model: Model,
    curve: tuple[Array, Any, Any],
    start: float,
    span: float,
    first_level: int,
    last_level: int,
    spacing: float,
    pixel: Pixel,
    staging: Staging,
    scratch: Scratch,
    cursor: int,
) -> None:
    """Queue the crossings of a run of levels, and bisect whenever the queue is full."""
    queue, (curves, slot, own_lane) = scratch.queue, curve
    for level in range(first_level, last_level + 1):
        lane = cursor % LANES
        queue[END, lane] = curves[slot, END, own_lane] - level * spacing
        queue[SPAN, lane] = math.copysign(span, spacing)
        queue[RAMP, lane] = curves[slot, RAMP, own_lane]
        copy_lane(curves, (slot, EXPONENT, own_lane), queue, (EXPONENT, lane))
        if model.modes >= ROW:
            for row in range(EXPONENT + ROW, len(queue), ROW):
                copy_lane(curves, (slot, row, own_lane), queue, (row, lane))
        staging.sources[np.uint64(cursor)] = 2 * pixel + (spacing > 0)
        staging.fractions[np.uint64(cursor)] = start
        cursor += 1
        if lane == LANES - 1:
            first = cursor - LANES
            bisect_queue(model.mode_rates, queue, scratch.halvings, staging.fractions, first)


@outlined
def _walk(
    model: Model,
    window: Window,
    dt: float,
    pixel: Pixel,
    staging: Staging,
    scratch: Scratch,
    cursor: int,
    limit: int,
) -> tuple[int, float]:
    """The general case: halve the interval where it is dense, and stage what the window holds.

    Here the lanes hold one pixel's modes. Returns the cursor and how far the reference moved.
    """
    curve, segment = scratch.curves[pixel // LANES % TILE_BLOCKS, :, pixel % LANES], scratch.segment
    for mode in range(model.modes):
        scratch.amplitudes[mode] = curve[AMPLITUDE + mode]
    amplitudes = load(scratch.amplitudes, (0,))
    exponents = load(model.mode_rates, (0,)) * curve[EXPONENT]
    at_start = float(curve[END]) - curve[RAMP] - total(amplitudes * expm1(exponents))

    start, span, moved = 0.0, 1.0, 0.0
    while start < 1:
        stop = start + span
        voltage = float(curve[END])
        if stop < 1:
            voltage = at_start + curve[RAMP] * stop + total(amplitudes * expm1(exponents * stop))
        count, spacing = _signed_count(model, pixel, voltage - moved)
        if (
            count > model.event_cap
            and span * dt > model.min_split_seconds
            and span > _SHORTEST_SPAN
        ):
            span *= 0.5
            continue
        count = min(count, model.event_cap)  # too short to halve: the rest fires later

        if count and start < window.until and stop > window.after:
            segment[0, END, 0], segment[0, RAMP, 0] = voltage - moved, curve[RAMP] * span
            segment[0, EXPONENT, 0] = curve[EXPONENT] * span
            store(scratch.amplitudes, (0,), fma(amplitudes, expm1(exponents * start), amplitudes))
            for mode in range(model.modes):
                segment[0, AMPLITUDE + mode, 0] = scratch.amplitudes[mode]
            part = Window((window.after - start) / span, (window.until - start) / span)
            low, high = _levels_within(model, scratch, part, count, spacing)
            if cursor + high - low >= limit:
                return limit + 1, moved
            piece = (segment, 0, 0)
            _enqueue(model, piece, start, span, low, high, spacing, pixel, staging, scratch, cursor)
            cursor += max(high - low + 1, 0)
        moved += count * spacing

        # Depth first: the next segment is the longest half that begins here.
        start = stop
        span = _SHORTEST_SPAN * (1 << lowest_set_bit(int(start / _SHORTEST_SPAN)))
    return cursor, moved


@inlined
def _levels_within(
    model: Model, scratch: Scratch, part: Window, count: int, spacing: float
) -> tuple[int, int]:
    """The first and last level that can cross within `part` of the segment, or a few more.

    Each term of a curve is monotone, so its values at the two ends bound it in between.
    """
    if part.after <= 0 and part.until >= 1:
        return 1, count
    ticks, segment = 1 << model.bisection_steps, scratch.segment[0, :, 0]
    begin = math.floor(max(part.after, 0.0) * ticks) / ticks
    end = math.floor(min(part.until, 1.0) * ticks) / ticks
    if begin == end:
        return 1, 0
    exponents = load(model.mode_rates, (0,)) * segment[EXPONENT]
    amplitudes = load(scratch.amplitudes, (0,)) * (1 / spacing)
    early, late = amplitudes * expm1(exponents * begin), amplitudes * expm1(exponents * end)
    whole, ramp = amplitudes * expm1(exponents), segment[RAMP] / spacing
    start = segment[END] / spacing - ramp - total(whole)
    lowest = start + min(ramp * begin, ramp * end) + total(minimum(early, late))
    highest = start + max(ramp * begin, ramp * end) + total(maximum(early, late))
    margin = _ROUNDING_MARGIN * (abs(start) + abs(ramp) + total(maximum(whole, 0.0 - whole)))
    low = max(math.ceil(lowest - margin), 1) if begin > 0 else 1
    high = min(math.floor(highest + margin), count) if end < 1 else count
    return low, high

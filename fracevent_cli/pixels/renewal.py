"""Pixels that each event renews: they are blind for a while, or they draw new thresholds.

Such a pixel's next level depends on its last event, so its events cannot wait in a queue. Instead
the lanes hold pixels, and each round finds one more event of each.
"""

import numpy as np

from fracevent_cli.core.jit import inlined, outlined
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.bisection import bisect_queue, on_tick
from fracevent_cli.pixels.buffers import (
    AMPLITUDE,
    END,
    RAMP,
    RENEWAL_ROWS,
    SPAN,
    TAU,
    Scratch,
    Slab,
    Staging,
    Step,
    Tile,
)
from fracevent_cli.pixels.constants import Model, Renewal
from fracevent_cli.pixels.draws import fork, stream_key
from fracevent_cli.pixels.flaws import NORMAL_BITS, DrawPurpose
from fracevent_cli.pixels.lane_math import expm1, maximum, minimum
from fracevent_cli.pixels.lanes import LANES, bits_at_least, fma, load, lowest_set_bit, store
from fracevent_cli.pixels.pointers import Pointer, at

# The state's last rows. A pixel starts with zeros in them.
_EXCESS = 0  # two rows, ON and OFF: the share by which the drawn threshold exceeds the pixel's own
_BLIND_FOR = 2  # seconds from the step's start

# Rows of `Scratch.progress`.
_FROM = 0  # the fraction of the step at which the search for the next event begins
_RISE = 1  # of the voltage, from there to the step's end
_LEVEL = 2  # the next event's signed threshold

_SHORTEST = 1e-12  # a time or a share of a step that is just above 0


@outlined
def fire_in_rounds(
    renewal: Renewal,
    model: Model,
    slab: Slab,
    step: Step,
    tile: Tile,
    state: Array,
    staging: Staging,
    scratch: Scratch,
    cursor: int,
    limit: int,
) -> tuple[int, int]:
    """Stage a step's events. Returns the cursor, and how many pixels it listed with their moves."""
    listed = _list_fired_or_blind(model, tile, state, scratch)
    # As many as the halved intervals of the plain pixel allow. The rest fire later.
    most_rounds = model.event_cap * max(step.dt / model.min_split_seconds, 1.0)
    for first in range(0, listed, LANES):
        count = min(listed - first, LANES)
        _gather(model, step, tile, first, count, state, scratch)
        lanes, rounds = (1 << count) - 1, 0
        while lanes:
            _queue_rest_of_step(model, scratch)
            lanes = _choose_levels(model, step, tile, first, lanes, state, scratch)
            if not lanes or rounds >= most_rounds:
                break
            bisect_queue(
                model.mode_rates, scratch.queue, scratch.halvings, at(scratch.progress, (_FROM,))
            )
            rest = lanes
            while rest:
                lane, rest = lowest_set_bit(rest), rest & (rest - 1)
                pixel = tile.first_block * LANES + scratch.fired[first + lane, 0]
                found, level = scratch.progress[_FROM, lane], scratch.progress[_LEVEL, lane]
                fraction = on_tick(step.start + found * step.span, model.ticks)
                if slab.after < fraction <= slab.until:
                    if cursor == limit:
                        return limit + 1, 0
                    staging.sources[cursor] = 2 * pixel + (level > 0)
                    staging.fractions[cursor] = fraction
                    cursor += 1
                scratch.spacings[first + lane] += level
                scratch.progress[_FROM, lane] = min(found, 1.0) + renewal.blind_time / step.dt
                _renew(renewal, step, pixel, rounds, _rows_of(state, pixel))
            rounds += 1
    return cursor, listed


@inlined
def _rows_of(state: Array, pixel: int) -> Pointer:
    return at(state, (pixel // LANES, state.shape[1] - RENEWAL_ROWS, pixel % LANES))


@inlined
def _list_fired_or_blind(model: Model, tile: Tile, state: Array, scratch: Scratch) -> int:
    listed = 0
    for slot in range(tile.blocks):
        block = tile.first_block + slot
        own = at(model.thresholds, (block if model.pixels_differ else 0,))
        rows, end = _rows_of(state, block * LANES), load(scratch.curves, (slot, END))
        on = load(own, 0) * (load(rows, _EXCESS * LANES) + 1.0)
        off = load(own, LANES) * (load(rows, (_EXCESS + 1) * LANES) + 1.0)
        lanes = bits_at_least(end, on) | bits_at_least(off, end)
        lanes |= bits_at_least(load(rows, _BLIND_FOR * LANES), _SHORTEST / 2)
        while lanes:
            scratch.fired[listed, 0] = slot * LANES + lowest_set_bit(lanes)
            lanes, listed = lanes & (lanes - 1), listed + 1
    return listed


@inlined
def _gather(
    model: Model, step: Step, tile: Tile, first: int, count: int, state: Array, scratch: Scratch
) -> None:
    """Copy the curves of `count` listed pixels into the lanes of the segment."""
    for lane in range(count):
        place = scratch.fired[first + lane, 0]
        curve = at(scratch.curves, (place // LANES, 0, place % LANES))
        copy = at(scratch.segment, (0, 0, lane))
        for row in range(AMPLITUDE + model.modes):
            copy[row * LANES] = curve[row * LANES]
        rows = _rows_of(state, tile.first_block * LANES + place)
        scratch.progress[_FROM, lane] = rows[_BLIND_FOR * LANES] / step.dt
        scratch.spacings[first + lane] = 0


@inlined
def _queue_rest_of_step(model: Model, scratch: Scratch) -> None:
    """Scale each curve to the part of the step that is still to be searched."""
    curve, queue = at(scratch.segment, (0,)), at(scratch.queue, (0,))
    start = minimum(load(scratch.progress, (_FROM,)), 1.0)
    span = maximum(1.0 - start, _SHORTEST)
    tau = maximum(load(curve, TAU * LANES), _SHORTEST)  # spare lanes may hold 0
    rise = load(curve, RAMP * LANES) * span
    store(queue, SPAN * LANES, span)
    store(queue, RAMP * LANES, rise)
    store(queue, TAU * LANES, tau / span)
    exponent = -1.0 / tau
    for mode in range(model.modes):
        own, amplitude = exponent * model.mode_rates[mode], load(curve, (AMPLITUDE + mode) * LANES)
        amplitude = fma(amplitude, expm1(own * start), amplitude)
        store(queue, (AMPLITUDE + mode) * LANES, amplitude)
        rise = fma(amplitude, expm1(own * span), rise)
    store(scratch.progress, (_RISE,), rise)


@inlined
def _choose_levels(
    model: Model,
    step: Step,
    tile: Tile,
    first: int,
    lanes: int,
    state: Array,
    scratch: Scratch,
) -> int:
    """Wake the pixels whose blindness ends. Returns those of `lanes` that fire once more."""
    firing, queue = 0, at(scratch.queue, (0,))
    while lanes:
        lane, lanes = lowest_set_bit(lanes), lanes & (lanes - 1)
        pixel = tile.first_block * LANES + scratch.fired[first + lane, 0]
        rows, end = _rows_of(state, pixel), np.float64(scratch.segment[0, END, lane])
        if rows[_BLIND_FOR * LANES]:
            beyond = scratch.progress[_FROM, lane] - 1.0
            if beyond > 0:
                rows[_BLIND_FOR * LANES] = max(beyond * step.dt, _SHORTEST)
                continue
            rows[_BLIND_FOR * LANES] = 0
            scratch.spacings[first + lane] = end - scratch.progress[_RISE, lane]
        end -= scratch.spacings[first + lane]
        falls = int(end <= 0)
        own = model.thresholds[pixel // LANES if model.pixels_differ else 0, falls, pixel % LANES]
        level = own * (rows[(_EXCESS + falls) * LANES] + np.float32(1))
        if abs(end) >= abs(level):
            queue[END * LANES + lane], scratch.progress[_LEVEL, lane] = end - level, level
            queue[SPAN * LANES + lane] *= 1 - 2 * falls
            firing |= 1 << lane
    return firing


@inlined
def _renew(renewal: Renewal, step: Step, pixel: int, number: int, rows: Pointer) -> None:
    """After the pixel's event of this `number` within the step."""
    if renewal.blind_time:
        rows[_BLIND_FOR * LANES] = max(renewal.blind_time, _SHORTEST)
    if len(renewal.excesses):
        key = fork(fork(stream_key(step.seed, DrawPurpose.THRESHOLDS.value, 0), pixel), number)
        place = np.int64(key >> np.uint64(64 - NORMAL_BITS))
        for falls in range(2):
            rows[(_EXCESS + falls) * LANES] = renewal.excesses[place + falls]

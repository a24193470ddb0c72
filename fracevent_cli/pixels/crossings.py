"""From the pixels that fire to their events: endpoint counts, splitting and the reference."""

import math
from typing import Any

from fracevent_cli.core.jit import inlined, outlined
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.bisection import NEARLY_ON_A_TICK, bisect_queue, on_tick
from fracevent_cli.pixels.buffers import (
    AMPLITUDE,
    END,
    LAG,
    RAMP,
    REFERENCE_HIGH,
    REFERENCE_LOW,
    SPAN,
    TAU,
    Batch,
    Scratch,
    Slab,
    Staging,
    Step,
    Tile,
)
from fracevent_cli.pixels.constants import Model, Renewal
from fracevent_cli.pixels.lane_math import expm1, maximum, minimum
from fracevent_cli.pixels.lanes import (
    LANES,
    bits_at_least,
    count_set_bits,
    fma,
    load,
    lowest_set_bit,
    store,
    total,
)
from fracevent_cli.pixels.pointers import Pointer, at
from fracevent_cli.pixels.relaxation import add_mode_noise, relax_tile
from fracevent_cli.pixels.renewal import fire_in_rounds

_SHORTEST_SPAN = 2.0**-29  # with 24 bisection steps below it, float64 still holds every fraction
_ROUNDING_MARGIN = 1e-5  # relative; well above the difference between two float32 evaluations


@inlined
def advance_step(
    model: Model,
    batch: Batch,
    step: Step,
    slab: Slab,
    tile: Tile,
    state: Array,
    staging: Staging,
    scratch: Scratch,
    cursor: int,
    limit: int,
) -> int:
    """Take a tile through one step, and stage its events. Beyond `limit` is an overflow."""
    relax_tile(model, batch, step, tile, state, scratch)
    if model.is_noisy:  # the curves are without it, as in the reference code
        add_mode_noise(model, step, tile, state, scratch)
    if model.renews:
        cursor, listed = _fire_renewing(
            model.renewal, (model, slab, step, tile, state, staging, scratch, cursor, limit)
        )
    else:
        listed = _list_fired(model, tile, scratch)
        if listed:
            cursor = _stage_events(model, slab, step, tile, listed, staging, scratch, cursor, limit)
    _move_references(model, step.turn, tile, listed, state, scratch)
    return cursor


@inlined
def _fire_renewing(renewal: Renewal | None, arguments: tuple[Any, ...]) -> tuple[int, int]:
    """Numba drops a branch on an argument that is None, so other profiles never compile this."""
    if renewal is None:
        return 0, 0
    return fire_in_rounds(renewal, *arguments)


@inlined
def finish_queue(model: Model, staging: Staging, scratch: Scratch, cursor: int) -> None:
    if cursor % LANES and not model.renews:
        _bisect(model, staging, scratch, cursor - cursor % LANES)


@inlined
def _bisect(model: Model, staging: Staging, scratch: Scratch, first: int) -> None:
    found = at(staging.fractions, (first,))
    bisect_queue(model.mode_rates, scratch.queue, scratch.halvings, found)
    if model.ticks:  # the steps of an interval have grids of their own, and the sort wants one
        for lane in range(LANES):
            found[lane] = on_tick(found[lane], model.ticks)


@inlined
def _signed_count(model: Model, pixel: int, voltage: float) -> tuple[int, float]:
    """How many levels lie between the reference and `voltage`, and their signed spacing."""
    falls = voltage <= 0
    spacing = at(model.spacings, (0,))[int(falls)]  # a branch on the sign could not be foreseen
    if model.pixels_differ:
        spacing *= at(model.threshold_factors, (pixel // LANES, int(falls)))[pixel % LANES]
    return int(voltage / spacing), spacing


@inlined
def _list_fired(model: Model, tile: Tile, scratch: Scratch) -> int:
    """In a loop of its own, so that no branch waits for a division. Returns how many fire."""
    fired, spacings, listed = at(scratch.fired, (0,)), at(scratch.spacings, (0,)), 0
    for slot in range(0, tile.blocks, 2):
        lanes = _fired_lanes(model, tile, scratch, slot)
        if slot + 1 < tile.blocks:
            lanes |= _fired_lanes(model, tile, scratch, slot + 1) << LANES
        # The processor cannot foresee how many fire. So they are listed by fours, and any
        # surplus is written over.
        entry, listed = listed, listed + count_set_bits(lanes)
        while entry < listed:
            for _ in range(4):
                fired[2 * entry] = slot * LANES + lowest_set_bit(lanes)
                lanes, entry = lanes & (lanes - 1), entry + 1
    for entry in range(listed):
        place = fired[2 * entry]
        end = at(scratch.curves, (place // LANES, END))[place % LANES]
        pixel = tile.first_block * LANES + place
        fired[2 * entry + 1], spacings[entry] = _signed_count(model, pixel, end)
    return listed


@inlined
def _fired_lanes(model: Model, tile: Tile, scratch: Scratch, slot: int) -> int:
    own = at(model.thresholds, (tile.first_block + slot if model.pixels_differ else 0,))
    end = load(scratch.curves, (slot, END))
    return bits_at_least(end, load(own, 0)) | bits_at_least(load(own, LANES), end)  # type: ignore[no-any-return]


@inlined
def _stage_events(
    model: Model,
    slab: Slab,
    step: Step,
    tile: Tile,
    listed: int,
    staging: Staging,
    scratch: Scratch,
    cursor: int,
    limit: int,
) -> int:
    """Of the listed pixels. Each one's spacing becomes how far its reference must move."""
    # Beyond this count a pixel takes the general path, as all do for a slab of an interval.
    usual = model.event_cap if slab.after == 0 and slab.until == 1 else -1
    fired, spacings = at(scratch.fired, (0,)), at(scratch.spacings, (0,))
    for entry in range(listed):
        place, count, spacing = fired[2 * entry], fired[2 * entry + 1], spacings[entry]
        pixel, moved = tile.first_block * LANES + place, count * spacing
        if count > usual:
            cursor, moved = _walk(model, slab, step, pixel, place, staging, scratch, cursor, limit)
        else:
            if cursor + count <= limit:
                curve = at(scratch.curves, (place // LANES, 0, place % LANES))
                _enqueue(
                    model,
                    curve,
                    step.start,
                    step.span,
                    1,
                    count,
                    spacing,
                    pixel,
                    staging,
                    scratch,
                    cursor,
                )
            cursor += count
        if cursor > limit:
            break
        spacings[entry] = moved
    return cursor


@inlined
def _move_references(
    model: Model, turn: int, tile: Tile, listed: int, state: Array, scratch: Scratch
) -> None:
    """Only the ablation touches the modes."""
    fired, moves = at(scratch.fired, (0,)), at(scratch.spacings, (0,))
    for entry in range(listed):
        place = fired[2 * entry]
        own = at(state, (tile.first_block + place // LANES, 0, place % LANES))
        reference = moves[entry] + own[REFERENCE_HIGH * LANES] + own[REFERENCE_LOW * LANES]
        own[REFERENCE_HIGH * LANES] = reference
        own[REFERENCE_LOW * LANES] = reference - own[REFERENCE_HIGH * LANES]
        if model.interval_reset and moves[entry]:  # every mode goes to the reference
            lag = reference - scratch.levels[1 - turn, place]
            for mode in range(model.modes):  # lag * rate is the mode's weight
                own[(LAG + mode) * LANES] = lag * model.mode_lags[mode, 0] * model.mode_rates[mode]


@inlined
def _copy_four(curve: Pointer, entry: Pointer, first_row: int) -> None:
    for row in range(4):
        entry[(first_row + row) * LANES] = curve[(first_row + row) * LANES]


@inlined
def _enqueue(
    model: Model,
    curve: Pointer,
    start: float,
    span: float,
    first_level: int,
    last_level: int,
    spacing: float,
    pixel: int,
    staging: Staging,
    scratch: Scratch,
    cursor: int,
) -> None:
    """Queue the crossings of a run of levels, and bisect whenever the queue is full."""
    level = first_level
    while level <= last_level:
        entry = at(scratch.queue, (0, cursor % LANES))
        entry[END * LANES] = curve[END * LANES] - level * spacing
        entry[SPAN * LANES] = math.copysign(span, spacing)
        entry[RAMP * LANES] = curve[RAMP * LANES]
        _copy_four(curve, entry, TAU)
        if model.modes > 3:
            _copy_four(curve, entry, TAU + 4)
            if model.modes > 7:
                for row in range(TAU + 8, len(scratch.queue), 4):
                    _copy_four(curve, entry, row)
        at(staging.sources, (cursor,))[0] = 2 * pixel + (spacing > 0)
        at(staging.fractions, (cursor,))[0] = start
        cursor, level = cursor + 1, level + 1
        if cursor % LANES == 0:
            _bisect(model, staging, scratch, cursor - LANES)


@outlined
def _walk(
    model: Model,
    slab: Slab,
    step: Step,
    pixel: int,
    place: int,
    staging: Staging,
    scratch: Scratch,
    cursor: int,
    limit: int,
) -> tuple[int, float]:
    """The general case: halve the interval where it is dense, and stage what the slab holds.

    Here the lanes hold one pixel's modes. Returns the cursor and how far the reference moved.
    """
    curve, segment = scratch.curves[place // LANES, :, place % LANES], scratch.segment
    slab = _slab_of_step(model, slab, step)
    for mode in range(model.modes):
        scratch.amplitudes[mode] = curve[AMPLITUDE + mode]
    amplitudes = load(scratch.amplitudes, (0,))
    exponents = load(model.mode_rates, (0,)) * (-1 / curve[TAU])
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
            and span * step.dt > model.min_split_seconds
            and span > _SHORTEST_SPAN
        ):
            span *= 0.5
            continue
        count = min(count, model.event_cap)  # too short to halve: the rest fires later

        if count and start < slab.until and stop > slab.after:
            segment[0, END, 0], segment[0, RAMP, 0] = voltage - moved, curve[RAMP] * span
            segment[0, TAU, 0] = curve[TAU] / span
            store(scratch.amplitudes, (0,), fma(amplitudes, expm1(exponents * start), amplitudes))
            for mode in range(model.modes):
                segment[0, AMPLITUDE + mode, 0] = scratch.amplitudes[mode]
            part = Slab((slab.after - start) / span, (slab.until - start) / span)
            low, high = _levels_within(model, scratch, part, count, spacing)
            if cursor + high - low >= limit:
                return limit + 1, moved
            piece, begin = at(segment, (0,)), step.start + start * step.span
            _enqueue(
                model,
                piece,
                begin,
                span * step.span,
                low,
                high,
                spacing,
                pixel,
                staging,
                scratch,
                cursor,
            )
            cursor += max(high - low + 1, 0)
        moved += count * spacing

        # Depth first: the next segment is the longest half that begins here.
        start = stop
        span = _SHORTEST_SPAN * (1 << lowest_set_bit(int(start / _SHORTEST_SPAN)))
    return cursor, moved


@inlined
def _slab_of_step(model: Model, slab: Slab, step: Step) -> Slab:
    """The part of the step whose events can fall into the slab, once they are rounded to ticks."""
    after, until = slab
    if model.ticks:
        first, last = math.floor(after * model.ticks), math.floor(until * model.ticks)
        if first == last:
            return Slab(-1.0, -1.0)
        after = first / model.ticks - _ROUNDING_MARGIN / 10
        until = (last + NEARLY_ON_A_TICK) / model.ticks + _ROUNDING_MARGIN / 10
    return Slab((after - step.start) / step.span, (until - step.start) / step.span)


@inlined
def _levels_within(
    model: Model, scratch: Scratch, part: Slab, count: int, spacing: float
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
    exponents = load(model.mode_rates, (0,)) * (-1 / segment[TAU])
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

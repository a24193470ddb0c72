"""The paper's pixel dynamics: log intensity, time constants and the closed-form step."""

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.limits import MAX_MODES
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.buffers import (
    AMPLITUDE,
    END,
    EXPONENT,
    LAG,
    RAMP,
    REFERENCE_HIGH,
    REFERENCE_LOW,
    Batch,
    Scratch,
)
from fracevent_cli.pixels.draws import Key, fork, stream_key
from fracevent_cli.pixels.flaws import NORMAL_BITS, Stream
from fracevent_cli.pixels.lane_math import exp, expm1, log, maximum, minimum
from fracevent_cli.pixels.lanes import (
    LANES,
    ROUNDER,
    Lanes,
    bits_at_least,
    fill,
    fma,
    load,
    sqrt,
    store,
    where_less,
)
from fracevent_cli.pixels.lookups import ROW, look_up, prefetch, spread_rows
from fracevent_cli.pixels.model import Model

# In a still scene the modes settle on this instead of 0, and so never reach slow denormals.
_RESTING_LAG = 1e-15
# Outside these bounds on dt / tau_0 a mode is frozen or instant anyway; inside, nothing overflows.
_SLOWEST, _FASTEST = 1e-15, 1e15
_FEW_ROUNDINGS = 2.5e-7
_FORGOTTEN = -18.0  # below this, expm1 is exactly -1 in float32


@inlined
def _intensity(batch: Batch, frame: int, block: int) -> Lanes:
    # Dividing, unlike a reciprocal, gives one picture the same bits in all three types.
    if batch.itemsize == 1:
        return load(batch.as_uint8, (frame, block * LANES)) / 255.0
    if batch.itemsize == 2:
        return load(batch.as_uint16, (frame, block * LANES)) / 65535.0
    return load(batch.as_float32, (frame, block * LANES))


@inlined
def _mean(earlier: Lanes, later: Lanes) -> Lanes:
    """Within rounding of an 8-bit table's mean it is that, so a picture's type changes no event."""
    mean = (earlier + later) * 0.5
    tabled = (fma(mean, 510.0, ROUNDER) - ROUNDER) / 510.0
    return where_less(maximum(tabled - mean, mean - tabled), mean * _FEW_ROUNDINGS, tabled, mean)


@inlined
def _dt_over_tau(model: Model, mean_intensity: Lanes, dt: float) -> Lanes:
    brightness = maximum(mean_intensity + model.i_dark, model.brightness_floor) * (1 / model.i_ref)
    if model.beta != 1.0:
        brightness = exp(log(brightness) * model.beta)
    slowest = min(max(dt / model.tau_max, _SLOWEST), _FASTEST)
    fastest = min(max(dt / model.tau_min, _SLOWEST), _FASTEST)
    return minimum(maximum(brightness * (dt / model.tau_ref), slowest), fastest)


@inlined
def _compute_decays(
    model: Model, mean_intensity: Lanes, dt: float, curves: Array, slot: int
) -> None:
    """A curve's EXPONENT, and in place of each amplitude that mode's expm1(-dt / tau)."""
    exponent = 0.0 - _dt_over_tau(model, mean_intensity, dt)
    store(curves, (slot, EXPONENT), exponent)
    for mode in range(model.modes):
        own = exponent * model.mode_rates[mode]
        # At video rates the fast modes forget everything in a frame, which needs no exponential.
        decay = expm1(own) if bits_at_least(own, _FORGOTTEN) else fill(-1.0)
        store(curves, (slot, AMPLITUDE + mode), decay)


@kernel
def tabulate_levels(model: Model, intensities: Array, levels: Array) -> None:
    for first in range(0, len(levels), LANES):
        store(levels, (first,), log(load(intensities, (first,)) + model.log_offset))


@kernel
def tabulate_decays(model: Model, means: Array, dt: float, curves: Array) -> None:
    for slot in range(len(curves)):
        _compute_decays(model, load(means, (slot,)), dt, curves, slot)


@inlined
def _mode_noise(model: Model, draws: Key, block: int, mode: int, decay: Lanes) -> Lanes:
    """What an Ornstein-Uhlenbeck process gains over the interval: 1 - exp(-2 dt / tau) of it."""
    spread = sqrt(decay * (-2.0 - decay)) * model.mode_spreads[mode]
    place = fork(draws, block * MAX_MODES + mode) >> np.uint64(64 - NORMAL_BITS)
    return spread * load(model.normals, (place,))


@kernel
def settle(model: Model, batch: Batch, state: Array) -> None:
    """Start a zeroed state at rest on the batch's first frame."""
    for block in range(len(state)):
        store(state, (block, REFERENCE_HIGH), log(_intensity(batch, 0, block) + model.log_offset))


@inlined
def take_levels(
    model: Model, batch: Batch, frame: int, first_block: int, blocks: int, scratch: Scratch
) -> None:
    """The tile's log intensities in this frame, beside those in the frame before."""
    levels = scratch.levels[frame % 2]
    if batch.itemsize == 1:
        for slot in range(blocks):
            first = (frame, (first_block + slot) * LANES)
            prefetch(
                batch.as_uint8, (frame + 1, first[1])
            )  # frames lie too far apart to be foreseen
            look_up(batch.level_table, batch.as_uint8, first, levels, (slot,))
    else:
        for slot in range(blocks):
            store(
                levels,
                (slot,),
                log(_intensity(batch, frame, first_block + slot) + model.log_offset),
            )


@inlined
def relax_tile(
    model: Model,
    batch: Batch,
    interval: int,
    first_block: int,
    blocks: int,
    state: Array,
    scratch: Scratch,
) -> None:
    """Step a tile's modes over one interval, leaving its curves and which pixels fire."""
    # Short loops overlap in the processor better than one long chain of dependent steps.
    take_levels(model, batch, interval + 1, first_block, blocks, scratch)
    if batch.itemsize == 1:
        _look_up_decays(batch, interval, first_block, blocks, scratch)
    else:
        for slot in range(blocks):
            earlier = _intensity(batch, interval, first_block + slot)
            mean = _mean(earlier, _intensity(batch, interval + 1, first_block + slot))
            _compute_decays(model, mean, batch.durations[interval], scratch.curves, slot)
    draws = stream_key(model.seed, Stream.MODES.value, batch.first_interval + interval)
    if model.is_noisy:
        _step_tile(model, interval, first_block, blocks, state, scratch, True, draws)
    else:
        _step_tile(model, interval, first_block, blocks, state, scratch, False, draws)


@inlined
def _look_up_decays(
    batch: Batch, interval: int, first_block: int, blocks: int, scratch: Scratch
) -> None:
    """Two gray values have only 511 sums, so a table holds what `_compute_decays` would give."""
    earlier = batch.as_uint8[interval, first_block * LANES :]
    later = batch.as_uint8[interval + 1, first_block * LANES :]
    for pixel in range(blocks * LANES):
        scratch.row_starts[pixel] = (earlier[pixel] + later[pixel]) * ROW
    for part in range(batch.decay_tables.shape[1]):
        table, row = (batch.table_numbers[interval], part), EXPONENT + part * ROW
        for slot in range(blocks):
            spread_rows(
                batch.decay_tables,
                table,
                scratch.row_starts,
                (slot * LANES,),
                scratch.curves,
                (slot, row),
            )


@inlined
def _step_tile(
    model: Model,
    interval: int,
    first_block: int,
    blocks: int,
    state: Array,
    scratch: Scratch,
    is_noisy: bool,
    draws: Key,
) -> None:
    curves, earlier, later = (
        scratch.curves,
        scratch.levels[interval % 2],
        scratch.levels[1 - interval % 2],
    )
    for slot in range(blocks):
        block, level = first_block + slot, load(later, (slot,))
        ramp = level - load(earlier, (slot,))
        steady_lag = _RESTING_LAG - ramp / load(curves, (slot, EXPONENT))  # slope * tau_0
        end = (level - load(state, (block, REFERENCE_HIGH))) - load(state, (block, REFERENCE_LOW))
        for mode in range(model.modes):
            lag, decay = load(state, (block, LAG + mode)), load(curves, (slot, AMPLITUDE + mode))
            amplitude = fma(steady_lag, model.mode_lags[mode], lag)
            store(curves, (slot, AMPLITUDE + mode), amplitude)
            lag = fma(amplitude, decay, lag)
            end = end + lag
            if is_noisy:  # after this interval's events, as in the reference code
                lag = lag + _mode_noise(model, draws, block, mode, decay)
            store(state, (block, LAG + mode), lag)
        store(curves, (slot, RAMP), ramp)
        store(curves, (slot, END), end)
        own = block if len(model.thresholds) > 1 else 0
        rose = bits_at_least(end, load(model.thresholds, (own, 0)))
        scratch.fired[slot] = rose | bits_at_least(load(model.thresholds, (own, 1)), end)

"""The paper's pixel dynamics: log intensity, time constants and the closed-form step."""

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.buffers import (
    AMPLITUDE,
    END,
    EXPONENT,
    INTENSITY,
    LAG,
    LOG_INTENSITY,
    RAMP,
    REFERENCE_HIGH,
    REFERENCE_LOW,
    START,
    Batch,
    Scratch,
)
from fracevent_cli.pixels.draws import Key, fork, stream_key
from fracevent_cli.pixels.flaws import Stream
from fracevent_cli.pixels.lane_math import bell_draws, exp, expm1, log, maximum, minimum
from fracevent_cli.pixels.lanes import LANES, Lanes, bits_at_least, fill, fma, load, sqrt, store
from fracevent_cli.pixels.model import Model

# In a still scene the modes settle on this instead of 0, and so never reach slow denormals.
_RESTING_LAG = 1e-15
# Outside these bounds on dt / tau_0 a mode is frozen or instant anyway; inside, nothing overflows.
_SLOWEST, _FASTEST = 1e-15, 1e15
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
def _dt_over_tau(model: Model, mean_intensity: Lanes, dt: float) -> Lanes:
    brightness = maximum(mean_intensity + model.i_dark, model.brightness_floor) * (1 / model.i_ref)
    if model.beta != 1.0:
        brightness = exp(log(brightness) * model.beta)
    slowest = min(max(dt / model.tau_max, _SLOWEST), _FASTEST)
    fastest = min(max(dt / model.tau_min, _SLOWEST), _FASTEST)
    return minimum(maximum(brightness * (dt / model.tau_ref), slowest), fastest)


@inlined
def _decay(exponent: Lanes) -> Lanes:
    # At video rates the fast modes forget everything within a frame, which needs no exponential.
    return expm1(exponent) if bits_at_least(exponent, _FORGOTTEN) else fill(-1.0)


@inlined
def _mode_noise(model: Model, draws: Key, block: int, mode: int, decay: Lanes) -> Lanes:
    """What an Ornstein-Uhlenbeck process gains over the interval: 1 - exp(-2 dt / tau) of it."""
    spread = sqrt(decay * (-2.0 - decay)) * model.mode_spreads[mode]
    return spread * bell_draws(fork(draws, mode) + np.uint64(block * LANES))


@kernel
def settle(model: Model, batch: Batch, state: Array) -> None:
    """Start a zeroed state at rest on the batch's first frame."""
    for block in range(len(state)):
        store(state, (block, REFERENCE_HIGH), log(_intensity(batch, 0, block) + model.log_offset))


@inlined
def open_tile(model: Model, batch: Batch, first_block: int, blocks: int, scratch: Scratch) -> None:
    for slot in range(blocks):
        intensity = _intensity(batch, 0, first_block + slot)
        store(scratch.previous, (slot, INTENSITY), intensity)
        store(scratch.previous, (slot, LOG_INTENSITY), log(intensity + model.log_offset))


@inlined
def relax_tile(
    model: Model,
    batch: Batch,
    interval: int,
    first_block: int,
    blocks: int,
    before: Array,
    after: Array,
    scratch: Scratch,
) -> None:
    """Step a tile's modes over one interval, leaving its curves and which pixels fire."""
    dt = batch.durations[interval]
    draws = stream_key(model.seed, Stream.MODES.value, batch.first_interval + interval)
    previous, curves = scratch.previous, scratch.curves
    # Two short loops overlap in the processor better than one long chain of dependent steps.
    for slot in range(blocks):
        intensity = _intensity(batch, interval + 1, first_block + slot)
        level = log(intensity + model.log_offset)
        mean_intensity = (intensity + load(previous, (slot, INTENSITY))) * 0.5
        store(curves, (slot, EXPONENT), 0.0 - _dt_over_tau(model, mean_intensity, dt))
        store(curves, (slot, RAMP), level - load(previous, (slot, LOG_INTENSITY)))
        store(previous, (slot, INTENSITY), intensity)
        store(previous, (slot, LOG_INTENSITY), level)

    for slot in range(blocks):
        block = first_block + slot
        exponent, ramp = load(curves, (slot, EXPONENT)), load(curves, (slot, RAMP))
        steady_lag = _RESTING_LAG - ramp / exponent  # slope * tau_0
        lag_before, lag_after = fill(0.0), fill(0.0)
        for mode in range(model.modes):
            lag = load(before, (block, LAG + mode))
            amplitude = fma(steady_lag, model.mode_lags[mode], lag)
            decay = _decay(exponent * model.mode_rates[mode])
            stepped = fma(amplitude, decay, lag)
            store(curves, (slot, AMPLITUDE + mode), amplitude)
            lag_before, lag_after = lag_before + lag, lag_after + stepped
            if model.is_noisy:  # after this interval's events, as in the reference code
                stepped = stepped + _mode_noise(model, draws, block, mode, decay)
            store(after, (block, LAG + mode), stepped)

        high, low = load(before, (block, REFERENCE_HIGH)), load(before, (block, REFERENCE_LOW))
        store(after, (block, REFERENCE_HIGH), high)
        store(after, (block, REFERENCE_LOW), low)
        contrast = (load(previous, (slot, LOG_INTENSITY)) - high) - low
        end = contrast + lag_after
        store(curves, (slot, START), (contrast - ramp) + lag_before)
        store(curves, (slot, END), end)
        own = min(block, len(model.threshold_factors) - 1)
        rose = bits_at_least(end, load(model.threshold_factors, (own, 0)) * model.theta_on)
        fell = bits_at_least(load(model.threshold_factors, (own, 1)) * -model.theta_off, end)
        scratch.fired[slot] = rose | fell

"""The paper's pixel dynamics: log intensity, time constants and the closed-form step."""

import numpy as np

from fracevent_cli.core.jit import inlined, kernel, outlined
from fracevent_cli.core.limits import MAX_MODES
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.buffers import (
    AMPLITUDE,
    END,
    LAG,
    RAMP,
    REFERENCE_HIGH,
    REFERENCE_LOW,
    TAU,
    Batch,
    Scratch,
    Step,
    Tile,
)
from fracevent_cli.pixels.constants import Model
from fracevent_cli.pixels.draws import fork, stream_key
from fracevent_cli.pixels.flaws import NORMAL_BITS, DrawPurpose
from fracevent_cli.pixels.lane_math import exp, expm1, log, maximum, minimum
from fracevent_cli.pixels.lanes import (
    FEW_LANES,
    LANES,
    ROUNDER,
    Lanes,
    bits_at_least,
    fill,
    fma,
    load,
    load_few,
    sqrt,
    store,
    where_less,
)
from fracevent_cli.pixels.light import LUX_SECONDS
from fracevent_cli.pixels.lookups import look_up, look_up_four
from fracevent_cli.pixels.pointers import Pointer, at, pointing

# In a still scene the modes settle on this instead of 0, and so never reach slow denormals.
_RESTING_LAG = 1e-15
# Outside these bounds on dt / tau_0 a mode is frozen or instant anyway; inside, nothing overflows.
_SLOWEST, _FASTEST = 1e-15, 1e15
_FEW_ROUNDINGS = 2.5e-7
_HIGHLIGHT = 0.85  # the intensity above which `highlight_gain` sets in
_FORGOTTEN = -18.0  # below this, expm1 is exactly -1 in float32
_GROUPS = LANES // FEW_LANES  # in a block

Four = tuple[Lanes, Lanes, Lanes, Lanes]
# Of FEW_LANES pixels: the model's mode lags, their state, their curve, and their slope times tau_0.
_Group = tuple[Pointer, Pointer, Pointer, Lanes]


@inlined
def intensities(address: int, itemsize: int, pixel: int) -> Lanes:
    # Dividing, unlike a reciprocal, gives one picture the same bits in all three types.
    if itemsize == 1:
        return load(pointing(address, np.uint8), pixel) / 255.0
    if itemsize == 2:
        return load(pointing(address, np.uint16), pixel) / 65535.0
    return load(pointing(address, np.float32), pixel)


@inlined
def _mean(earlier: Lanes, later: Lanes) -> Lanes:
    """Within rounding of an 8-bit table's mean it is that, so a picture's type changes no event."""
    mean = (earlier + later) * 0.5
    tabled = (fma(mean, 510.0, ROUNDER) - ROUNDER) / 510.0
    return where_less(maximum(tabled - mean, mean - tabled), mean * _FEW_ROUNDINGS, tabled, mean)


@inlined
def _tau_over_dt(model: Model, mean_intensity: Lanes, dt: float) -> Lanes:
    brightness = maximum(mean_intensity + model.i_dark, model.brightness_floor) * (1 / model.i_ref)
    if model.beta != 1.0:
        brightness = exp(log(brightness) * model.beta)
    slowest = min(max(dt / model.tau_max, _SLOWEST), _FASTEST)
    fastest = min(max(dt / model.tau_min, _SLOWEST), _FASTEST)
    tau = 1.0 / minimum(maximum(brightness * (dt / model.tau_ref), slowest), fastest)
    black, linear, square, offset = model.light
    if black:
        lit = maximum(mean_intensity - offset, 0.0)
        lux = fma(fma(lit, square, linear), lit, black)
        tau = minimum(tau + (LUX_SECONDS / dt) / lux, 1 / _SLOWEST)
    return tau


@inlined
def _level(model: Model, intensity: Lanes) -> Lanes:
    """Log intensity. A video camera compresses highlights, and the gain gives some of that back."""
    if model.highlight_gain:
        share = minimum(maximum(intensity - _HIGHLIGHT, 0.0) * (1 / (1 - _HIGHLIGHT)), 1.0)
        intensity = fma(intensity * share, model.highlight_gain, intensity)
    return log(intensity + model.log_offset)


@inlined
def _fill_in_decays(model: Model, curves: Array, blocks: int) -> None:
    """Given the curves' TAU, in place of each amplitude that mode's expm1(-dt / tau)."""
    for slot in range(blocks):
        curve = at(curves, (slot,))
        exponent = -1.0 / load(curve, TAU * LANES)
        for mode in range(model.modes):
            own = exponent * at(model.mode_rates, (mode,))[0]
            # At video rates the fast modes forget everything in a frame: no exponential is needed.
            if bits_at_least(own, _FORGOTTEN):
                store(curve, (AMPLITUDE + mode) * LANES, expm1(own))
            else:
                store(curve, (AMPLITUDE + mode) * LANES, fill(-1.0))


@kernel
def tabulate_levels(model: Model, intensities: Array, levels: Array) -> None:
    for first in range(0, len(levels), LANES):
        store(levels, (first,), _level(model, load(intensities, (first,))))


@kernel
def tabulate_decays(model: Model, means: Array, dt: float, curves: Array) -> None:
    for slot in range(len(curves)):
        store(curves, (slot, TAU), _tau_over_dt(model, load(means, (slot,)), dt))
    _fill_in_decays(model, curves, len(curves))


@kernel
def settle(model: Model, address: int, itemsize: int, state: Array) -> None:
    """Start a zeroed state at rest on the pixels at `address`."""
    for block in range(len(state)):
        level = _level(model, intensities(address, itemsize, block * LANES))
        store(state, (block, REFERENCE_HIGH), level)


@inlined
def take_levels(
    model: Model, batch: Batch, address: int, itemsize: int, tile: Tile, levels: Pointer
) -> None:
    """The log intensities of the tile's pixels, which begin at `address`."""
    if itemsize == 1:
        grays, table = pointing(address, np.uint8), at(batch.level_table, (0,))
        for group in range(tile.blocks * _GROUPS):
            store(levels, group * FEW_LANES, look_up(table, at(grays, group * FEW_LANES)))
    else:
        for first in range(0, tile.blocks * LANES, LANES):
            store(levels, first, _level(model, intensities(address, itemsize, first)))


@inlined
def relax_tile(
    model: Model, batch: Batch, step: Step, tile: Tile, state: Array, scratch: Scratch
) -> None:
    """Take a tile's modes through one step, leaving its curves."""
    # Short loops overlap in the processor better than one long chain of dependent steps.
    take_levels(model, batch, step.later, step.itemsize, tile, at(scratch.levels, (1 - step.turn,)))
    if step.itemsize == 1:
        _step_by_table(model, batch, step, tile, state, scratch)
    else:
        _step_by_formula(model, step, tile, state, scratch)


@inlined
def _step_by_table(
    model: Model, batch: Batch, step: Step, tile: Tile, state: Array, scratch: Scratch
) -> None:
    """Two gray values have only 511 sums, so a table holds what the formula would give."""
    earlier, later = pointing(step.earlier, np.uint8), pointing(step.later, np.uint8)
    starts, rows = at(scratch.row_starts, (0,)), batch.decay_tables.shape[2]
    for pixel in range(tile.blocks * LANES):
        starts[pixel] = (earlier[pixel] + later[pixel]) * rows
    _step_tile(model, step.turn, tile, state, scratch, at(batch.decay_tables, (step.table,)), True)


@inlined
def _step_by_formula(model: Model, step: Step, tile: Tile, state: Array, scratch: Scratch) -> None:
    for slot in range(tile.blocks):
        earlier = intensities(step.earlier, step.itemsize, slot * LANES)
        mean = _mean(earlier, intensities(step.later, step.itemsize, slot * LANES))
        store(scratch.curves, (slot, TAU), _tau_over_dt(model, mean, step.dt))
    _fill_in_decays(model, scratch.curves, tile.blocks)
    _step_tile(model, step.turn, tile, state, scratch, at(scratch.curves, (0,)), False)


@inlined
def _four_rows(
    table: Pointer, starts: Pointer, curve: Pointer, first: int, is_tabled: bool
) -> Four:
    """From row `first` on, counted from the TAU."""
    if is_tabled:
        return look_up_four(at(table, first), starts)  # type: ignore[no-any-return]
    rows = at(curve, (TAU + first) * LANES)
    return (
        load_few(rows, 0),
        load_few(rows, LANES),
        load_few(rows, 2 * LANES),
        load_few(rows, 3 * LANES),
    )


@inlined
def _step_mode(group: _Group, mode: int, decay: Lanes) -> Lanes:
    """Returns the new lag."""
    shares, own, curve, steady_lag = group
    lag = load_few(own, (LAG + mode) * LANES)
    amplitude = fma(steady_lag, load_few(shares, mode * FEW_LANES), lag)
    lag = fma(amplitude, decay, lag)
    store(curve, (AMPLITUDE + mode) * LANES, amplitude)
    store(own, (LAG + mode) * LANES, lag)
    return lag


@inlined
def _step_four(model: Model, group: _Group, first: int, decays: Four) -> Lanes:
    """Returns the sum of their new lags."""
    pair = _step_mode(group, first, decays[0]) + _step_mode(group, first + 1, decays[1])
    rest = _step_mode(group, first + 2, decays[2])
    if first + 3 < model.modes:  # the paper's profiles have no such mode
        rest = rest + _step_mode(group, first + 3, decays[3])
    return pair + rest


@inlined
def _step_tile(
    model: Model,
    turn: int,
    tile: Tile,
    state: Array,
    scratch: Scratch,
    table: Pointer,
    is_tabled: bool,
) -> None:
    # This loop waits on its own results more than it works. So it divides nothing, adds in pairs,
    # and leaves the thresholds to another.
    earlier, later = at(scratch.levels, (turn,)), at(scratch.levels, (1 - turn,))
    shares = at(model.mode_lags, (0,))
    for slot in range(tile.blocks):
        for group in range(_GROUPS):
            lane, pixel = group * FEW_LANES, slot * LANES + group * FEW_LANES
            own = at(state, (tile.first_block + slot, 0, lane))
            curve, starts = at(scratch.curves, (slot, 0, lane)), at(scratch.row_starts, (pixel,))
            level = load_few(later, pixel)
            ramp = level - load_few(earlier, pixel)
            end = (
                level - load_few(own, REFERENCE_HIGH * LANES) - load_few(own, REFERENCE_LOW * LANES)
            )

            tau, a, b, c = _four_rows(table, starts, curve, 0, is_tabled)
            pointers = (shares, own, curve, fma(ramp, tau, _RESTING_LAG))
            end = (end + _step_mode(pointers, 0, a)) + (
                _step_mode(pointers, 1, b) + _step_mode(pointers, 2, c)
            )
            if model.modes > 3:  # apart from the loop, which only unusual profiles need
                end = end + _step_four(
                    model, pointers, 3, _four_rows(table, starts, curve, 4, is_tabled)
                )
                mode = 7
                while mode < model.modes:
                    decays = _four_rows(table, starts, curve, mode + 1, is_tabled)
                    end, mode = end + _step_four(model, pointers, mode, decays), mode + 4
            store(curve, END * LANES, end)
            store(curve, RAMP * LANES, ramp)
            if is_tabled:
                store(curve, TAU * LANES, tau)


@outlined
def add_mode_noise(model: Model, step: Step, tile: Tile, state: Array, scratch: Scratch) -> None:
    """What an Ornstein-Uhlenbeck process gains over the interval: 1 - exp(-2 dt / tau) of it."""
    draws = stream_key(step.seed, DrawPurpose.MODES.value, 0)
    for slot in range(tile.blocks):
        block, exponent = tile.first_block + slot, -1.0 / load(scratch.curves, (slot, TAU))
        for mode in range(model.modes):
            own = exponent * model.mode_rates[mode]
            spread = fill(1.0)
            if bits_at_least(own, _FORGOTTEN):
                decay = expm1(own)
                spread = sqrt(decay * (-2.0 - decay))
            place = fork(draws, block * MAX_MODES + mode) >> np.uint64(64 - NORMAL_BITS)
            noise = spread * model.mode_spreads[mode] * load(model.normals, (place,))
            store(state, (block, LAG + mode), load(state, (block, LAG + mode)) + noise)

"""Times for threshold crossings, found a whole vector at once."""

import numpy as np

from fracevent_cli.core.jit import inlined, outlined
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.buffers import AMPLITUDE, END, RAMP, SPAN, TAU
from fracevent_cli.pixels.lane_math import expm1, maximum
from fracevent_cli.pixels.lanes import LANES, fill, fma, load, store, where_less
from fracevent_cli.pixels.pointers import Pointer, at

NEARLY_ON_A_TICK = 1e-3  # of a tick; a step's end is exact only to float32


@inlined
def on_tick(fraction: float, ticks: float) -> float:
    """A fraction of an interval, rounded up to one of its ticks."""
    tick: float = np.ceil(fraction * ticks - NEARLY_ON_A_TICK)
    return min(max(tick, 1.0), ticks) / ticks


@outlined
def bisect_queue(mode_rates: Array, queue: Array, halvings: Array, found: Pointer) -> None:
    """Move the LANES fractions at `found` from their segments' starts to the crossings."""
    steps, modes = halvings.shape[:2]
    curve, amplitudes = at(queue, (0,)), at(queue, (AMPLITUDE,))
    ramp, span = load(curve, RAMP * LANES), load(curve, SPAN * LANES)

    # `short` is how far the curve at the bracket's lower end is from its level.
    short = ramp - load(curve, END * LANES)
    finest = (-1 / (1 << steps)) / load(curve, TAU * LANES)
    for mode in range(modes):
        # One exponential per mode serves every step, as expm1(2x) = expm1(x) * (2 + expm1(x)).
        decay = expm1(finest * at(mode_rates, (mode,))[0])
        for step in range(steps):
            store(halvings, (steps - 1 - step, mode), decay)
            decay = decay * (decay + 2.0)
        short = fma(load(amplitudes, mode * LANES), decay, short)

    # The amplitudes follow the lower end too, one step late, so that one loop serves each step.
    lower, moves, width, last = fill(0.0), fill(0.0), 1.0, at(halvings, (0,))
    for step in range(steps):
        width *= 0.5
        change, decays = ramp * width, at(halvings, (step,))
        for mode in range(modes):
            amplitude = load(amplitudes, mode * LANES)
            amplitude = fma(amplitude * load(last, mode * LANES), moves, amplitude)
            store(amplitudes, mode * LANES, amplitude)
            change = fma(amplitude, load(decays, mode * LANES), change)
        moves = where_less((change - short) * span, 0.0, 1.0, 0.0)
        lower, short, last = fma(moves, width, lower), short - moves * change, decays

    store(curve, END * LANES, (lower + width) * maximum(span, 0.0 - span))
    for lane in range(LANES):
        found[lane] += curve[END * LANES + lane]

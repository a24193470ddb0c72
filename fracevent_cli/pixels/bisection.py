"""Times for threshold crossings, found a whole vector at once."""

from fracevent_cli.core.jit import outlined
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.buffers import AMPLITUDE, END, EXPONENT, RAMP, SPAN
from fracevent_cli.pixels.lane_math import expm1, maximum
from fracevent_cli.pixels.lanes import LANES, fill, fma, load, store, where_less


@outlined
def bisect_queue(
    mode_rates: Array, queue: Array, halvings: Array, fractions: Array, first: int
) -> None:
    """Move `fractions[first : first + LANES]` from their segments' starts to the crossings."""
    steps, modes = halvings.shape[:2]

    # One exponential per mode serves every step, as expm1(2x) = expm1(x) * (2 + expm1(x)).
    finest = load(queue, (EXPONENT,)) * (1 / (1 << steps))
    for mode in range(modes):
        store(halvings, (steps - 1, mode), expm1(finest * mode_rates[mode]))
    for step in range(steps - 1, 0, -1):
        for mode in range(modes):
            decay = load(halvings, (step, mode))
            store(halvings, (step - 1, mode), decay * (decay + 2.0))

    # `short` is how far the curve at the bracket's lower end is from its level. The amplitudes
    # follow that end too, one step late, so that a single loop serves each step.
    ramp, span = load(queue, (RAMP,)), load(queue, (SPAN,))
    short = ramp - load(queue, (END,))
    for mode in range(modes):
        half = load(halvings, (0, mode))
        short = fma(load(queue, (AMPLITUDE + mode,)), half * (half + 2.0), short)
    lower, moves, width = fill(0.0), fill(0.0), 1.0
    for step in range(steps):
        width *= 0.5
        change, last = ramp * width, max(step - 1, 0)
        for mode in range(modes):
            amplitude = load(queue, (AMPLITUDE + mode,))
            amplitude = fma(amplitude * load(halvings, (last, mode)), moves, amplitude)
            store(queue, (AMPLITUDE + mode,), amplitude)
            change = fma(amplitude, load(halvings, (step, mode)), change)
        moves = where_less((change - short) * span, 0.0, 1.0, 0.0)
        lower, short = fma(moves, width, lower), short - moves * change

    store(queue, (END,), (lower + width) * maximum(span, 0.0 - span))
    found = fractions[first:]
    for lane in range(LANES):
        found[lane] += queue[END, lane]

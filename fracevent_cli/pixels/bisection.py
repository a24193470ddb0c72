"""Times for threshold crossings, found a whole vector at once."""

from fracevent_cli.core.jit import outlined
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.buffers import AMPLITUDE, EXPONENT, RAMP, SPAN, TARGET
from fracevent_cli.pixels.lane_math import expm1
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

    # `risen` and the amplitudes always describe the curve at the bracket's lower end.
    target, ramp = load(queue, (TARGET,)), load(queue, (RAMP,))
    lower, risen, width = fill(0.0), fill(0.0), 1.0
    for step in range(steps):
        width *= 0.5
        change = ramp * width
        for mode in range(modes):
            change = fma(load(queue, (AMPLITUDE + mode,)), load(halvings, (step, mode)), change)
        moves = where_less(risen + change, target, 1.0, 0.0)
        lower, risen = fma(moves, width, lower), fma(moves, change, risen)
        for mode in range(modes):
            amplitude = load(queue, (AMPLITUDE + mode,))
            decayed = fma(amplitude * load(halvings, (step, mode)), moves, amplitude)
            store(queue, (AMPLITUDE + mode,), decayed)

    store(queue, (TARGET,), (lower + width) * load(queue, (SPAN,)))
    for lane in range(LANES):
        fractions[first + lane] += queue[TARGET, lane]

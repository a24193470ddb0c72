"""Checks a coarse flow against the frames at their full size, one cell at a time."""

import numpy as np

from fracevent_cli.core.jit import inlined, kernel, outlined
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.interpolation.cells import CELL, CELL_PIXELS, SPARE_FLOATS, Plane, fetch
from fracevent_cli.pixels.lane_math import maximum
from fracevent_cli.pixels.lanes import LANES, Lanes, load, total
from fracevent_cli.pixels.pointers import Pointer, at

# A cell whose mean change is below both of these is still.
_GRAIN = 1 / 255  # of the frames' brightest value
_LOW_CONTRAST = 0.03  # of its own brightness
_APART = 0.5  # pixels; a neighbour's vector that is nearer than this is not worth a try
_CLEARLY_BETTER = 0.9  # times the mismatch, for a neighbour's vector to be taken

_Pair = tuple[Plane, Plane, float]  # both frames, and the gain that evens out the later one


def choose_vectors(
    earlier: Plane, later: Plane, coarse: Array, brightest: float, exposure: float
) -> Array:
    """For each cell, what fits best: its own vector, a neighbour's, or no motion.

    A coarse flow smears across the outline of an object, where a neighbour is often right.
    `exposure` is how many times as bright the later frame is throughout.
    """
    vectors, scratch = np.zeros_like(coarse), np.zeros(2 * CELL_PIXELS + SPARE_FLOATS, np.float32)
    _choose(
        (earlier, later, 1 / exposure), coarse, _GRAIN * brightest * CELL_PIXELS, vectors, scratch
    )
    return vectors


@kernel
def _choose(pair: _Pair, coarse: Array, grain: float, vectors: Array, scratch: Array) -> None:
    rows, columns = vectors.shape[:2]
    cells = at(scratch, (0,))
    for row in range(rows):
        for column in range(columns):
            x, y = column * CELL, row * CELL
            still = _mismatch(pair, x, y, 0.0, 0.0, cells)
            if still <= min(grain, _LOW_CONTRAST * total(load(cells, 0) + load(cells, LANES))):
                continue
            u, v = np.float64(coarse[row, column, 0]), np.float64(coarse[row, column, 1])
            least = _mismatch(pair, x, y, u, v, cells)
            for down, across in ((0, -1), (0, 1), (-1, 0), (1, 0)):
                near = min(max(row + down, 0), rows - 1), min(max(column + across, 0), columns - 1)
                other_u, other_v = np.float64(at(coarse, near)[0]), np.float64(at(coarse, near)[1])
                if abs(other_u - u) + abs(other_v - v) > _APART:
                    mismatch = _mismatch(pair, x, y, other_u, other_v, cells)
                    if mismatch < _CLEARLY_BETTER * least:
                        least, u, v = mismatch, other_u, other_v
            if least < still:
                vectors[row, column, 0], vectors[row, column, 1] = u, v


@inlined
def _magnitude(value: Lanes) -> Lanes:
    return maximum(value, 0.0 - value)


@outlined
def _mismatch(pair: _Pair, x: int, y: int, u: float, v: float, cells: Pointer) -> float:
    """How much the two frames differ halfway, if the cell at (x, y) moves by (u, v)."""
    first, second, spare = cells, at(cells, CELL_PIXELS), at(cells, 2 * CELL_PIXELS)
    earlier, later, gain = pair
    fetch(earlier, x - u / 2, y - v / 2, 1.0, 0.0, first, spare)
    fetch(later, x + u / 2, y + v / 2, gain, 0.0, second, spare)
    top, bottom = load(second, 0) - load(first, 0), load(second, LANES) - load(first, LANES)
    return float(total(_magnitude(top) + _magnitude(bottom)))

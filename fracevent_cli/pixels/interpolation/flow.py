"""One vector for each cell: tracked on reduced frames and checked at full size, or a renderer's."""

import math

import numpy as np

from fracevent_cli.core.jit import inlined, kernel, outlined, pasted
from fracevent_cli.core.types import Array, Flow, Size, to_intensity, white_level
from fracevent_cli.pixels.interpolation.cells import (
    CELL,
    CELL_PIXELS,
    PATCH,
    SPARE_FLOATS,
    Plane,
    patch_grid,
    plane_of,
    stored_cell,
)
from fracevent_cli.pixels.interpolation.pyramid import (
    PyramidLayout,
    build_pyramid,
    level_view,
    pyramid_layout,
)
from fracevent_cli.pixels.interpolation.tracking import ACROSS, DOWN, MISFIT, NODE_SPACING, track
from fracevent_cli.pixels.lane_math import maximum
from fracevent_cli.pixels.lanes import total
from fracevent_cli.pixels.pointers import Pointer, at

# A cell whose mean change is below both of these is still.
_GRAIN = 1 / 255  # of the frames' brightest value
_LOW_CONTRAST = 0.03  # of its own brightness
_APART = 1.0  # pixels; a neighbour's vector that is nearer than this is not worth a try
_CLEARLY_BETTER = 0.9  # times the mismatch, for a neighbour's vector to be taken

# Both frames, and for each the gain that turns its values into intensities of one exposure.
_Pair = tuple[Plane, Plane, float, float]


def estimate_flow(earlier: Array, later: Array) -> Flow | None:
    """None if the frames are equal."""
    if np.array_equal(earlier[::16], later[::16]) and np.array_equal(earlier, later):
        return None
    grays = [_gray(earlier), _gray(later)]
    size = Size(*grays[0].shape[::-1])
    layout = pyramid_layout(size)
    first, second = (build_pyramid(gray, layout) for gray in grays)
    gain = 1 / _exposure(first, second, layout)
    grain = _GRAIN * max(float(first.max()), gain * float(second.max()), 1e-12)
    nodes = track(first, second, layout, gain, grain)

    columns, rows = patch_grid(size)
    vectors = np.zeros((rows * PATCH // CELL, columns * PATCH // CELL, 2), np.float32)
    gains = 1 / white_level(grays[0]), gain / white_level(grays[1])
    pair = plane_of(grays[0]), plane_of(grays[1]), *gains
    _choose_vectors(pair, nodes, layout.shrink, grain, vectors, np.empty(SPARE_FLOATS, np.float32))
    return Flow(vectors, _darkest(earlier, later))


def given_flow(earlier: Array, later: Array, dense: Array) -> Flow:
    """From a float32 vector for each pixel, shaped [height, width, x or y]."""
    height, width = dense.shape[:2]
    whole = np.pad(dense, [(0, -height % PATCH), (0, -width % PATCH), (0, 0)], "edge")
    rows = whole.reshape(len(whole) // CELL, CELL, -1).mean(1)
    return Flow(rows.reshape(len(rows), -1, CELL, 2).mean(2), _darkest(earlier, later))


def _gray(pixels: Array) -> Array:
    return np.ascontiguousarray(pixels if pixels.ndim == 2 else to_intensity(pixels).mean(2))


def _exposure(earlier: Array, later: Array, layout: PyramidLayout) -> float:
    """How many times as bright most of the later frame is, as after a flicker or a fade."""
    before, after = (level_view(levels, layout, 0)[::4, ::4] for levels in (earlier, later))
    lit = (before > 1e-6) & (after > 1e-6)
    ratios = after[lit] / before[lit]
    return float(np.partition(ratios, len(ratios) // 2)[len(ratios) // 2]) if len(ratios) else 1.0


def _darkest(*frames: Array) -> float:
    return min(float(pixels.min()) / white_level(pixels) for pixels in frames)


@kernel
def _choose_vectors(
    pair: _Pair, nodes: Array, shrink: int, grain: float, vectors: Array, scratch: Array
) -> None:
    """For each cell, what fits best: the vector of the nodes around it, another node's, or none.

    The nodes' windows smear across the outline of an object, where a neighbour is often right.
    """
    per_pixel, spare = 1 / (NODE_SPACING * shrink), at(scratch, (0,))
    reach = max(CELL * per_pixel, 1.0)  # in nodes
    for row in range(vectors.shape[0]):
        for column in range(vectors.shape[1]):
            x, y = column * CELL, row * CELL
            centre_x, centre_y = (x + CELL / 2) * per_pixel, (y + CELL / 2) * per_pixel
            u, v = _vector_at(nodes, centre_x - 0.5, centre_y - 0.5)
            u, v = u * shrink, v * shrink
            # Nodes lie on the earlier frame, where the cell's content was half a vector back.
            back_x, back_y = centre_x - u / 2 * per_pixel, centre_y - v / 2 * per_pixel
            neighbours = (
                _node(nodes, back_x - reach, back_y),
                _node(nodes, back_x + reach, back_y),
                _node(nodes, back_x, back_y - reach),
                _node(nodes, back_x, back_y + reach),
            )
            needs_check = max(abs(u), abs(v)) >= 0.5
            for node in neighbours:
                needs_check |= (
                    abs(node[ACROSS] * shrink - u) + abs(node[DOWN] * shrink - v) > _APART
                )
            if needs_check:
                u, v = _best_vector(pair, x, y, u, v, neighbours, shrink, grain, spare)
            vectors[row, column, 0], vectors[row, column, 1] = u, v


@pasted
def _best_vector(
    pair: _Pair,
    x: int,
    y: int,
    u: float,
    v: float,
    neighbours: tuple[Pointer, ...],
    shrink: int,
    grain: float,
    spare: Pointer,
) -> tuple[float, float]:
    unmoved, brightness = _mismatch(pair, x, y, 0.0, 0.0, spare)
    if unmoved <= min(grain * CELL_PIXELS, _LOW_CONTRAST * brightness):
        return 0.0, 0.0
    least = _mismatch(pair, x, y, u, v, spare)[0]
    for node in neighbours:
        other_u, other_v = np.float64(node[ACROSS] * shrink), np.float64(node[DOWN] * shrink)
        if abs(other_u - u) + abs(other_v - v) > _APART:
            mismatch = _mismatch(pair, x, y, other_u, other_v, spare)[0]
            if mismatch < _CLEARLY_BETTER * least:
                least, u, v = mismatch, other_u, other_v
    return (u, v) if least <= unmoved else (0.0, 0.0)


@inlined
def _node(nodes: Array, column: float, row: float) -> Pointer:
    rows, columns = nodes.shape[:2]
    return at(nodes, (min(max(int(row), 0), rows - 1), min(max(int(column), 0), columns - 1)))


@inlined
def _vector_at(nodes: Array, column: float, row: float) -> tuple[float, float]:
    """A mean of the four nodes around, in which the nearer and better fitting count for more."""
    left, top = math.floor(column), math.floor(row)
    u = v = weights = 0.0
    for down in range(2):
        for across in range(2):
            node = _node(nodes, left + across, top + down)
            nearness = (1 - abs(left + across - column)) * (1 - abs(top + down - row))
            weight = nearness / np.float64(node[MISFIT])
            u, v, weights = u + weight * node[ACROSS], v + weight * node[DOWN], weights + weight
    return (u / weights, v / weights) if 0 < weights < math.inf else (0.0, 0.0)


@outlined
def _mismatch(
    pair: _Pair, x: int, y: int, u: float, v: float, spare: Pointer
) -> tuple[float, float]:
    """How much the frames differ halfway if the cell moves by (u, v), and how bright it is.

    The motion is rounded to whole pixels, which tells unlike vectors apart at a fifth of the cost.
    """
    earlier, later, earlier_gain, later_gain = pair
    across, down = math.floor(u + 0.5), math.floor(v + 0.5)
    left, top = x - across // 2, y - down // 2
    first, second = (
        stored_cell(earlier, left, top, spare),
        stored_cell(later, left + across, top + down, spare),
    )
    upper, lower = first[0] * earlier_gain, first[1] * earlier_gain
    above, below = second[0] * later_gain - upper, second[1] * later_gain - lower
    changes = maximum(above, 0.0 - above) + maximum(below, 0.0 - below)
    return np.float64(total(changes)), np.float64(total(upper + lower))

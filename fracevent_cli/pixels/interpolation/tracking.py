"""Follows windows of 8x8 pixels from one pyramid to the other, from the coarsest level down.

The windows overlap by half, so there is a node for each 4x4 pixels of a level. A node starts from
the best of its neighbours' vectors, and improves it by the steps of Lucas and Kanade.
"""

import math
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.interpolation.cells import CELL, HALF_CELL, CellLanes, load_cell
from fracevent_cli.pixels.interpolation.pyramid import (
    HEIGHT,
    MARGIN,
    ORIGIN,
    PITCH,
    WIDTH,
    PyramidLayout,
)
from fracevent_cli.pixels.lanes import Lanes, fma, load_rows, total
from fracevent_cli.pixels.pointers import Pointer, at

NODE_SPACING = 4  # pixels of its level
# A node's three values. Its vector is in pixels of its level.
ACROSS, DOWN, MISFIT = range(3)
NODE = 3

_OVERHANG = (CELL - NODE_SPACING) // 2
_MOST_STEPS = 6
_SETTLED = 0.06  # pixels; a smaller step ends the search
_APART = 0.4  # pixels; a vector that is nearer than this to the best one is not worth a try
_DAMPING = 0.005  # of the squared gradients, so that nothing slides along a straight edge
_UNCHANGED = 0.25  # of the grain, as a root mean square over a window


class _Level(NamedTuple):
    earlier: Pointer
    later: Pointer
    pitch: int
    width: int
    height: int
    gain: float  # that evens out the later frame's exposure
    noise: float  # the misfit of a window in which nothing changed


def track(earlier: Array, later: Array, layout: PyramidLayout, gain: float, grain: float) -> Array:
    """The nodes of the finest level, shaped [row, column, NODE]."""
    columns, rows = (-(-side // NODE_SPACING) for side in layout.levels[0, WIDTH:].tolist())
    nodes = np.zeros((2, rows, columns, NODE), np.float32)  # odd and even levels take turns
    _track(earlier, later, layout.levels, gain, (CELL * _UNCHANGED * grain) ** 2, nodes)
    finest: Array = nodes[0]
    return finest


@kernel
def _track(
    earlier: Array, later: Array, levels: Array, gain: float, noise: float, nodes: Array
) -> None:
    for number in range(len(levels) - 1, -1, -1):
        shape = at(levels, (number,))
        ends = at(earlier, (shape[ORIGIN],)), at(later, (shape[ORIGIN],))
        level = _Level(*ends, shape[PITCH], shape[WIDTH], shape[HEIGHT], gain, noise)
        rows, columns = -(-level.height // NODE_SPACING), -(-level.width // NODE_SPACING)
        for row in range(rows):
            for column in range(columns):
                _track_node(level, nodes, number % 2, row, column, rows, columns)


@inlined
def _track_node(
    level: _Level, nodes: Array, turn: int, row: int, column: int, rows: int, columns: int
) -> None:
    x, y = column * NODE_SPACING - _OVERHANG, row * NODE_SPACING - _OVERHANG
    window, node = at(level.earlier, y * level.pitch + x), at(nodes, (turn, row, column))
    template = load_cell(window, level.pitch)
    unmoved = load_cell(at(level.later, y * level.pitch + x), level.pitch)
    change = _difference(unmoved, level.gain, template)
    u, v, least = 0.0, 0.0, _dot(change, change)
    if least > level.noise:
        # The coarser node above this one, two beside that, and the two that were just tracked.
        near_row = min(max(row // 2 + (1 if row % 2 else -1), 0), (rows - 1) // 2)
        near_column = min(max(column // 2 + (1 if column % 2 else -1), 0), (columns - 1) // 2)
        starts = (
            (at(nodes, (1 - turn, row // 2, column // 2)), 2.0),
            (at(nodes, (turn, row, max(column - 1, 0))), 1.0 if column else 0.0),
            (at(nodes, (turn, max(row - 1, 0), column)), 1.0 if row else 0.0),
            (at(nodes, (1 - turn, near_row, column // 2)), 2.0),
            (at(nodes, (1 - turn, row // 2, near_column)), 2.0),
        )
        for start, scale in starts:
            start_u, start_v = scale * start[ACROSS], scale * start[DOWN]
            if abs(start_u - u) + abs(start_v - v) > _APART:
                error = _difference(_sample(level, x + start_u, y + start_v), level.gain, template)
                misfit = _dot(error, error)
                if misfit < least:
                    u, v, least, change = start_u, start_v, misfit, error
        u, v, least = _refine(level, window, template, x, y, u, v, least, change)
    node[ACROSS], node[DOWN], node[MISFIT] = u, v, least + level.noise


@inlined
def _refine(
    level: _Level,
    window: Pointer,
    template: CellLanes,
    x: int,
    y: int,
    u: float,
    v: float,
    least: float,
    error: CellLanes,
) -> tuple[float, float, float]:
    """The vector and its misfit, after steps along the template's own gradients."""
    pitch = level.pitch
    across = _difference(load_cell(at(window, 1), pitch), 1.0, load_cell(at(window, -1), pitch))
    down = _difference(
        load_cell(at(window, pitch), pitch), 1.0, load_cell(at(window, -pitch), pitch)
    )
    xx, xy, yy = _dot(across, across), _dot(across, down), _dot(down, down)
    damping = _DAMPING * (xx + yy) + level.noise
    xx, yy = xx + damping, yy + damping
    scale = 2 / (xx * yy - xy * xy)  # the differences span two pixels
    for _ in range(_MOST_STEPS):
        pull_x, pull_y = _dot(across, error), _dot(down, error)
        step_u, step_v = scale * (xy * pull_y - yy * pull_x), scale * (xy * pull_x - xx * pull_y)
        length = abs(step_u) + abs(step_v)
        if not length < CELL:  # or NaN
            break
        if length < _SETTLED:
            return u + step_u, v + step_v, least
        error = _difference(_sample(level, x + u + step_u, y + v + step_v), level.gain, template)
        misfit = _dot(error, error)
        if misfit >= least:
            break
        u, v, least = u + step_u, v + step_v, misfit
    return u, v, least


@inlined
def _sample(level: _Level, x: float, y: float) -> CellLanes:
    """The later level's window at this place, interpolated linearly."""
    x = min(max(x, -MARGIN), level.width + MARGIN - CELL - 1)
    y = min(max(y, -MARGIN), level.height + MARGIN - CELL - 1)
    left, top, pitch = math.floor(x), math.floor(y), level.pitch
    window = at(level.later, top * pitch + left)
    upper = _sample_rows(window, pitch, x - left, y - top)
    return upper, _sample_rows(at(window, HALF_CELL * pitch), pitch, x - left, y - top)


@inlined
def _sample_rows(rows: Pointer, pitch: int, across: float, down: float) -> Lanes:
    upper = _mix(load_rows(rows, pitch), load_rows(at(rows, 1), pitch), across)
    lower = _mix(load_rows(at(rows, pitch), pitch), load_rows(at(rows, pitch + 1), pitch), across)
    return _mix(upper, lower, down)


@inlined
def _mix(first: Lanes, second: Lanes, share: float) -> Lanes:
    return fma(second - first, share, first)


@inlined
def _difference(first: CellLanes, gain: float, second: CellLanes) -> CellLanes:
    return first[0] * gain - second[0], first[1] * gain - second[1]


@inlined
def _dot(first: CellLanes, second: CellLanes) -> float:
    return np.float64(total(fma(first[0], second[0], first[1] * second[1])))

"""A cell is 8x8 pixels that move as one. Its cubic warp is thus separable, and needs no gathers."""

import math
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import inlined, outlined
from fracevent_cli.core.types import Array, Size
from fracevent_cli.pixels.lane_math import maximum
from fracevent_cli.pixels.lanes import (
    FEW_LANES,
    LANES,
    Lanes,
    fma,
    load,
    load_few,
    load_rows,
    store,
)
from fracevent_cli.pixels.pointers import Pointer, address_of, at, pointing

CELL = FEW_LANES  # pixels a side, so that a row is one vector
CELL_PIXELS = CELL * CELL
HALF_CELL = LANES // FEW_LANES  # the rows that fill one vector of LANES
PATCH = 2 * CELL  # pixels a side, of the cells that take their steps together
REACH = CELL + 3  # pixels a side that the cubic reads
SPARE_FLOATS = REACH * REACH

MOST_AUTO_STEPS = 32
AUTO_PIXELS = 0.5  # of motion in a step

CellLanes = tuple[Lanes, Lanes]  # a cell's upper and lower half
Shift = tuple[np.float32, np.float32]
Weights = tuple[np.float32, np.float32, np.float32, np.float32]


class Plane(NamedTuple):
    """A gray frame, by its address, so that one compiled kernel reads any type."""

    address: int
    itemsize: int  # of uint8, uint16 or float32
    width: int
    height: int


def plane_of(pixels: Array) -> Plane:
    """`pixels` must be contiguous, and outlive the result."""
    return Plane(pixels.ctypes.data, pixels.itemsize, pixels.shape[1], pixels.shape[0])


def patch_grid(size: Size) -> Size:
    return Size(*(-(-side // PATCH) for side in size))


@inlined
def load_cell(corner: Pointer, pitch: int) -> CellLanes:
    return load_rows(corner, pitch), load_rows(at(corner, HALF_CELL * pitch), pitch)


@inlined
def stored_cell(plane: Plane, x: int, y: int, spare: Pointer) -> CellLanes:
    """The values of the cell whose top left pixel is (x, y), in the frame's own scale."""
    address, itemsize, width, height = plane
    corner, pitch = address + (y * width + x) * itemsize, width
    if x < 0 or y < 0 or x + CELL > width or y + CELL > height:
        _copy_with_edges(plane, x, y, spare)
        corner, pitch = address_of(spare), REACH
    elif itemsize == 1:
        return load_cell(pointing(corner, np.uint8), pitch)
    elif itemsize == 2:
        return load_cell(pointing(corner, np.uint16), pitch)
    return load_cell(pointing(corner, np.float32), pitch)


@inlined
def steps_for(speed: float) -> int:
    """The most that `auto` gives to a motion of `speed` pixels."""
    return min(max(math.ceil(speed / AUTO_PIXELS), 1), MOST_AUTO_STEPS)


@inlined
def draw_cell(
    earlier: Plane,
    later: Plane,
    place: tuple[int, int],
    vector: Pointer,
    share: float,
    darkest: float,
    out: Pointer,
    spare: Pointer,
) -> None:
    """The intensities of the cell whose top left pixel is `place`, at `share` of the interval."""
    (x, y), across, down, rest = place, vector[0], vector[1], 1 - share
    fetch(earlier, x - share * across, y - share * down, rest, 0.0, out, spare)
    fetch(later, x + rest * across, y + rest * down, share, 1.0, out, spare)
    # A cubic overshoots at edges, and below the darkest value a logarithm makes much of that.
    for first in range(0, CELL_PIXELS, LANES):
        store(out, first, maximum(load(out, first), darkest))


@outlined
def fetch(
    plane: Plane, x: float, y: float, gain: float, keep: float, out: Pointer, spare: Pointer
) -> None:
    """Set `out` to `keep * out`, plus `gain` times the intensities of the cell at (x, y)."""
    address, itemsize, width, height = plane
    left, top = math.floor(x) - 1, math.floor(y) - 1
    gain *= 1 / 255 if itemsize == 1 else 1 / 65535 if itemsize == 2 else 1.0
    shift, first = (np.float32(x - left - 1), np.float32(y - top - 1)), top * width + left
    if left < 0 or top < 0 or left + REACH > width or top + REACH > height:
        _copy_with_edges(plane, left, top, spare)
        _cubic(spare, REACH, shift, gain, keep, out)
    elif itemsize == 1:
        _cubic(at(pointing(address, np.uint8), first), width, shift, gain, keep, out)
    elif itemsize == 2:
        _cubic(at(pointing(address, np.uint16), first), width, shift, gain, keep, out)
    else:
        _cubic(at(pointing(address, np.float32), first), width, shift, gain, keep, out)


@inlined
def _weights(f: np.float32, gain: float) -> Weights:
    """Keys's cubic, for a point at the fraction `f` between its second and third pixel.

    With a of -1 it blurs less than the usual -0.5. So it comes closer to real events, and the rate
    sags less in the middle of an interval.
    """
    a, one, scale = np.float32(-1.0), np.float32(1), np.float32(gain)
    g = one - f
    first, last = a * f * g * g, a * g * f * f
    third = f * f * (one + g + g) - first
    return first * scale, (one - first - third - last) * scale, third * scale, last * scale


@inlined
def _along(row: Pointer, w: Weights) -> Lanes:
    near = fma(load_few(row, 1), w[1], load_few(row, 0) * w[0])
    return fma(load_few(row, 3), w[3], fma(load_few(row, 2), w[2], near))


@inlined
def _cubic(
    source: Pointer, pitch: int, shift: Shift, gain: float, keep: float, out: Pointer
) -> None:
    if shift[0] == 0 and shift[1] == 0:  # as for every cell that does not move
        for row in range(CELL):
            line = load_few(source, (row + 1) * pitch + 1)
            store(out, row * CELL, fma(line, gain, load_few(out, row * CELL) * keep))
        return
    across, w = _weights(shift[0], 1.0), _weights(shift[1], gain)
    a, b = _along(source, across), _along(at(source, pitch), across)
    c = _along(at(source, 2 * pitch), across)
    for row in range(CELL):
        d = _along(at(source, (row + 3) * pitch), across)
        value = fma(b, w[1], fma(a, w[0], load_few(out, row * CELL) * keep))
        store(out, row * CELL, fma(d, w[3], fma(c, w[2], value)))
        a, b, c = b, c, d


@outlined
def _copy_with_edges(plane: Plane, left: int, top: int, spare: Pointer) -> None:
    """Beyond the frame, its edge pixels repeat."""
    address, itemsize, width, height = plane
    for row in range(REACH):
        start = min(max(top + row, 0), height - 1) * width
        for column in range(REACH):
            place = start + min(max(left + column, 0), width - 1)
            if itemsize == 1:
                spare[row * REACH + column] = pointing(address, np.uint8)[place]
            elif itemsize == 2:
                spare[row * REACH + column] = pointing(address, np.uint16)[place]
            else:
                spare[row * REACH + column] = pointing(address, np.float32)[place]

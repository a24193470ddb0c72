"""A frame's intensities at several reduced sizes, for finding motion from coarse to fine."""

import functools
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import inlined, kernel, pasted
from fracevent_cli.core.types import Array, Size, white_level
from fracevent_cli.pixels.interpolation.cells import Plane, plane_of
from fracevent_cli.pixels.lanes import LANES, load, store
from fracevent_cli.pixels.pointers import Pointer, address_of, at, pointing

MARGIN = 8  # pixels around each level, which repeat its edge so that a window may reach beyond it
# Columns of the table of levels. ORIGIN is the place of the level's top left pixel in the buffer.
ORIGIN, PITCH, WIDTH, HEIGHT = range(4)

# Frames are halved up to twice while this many pixels stay. With fewer, small objects are lost.
_LEAST_PIXELS = 18_000
_MOST_PIXELS = 200_000  # beyond it, they are halved a third time
_SMALLEST_TO_HALVE = 40  # pixels on the longer side


class PyramidLayout(NamedTuple):
    shrink: int  # how many times smaller than the frame the finest level is, on each side
    levels: Array  # [level from the finest on, ORIGIN to HEIGHT]
    length: int  # of the buffer that holds all levels


@functools.lru_cache(maxsize=16)
def pyramid_layout(size: Size) -> PyramidLayout:
    pixels, shrink = size.width * size.height, 1
    while shrink < 4 and pixels >= (2 * shrink) ** 2 * _LEAST_PIXELS:
        shrink *= 2
    if pixels > 16 * _MOST_PIXELS:
        shrink = 8
    width, height = (-(-side // shrink) for side in size)
    levels, length = [], 0
    while True:
        pitch = width + 2 * MARGIN
        levels.append((length + MARGIN * pitch + MARGIN, pitch, width, height))
        length += pitch * (height + 2 * MARGIN)
        if max(width, height) < _SMALLEST_TO_HALVE:
            return PyramidLayout(shrink, np.array(levels, np.int64), length)
        width, height = -(-width // 2), -(-height // 2)


def build_pyramid(pixels: Array, layout: PyramidLayout) -> Array:
    """`pixels` must be contiguous."""
    buffer = np.empty(layout.length, np.float32)
    lines = np.empty((2, pixels.shape[1] + layout.shrink + LANES), np.float32)
    _fill(plane_of(pixels), float(white_level(pixels)), layout, lines, buffer)
    return buffer


def level_view(buffer: Array, layout: PyramidLayout, level: int) -> Array:
    origin, pitch, width, height = layout.levels[level].tolist()
    return buffer[origin : origin + pitch * height].reshape(height, pitch)[:, :width]


@kernel
def _fill(frame: Plane, white: float, layout: PyramidLayout, lines: Array, buffer: Array) -> None:
    source, pitch, shrink, gain = frame, frame.width, layout.shrink, 1 / white
    for number in range(len(layout.levels)):
        level = at(layout.levels, (number,))
        out = at(buffer, (level[ORIGIN],))
        for row in range(level[HEIGHT]):
            _reduce_row(source, pitch, row, shrink, gain, lines, at(out, row * level[PITCH]))
        _repeat_edges(out, level[PITCH], level[WIDTH], level[HEIGHT])
        source = Plane(address_of(out), 4, level[WIDTH], level[HEIGHT])
        pitch, shrink, gain = level[PITCH], 2, 1.0


@pasted
def _reduce_row(
    source: Plane, pitch: int, row: int, shrink: int, gain: float, lines: Array, out: Pointer
) -> None:
    """The means of one row of squares, each `shrink` pixels a side."""
    sums, halved, width = at(lines, (0,)), at(lines, (1,)), source.width
    for x in range(width):
        sums[x] = 0
    for y in range(row * shrink, (row + 1) * shrink):
        start = source.address + min(y, source.height - 1) * pitch * source.itemsize
        if source.itemsize == 1:
            _add_line(pointing(start, np.uint8), width, sums)
        elif source.itemsize == 2:
            _add_line(pointing(start, np.uint16), width, sums)
        else:
            _add_line(pointing(start, np.float32), width, sums)
    scale = np.float32(gain / shrink**2)
    while shrink > 1:
        sums[width] = sums[width - 1]  # the partner of an odd last pixel
        width, shrink = (width + 1) // 2, shrink // 2
        for x in range(width):
            halved[x] = sums[2 * x] + sums[2 * x + 1]
        sums, halved = halved, sums
    for x in range(width):
        out[x] = sums[x] * scale


@inlined
def _add_line(line: Pointer, width: int, sums: Pointer) -> None:
    whole = width - width % LANES
    for x in range(0, whole, LANES):
        store(sums, x, load(sums, x) + load(line, x))
    while whole < width:
        sums[whole] += np.float32(line[whole])
        whole += 1


@pasted
def _repeat_edges(level: Pointer, pitch: int, width: int, height: int) -> None:
    for y in range(height):
        row = at(level, y * pitch)
        for x in range(MARGIN):
            row[-1 - x], row[width + x] = row[0], row[width - 1]
    top, bottom = at(level, -MARGIN), at(level, (height - 1) * pitch - MARGIN)
    for y in range(1, MARGIN + 1):
        for x in range(pitch):
            top[x - y * pitch], bottom[x + y * pitch] = top[x], bottom[x]

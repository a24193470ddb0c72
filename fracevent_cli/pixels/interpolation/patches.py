"""Takes each patch of 2x2 cells through its own number of steps, warping it while it is in cache.

A patch is the tile of this kernel. Its state holds the four cells one after another.
"""

import math
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import inlined, kernel, outlined, pasted
from fracevent_cli.core.types import Array, Size
from fracevent_cli.pixels.buffers import Batch, Scratch, Slab, Staging, Step, Tile
from fracevent_cli.pixels.constants import Model
from fracevent_cli.pixels.crossings import advance_step, finish_queue
from fracevent_cli.pixels.interpolation.cells import (
    CELL,
    CELL_PIXELS,
    PATCH,
    Plane,
    draw_cell,
    patch_grid,
    steps_for,
    stored_cell,
)
from fracevent_cli.pixels.lanes import LANES, Lanes, fma, store, total
from fracevent_cli.pixels.pointers import (
    Pointer,
    address_of,
    at,
    pointing,
    prefetch,
    take_ticket,
)
from fracevent_cli.pixels.relaxation import intensities, take_levels
from fracevent_cli.pixels.tiles import copy_state, has_room

PATCH_PIXELS = PATCH * PATCH
PATCH_BLOCKS = PATCH_PIXELS // LANES

_PATCHES_A_TICKET = 4  # neighbours share the frames' cache lines
_FLOAT_BYTES = 4
_MOST_LOOKS = 16
_CURVATURE_REACH = 2.0  # pixels to either side
# Rows of `Scratch.pixels`. Each of the first two pairs takes turns as the earlier and the later.
_STORED, _DRAWN, _SPARE = 0, 2, 4


class Motions(NamedTuple):
    """The flow of each interval of a batch."""

    addresses: Array  # [interval]: where its vectors begin, which fill whole patches
    darkest: Array  # [interval]
    steps: Array  # [interval]; 0 is `auto`, and with 1 there are no vectors
    size: Size
    tolerance: float  # how far `auto` lets log intensity stray from a straight line in a step


def pixel_order(size: Size) -> Array:
    """For each place in the state, the pixel's number row by row, or -1 beyond the frame."""
    columns, rows = patch_grid(size)
    numbers = np.full((rows * PATCH, columns * PATCH), -1, np.int32)
    numbers[: size.height, : size.width] = np.arange(math.prod(size)).reshape(size[::-1])
    return numbers.reshape(rows, 2, CELL, columns, 2, CELL).transpose(0, 3, 1, 4, 2, 5).ravel()


@kernel
def advance_patches(
    model: Model,
    batch: Batch,
    slab: Slab,
    before: Array,
    after: Array,
    staging: Staging,
    scratch: Scratch,
    stretch: tuple[int, int],
    motions: Motions,
) -> int:
    """Like `advance_tiles`, with steps in between."""
    cursor, limit = stretch
    while has_room(stretch, cursor):
        first = take_ticket(at(staging.next_tile, (0,)), _PATCHES_A_TICKET)
        if first >= len(staging.runs):
            break
        for number in range(first, min(first + _PATCHES_A_TICKET, len(staging.runs))):
            copy_state(Tile(number * PATCH_BLOCKS, PATCH_BLOCKS), before, after)
            cursor = _advance_patch(
                model, batch, motions, slab, number, after, staging, scratch, cursor, limit
            )
            if cursor > limit:
                return -1
    finish_queue(model, staging, scratch, cursor)
    return cursor - stretch[0]


@pasted
def _advance_patch(
    model: Model,
    batch: Batch,
    motions: Motions,
    slab: Slab,
    number: int,
    state: Array,
    staging: Staging,
    scratch: Scratch,
    cursor: int,
    limit: int,
) -> int:
    (width, height), itemsize = motions.size, batch.itemsize
    columns, tile = (width + PATCH - 1) // PATCH, Tile(number * PATCH_BLOCKS, PATCH_BLOCKS)
    x, y, turn = number % columns * PATCH, number // columns * PATCH, 0
    later = Plane(batch.addresses[0], itemsize, width, height)
    stored = at(scratch.pixels, (_STORED,))
    _gather(later, x, y, stored, 0)
    take_levels(model, batch, address_of(stored), itemsize, tile, at(scratch.levels, (0,)))
    staging.runs[number, 0] = cursor
    for interval in range(len(batch.durations)):
        earlier, later = later, Plane(batch.addresses[interval + 1], itemsize, width, height)
        previous, stored = stored, at(scratch.pixels, (_STORED + 1 - interval % 2,))
        _gather(later, x, y, stored, batch.addresses[min(interval + 2, len(batch.durations))])
        flow = pointing(motions.addresses[interval], np.float32)
        vectors, pitch = at(flow, 2 * (y // CELL * 2 * columns + x // CELL)), 4 * columns
        steps, spare = motions.steps[interval], at(scratch.pixels, (_SPARE,))
        if steps == 0:
            accuracy = model.log_offset, motions.tolerance
            steps = _steps_needed(earlier, later, (x, y), vectors, pitch, *accuracy, spare)
        dt, table = batch.durations[interval] / steps, batch.table_numbers[interval]
        ends, size = (address_of(previous), address_of(stored)), itemsize
        if steps > 1:  # then every step is in floats
            _as_intensities(ends[0], itemsize, at(scratch.pixels, (_DRAWN,)))
        for part in range(steps):
            if steps > 1:
                drawn = at(scratch.pixels, (_DRAWN + 1 - part % 2,))
                ends = address_of(at(scratch.pixels, (_DRAWN + part % 2,))), address_of(drawn)
                size, share, darkest = _FLOAT_BYTES, (part + 1) / steps, motions.darkest[interval]
                if share < 1:
                    _draw(earlier, later, (x, y), vectors, pitch, share, darkest, drawn, spare)
                else:
                    _as_intensities(address_of(stored), itemsize, drawn)
            seed = batch.seeds[interval] ^ part
            step = Step(*ends, size, dt, table, turn, seed, part / steps, 1 / steps)
            cursor = advance_step(
                model, batch, step, slab, tile, state, staging, scratch, cursor, limit
            )
            if cursor > limit:
                return cursor
            turn = 1 - turn
        _number_by_rows(staging, staging.runs[number, interval], cursor, x, y, width)
        staging.runs[number, interval + 1] = cursor
    return cursor


@inlined
def _draw(
    earlier: Plane,
    later: Plane,
    place: tuple[int, int],
    vectors: Pointer,
    pitch: int,
    share: float,
    darkest: float,
    out: Pointer,
    spare: Pointer,
) -> None:
    """`vectors` points at the first cell's vector, and `pitch` leads to the cell below."""
    for cell in range(4):
        corner = place[0] + cell % 2 * CELL, place[1] + cell // 2 * CELL
        vector, pixels = at(vectors, cell // 2 * pitch + cell % 2 * 2), at(out, cell * CELL_PIXELS)
        draw_cell(earlier, later, corner, vector, share, darkest, pixels, spare)


@outlined
def _steps_needed(
    earlier: Plane,
    later: Plane,
    place: tuple[int, int],
    vectors: Pointer,
    pitch: int,
    offset: float,
    tolerance: float,
    spare: Pointer,
) -> int:
    """What `auto` gives to a patch: enough steps that none strays by more than `tolerance`.

    A parabola whose second derivative over the whole interval is c strays by c / 8 from its chord,
    and n steps divide that by n². So flat and blurred parts take one step, however fast they move.
    """
    steps = 1
    for cell in range(4):
        vector = at(vectors, cell // 2 * pitch + cell % 2 * 2)
        u, v = np.float64(vector[0]), np.float64(vector[1])
        speed = math.sqrt(u * u + v * v)
        most = steps_for(speed)
        # All that passes the cell is looked at: a cell's length at a time, in the nearer frame.
        looks = min(math.ceil(speed / CELL), _MOST_LOOKS)
        for look in range(looks):
            if steps >= most:
                break
            share = (look + 0.5) / looks
            plane, lead = (earlier, -share) if share <= 0.5 else (later, 1 - share)
            x = place[0] + cell % 2 * CELL + math.floor(lead * u + 0.5)
            y = place[1] + cell // 2 * CELL + math.floor(lead * v + 0.5)
            curvature = _curvature(plane, x, y, u / speed, v / speed, speed, offset, spare)
            steps = max(steps, min(math.ceil(speed * math.sqrt(curvature / (8 * tolerance))), most))
    return steps


@inlined
def _curvature(
    plane: Plane, x: int, y: int, u: float, v: float, speed: float, offset: float, spare: Pointer
) -> float:
    """The root mean square over a cell of log intensity's second derivative along (u, v)."""
    reach = min(max(speed / 2, 1.0), _CURVATURE_REACH)
    across, down = math.floor(reach * u + 0.5), math.floor(reach * v + 0.5)
    scale = 1 / 255 if plane.itemsize == 1 else 1 / 65535 if plane.itemsize == 2 else 1.0
    before, here = stored_cell(plane, x - across, y - down, spare), stored_cell(plane, x, y, spare)
    after = stored_cell(plane, x + across, y + down, spare)
    upper = _second_difference(before[0], here[0], after[0], scale, offset)
    lower = _second_difference(before[1], here[1], after[1], scale, offset)
    mean_square = total(fma(upper, upper, lower * lower)) / CELL_PIXELS
    return math.sqrt(mean_square) / (across * across + down * down)


@inlined
def _second_difference(a: Lanes, b: Lanes, c: Lanes, scale: float, offset: float) -> Lanes:
    """log(a) - 2 log(b) + log(c) of the intensities, by log(r) ≈ 2 (r - 1) / (r + 1)."""
    inverse = 1.0 / fma(b, scale, offset)
    ratio = (fma(a, scale, offset) * inverse) * (fma(c, scale, offset) * inverse)
    return 2.0 - 4.0 / (ratio + 1.0)


@outlined
def _gather(plane: Plane, x: int, y: int, out: Pointer, coming: int) -> None:
    """Copy a patch's pixels, as they are stored, into the order of its state."""
    address, itemsize, width, height = plane
    for row in range(PATCH):
        start = (min(y + row, height - 1) * width + x) * itemsize
        # Frames lie too far apart for the processor to foresee the next one.
        prefetch(at(pointing(coming, np.uint8), start))
        line = row // CELL * 2 * CELL + row % CELL  # in units of a cell's row
        if x + PATCH <= width and itemsize == 1:
            source, words = pointing(address + start, np.uint64), pointing(out, np.uint64)
            words[line], words[line + CELL] = source[0], source[1]
        else:
            _gather_row(address + start, itemsize, width - x, line, out)


@outlined
def _gather_row(address: int, itemsize: int, columns_left: int, line: int, out: Pointer) -> None:
    if columns_left >= PATCH:
        source, words = pointing(address, np.uint64), pointing(out, np.uint64)
        for word in range(itemsize):
            words[line * itemsize + word] = source[word]
            words[(line + CELL) * itemsize + word] = source[itemsize + word]
        return
    # The state beyond the frame never fires, but needs finite values.
    source_bytes, out_bytes = pointing(address, np.uint8), pointing(out, np.uint8)
    for byte in range(PATCH * itemsize):
        column, within = divmod(byte, itemsize)
        place = (line + column // CELL * CELL) * CELL + column % CELL
        nearest = min(column, columns_left - 1)
        out_bytes[place * itemsize + within] = source_bytes[nearest * itemsize + within]


@outlined
def _as_intensities(address: int, itemsize: int, out: Pointer) -> None:
    for first in range(0, PATCH_PIXELS, LANES):
        store(out, first, intensities(address, itemsize, first))


@inlined
def _number_by_rows(staging: Staging, first: int, stop: int, x: int, y: int, width: int) -> None:
    """Events were staged with their place in the state. The sort wants the pixel's number."""
    sources = at(staging.sources, (0,))
    for event in range(first, stop):
        place = sources[event] >> 1 & PATCH_PIXELS - 1
        cell = place // CELL_PIXELS
        row, column = cell // 2 * CELL + place // CELL % CELL, cell % 2 * CELL + place % CELL
        sources[event] = 2 * ((y + row) * width + x + column) + (sources[event] & 1)

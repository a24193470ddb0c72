"""The memory that the kernels work on, and what each row of it means.

Pixels are numbered row by row and grouped into blocks of LANES, and blocks into tiles. Arrays
shaped [block, row, LANES] keep everything about a block in adjoining cache lines.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from fracevent_cli.core.types import Array
from fracevent_cli.pixels.constants import Model
from fracevent_cli.pixels.lanes import LANES

TILE_BLOCKS = 16  # a tile's state and curves stay in cache across a batch of frames
TILE_PIXELS = TILE_BLOCKS * LANES
TICKS = 2**12  # the times in an interval that twelve bisection steps can give
SUMS = 512  # of two gray values, rounded up

# Rows of the state, which is all that a pixel remembers.
REFERENCE_HIGH = 0  # the reference is the sum of two floats, because one would drift
REFERENCE_LOW = 1
LAG = 2  # from here one row per mode: w_m * (z_m - L), small enough for float32
RENEWAL_ROWS = 3  # after the modes, if events renew the pixel

# Rows of a curve. At the fraction u of an interval, the voltage is, up to a constant,
#   RAMP * u + sum over modes of AMPLITUDE_m * expm1(-mode_rate_m * u / TAU).
END = 0  # its height above the reference at u = 1
SPAN = 1  # only in the queue: the segment's share of the interval, negative for OFF
RAMP = 2  # change of log intensity
TAU = 3  # tau_0 / dt
AMPLITUDE = 4  # from here one row per mode

# The queue holds one curve per lane, scaled to its segment. There, END is above the level to cross.


class Batch(NamedTuple):
    """Consecutive frames. By their addresses, one compiled kernel reads any type with no copy."""

    addresses: Array  # [frame]: where its pixels begin, which fill whole blocks
    itemsize: int  # of uint8, uint16 or float32
    durations: Array  # [interval], in seconds
    seeds: Array  # [interval], for random draws
    level_table: Array  # [gray value]
    decay_tables: Array  # [table, sum of two gray values, row]: a curve from its TAU on
    table_numbers: Array  # [interval]


class Tile(NamedTuple):
    first_block: int
    blocks: int  # fewer than TILE_BLOCKS only in the last one


class Step(NamedTuple):
    """What one tile goes through at once: an interval, or with interpolation a part of one."""

    earlier: int  # the address of the tile's pixels at its start
    later: int
    itemsize: int
    dt: float  # seconds
    table: int  # the number of its decay table, if the pixels have 8 bits
    turn: int  # the row of `Scratch.levels` that holds the levels at its start
    seed: int  # for random draws
    start: float  # as a fraction of the interval
    span: float


class Slab(NamedTuple):
    """The part (after, until] of each interval whose events are wanted, as fractions."""

    after: float
    until: float


class Staging(NamedTuple):
    """Events as the workers find them, before sorting. Each worker has its own stretch."""

    sources: Array  # 2 * pixel, plus 1 for ON
    fractions: Array  # position in the interval, in (0, 1]
    runs: Array  # [tile, interval]: where those events begin, and where the ones before them end
    next_tile: Array  # its one item counts the tiles that workers have taken


class Scratch(NamedTuple):
    """One worker's private memory."""

    pixels: Array  # [row, pixel of the tile]: copies and warped pixels, for interpolation
    levels: Array  # [even or odd step, pixel of the tile]: log intensities
    row_starts: Array  # [pixel of the tile]: its place in a decay table
    curves: Array  # [block of the tile, row, LANES]
    fired: Array  # [pixel that fires, its place in the tile or its count], and room to spare
    spacings: Array  # [pixel that fires]: from one of its levels to the next
    queue: Array  # [row, LANES]
    halvings: Array  # [bisection step, mode, LANES]
    segment: Array  # in lane 0, one pixel's curve over a part of the interval
    amplitudes: Array  # that pixel's, one mode per lane
    progress: Array  # [row, LANES]: of the pixels that `renewal` takes through a step


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw: Array = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def decay_rows(model: Model) -> int:
    """TAU and the modes come in fours. Spare modes have no weight."""
    return 4 * math.ceil((1 + model.modes) / 4)


def new_state(model: Model, blocks: int) -> Array:
    renewal_rows = RENEWAL_ROWS if model.renews else 0
    return aligned_zeros((blocks, LAG + decay_rows(model) - 1 + renewal_rows, LANES))


def new_curves(model: Model, blocks: int) -> Array:
    return aligned_zeros((blocks, TAU + decay_rows(model), LANES))


def new_scratch(model: Model) -> Scratch:
    return Scratch(
        pixels=aligned_zeros((5, TILE_PIXELS)),
        levels=aligned_zeros((2, TILE_PIXELS)),
        row_starts=aligned_zeros((TILE_PIXELS,), np.uint16),
        curves=new_curves(model, TILE_BLOCKS),
        fired=aligned_zeros((TILE_PIXELS + 4, 2), np.int64),
        spacings=aligned_zeros((TILE_PIXELS,), np.float64),
        queue=new_curves(model, 1)[0],
        halvings=aligned_zeros((model.bisection_steps, model.modes, LANES)),
        segment=new_curves(model, 1),
        amplitudes=aligned_zeros((LANES,)),
        progress=aligned_zeros((3, LANES)),
    )

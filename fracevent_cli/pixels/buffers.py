"""The memory that the kernels work on, and what each row of it means.

Pixels are numbered row by row and grouped into blocks of LANES, and blocks into tiles. Arrays
shaped [block, row, LANES] keep everything about a block in adjoining cache lines.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from fracevent_cli.core.types import Array
from fracevent_cli.pixels.lanes import LANES
from fracevent_cli.pixels.lookups import ROW
from fracevent_cli.pixels.model import Model

TILE_BLOCKS = 32  # a tile's state and curves stay in cache across a batch of frames
SORT_BUCKETS = 2**12  # one for each time that twelve bisection steps can give

# Rows of the state, which is all that a pixel remembers.
REFERENCE_HIGH = 0  # the reference is the sum of two floats, because one would drift
REFERENCE_LOW = 1
LAG = 2  # from here one row per mode: w_m * (z_m - L), small enough for float32

# Rows of a curve. At the fraction u of an interval, the voltage is, up to a constant,
#   RAMP * u + sum over modes of AMPLITUDE_m * expm1(EXPONENT * mode_rate_m * u).
END = 0  # its height above the reference at u = 1
SPAN = 1  # only in the queue: the segment's share of the interval, negative for OFF
RAMP = 2  # change of log intensity
EXPONENT = 3  # -dt / tau_0
AMPLITUDE = 4  # from here one row per mode

# The queue holds one curve per lane, scaled to its segment. There, END is above the level to cross.


class Batch(NamedTuple):
    """Consecutive frames. Three views of one buffer let one compiled kernel read any type."""

    as_uint8: Array  # [frame, pixel]
    as_uint16: Array
    as_float32: Array
    itemsize: int
    durations: Array  # [interval], in seconds
    first_interval: int  # counted from the start, for random draws
    level_table: Array  # [gray value]
    decay_tables: Array  # [table, part, sum of two gray values, ROW]: a curve from its EXPONENT on
    table_numbers: Array  # [interval]


class Window(NamedTuple):
    """The part (after, until] of each interval whose events are wanted, as fractions."""

    after: float
    until: float


class Staging(NamedTuple):
    """Events as the workers find them, before sorting. Each worker has its own stretch."""

    sources: Array  # 2 * pixel, plus 1 for ON
    fractions: Array  # position in the interval, in (0, 1]
    ordered: Array  # the sources again, as the sort leaves them
    runs: Array  # [interval, tile, 2]: where that tile's events begin and end


class Scratch(NamedTuple):
    """One worker's private memory."""

    levels: Array  # [even or odd frame, block of the tile, LANES]: log intensities
    row_starts: Array  # [pixel of the tile]: its place in a decay table
    curves: Array  # [block of the tile, row, LANES]
    fired: Array  # [block of the tile]: one bit per lane
    queue: Array  # [row, LANES]
    halvings: Array  # [bisection step, mode, LANES]
    segment: Array  # in lane 0, one pixel's curve over a part of the interval
    amplitudes: Array  # that pixel's, one mode per lane
    buckets: Array  # the counting sort's histogram


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw: Array = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def new_state(model: Model, blocks: int) -> Array:
    return aligned_zeros((blocks, LAG + model.modes, LANES))


def new_curves(model: Model, blocks: int) -> Array:
    """With room for whole rows of a decay table."""
    return aligned_zeros((blocks, EXPONENT + ROW * math.ceil((1 + model.modes) / ROW), LANES))


def new_scratch(model: Model) -> Scratch:
    return Scratch(
        levels=aligned_zeros((2, TILE_BLOCKS, LANES)),
        row_starts=aligned_zeros((TILE_BLOCKS * LANES,), np.uint16),
        curves=new_curves(model, TILE_BLOCKS),
        fired=aligned_zeros((TILE_BLOCKS,), np.int64),
        queue=new_curves(model, 1)[0],
        halvings=aligned_zeros((model.bisection_steps, model.modes, LANES)),
        segment=new_curves(model, 1),
        amplitudes=aligned_zeros((LANES,)),
        buckets=aligned_zeros((SORT_BUCKETS + 1,), np.uint32),
    )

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
from fracevent_cli.pixels.model import Model

TILE_BLOCKS = 32  # a tile's state and curves stay in cache across a batch of frames
SORT_BUCKETS = 2**12  # one for each time that twelve bisection steps can give

# Rows of the state, which is all that a pixel remembers.
REFERENCE_HIGH = 0  # the reference is the sum of two floats, because one would drift
REFERENCE_LOW = 1
LAG = 2  # from here one row per mode: w_m * (z_m - L), small enough for float32

# Rows of a curve. At the fraction u of an interval, the voltage above the reference is
#   START + RAMP * u + sum over modes of AMPLITUDE_m * expm1(EXPONENT * mode_rate_m * u).
START = 0
END = 1  # the curve's value at u = 1
RAMP = 2  # change of log intensity
EXPONENT = 3  # -dt / tau_0
AMPLITUDE = 4  # from here one row per mode

# The queue holds one curve per lane, scaled to its segment and mirrored so that it rises.
# It uses the first two rows differently.
TARGET = 0  # how far the curve must rise from its start
SPAN = 1  # the segment's share of the interval

# Rows of what a tile keeps of the frame before.
INTENSITY = 0
LOG_INTENSITY = 1


class Batch(NamedTuple):
    """Consecutive frames. Three views of one buffer let one compiled kernel read any type."""

    as_uint8: Array  # [frame, pixel]
    as_uint16: Array
    as_float32: Array
    itemsize: int
    durations: Array  # [interval], in seconds
    first_interval: int  # counted from the start, for random draws


class Window(NamedTuple):
    """The part (after, until] of each interval whose events are wanted, as fractions."""

    after: float
    until: float


class Staging(NamedTuple):
    """Events as the workers find them, before sorting. Each worker has its own stretch."""

    sources: Array  # 2 * pixel, plus 1 for ON
    fractions: Array  # position in the interval, in (0, 1]
    runs: Array  # [interval, tile, 2]: where that tile's events begin and end


class Scratch(NamedTuple):
    """One worker's private memory."""

    previous: Array  # [block of the tile, row, LANES]
    curves: Array  # [block of the tile, row, LANES]
    fired: Array  # [block of the tile]: one bit per lane
    queue: Array  # [row, LANES]
    halvings: Array  # [bisection step, mode, LANES]
    segment: Array  # one pixel's curve over a part of the interval
    buckets: Array  # the counting sort's histogram


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw: Array = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def new_state(model: Model, blocks: int) -> Array:
    return aligned_zeros((blocks, LAG + model.modes, LANES))


def new_scratch(model: Model) -> Scratch:
    return Scratch(
        previous=aligned_zeros((TILE_BLOCKS, 2, LANES)),
        curves=aligned_zeros((TILE_BLOCKS, AMPLITUDE + model.modes, LANES)),
        fired=aligned_zeros((TILE_BLOCKS,), np.int64),
        queue=aligned_zeros((AMPLITUDE + model.modes, LANES)),
        halvings=aligned_zeros((model.bisection_steps, model.modes, LANES)),
        segment=aligned_zeros((AMPLITUDE + LANES,)),
        buckets=aligned_zeros((SORT_BUCKETS + 2,), np.int64),
    )


def view_batch(pixels: Array, durations: Array, first_interval: int) -> Batch:
    views = pixels.view(np.uint8), pixels.view(np.uint16), pixels.view(np.float32)
    return Batch(*views, pixels.itemsize, durations, first_interval)

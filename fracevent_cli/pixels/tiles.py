"""The kernel without interpolation: workers take tiles of pixels through a batch of frames."""

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.types import Array
from fracevent_cli.pixels.buffers import (
    TILE_BLOCKS,
    TILE_PIXELS,
    Batch,
    Scratch,
    Slab,
    Staging,
    Step,
    Tile,
)
from fracevent_cli.pixels.constants import Model
from fracevent_cli.pixels.crossings import advance_step, finish_queue
from fracevent_cli.pixels.lanes import LANES, load, store
from fracevent_cli.pixels.pointers import at, pointing, prefetch, take_ticket
from fracevent_cli.pixels.relaxation import take_levels

_CACHE_LINE = 64  # bytes


@kernel
def advance_tiles(
    model: Model,
    batch: Batch,
    slab: Slab,
    before: Array,
    after: Array,
    staging: Staging,
    scratch: Scratch,
    stretch: tuple[int, int],
) -> int:
    """Take tiles through the batch, from state `before` to state `after`, while any are left.

    Returns how many events it put in its `stretch` of the staging, or -1 if they don't fit.
    `before` is never written, so a batch can be run again in smaller pieces.
    """
    (cursor, limit), intervals, itemsize = stretch, len(batch.durations), batch.itemsize
    while has_room(stretch, cursor):
        number = take_ticket(at(staging.next_tile, (0,)), 1)
        if number >= len(staging.runs):
            break
        tile = Tile(number * TILE_BLOCKS, min(TILE_BLOCKS, len(before) - number * TILE_BLOCKS))
        copy_state(tile, before, after)
        offset = tile.first_block * LANES * itemsize
        later = batch.addresses[0] + offset
        take_levels(model, batch, later, itemsize, tile, at(scratch.levels, (0,)))
        staging.runs[number, 0] = cursor
        for interval in range(intervals):
            earlier, later = later, batch.addresses[interval + 1] + offset
            # Frames lie too far apart for the processor to foresee the next one.
            coming = pointing(batch.addresses[min(interval + 2, intervals)] + offset, np.uint8)
            for byte in range(0, TILE_PIXELS * itemsize, _CACHE_LINE):
                prefetch(at(coming, byte))
            dt, table = batch.durations[interval], batch.table_numbers[interval]
            seed = batch.seeds[interval]
            step = Step(earlier, later, itemsize, dt, table, interval % 2, seed, 0.0, 1.0)
            cursor = advance_step(
                model, batch, step, slab, tile, after, staging, scratch, cursor, limit
            )
            if cursor > limit:
                return -1
            staging.runs[number, interval + 1] = cursor
    finish_queue(model, staging, scratch, cursor)
    return cursor - stretch[0]


@inlined
def has_room(stretch: tuple[int, int], cursor: int) -> bool:
    """Whether a worker may take another tile.

    Tiles go to whoever is free, since ffmpeg takes a core at any time. The other workers may have
    more room, so a stretch's last quarter is only for finishing a tile.
    """
    first, limit = stretch
    return cursor - first <= (limit - first) * 3 // 4


@inlined
def copy_state(tile: Tile, before: Array, after: Array) -> None:
    old, new = at(before, (tile.first_block,)), at(after, (tile.first_block,))
    for row in range(tile.blocks * before.shape[1]):
        store(new, row * LANES, load(old, row * LANES))

"""Whole frames in between two frames, for the baselines and the colour filter."""

from collections.abc import Iterator

import numpy as np

from fracevent_cli.core.jit import kernel
from fracevent_cli.core.types import Array, Flow, Frame
from fracevent_cli.pixels.interpolation.cells import (
    CELL,
    CELL_PIXELS,
    SPARE_FLOATS,
    Plane,
    draw_cell,
    plane_of,
    steps_for,
)
from fracevent_cli.pixels.lanes import load_few, store
from fracevent_cli.pixels.pointers import at

_FASTEST_SHARE = 0.002  # of the cells, which may move further than `auto` allows for


def frames_between(earlier: Frame, later: Frame, flow: Flow, steps: int | None) -> Iterator[Frame]:
    """What divides the interval into `steps`, or as `auto` does. Neither end is among them."""
    count, last = steps or _steps_for(_fastest(flow)), earlier.t
    (width, height), (rows, columns, _) = later.size, flow.vectors.shape
    ends = [np.moveaxis(np.atleast_3d(frame.pixels), 2, 0).copy() for frame in (earlier, later)]
    scratch = np.zeros(CELL_PIXELS + SPARE_FLOATS, np.float32)
    for step in range(1, count):
        share = step / count
        t = earlier.t + share * (later.t - earlier.t)
        if last < t < later.t:  # an epoch clock may have no time to spare
            drawn = np.empty((len(ends[0]), rows * CELL, columns * CELL), np.float32)
            for before, after, out in zip(*ends, drawn, strict=True):
                _draw(plane_of(before), plane_of(after), flow, share, out, scratch)
            pixels = np.moveaxis(drawn[:, :height, :width], 0, 2).reshape(later.pixels.shape)
            elapsed = earlier.elapsed + share * (later.elapsed - earlier.elapsed)
            yield Frame(t, elapsed, pixels, earlier.number)
            last = t


def _fastest(flow: Flow) -> float:
    """A stray vector must not slow the whole frame, so each cell votes with its neighbours."""
    speeds = np.linalg.norm(flow.vectors, axis=-1)
    if min(speeds.shape) > 4:  # at the edge, the picture leaves the frame and the flow is a guess
        speeds = speeds[1:-1, 1:-1]
    around = np.pad(speeds, 1)
    cross = [speeds, around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]]
    return float(np.quantile(np.median(cross, axis=0), 1 - _FASTEST_SHARE))


@kernel
def _steps_for(speed: float) -> int:
    """A helper of kernels cannot be called from Python."""
    return steps_for(speed)


@kernel
def _draw(
    earlier: Plane, later: Plane, flow: Flow, share: float, out: Array, scratch: Array
) -> None:
    cell, spare = at(scratch, (0,)), at(scratch, (CELL_PIXELS,))
    for row in range(flow.vectors.shape[0]):
        for column in range(flow.vectors.shape[1]):
            x, y, vector = column * CELL, row * CELL, at(flow.vectors, (row, column))
            draw_cell(earlier, later, (x, y), vector, share, flow.darkest, cell, spare)
            for line in range(CELL):
                store(out, (y + line, x), load_few(cell, line * CELL))

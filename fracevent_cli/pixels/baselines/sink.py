"""Events as single integers, whose plain sort is the order by time, then y, then x."""

import math
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.limits import PIXELS
from fracevent_cli.core.types import Array, Events

_SOURCE_BITS = (2 * PIXELS.highest - 1).bit_length()  # pixel and polarity, below the tick
_TICK_BITS = 63 - _SOURCE_BITS
_MIDDLE_TICK = 2 ** (_TICK_BITS - 1)  # codes count from it, which frees their last bit for a label


class TickGrid(NamedTuple):
    """The evenly spaced times that events in one interval can have. The last is its end."""

    end: float
    tick: float  # seconds
    span: float  # the interval in ticks
    ticks: int


def grid_between(t0: float, t1: float) -> TickGrid:
    # A power of two that float64 resolves throughout, so that no two ticks round to one time.
    finest = 2.0 ** (math.frexp(t1 - t0)[1] - _TICK_BITS)
    tick = max(finest, math.ulp(max(t1, -2 * t0)))
    span = (t1 - t0) / tick
    return TickGrid(float(t1), tick, span, max(math.ceil(span), 1))


class Sink(NamedTuple):
    """Where one worker puts the events from `first_tick` up to, but without, `stop_tick`."""

    codes: Array
    grid: TickGrid
    first_tick: int
    stop_tick: int


@inlined
def record(sink: Sink, count: int, pixel: int, on: bool, fraction: float) -> int:
    """Add an event at this fraction of the interval. Counting goes on when the sink is full."""
    return record_labelled(sink, count, pixel, on, fraction, False)


@inlined
def record_labelled(
    sink: Sink, count: int, pixel: int, on: bool, fraction: float, is_noise: bool
) -> int:
    tick = max(sink.grid.ticks - 1 - int((1 - min(fraction, 1.0)) * sink.grid.span), 0)
    if not sink.first_tick <= tick < sink.stop_tick:
        return count
    if count < len(sink.codes):
        event = ((tick - _MIDDLE_TICK) << _SOURCE_BITS) + 2 * pixel + on
        sink.codes[count] = 2 * event + is_noise
    return count + 1


def decode(codes: Array, grid: TickGrid, width: int) -> Events:
    events = Events.allocate(len(codes), labelled=True)
    _decode(codes, grid, width, *events.columns().values())
    return events


@kernel
def _decode(
    codes: Array, grid: TickGrid, width: int, x: Array, y: Array, t: Array, p: Array, noise: Array
) -> None:
    for index in range(len(codes)):
        event, noise[index] = codes[index] >> 1, codes[index] & 1
        tick, source = (event >> _SOURCE_BITS) + _MIDDLE_TICK, event & ((1 << _SOURCE_BITS) - 1)
        row = np.uint32(source >> 1) // np.uint32(width)
        x[index], y[index] = (source >> 1) - row * width, row
        t[index] = grid.end - (grid.ticks - 1 - tick) * grid.tick
        p[index] = 2 * (source & 1) - 1

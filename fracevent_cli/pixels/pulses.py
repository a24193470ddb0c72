"""Events on their way out of the sensor: a time and one number for pixel and polarity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array


class Pulses(NamedTuple):
    t: Array
    sources: Array  # uint32: 2 * pixel, plus 1 for ON

    def part(self, index: slice | Array) -> "Pulses":
        return Pulses(self.t[index], self.sources[index])

    @staticmethod
    def join(parts: Sequence["Pulses"]) -> "Pulses":
        times = [np.empty(0), *(part.t for part in parts)]
        sources = [np.empty(0, np.uint32), *(part.sources for part in parts)]
        return Pulses(np.concatenate(times), np.concatenate(sources))


class Sorter:
    """Rounds times to ticks, so that time and source fit one integer, which NumPy sorts fast."""

    def __init__(self, first_time: float, pixels: int) -> None:
        # A nanosecond, or what float64 resolves on this clock for weeks: two ticks are two times.
        self._tick = max(2.0**-30, math.ulp(abs(first_time) + 2.0**22))
        self._source_bits = (2 * pixels - 1).bit_length()

    def __call__(self, pulses: Pulses) -> Pulses:
        if not len(pulses.t):
            return pulses
        ticks = pulses.t * (1 / self._tick)
        np.ceil(ticks, out=ticks)  # never before the interval's start
        first = ticks.min()
        if ticks.max() - first >= 2.0 ** (63 - self._source_bits):
            return Pulses(ticks * self._tick, pulses.sources).part(
                np.lexsort((pulses.sources, ticks))
            )
        ticks -= first
        codes = ticks.astype(np.int64)
        codes <<= self._source_bits
        codes |= pulses.sources
        codes.sort()
        sources = codes.astype(np.uint32) & np.uint32(2**self._source_bits - 1)
        codes >>= self._source_bits
        np.add(codes, first, out=ticks)
        ticks *= self._tick
        return Pulses(ticks, sources)

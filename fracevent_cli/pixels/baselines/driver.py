"""What the baselines share: the frame loop, threads, ordering and bounded memory."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.cores import in_parallel
from fracevent_cli.core.types import Array, Events, Frame, to_intensity
from fracevent_cli.pixels.baselines.sink import Sink, TickGrid, decode, grid_between
from fracevent_cli.sensors.profile import SensorProfile

WHITE_GRAY = 255.0  # v2e and DVS-Voltmeter state their constants for gray from 0 to this

_LEAST_BAND = 4096  # pixels; fewer are not worth a thread
_SLAB_EVENTS_PER_PIXEL = 6
_LEAST_SLAB_EVENTS = 2**22
_CHUNK_EVENTS = 2**20


class FramePair(NamedTuple):
    """One frame interval. A kernel reads `before` and writes `after`, so it can be run again."""

    earlier: Array  # [pixel] intensities, white = 1
    later: Array
    before: Array  # [pixel, column of the model's state]
    after: Array
    start: float  # seconds since the source's first frame
    seconds: float
    number: int  # of the interval, from 0
    seed: int  # of this interval's noise


class Band(NamedTuple):
    """One worker's pixels."""

    first: int
    stop: int


class Baseline(ABC):
    """Takes the pixels through one interval at a time. A subclass supplies the physics."""

    def __init__(
        self, first: Frame, profile: SensorProfile, threads: int, *, slab_events: int | None = None
    ) -> None:
        """`slab_events` trades speed against memory on dense intervals, and changes no event."""
        pixels = first.pixels.size
        workers = max(min(threads, pixels // _LEAST_BAND), 1)
        self._bands = [Band(*ends) for ends in _cut(0, pixels, workers)]
        slab_events = slab_events or max(_SLAB_EVENTS_PER_PIXEL * pixels, _LEAST_SLAB_EVENTS)
        self._codes = np.empty((workers, -(-slab_events // workers)), np.int64)
        self._intervals = 0
        self._seed = profile.noise.seed  # of the pixels' fixed traits
        model = profile.model
        self._thresholds = model.theta_on / model.gain, model.theta_off / model.gain
        self._profile = profile
        self.restart(first)
        self._next_state = np.empty_like(self._state)

    def restart(self, frame: Frame) -> None:
        self._last, self._intensities = frame, to_intensity(frame.pixels).ravel()
        self._state = self._settle(self._profile, self._intensities)

    @abstractmethod
    def _settle(self, profile: SensorProfile, intensities: Array) -> Array:
        """Read the model's constants, and return the state of pixels at rest on these values."""

    @abstractmethod
    def _kernel_for(self, step: FramePair) -> Callable[[Band, Sink], int]:
        """Prepare one interval. Returns the function that fills a sink and counts its events."""

    def advance(self, frames: Sequence[Frame]) -> Iterator[Events]:
        for frame in frames:
            intensities = to_intensity(frame.pixels).ravel()
            step = FramePair(
                earlier=self._intensities,
                later=intensities,
                before=self._state,
                after=self._next_state,
                start=float(self._last.elapsed),
                seconds=float(frame.elapsed - self._last.elapsed),
                number=self._intervals,
                seed=frame.seed,
            )
            grid = grid_between(self._last.t, frame.t)
            for codes in self._slabs(self._kernel_for(step), grid, 0, grid.ticks):
                for start in range(0, len(codes), _CHUNK_EVENTS):
                    yield decode(codes[start : start + _CHUNK_EVENTS], grid, frame.size.width)
            self._state, self._next_state = self._next_state, self._state
            self._last, self._intensities = frame, intensities
            self._intervals += 1

    def _slabs(
        self, emit: Callable[[Band, Sink], int], grid: TickGrid, first_tick: int, stop_tick: int
    ) -> Iterator[Array]:
        """The sorted codes of these ticks. If they overflow, the interval is run again in parts."""
        sinks = {
            band: Sink(codes, grid, first_tick, stop_tick)
            for band, codes in zip(self._bands, self._codes, strict=True)
        }
        counts = in_parallel(lambda band: emit(band, sinks[band]), self._bands)
        most, capacity = max(counts), self._codes.shape[1]
        if most <= capacity:
            codes = np.concatenate([row[:n] for row, n in zip(self._codes, counts, strict=True)])
            codes.sort()
            yield codes
            return
        if stop_tick - first_tick == 1:  # one instant cannot be divided
            self._codes = np.empty((len(counts), most), np.int64)
        # A margin, since events are not spread evenly over the interval.
        parts = min(int(1.5 * most / capacity) + 1, stop_tick - first_tick)
        for ticks in _cut(first_tick, stop_tick, parts):
            yield from self._slabs(emit, grid, *ticks)


def _cut(first: int, stop: int, parts: int) -> Iterator[tuple[int, int]]:
    return itertools.pairwise(first + (stop - first) * part // parts for part in range(parts + 1))

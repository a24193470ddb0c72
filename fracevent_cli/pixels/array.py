"""The FracEvent pixels of a sensor: batching, threads and bounded memory around the kernels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fracevent_cli.core.cores import in_parallel
from fracevent_cli.core.types import Array, Events, Frame, Size, to_intensity
from fracevent_cli.pixels.buffers import (
    REFERENCE_LOW,
    TILE_BLOCKS,
    Batch,
    Slab,
    Staging,
    new_scratch,
    new_state,
)
from fracevent_cli.pixels.constants import build_model, in_state_order
from fracevent_cli.pixels.decay_tables import DecayTables
from fracevent_cli.pixels.flaws import starting_places
from fracevent_cli.pixels.lanes import LANES
from fracevent_cli.pixels.ordering import sort_staged
from fracevent_cli.pixels.relaxation import settle
from fracevent_cli.pixels.tiles import advance_tiles
from fracevent_cli.sensors.profile import SensorProfile

_THINNEST_SLAB = 2.0**-20  # of an interval
# An overflow wastes a whole run, and a scene may get much busier at once. Memory that is never
# filled costs nothing.
_AIMED_FILL = 0.25


class Pace:
    """Plans several whole intervals in a quiet scene, and a slab of one in a dense scene."""

    def __init__(self, most_intervals: int) -> None:
        self._most = float(most_intervals)
        self._allowed = self._planned = self._most  # in intervals

    def plan(self, intervals_left: int, within: float) -> tuple[int, Slab]:
        """The next run: how many intervals, and which part. `within` is done of the first one."""
        if within == 0 and self._allowed >= 1:
            self._planned = min(int(self._allowed), intervals_left)
            return int(self._planned), Slab(0.0, 1.0)
        self._planned = min(self._allowed, 1 - within)
        return 1, Slab(within, min(within + self._allowed, 1.0))

    def fitted(self, fill: float) -> None:
        """The run filled this share of the buffer. The next aims at `_AIMED_FILL`."""
        aimed = self._planned * _AIMED_FILL / fill if fill else self._most
        least = 1.0 if self._planned >= 1 else _THINNEST_SLAB
        self._allowed = max(min(aimed, 2 * self._allowed, self._most), least)

    def shorten(self) -> bool:
        """The run overflowed. False if it is as short as can be: its events share one instant."""
        self._allowed = max(self._planned / 2, _THINNEST_SLAB)
        return self._planned > _THINNEST_SLAB


class PixelArray:
    """The state of every pixel, and the buffers for taking it through a group of frames."""

    _tile_blocks = TILE_BLOCKS

    def __init__(
        self,
        first: Frame,
        profile: SensorProfile,
        threads: int,
        chunk_frames: int,
        chunk_events: int,
    ) -> None:
        self._size, self._order = first.size, self._pixel_order(first.size)
        blocks = -(-(first.pixels if self._order is None else self._order).size // LANES)
        self._tiles = -(-blocks // self._tile_blocks)
        self._model = build_model(profile, first, self._order)
        self._tables = DecayTables(self._model)
        self._profile = profile
        self._scratches = [new_scratch(self._model) for _ in range(min(threads, self._tiles))]
        self._state, self._next_state = (new_state(self._model, blocks) for _ in range(2))
        self._frames: list[Frame] = []  # the last one taken and those to take, their pixels flat
        self._chunk_frames = chunk_frames
        self._staging = self._new_staging(chunk_events)
        self._pace = Pace(chunk_frames)
        self.restart(first)

    def restart(self, frame: Frame) -> None:
        self._frames = []
        self._append(frame)
        self._state[:] = 0
        pixels = in_state_order(frame.pixels.ravel(), self._order)
        settle(self._model, pixels.ctypes.data, pixels.itemsize, self._state)
        if self._profile.effects.random_start:
            on, off = np.abs(np.moveaxis(self._model.thresholds, 1, 0))
            places = in_state_order(starting_places(frame), self._order, 0.5)
            # Just inside the thresholds, so that rounding fires no pixel in a still scene.
            spread = 0.999 * self._profile.effects.start_spread
            self._state[:, REFERENCE_LOW] = spread * (off - (on + off) * places.reshape(-1, LANES))

    def advance(self, frames: Sequence[Frame]) -> Iterator[Events]:
        """The events up to the last of `frames`. Whatever overflows is run again in halves."""
        for frame in frames:
            self._append(frame)
        done, within = 0, 0.0
        while done < len(frames):
            count, slab = self._pace.plan(len(frames) - done, within)
            fill = self._stage(done, done + count, slab)
            if fill is None:
                if not self._pace.shorten():
                    self._staging = self._new_staging(2 * len(self._staging.sources))
                continue
            self._pace.fitted(fill)
            times = np.array([frame.t for frame in self._frames[done : done + count + 1]])
            layout = self._size.width, self._order is None and not self._model.renews
            yield sort_staged(self._staging, times, slab, *layout, len(self._scratches))
            within = slab.until
            if within == 1:
                self._state, self._next_state = self._next_state, self._state
                done, within = done + count, 0.0
        del self._frames[:done]
        self._frames[0] = replace(self._frames[0], flow=None)  # a future cannot be pickled

    def _pixel_order(self, size: Size) -> Array | None:
        """The pixel at each place of the state. None is row by row."""
        return None

    def _kernel_for(self, frames: Sequence[Frame]) -> Callable[..., int]:
        return advance_tiles

    def _append(self, frame: Frame) -> None:
        """The kernels read a frame where it lies, if it is contiguous and ends with a block."""
        pixels = frame.pixels.ravel()
        if len(pixels) % LANES:
            pixels = in_state_order(pixels, None)
        self._frames.append(replace(frame, pixels=pixels))
        if pixels.dtype != self._frames[0].pixels.dtype:  # mixed depths meet in float32
            for place, held in enumerate(self._frames):
                if held.pixels.dtype != np.float32:
                    self._frames[place] = replace(held, pixels=to_intensity(held.pixels))

    def _batch(self, first: int, last: int) -> Batch:
        frames = self._frames[first : last + 1]
        addresses = np.array([frame.pixels.ctypes.data for frame in frames], np.int64)
        # Rounded, so that the intervals of a constant rate are equal and share one table.
        durations = np.diff([frame.elapsed for frame in frames]).astype(np.float32).astype(float)
        itemsize = frames[0].pixels.itemsize
        tables = self._tables.of(durations, itemsize == 1)
        seeds = np.array([frame.seed for frame in frames[1:]], np.int64)
        return Batch(addresses, itemsize, durations, seeds, *tables)

    def _new_staging(self, events: int) -> Staging:
        granule = LANES * len(self._scratches)
        capacity = -(-events // granule) * granule
        runs = np.zeros((self._tiles, self._chunk_frames + 1), np.int64)
        return Staging(
            np.zeros(capacity, np.uint32), np.zeros(capacity), runs, np.zeros(1, np.int64)
        )

    def _stage(self, first: int, last: int, slab: Slab) -> float | None:
        """Find the events. Returns the share of the staging that they fill; None on overflow."""
        staging, batch = self._staging, self._batch(first, last)
        advance = self._kernel_for(self._frames[first + 1 : last + 1])
        room = len(staging.sources) // len(self._scratches)
        shared = (self._model, batch, slab, self._state, self._next_state, staging)
        staging.next_tile[0] = 0
        staged = in_parallel(
            lambda n: advance(*shared, self._scratches[n], (n * room, (n + 1) * room)),
            range(len(self._scratches)),
        )
        fitted = min(staged) >= 0 and staging.next_tile[0] >= self._tiles
        return sum(staged) / len(staging.sources) if fitted else None

"""The FracEvent pixels of a sensor: batching, threads and bounded memory around the kernels."""

from collections.abc import Iterator, Sequence

import numpy as np

from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Events, Frame, to_intensity
from fracevent_cli.core.workers import in_parallel
from fracevent_cli.pixels.buffers import (
    REFERENCE_LOW,
    TILE_BLOCKS,
    Batch,
    Staging,
    Window,
    aligned_zeros,
    new_scratch,
    new_state,
)
from fracevent_cli.pixels.crossings import advance_tiles
from fracevent_cli.pixels.decay_tables import DecayTables
from fracevent_cli.pixels.flaws import starting_places
from fracevent_cli.pixels.lanes import LANES
from fracevent_cli.pixels.model import build_model
from fracevent_cli.pixels.ordering import sort_staged
from fracevent_cli.pixels.pacing import Pace
from fracevent_cli.pixels.relaxation import settle


class PixelArray:
    """The state of every pixel, and the buffers for taking it through a group of frames."""

    def __init__(
        self,
        first: Frame,
        profile: SensorProfile,
        threads: int,
        chunk_frames: int,
        chunk_events: int,
    ) -> None:
        blocks = -(-first.pixels.size // LANES)
        self._tiles = -(-blocks // TILE_BLOCKS)
        self._size = first.size
        self._model = build_model(profile, blocks)
        self._tables = DecayTables(self._model)
        self._profile, self._intervals = profile, 0
        self._scratches = [new_scratch(self._model) for _ in range(min(threads, self._tiles))]
        self._state, self._next_state = (new_state(self._model, blocks) for _ in range(2))
        self._pixels = aligned_zeros((chunk_frames + 1, blocks * LANES), first.pixels.dtype)
        self._times, self._elapsed = np.zeros((2, chunk_frames + 1))
        self._staging = self._new_staging(chunk_events)
        self._pace = Pace(chunk_frames)
        self.restart(first)

    def restart(self, frame: Frame) -> None:
        self._put(0, frame)
        self._state[:] = 0
        settle(self._model, self._batch(0, 0), self._state)
        if self._profile.effects.random_start:
            on, off = np.moveaxis(self._model.threshold_factors, 1, 0)
            on, off = on * self._model.theta_on, off * self._model.theta_off
            places = starting_places(self._profile, self._state[:, 0].size, self._intervals)
            # Just inside the thresholds, so that rounding fires no pixel in a still scene.
            self._state[:, REFERENCE_LOW] = 0.999 * (off - (on + off) * places.reshape(-1, LANES))

    def advance(self, frames: Sequence[Frame]) -> Iterator[Events]:
        """The events up to the last of `frames`. Whatever overflows is run again in halves."""
        for row, frame in enumerate(frames, start=1):
            self._put(row, frame)
        done, within = 0, 0.0
        while done < len(frames):
            count, window = self._pace.plan(len(frames) - done, within)
            fill = self._stage(self._batch(done, done + count), window)
            if fill is None:
                if not self._pace.shorten():
                    self._staging = self._new_staging(2 * len(self._staging.sources))
                continue
            self._pace.fitted(fill)
            times, buckets = (
                self._times[done : done + count + 1],
                [s.buckets for s in self._scratches],
            )
            yield sort_staged(self._staging, times, window, self._size.width, buckets)
            within = window.until
            if within == 1:
                self._state, self._next_state = self._next_state, self._state
                done, within = done + count, 0.0
        for rows in (self._pixels, self._times, self._elapsed):
            rows[0] = rows[done]
        self._intervals += done

    def _put(self, row: int, frame: Frame) -> None:
        pixels = frame.pixels
        if pixels.dtype != self._pixels.dtype:  # mixed depths meet in float32
            if self._pixels.dtype != np.float32:
                self._pixels = to_intensity(self._pixels)
            pixels = to_intensity(pixels)
        self._pixels[row, : pixels.size].reshape(self._size[::-1])[:] = pixels
        self._times[row], self._elapsed[row] = frame.t, frame.elapsed

    def _batch(self, first_row: int, last_row: int) -> Batch:
        rows = slice(first_row, last_row + 1)
        pixels, durations = self._pixels[rows], np.diff(self._elapsed[rows])
        # Rounded, so that the intervals of a constant rate are equal and share one table.
        durations = durations.astype(np.float32).astype(np.float64)
        views = pixels.view(np.uint8), pixels.view(np.uint16), pixels.view(np.float32)
        tables = self._tables.of(durations if pixels.itemsize == 1 else durations[:0])
        return Batch(*views, pixels.itemsize, durations, self._intervals + first_row, *tables)

    def _new_staging(self, events: int) -> Staging:
        granule = LANES * len(self._scratches)
        capacity = -(-events // granule) * granule
        runs = np.zeros((len(self._times) - 1, self._tiles, 2), np.int64)
        sources, ordered = np.zeros((2, capacity), np.uint32)
        return Staging(sources, np.zeros(capacity), ordered, runs)

    def _stage(self, batch: Batch, window: Window) -> float | None:
        """Find the events. Returns how full the busiest worker's stretch is; None on overflow."""
        workers = len(self._scratches)
        shared = (self._model, batch, window, self._state, self._next_state, self._staging)
        staged = in_parallel(
            lambda worker: advance_tiles(*shared, self._scratches[worker], worker, workers),
            range(workers),
        )
        return None if min(staged) < 0 else max(staged) * workers / len(self._staging.sources)

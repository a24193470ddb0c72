"""One window of one stream, in the forms that the metrics compare."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracevent_cli.compare import kernels
from fracevent_cli.compare.windows import Window, cut_windows
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Events, Size

TIME_BINS = 10
VOXEL_SIDE = 6  # pixels
SURFACE_SECONDS = 0.05
SHORTEST_GAP = 1e-6  # seconds; shorter ones are raised to it before the logarithm
BURST_SECONDS = 0.01


class Surface(NamedTuple):
    """The pixels of a time surface that are not 0."""

    pixels: Array
    values: Array
    total: float
    squares: float


class WindowSummary:
    """Each form is computed when a metric first asks for it, and kept."""

    def __init__(self, events: Events, window: Window, size: Size) -> None:
        """`events` are those of `window` alone."""
        # The kernels index by coordinate without checking.
        if events and (events.x.max() >= size.width or events.y.max() >= size.height):
            raise FraceventError(
                f"events reach x {events.x.max()} and y {events.y.max()}, outside a sensor of "
                f"{size}. Check that the streams come from sensors of one size."
            )
        self.events, self.window, self.size = events, window, size
        self.count = len(events)
        self.pixel_count = size.width * size.height
        self._voxel_grid = Size(*(-(-side // VOXEL_SIDE) for side in size))
        self.voxel_count = 2 * TIME_BINS * self._voxel_grid.width * self._voxel_grid.height

    @cached_property
    def on_count(self) -> int:
        return int(np.count_nonzero(self.events.p > 0))

    @property
    def on_share(self) -> float:
        return self.on_count / self.count if self.count else 0.5

    @cached_property
    def pixels(self) -> Array:
        """Each event's pixel, numbered row by row."""
        return self.events.y.astype(np.uint32) * self.size.width + self.events.x

    @cached_property
    def bin_counts(self) -> Array:
        inner = np.searchsorted(self.events.t, self.window.edges(TIME_BINS)[1:-1])
        return np.diff(np.concatenate([[0], inner, [self.count]]))

    @cached_property
    def voxels(self) -> Array:
        """Each event's voxel, numbered by time bin, row, column and polarity."""
        columns, rows = self._voxel_grid
        voxels = np.repeat(np.arange(TIME_BINS, dtype=np.uint32) * rows, self.bin_counts)
        voxels += self.events.y // VOXEL_SIDE
        voxels *= 2 * columns
        voxels += self.events.x // VOXEL_SIDE * 2 + (self.events.p > 0)
        return voxels

    @cached_property
    def gaps(self) -> Array:
        """The positive intervals between consecutive events of one pixel, in seconds."""
        gaps, latest = np.empty(self.count), np.full(self.pixel_count, np.inf)
        return gaps[: kernels.same_pixel_gaps(self.pixels, self.events.t, latest, gaps)]

    @cached_property
    def sorted_log_gaps(self) -> Array:
        # NumPy's logarithm and sort are vectorised, and twice as fast in float32.
        logs: Array = np.log10(np.maximum(self.gaps, SHORTEST_GAP, dtype=np.float32))
        logs.sort()
        return logs

    def share_of_gaps_below(self, seconds: float) -> float:
        """NaN if there are no gaps."""
        below = int(np.count_nonzero(self.gaps < seconds))
        return below / len(self.gaps) if len(self.gaps) else np.nan

    @cached_property
    def surfaces(self) -> list[Surface]:
        """The time surfaces of the OFF and the ON events."""
        shape = (2, min(self.count, self.pixel_count + 1))
        pixels, times = np.empty(shape, np.uint32), np.empty(shape)
        seen = np.zeros((2, self.pixel_count), np.int8)
        counts = kernels.last_of_each_pixel(
            self.pixels, self.events.t, self.events.p, seen, pixels, times
        )
        surfaces = []
        for row, count in enumerate(counts):
            ages = (self.window.end - times[row, :count]).astype(np.float32)
            values = np.exp(ages * (-1 / SURFACE_SECONDS))
            sums = kernels.sum_and_sum_of_squares(values)
            surfaces.append(Surface(pixels[row, :count], values, *sums))
        return surfaces


def summarise(
    chunks: Iterable[Events], windows: Sequence[Window], size: Size
) -> Iterator[WindowSummary]:
    """Summaries cache their work, so keep the real stream's in a list to compare them again."""
    for window, events in zip(windows, cut_windows(chunks, windows), strict=True):
        yield WindowSummary(events, window, size)

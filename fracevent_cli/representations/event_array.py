"""Events in memory, and the tensors that networks take."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.representations import grids
from fracevent_cli.representations.checks import check_range


@dataclass(frozen=True, eq=False, repr=False)
class EventArray:
    """Events as columns, sorted by time.

    `x` runs right and `y` down, `t` is in seconds, and `p` is +1 for ON and -1 for OFF. Indexing
    takes a slice or a mask. Where a method takes `start` and `end`, it uses `start <= t < end`;
    by default, every event from the first to the last.
    """

    x: NDArray[np.uint16]
    y: NDArray[np.uint16]
    t: NDArray[np.float64]
    p: NDArray[np.int8]
    width: int
    height: int
    noise: NDArray[np.bool_] | None = None  # with `label_noise`

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        span = f", {self.t[0]:.6f} to {self.t[-1]:.6f} s" if len(self) else ""
        return f"<EventArray: {len(self):,} events, {self.width}x{self.height}{span}>"

    def __getitem__(self, index: slice | Array) -> "EventArray":
        if not isinstance(index, slice) and np.ndim(index) != 1:
            raise TypeError("events are indexed by a slice or a mask. For one, use x[i] or t[i].")
        events, size = self._parts()
        return event_array(events[index], size)

    def between(self, start: float | None = None, end: float | None = None) -> "EventArray":
        check_range(start, end)
        events, size = self._parts()
        return event_array(events.between(start, end), size)

    def to_tonic(self) -> Array:
        """tonic's records: int16 `x` and `y`, int64 `t` in microseconds, int8 `p` of 1 or 0."""
        return grids.to_tonic(*self._parts())

    def count_image(self) -> NDArray[np.int32]:
        """The events at each pixel, shaped [2, height, width]: OFF, then ON."""
        return grids.count_image(*self._parts())

    def voxel_grid(
        self, bins: int = 5, *, start: float | None = None, end: float | None = None
    ) -> NDArray[np.float32]:
        """E2VID's grid, not normalised, shaped [bins, height, width]."""
        return grids.voxel_grid(*self._parts(), bins=bins, start=start, end=end)

    def stacked_histogram(
        self,
        bins: int = 10,
        *,
        start: float | None = None,
        end: float | None = None,
        cutoff: int = 255,
    ) -> NDArray[np.uint8]:
        """RVT's counts up to `cutoff`, shaped [2 * bins, height, width]: OFF bins, then ON."""
        return grids.stacked_histogram(
            *self._parts(), bins=bins, start=start, end=end, cutoff=cutoff
        )

    def time_surface(self, tau: float = 0.05, *, end: float | None = None) -> NDArray[np.float32]:
        """`exp(-(end - t) / tau)` of each pixel's latest event, shaped [2, height, width]."""
        return grids.time_surface(*self._parts(), tau=tau, end=end)

    def _parts(self) -> tuple[Events, Size]:
        return Events(self.x, self.y, self.t, self.p, self.noise), Size(self.width, self.height)


def event_array(events: Events, size: Size) -> EventArray:
    return EventArray(events.x, events.y, events.t, events.p, *size, events.noise)

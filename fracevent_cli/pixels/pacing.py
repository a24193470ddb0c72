"""How much time to simulate at once, so that its events fit the staging buffer."""

from fracevent_cli.pixels.buffers import Slab

_THINNEST_SLAB = 2.0**-20  # of an interval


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
        """The run filled this share of the buffer. Aim at half, for the scene may get busier."""
        half_full = self._planned / (2 * fill) if fill else self._most
        least = 1.0 if self._planned >= 1 else _THINNEST_SLAB
        self._allowed = max(min(half_full, 2 * self._allowed, self._most), least)

    def shorten(self) -> bool:
        """The run overflowed. False if it is as short as can be: its events share one instant."""
        self._allowed = max(self._planned / 2, _THINNEST_SLAB)
        return self._planned > _THINNEST_SLAB

"""Finds frames that repeat the one before amid motion, as a change of frame rate leaves them."""

import numpy as np

from fracevent_cli.core.types import Array, Frame, white_level

_SAMPLED_ROWS = 64
_GRAIN = 3 / 255  # a codec changes a repeated picture by up to about this
_LEAST_MOTION = 0.02 / 255  # the mean change beyond grain; less counts as a still scene
_REPEAT_SHARE = 0.1  # of the change before and after; real repeats have 0.04 or less
_LONGEST_RUN = 3  # more equal frames in a row are a pause in the motion


class RepeatFinder:
    """Only the next motion tells a repeat from a scene that has come to rest.

    So with `drop`, a frame that may be a repeat is held back until that is known.
    """

    def __init__(self, drop: bool) -> None:
        self.times: list[float] = []  # of the repeats so far
        self._drop = drop
        self._rows: Array | None = None
        self._motion = 0.0  # the change before the suspects
        self._suspects: list[tuple[Frame, float]] = []  # each with its own change

    def push(self, frame: Frame) -> list[Frame]:
        """The frames that may now go on, in order."""
        rows = frame.pixels[:: max(len(frame.pixels) // _SAMPLED_ROWS, 1)]
        change = 0.0 if self._rows is None else _change(self._rows, rows)
        self._rows = rows
        has_stopped = self._motion > _LEAST_MOTION and change < _REPEAT_SHARE * self._motion
        if has_stopped and len(self._suspects) < _LONGEST_RUN:
            self._suspects.append((frame, change))
            return [] if self._drop else [frame]
        moves_again = change > _LEAST_MOTION and not has_stopped
        if moves_again and all(own < _REPEAT_SHARE * change for _, own in self._suspects):
            self.times += [suspect.t for suspect, _ in self._suspects]
            self._suspects = []
        self._motion = 0.0 if frame.cut else change
        return [*self.finish(), frame]

    def finish(self) -> list[Frame]:
        """The frames that were held back, and are no repeats."""
        suspects, self._suspects = self._suspects, []
        return [frame for frame, _ in suspects if self._drop]


def _change(earlier: Array, later: Array) -> float:
    if earlier.dtype == later.dtype == np.uint8:  # the usual case, five times as fast in integers
        grain = np.uint8(round(255 * _GRAIN))
        step = np.maximum(np.maximum(earlier, later) - np.minimum(earlier, later), grain) - grain
        return float(step.sum(dtype=np.uint32) / (255 * step.size))
    step = np.abs(later * (1 / white_level(later)) - earlier * (1 / white_level(earlier)))
    return float(np.maximum(step - _GRAIN, 0).mean())

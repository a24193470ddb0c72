"""Notices footage that the paper's profiles serve badly: fast motion, and grain in the shadows."""

import logging

import numpy as np

from fracevent_cli.core.types import Frame, to_intensity
from fracevent_cli.sensors.profile import SensorProfile

log = logging.getLogger(__name__)

PAPERS_SENSORS = ("davis240", "davis346")

_SAMPLED_ROWS = 48
_GRAIN = 4.5 / 255  # a smaller step is grain, or a codec's rounding
_MUCH_GRAIN = 0.25  # of the events
_TOO_FAST = 2.0  # pixels a frame


class Advisor:
    """It looks at some rows of a few intervals, ever further apart, and so costs very little."""

    def __init__(self, profile: SensorProfile) -> None:
        model = profile.model
        self._offset = model.i_dark + model.eps
        self._threshold = min(model.theta_on, model.theta_off) / model.gain
        self._interpolates = profile.input.steps != 1
        self._last: Frame | None = None
        self._count, self._next = 0, 1.0
        self._events = self._grain = self._change = self._slope = 0.0

    def see(self, frame: Frame) -> None:
        last, self._last = self._last, frame
        self._count += 1
        if last is None or self._count < self._next or frame.cut or min(frame.size) < 2:
            return
        self._next = self._count * 1.25
        rows = np.arange(0, frame.size.height - 1, max(frame.size.height // _SAMPLED_ROWS, 1))
        earlier, later = (to_intensity(f.pixels[[rows, rows + 1], :]) for f in (last, frame))
        change = np.abs(later - earlier)[0, :, :-1]
        levels = np.log((later[0] + self._offset) / (earlier[0] + self._offset))[:, :-1]
        events = np.floor(np.abs(levels) / self._threshold)
        self._events += float(events.sum())
        self._grain += float(events[change < _GRAIN].sum())
        # An edge that moves by one pixel changes by its own slope.
        both = np.stack([earlier, later])
        slope = np.hypot(np.diff(both[:, 0], axis=2), (both[:, 1] - both[:, 0])[:, :, :-1]).mean(0)
        moving = (events > 0) & (change >= _GRAIN)
        self._change += float(change[moving].sum())
        self._slope += float(slope[moving].sum())

    def advise(self, name: str) -> None:
        faults = []
        if self._change > _TOO_FAST * self._slope > 0 and not self._interpolates:
            faults.append("moves too fast for its frame rate")
        if self._grain > _MUCH_GRAIN * self._events:
            faults.append("has grain in its shadows that makes much of the output")
        if faults:
            log.info(f"{name} {' and '.join(faults)}. --sensor realistic is closer to a camera.")

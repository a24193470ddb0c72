"""The way off the chip: a row's events leave together, at a limited rate, and with a scan."""

import math
from typing import Any

import numpy as np

from fracevent_cli.core.jit import kernel
from fracevent_cli.core.types import Array, Events, Frame
from fracevent_cli.pixels.draws import fork, stream_key, uniform
from fracevent_cli.pixels.flaws import DrawPurpose
from fracevent_cli.sensors.profile import EffectsSection

_MILLISECOND = 1e-3
_MOST_WINDOWS = 100  # in a millisecond
_LEAST_QUOTA = 100  # events in a window, so that rounding it down costs at most 1% of the rate


class Bus:
    """Takes sorted, labelled chunks. Each stage holds back what later events could precede."""

    def __init__(self, first: Frame, effects: EffectsSection) -> None:
        self._effects, self._start = effects, float(first.t)
        self._row_reads = np.full(first.size.height, -np.inf)  # when each row is read next
        self._limit = _RateLimit(first, effects) if effects.max_rate else None
        self._in_rows = self._last_tie = Events.allocate(0, labelled=True)
        self.has_exceeded_rate = False

    def carry(self, chunk: Events, before: float) -> Events:
        """The events that are final, given that no later chunk has any earlier than `before`."""
        effects = self._effects
        if effects.row_wait:
            _wait_for_rows(chunk.y, chunk.t, self._row_reads, effects.row_wait)
            chunk = Events.join([self._in_rows, chunk])
            chunk, self._in_rows = _split(chunk[np.argsort(chunk.t, kind="stable")], before)
        is_retimed = bool(effects.row_wait or effects.scan_period or self._last_tie)
        if self._limit and not self._limit.admits(chunk.t):
            kept = self._limit.delay(chunk.t)
            self.has_exceeded_rate |= not kept.all()
            chunk, is_retimed = chunk[kept], True
        if effects.scan_period:
            chunk.t[:] = self._scanned(chunk.t)
        if is_retimed and (chunk := Events.join([self._last_tie, chunk])):
            # Times only grow from here on, but more events may come to share the last one.
            chunk, self._last_tie = _split(chunk, max(self._scanned(before), chunk.t[-1]))
            chunk = _with_ties_ordered(chunk)
        return chunk

    def _scanned(self, t: Any) -> Any:
        """The time of the next scan, for one time or an array."""
        period = self._effects.scan_period
        return self._start + np.ceil((t - self._start) / period) * period if period else t


class _RateLimit:
    """An event leaves no sooner than one window after the event that is a quota ahead of it.

    So no window holds more than its quota, and below the rate no event is touched.
    """

    def __init__(self, first: Frame, effects: EffectsSection) -> None:
        rate = effects.max_rate
        windows = min(max(rate * _MILLISECOND // _LEAST_QUOTA, 1), _MOST_WINDOWS)
        quota = max(math.floor(rate * _MILLISECOND / windows), 1)
        # Longer by what the clock resolves, so that rounding never shortens it.
        resolution = math.ulp(abs(first.t) + 2.0**22)
        self._window = max(_MILLISECOND / windows, quota / rate) + resolution
        self._recent = np.full(quota, -np.inf)  # when the last events left
        self._max_wait, self._seed, self._seen = effects.max_wait, first.seed, 0

    def admits(self, t: Array) -> bool:
        """Let all pass if they come at under half the rate, as usual. That needs no kernel."""
        quota = len(self._recent)
        head = t[:quota]
        if (head < self._recent[: len(head)] + self._window).any():
            return False
        samples = t[:: max(quota // 2, 1)]  # any full quota holds two of them
        if (samples[1:] < samples[:-1] + self._window).any():
            return False
        self._recent = np.concatenate([self._recent, t[-quota:]])[-quota:]
        self._seen += len(t)
        return True

    def delay(self, t: Array) -> Array:
        """Change the times to when the events leave. Returns which of them are not lost."""
        quota, kept = len(self._recent), np.empty(len(t), bool)
        left = np.concatenate([self._recent, t])
        count = _queue_up(t, left, kept, self._window, self._max_wait, self._seed, self._seen)
        self._recent = left[count : count + quota].copy()
        self._seen += len(t)
        return kept


def _split(events: Events, time: float) -> tuple[Events, Events]:
    count = int(events.t.searchsorted(time))
    return events[:count], events[count:]


def _with_ties_ordered(events: Events) -> Events:
    """By y and then x, where events share a time."""
    keys = np.cumsum(np.diff(events.t, prepend=events.t[:1]) > 0) << 32
    keys |= events.y.astype(np.int64) << 16 | events.x
    return events[np.argsort(keys, kind="stable")]


@kernel
def _wait_for_rows(y: Array, t: Array, reads: Array, wait: float) -> None:
    """A row's first event asks for it to be read, and takes along those that come meanwhile."""
    for event in range(len(t)):
        if t[event] > reads[y[event]]:
            reads[y[event]] = t[event] + wait
        t[event] = reads[y[event]]


@kernel
def _queue_up(
    t: Array, left: Array, kept: Array, window: float, max_wait: float, seed: int, seen: int
) -> int:
    """`left` begins with a quota of earlier times, and gains those kept. Returns their number."""
    quota, count = len(left) - len(t), 0
    draws = stream_key(seed, DrawPurpose.OVERLOAD.value, 0)
    for event in range(len(t)):
        leaves = max(t[event], left[count] + window)
        # Events of one time come row by row, so a fixed bound would keep only the top rows.
        patience = max_wait * (1 + uniform(fork(draws, seen + event))) / 2
        kept[event] = leaves - t[event] <= patience
        if kept[event]:
            t[event] = left[quota + count] = leaves
            count += 1
    return count

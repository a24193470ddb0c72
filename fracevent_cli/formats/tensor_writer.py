"""Turns a stream of events into one tensor for each frame interval, or for each window."""

import contextlib
import itertools
import math
import pickle
from array import array
from collections.abc import Iterator
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import NamedTuple

from fracevent_cli.core.intervals import interval_edges, window_edges
from fracevent_cli.core.ticks import MICROSECONDS, to_tick
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.representations.kinds import Accumulator, Representation, inside_span

_WAITING_BYTES = 2**25  # of events in memory; more wait on disk


class _EventSpool:
    """Chunks of events, to be read back once."""

    def __init__(self, folder: Path) -> None:
        self._file = SpooledTemporaryFile(_WAITING_BYTES, dir=str(folder))  # noqa: SIM115
        self._chunks = 0

    def add(self, events: Events) -> None:
        if events:
            pickle.dump(events, self._file, pickle.HIGHEST_PROTOCOL)
            self._chunks += 1

    def __iter__(self) -> Iterator[Events]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self._chunks))

    def close(self) -> None:
        self._file.close()


class _OpenTensor(NamedTuple):
    accumulator: Accumulator
    span: tuple[float, float]
    edges: list[float]  # it has the events with `edges[0] <= t < edges[1]`


class TensorWriter(Writer):
    """The header's options `represent`, `bins` and `window` say which tensors to make.

    The tensors run from the first frame to the last. With fewer than two frames, they run from
    the first event to the last, and there must be a `window`.
    """

    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self.representation = Representation(header.options["represent"], header.options["bins"])
        self._window: float | None = header.options["window"]
        self.shape, self.dtype = self.representation.layout(header.size)
        self.count = 0  # of the tensors stored
        self.left_out = 0  # events before the first frame or after the last
        self._frame_times = array("d")
        self._first_event, self._last_event = math.inf, -math.inf
        self._final_edges: Array | None = None
        self._open: _OpenTensor | None = None
        # The last window ends with the footage, and its bins depend on its length. So events
        # wait here until it is certain that their window is whole.
        self._waiting = _EventSpool(path.parent)

    def add_frame_time(self, t: float) -> None:
        self._frame_times.append(t)

    def write(self, events: Events) -> None:
        if not events:
            return
        self._first_event = min(self._first_event, float(events.t[0]))
        self._last_event = float(events.t[-1])
        if not self._current():
            self._waiting.add(events)
            return
        with contextlib.closing(self._waiting) as earlier:
            self._waiting = _EventSpool(self._path.parent)
            for chunk in itertools.chain(earlier, [events]):
                self._waiting.add(self._take(chunk))

    def finish(self, index: FrameIndex) -> None:
        first, last = self._reach()
        if self._window and first <= last:
            self._final_edges = window_edges(first, last, self._window)
        for chunk in self._waiting:
            beyond = self._take(chunk)
            self.left_out += len(beyond)
        while current := self._current():
            self._end(current)

    def close(self) -> None:
        self._waiting.close()

    def describe(self) -> str:
        """What has been stored, for a notice."""
        layout = f"{self.dtype} {[self.count, *self.shape]}"
        return f"{self.representation.kind} tensors as {layout}"

    def _store(self, tensor: Array, start: float, end: float) -> None:
        """Tensor number `count`, of the span `(start, end]`."""
        raise NotImplementedError

    def _reach(self) -> tuple[float, float]:
        """The time from which the tensors run, and the latest that they are known to reach."""
        times = self._frame_times
        return (times[0], times[-1]) if len(times) > 1 else (self._first_event, self._last_event)

    def _next_span(self) -> tuple[float, float] | None:
        """None if there is none, or if its end is not certain yet."""
        if self._window and self._final_edges is None:
            first, last = self._reach()
            start, end = (first + k * self._window for k in (self.count, self.count + 1))
            is_whole = end < last and to_tick(end, MICROSECONDS) < to_tick(last, MICROSECONDS)
            return (start, end) if is_whole else None
        edges = self._frame_times if self._final_edges is None else self._final_edges
        if self.count + 1 >= len(edges):
            return None
        return float(edges[self.count]), float(edges[self.count + 1])

    def _current(self) -> _OpenTensor | None:
        if not self._open and (span := self._next_span()):
            accumulator = self.representation.accumulator(self._header.size, *span)
            self._open = _OpenTensor(accumulator, span, interval_edges(span, not self.count))
        return self._open

    def _end(self, current: _OpenTensor) -> None:
        self._store(current.accumulator.tensor(), *current.span)
        self._open, self.count = None, self.count + 1

    def _take(self, events: Events) -> Events:
        """Returns the events whose span is not known."""
        while events and (current := self._current()):
            early, late = events.t.searchsorted(current.edges)
            self.left_out += int(early)
            current.accumulator.add(inside_span(events[early:late], *current.span))
            if events := events[late:]:
                self._end(current)
        return events

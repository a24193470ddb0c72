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

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.intervals import interval_edges, window_edges
from fracevent_cli.core.limits import TENSOR_COUNT, size_in_words
from fracevent_cli.core.notices import Notice
from fracevent_cli.core.npy import write_npy_header
from fracevent_cli.core.ticks import MICROSECONDS, to_tick
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.representations.kinds import Accumulator, Representation, inside_span

_WAITING_BYTES = 2**25  # of events in memory; more wait on disk
_LARGEST_TENSOR = 2**31  # bytes; HDF5 takes no chunk of twice that
_BEST_COMPRESSION = 1032  # deflate's, on nothing but zeros


class TensorSettings(NamedTuple):
    representation: Representation
    window: float | None = None  # seconds; without it, there is a tensor for each frame interval

    def bytes(self, size: Size) -> int:
        """Of one tensor, before compression."""
        shape, dtype = self.representation.layout(size)
        return math.prod(shape) * dtype.itemsize

    def expected_count(self, seconds: float | None, frames: int | None) -> int | None:
        """How many tensors footage of this length gives, if that is known."""
        if self.window:
            # A last window of less than half a microsecond is not kept.
            return math.ceil((seconds - 0.5 / MICROSECONDS) / self.window) if seconds else None
        return frames - 1 if frames else None

    def check(self, name: str, size: Size, count: int, free_bytes: int, is_packed: bool) -> None:
        each, most = self.bytes(size), TENSOR_COUNT.value()
        if each > _LARGEST_TENSOR:
            raise FraceventError(
                f"cannot write {name}: each tensor would take {each / 2**30:.1f} GiB, and the most "
                f"is {_LARGEST_TENSOR >> 30}. Lower --bins, or convert with --resize or --crop."
            )
        is_too_many = self.window and count > most
        if not (is_too_many or count * each > free_bytes * (_BEST_COMPRESSION if is_packed else 1)):
            return
        cause = f"it would have {count:,} tensors ({size_in_words(count * each)})"
        way_out = "Use another disk, --end, --resize or fewer --bins."
        if self.window:
            cause = f"{count * self.window:g} s at --window {self.window:g} are "
            cause += f"{count:,} tensors ({size_in_words(count * each)})"
            way_out = "If a time is stray, leave it out with --start or --end. Else raise --window."
        if is_too_many:
            raise FraceventError(
                f"cannot write {name}: {cause}, and the limit is {most:,} "
                f"({TENSOR_COUNT.variable}). {way_out}"
            )
        raise FraceventError(
            f"cannot write {name}: {cause}, and the disk has {size_in_words(free_bytes)} free. "
            f"{way_out}"
        )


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
    """The tensors run from the first frame to the last.

    With fewer than two frames, they run from the first event to the last, and need a window.
    """

    def __init__(
        self, path: Path, header: Header, compress: bool, settings: TensorSettings
    ) -> None:
        super().__init__(path, header, compress)
        self.representation, self._window = settings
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
        first, last = self._covered_times()
        if self._window and first <= last:
            self._final_edges = window_edges(first, last, self._window)
        for chunk in self._waiting:
            beyond = self._take(chunk)
            self.left_out += len(beyond)
        while current := self._current():
            self._end(current)

    def close(self) -> None:
        self._waiting.close()

    @property
    def bytes(self) -> int:
        """Of the tensors stored, before compression."""
        return self.count * math.prod(self.shape) * self.dtype.itemsize

    def notices(self, name: str) -> Iterator[Notice]:
        """What has been stored in the output of this name."""
        yield Notice.remark(f"{name} has {self._describe()}.")
        if self.left_out:
            yield Notice.remark(
                f"Events before the first frame or after the last are in no tensor of {name}: "
                f"{self.left_out:,}."
            )

    def _describe(self) -> str:
        layout = f"{self.dtype} {[self.count, *self.shape]}"
        return f"{self.representation.kind} tensors as {layout}"

    def _store(self, tensor: Array, start: float, end: float) -> None:
        """Tensor number `count`, of the span `(start, end]`."""
        raise NotImplementedError

    def _covered_times(self) -> tuple[float, float]:
        """The time from which the tensors run, and the latest that they are known to reach."""
        times = self._frame_times
        return (times[0], times[-1]) if len(times) > 1 else (self._first_event, self._last_event)

    def _next_span(self) -> tuple[float, float] | None:
        """None if there is none, or if its end is not certain yet."""
        if self._window and self._final_edges is None:
            first, last = self._covered_times()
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


class NpyTensorWriter(TensorWriter):
    """One NumPy array of [tensor, channel, height, width]."""

    def __init__(
        self, path: Path, header: Header, compress: bool, settings: TensorSettings
    ) -> None:
        super().__init__(path, header, compress, settings)
        self._file = path.open("wb")
        write_npy_header(self._file, (0, *self.shape), self.dtype)

    def finish(self, index: FrameIndex) -> None:
        super().finish(index)
        write_npy_header(self._file, (self.count, *self.shape), self.dtype)

    def close(self) -> None:
        super().close()
        self._file.close()

    def _store(self, tensor: Array, start: float, end: float) -> None:
        self._file.write(tensor.data)

"""One NumPy array of events. We write records with tonic's names."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from fracevent_cli.core.npy import read_npy_header, write_npy_header
from fracevent_cli.core.ticks import MICROSECONDS, to_ticks
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.array_table import USUAL_ARRAYS, ArrayTableReader, find_tables, labels_of
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.formats.reader import CUT_OFF, Unreadable, tensors_are_no_events

# A field's title is the only room for a unit. `p` is signed, because tonic writes -1 into it.
_RECORD = np.dtype([("x", "<i2"), ("y", "<i2"), (("microseconds", "t"), "<i8"), ("p", "i1")])
_MOST_COLOURS = 4  # frames have them last, where tensors have their width


class NpyArray:
    """The array that begins at a stream's position, read some rows at a time."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.shape, self._is_fortran, self.dtype = read_npy_header(stream)
        self._stream, self._start = stream, stream.tell()
        self.end = self._start + math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, rows: slice) -> Array:
        count, width = rows.stop - rows.start, math.prod(self.shape[1:])
        if self._is_fortran and width > 1:
            firsts = (rows.start + column * self.shape[0] for column in range(width))
            return np.column_stack([self._values(first, count) for first in firsts])
        return self._values(rows.start * width, count * width).reshape(count, *self.shape[1:])

    def _values(self, first: int, count: int) -> Array:
        self._stream.seek(self._start + first * self.dtype.itemsize)
        data = bytearray(self._stream.read(count * self.dtype.itemsize))  # callers may write to it
        return np.frombuffer(data, self.dtype, count)


class NpyWriter(Writer):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._file = path.open("wb")
        write_npy_header(self._file, (0,), _RECORD)

    def write(self, events: Events) -> None:
        records = np.empty(len(events), _RECORD)
        records["x"], records["y"], records["p"] = events.x, events.y, events.p > 0
        records["t"] = to_ticks(events.t, MICROSECONDS)
        self._file.write(records.tobytes())

    def finish(self, index: FrameIndex) -> None:
        write_npy_header(self._file, (index.event_count,), _RECORD)

    def close(self) -> None:
        self._file.close()


class NpyReader(ArrayTableReader):
    def _open(self) -> None:
        with self._arrays(jumping=False) as (array,):
            if len(array.shape) == 4 and array.shape[3] > _MOST_COLOURS:
                raise tensors_are_no_events()
            if not find_tables({"": array}):
                raise Unreadable(
                    f"it holds no events: its array has the shape {array.shape}",
                    f"{USUAL_ARRAYS} For frames, use fracevent convert.",
                )
            labels = labels_of({self._path.stem: array})
        if (length := self._path.stat().st_size) < array.end:
            raise Unreadable(f"{CUT_OFF}: it has {length:,} of {array.end:,} bytes")
        if length > array.end:
            raise Unreadable("more data follows its first array", "Save the events as one array.")
        self._state_count(array.shape[0])
        self._settle(labels)

    @contextlib.contextmanager
    def _arrays(self, jumping: bool) -> Iterator[list[NpyArray]]:
        with self._path.open("rb") as file:
            yield [NpyArray(file)]

"""N-MNIST's `.bin`: x, y, a bit of polarity and 23 bits of microseconds, with no header."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fracevent_cli.core.ticks import MICROSECONDS, to_seconds, to_ticks
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.binary import check_whole_words, read_words
from fracevent_cli.formats.contents import Header, Writer
from fracevent_cli.formats.reader import as_events
from fracevent_cli.formats.seeking import BLOCK_EVENTS, SequentialReader

_RECORD = np.dtype([("x", "u1"), ("y", "u1"), ("high", "u1"), ("low", ">u2")])
_LOW_BITS, _POLARITY_SHIFT, _HIGH_MASK = 16, 7, 0x7F
_OVERFLOW_ROW, _OVERFLOW_TICKS = 240, 2**13  # as in the dataset's own reader, and in tonic
_SORTED_SHARE, _ENOUGH_RISES = 0.9, 20

_Position = tuple[int, int]  # offset, and the overflows so far


def detect_nmnist(path: Path) -> str | None:
    """The file has no signature, but other bytes do not give times that rise.

    Without its suffix, a file must show more rising times, and none that falls.
    """
    with path.open("rb") as file:
        data = file.read(BLOCK_EVENTS * _RECORD.itemsize)
    steps = np.diff(_ticks(np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)))
    rises, falls = int(np.count_nonzero(steps > 0)), int(np.count_nonzero(steps < 0))
    if path.suffix.lower() == ".bin":
        fits = any(data) and rises >= _SORTED_SHARE * (rises + falls)
    else:
        has_whole_records = path.stat().st_size % _RECORD.itemsize == 0
        fits = has_whole_records and rises >= _ENOUGH_RISES and not falls
    return "nmnist" if fits else None


def _ticks(records: Array) -> Array:
    ticks: Array = (records["high"] & _HIGH_MASK).astype(np.int64) << _LOW_BITS | records["low"]
    return ticks


class NmnistWriter(Writer):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._file = path.open("wb")

    def write(self, events: Events) -> None:
        records, ticks = np.empty(len(events), _RECORD), to_ticks(events.t, MICROSECONDS)
        records["x"], records["y"], records["low"] = events.x, events.y, ticks % 2**_LOW_BITS
        records["high"] = ticks >> _LOW_BITS | (events.p > 0) << _POLARITY_SHIFT
        self._file.write(records.data)

    def close(self) -> None:
        self._file.close()


class NmnistReader(SequentialReader):
    def _open(self) -> None:
        check_whole_words(self._path, 0, _RECORD)

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        begin, overflows = position or (0, 0)
        for records, offset in read_words(self._path, begin, _RECORD):
            is_event = records["y"] != _OVERFLOW_ROW
            counts = overflows + np.cumsum(~is_event)
            found, overflows = records[is_event], int(counts[-1])
            t = to_seconds(_ticks(found) + counts[is_event] * _OVERFLOW_TICKS, MICROSECONDS)
            p = found["high"] >> _POLARITY_SHIFT
            yield as_events(found["x"], found["y"], t, p), (offset, overflows)

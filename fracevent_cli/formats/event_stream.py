"""Reads Event Stream 2 (`.es`) of the DVS type: five bytes an event, with relative times."""

import struct
from collections.abc import Iterator

import numpy as np

from fracevent_cli.core.jit import kernel
from fracevent_cli.core.ticks import MICROSECONDS, to_seconds
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.reader import CUT_OFF, Unreadable, as_events
from fracevent_cli.formats.seeking import SequentialReader

_HEADER = struct.Struct("<12sB2xBHH")  # magic, major version, type, width, height
_DVS = (b"Event Stream", 2, 1)
_EVENT_BYTES, _BLOCK_BYTES = 5, 2**18
_RESET, _OVERFLOW, _OVERFLOW_TICKS = 0xFE, 0xFF, 127

_Position = tuple[int, int]  # offset, and the time there


class EventStreamReader(SequentialReader):
    def _open(self) -> None:
        with self._path.open("rb") as file:
            *kind, width, height = _HEADER.unpack(file.read(_HEADER.size))
        if tuple(kind) != _DVS:
            raise Unreadable("it is not Event Stream 2 of the DVS type", "Export its DVS events.")
        self._state_size(width, height)

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        offset, now = position or (_HEADER.size, 0)
        with self._path.open("rb") as file:
            file.seek(offset)
            while data := file.read(_BLOCK_BYTES):
                columns = np.empty((4, len(data) // _EVENT_BYTES), np.int64)
                count, used, now = _decode_bytes(np.frombuffer(data, np.uint8), now, columns)
                if not used:
                    raise Unreadable(f"{CUT_OFF} in the middle of an event")
                offset = file.seek(offset + used)
                x, y, ticks, p = columns[:, :count]
                from_top = self.size.height - 1 - y
                yield as_events(x, from_top, to_seconds(ticks, MICROSECONDS), p), (offset, now)


@kernel
def _decode_bytes(data: Array, now: int, out: Array) -> tuple[int, int, int]:
    count = at = 0
    while at < len(data):
        if data[at] >= _RESET:
            now += _OVERFLOW_TICKS if data[at] == _OVERFLOW else 0
            at += 1
            continue
        if at + _EVENT_BYTES > len(data):
            break
        now += int(data[at]) >> 1
        out[0, count] = int(data[at + 1]) | int(data[at + 2]) << 8
        out[1, count] = int(data[at + 3]) | int(data[at + 4]) << 8
        out[2, count], out[3, count] = now, int(data[at]) & 1
        count, at = count + 1, at + _EVENT_BYTES
    return count, at, now

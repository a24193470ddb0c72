"""Prophesee EVT 3.0: 16-bit words that send the time and the row only when they change."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fracevent_cli.core.jit import kernel
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.binary import BinaryWriter, read_words
from fracevent_cli.formats.contents import Header
from fracevent_cli.formats.prophesee import PropheseeReader, raw_header
from fracevent_cli.formats.reader import Unreadable

_WORD = np.dtype("<u2")
_ROW, _COLUMN, _VECTOR_BASE, _VECTOR_12, _VECTOR_8 = 0x0, 0x2, 0x3, 0x4, 0x5
_TIME_LOW, _TIME_HIGH = 0x6, 0x8
_RESERVED = (0x1, 0x9, 0xB, 0xC)
_BITS, _MASK = 12, 0xFFF  # of a word's payload, and of each half of the time
_SIDE_BITS, _SIDE_MASK = 11, 0x7FF

_State = tuple[int, int, int, int, int]  # high and low time, row, a vector's x and polarity
_FIRST_STATE: _State = (-1, 0, 0, 0, 0)
_Position = tuple[int, _State]


class Evt3Writer(BinaryWriter):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._high = self._low = self._row = -1

    def _header_bytes(self, metadata: str) -> bytes:
        return raw_header(3, self._header.size, metadata)

    def _encode(self, events: Events, ticks: Array) -> None:
        words = np.empty(3 * len(events) + (ticks[-1] >> _BITS) - self._high, _WORD)
        length, self._high, self._low, self._row = _encode_words(
            events.x, events.y, ticks, events.p, self._high, self._low, self._row, words
        )
        self._file.write(words[:length].data)


class Evt3Reader(PropheseeReader):
    _word = _WORD

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        begin, state = position or (self._start, _FIRST_STATE)
        for words, offset in read_words(self._path, begin, _WORD):
            columns, state = decode_evt3(words, state)
            yield self._events(*columns), (offset, state)


def decode_evt3(words: Array, state: _State | None) -> tuple[list[Array], _State]:
    """The columns x, y, microseconds and polarity, and the state for the next words."""
    kinds = words >> _BITS
    vectors = np.count_nonzero((kinds == _VECTOR_12) | (kinds == _VECTOR_8))
    room = len(words) + (_BITS - 1) * vectors
    x, y, ticks, p = (np.empty(room, kind) for kind in (np.int32, np.uint16, np.int64, np.int8))
    count, state = _decode_words(words, state or _FIRST_STATE, x, y, ticks, p)
    if count < 0:
        raise Unreadable("it is damaged: it has words of no EVT3 type")
    return [column[:count] for column in (x, y, ticks, p)], state


@kernel
def _encode_words(
    x: Array, y: Array, ticks: Array, p: Array, high: int, low: int, row: int, out: Array
) -> tuple[int, int, int, int]:
    at = 0
    for event in range(len(ticks)):
        # Every value of the high time is written, even without events, as readers count its wraps.
        while high < ticks[event] >> _BITS:
            high, low = high + 1, -1
            out[at] = _TIME_HIGH << _BITS | high & _MASK
            at += 1
        if low != ticks[event] & _MASK:
            low = ticks[event] & _MASK
            out[at] = _TIME_LOW << _BITS | low
            at += 1
        if row != y[event]:
            row = y[event]
            out[at] = _ROW << _BITS | row
            at += 1
        out[at] = _COLUMN << _BITS | int(p[event] > 0) << _SIDE_BITS | x[event]
        at += 1
    return at, high, low, row


@kernel
def _decode_words(
    words: Array, state: _State, x: Array, y: Array, ticks: Array, p: Array
) -> tuple[int, _State]:
    high, low, row, base, polarity = state
    count = 0
    for at in range(len(words)):
        kind, payload = int(words[at]) >> _BITS, int(words[at]) & _MASK
        if kind in _RESERVED:
            return -1, state
        if kind == _TIME_HIGH:
            new = max(high, 0) & ~_MASK | payload
            if high - new > _MASK // 2:  # a smaller step back means unsorted events, not a wrap
                new += _MASK + 1
            if new != high:
                high, low = new, 0
        elif kind == _TIME_LOW:
            low = payload
        elif kind == _ROW:
            row = payload & _SIDE_MASK
        elif kind == _VECTOR_BASE:
            base, polarity = payload & _SIDE_MASK, payload >> _SIDE_BITS
        elif high < 0:
            continue  # as in Prophesee's decoder, events before the first time word have no time
        elif kind == _COLUMN:
            x[count], p[count] = payload & _SIDE_MASK, payload >> _SIDE_BITS
            y[count], ticks[count] = row, high << _BITS | low
            count += 1
        elif kind in (_VECTOR_12, _VECTOR_8):
            for bit in range(12 if kind == _VECTOR_12 else 8):
                if payload >> bit & 1:
                    x[count], p[count] = base, polarity
                    y[count], ticks[count] = row, high << _BITS | low
                    count += 1
                base += 1
    return count, (high, low, row, base, polarity)

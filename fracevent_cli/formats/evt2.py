"""Prophesee EVT 2.0: a 32-bit word per event, and one whenever the high time bits change."""

from collections.abc import Iterator

import numpy as np

from fracevent_cli.core.ticks import unwrap
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.binary import BinaryWriter, read_words
from fracevent_cli.formats.prophesee import PropheseeReader, raw_header
from fracevent_cli.formats.reader import Unreadable

_WORD = np.dtype("<u4")
_TYPE_SHIFT, _TIME_SHIFT, _X_SHIFT = 28, 22, 11
_LOW_BITS, _LOW_MASK, _SIDE_MASK, _HIGH_MASK = 6, 0x3F, 0x7FF, 0xFFFFFFF
_ON, _TIME_HIGH = 0x1, 0x8  # an OFF event is type 0
_IS_DEFINED = np.isin(range(16), (0x0, _ON, _TIME_HIGH, 0xA, 0xE, 0xF))

_Position = tuple[int, int | None]  # offset, and the high time bits


class Evt2Writer(BinaryWriter):
    _high = 0

    def _opening(self, metadata: str) -> bytes:
        # Metavision subtracts the first time word from every event, so that word must be 0.
        first_word = np.array([_TIME_HIGH << _TYPE_SHIFT], _WORD)
        return raw_header(2, self._header.size, metadata) + first_word.tobytes()

    def _encode(self, events: Events, ticks: Array) -> None:
        high = ticks >> _LOW_BITS
        on, low, x = (part.astype(_WORD) for part in (events.p > 0, ticks & _LOW_MASK, events.x))
        words = on << _TYPE_SHIFT | low << _TIME_SHIFT | x << _X_SHIFT | events.y
        changes = np.flatnonzero(np.diff(high, prepend=self._high))
        self._file.write(np.insert(words, changes, _TIME_HIGH << _TYPE_SHIFT | high[changes]).data)
        self._high = high[-1]


class Evt2Reader(PropheseeReader):
    _word = _WORD

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        begin, high = position or (self._start, None)
        for words, offset in read_words(self._path, begin, _WORD):
            types = words >> _TYPE_SHIFT
            if not _IS_DEFINED[types].all():
                raise Unreadable("it is damaged: it has words of no EVT2 type")
            is_high = types == _TIME_HIGH
            highs = unwrap(words[is_high] & _HIGH_MASK, _TYPE_SHIFT, high)
            highs_before = np.cumsum(is_high)
            # As in Prophesee's decoder, events before the first time word have no time.
            is_event = (types <= _ON) & ((highs_before > 0) | (high is not None))
            bases = np.concatenate([[high or 0], highs])[highs_before[is_event]]
            found = words[is_event]
            ticks = bases << _LOW_BITS | found >> _TIME_SHIFT & _LOW_MASK
            x, y = found >> _X_SHIFT & _SIDE_MASK, found & _SIDE_MASK
            high = int(highs[-1]) if len(highs) else high
            yield self._events(x, y, ticks, types[is_event]), (offset, high)

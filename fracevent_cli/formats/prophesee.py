"""Prophesee's `%` header, and the two of its encodings that need no compiled kernel.

DAT, version 2, has a 32-bit time and a 32-bit address per event. EVT 2.0 has a 32-bit word per
event, and one whenever the high time bits change.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.ticks import MICROSECONDS, to_seconds, unwrap
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.binary import (
    METADATA_KEY,
    BinaryWriter,
    check_whole_words,
    read_header_lines,
    read_words,
)
from fracevent_cli.formats.reader import CUT_OFF, Unreadable, as_events
from fracevent_cli.formats.seeking import SequentialReader

_ENCODINGS = {"2.0": "evt2", "EVT2": "evt2", "3.0": "evt3", "EVT3": "evt3"}
_EVT21 = ("2.1", "EVT21", "EVT2.1")


_DAT_RECORD = np.dtype([("t", "<u4"), ("address", "<u4")])
_DAT_2D, _DAT_CD = b"\x00\x08", b"\x0c\x08"  # the type of the events, and their size
_DAT_Y_SHIFT, _DAT_POLARITY_SHIFT, _DAT_SIDE_MASK = 14, 28, 0x3FFF

_EVT2_WORD = np.dtype("<u4")
_TYPE_SHIFT, _TIME_SHIFT, _X_SHIFT = 28, 22, 11
_LOW_BITS, _LOW_MASK, _SIDE_MASK, _HIGH_MASK = 6, 0x3F, 0x7FF, 0xFFFFFFF
_ON, _TIME_HIGH = 0x1, 0x8  # an OFF event is type 0
_IS_DEFINED = np.isin(range(16), (0x0, _ON, _TIME_HIGH, 0xA, 0xE, 0xF))

_Position = tuple[int, int | None]  # offset, and the last time in DAT or its high bits in EVT2


def _percent_lines(*lines: str) -> bytes:
    return "".join(f"% {line}\n" for line in lines).encode("ascii")


def raw_header(version: int, size: Size, metadata: str) -> bytes:
    return _percent_lines(
        f"evt {version}.0",
        f"format EVT{version};height={size.height};width={size.width}",
        f"geometry {size}",
        "integrator_name fracevent",  # OpenEB logs an error for a file that names none
        f"{METADATA_KEY} {metadata}",
        "end",
    )


def _read_header(path: Path) -> tuple[dict[str, str], int]:
    lines, start = read_header_lines(path, b"% ", "end")
    pairs = (line.partition(" ") for line in lines)
    return {key.lower(): value.strip() for key, _, value in pairs}, start


def _stated_format(fields: dict[str, str]) -> str | None:
    if encoding := fields.get("format", "").partition(";")[0] or fields.get("evt"):
        if encoding.upper() not in _ENCODINGS:
            name = "2.1 (Prophesee's EVT 2.1)" if encoding.upper() in _EVT21 else encoding
            raise Unreadable(
                f"its encoding is {name}", "Export it with Metavision's metavision_file_to_dat."
            )
        return _ENCODINGS[encoding.upper()]
    return "dat" if "version" in fields or "data" in fields else None


def detect_prophesee(path: Path) -> str | None:
    return _stated_format(_read_header(path)[0])


class PropheseeReader(SequentialReader):
    _word: np.dtype[Any]

    def _open(self) -> None:
        self._fields, self._start = _read_header(self._path)
        if (stated := _stated_format(self._fields)) not in (None, self.format):
            raise Unreadable(f"its header says {stated}, not {self.format}", "Name no format.")
        self._state_metadata(json.loads(self._fields.get(METADATA_KEY, "{}")))
        sides = self._fields | dict(re.findall(r"(\w+)=(\d+)", self._fields.get("format", "")))
        if "width" in sides and "height" in sides:
            self._state_size(int(sides["width"]), int(sides["height"]))
        elif "geometry" in self._fields:
            self._state_size(*map(int, self._fields["geometry"].split("x")))
        self._offset = int(self._fields.get("t0", 0))  # faery counts from the first event
        self._start += self._read_preamble()
        check_whole_words(self._path, self._start, self._word)

    def _read_preamble(self) -> int:
        """Check the bytes between the header and the first word, and return their number."""
        return 0

    def _events(self, x: Array, y: Array, ticks: Array, p: Array) -> Events:
        return as_events(x, y, to_seconds(ticks + self._offset, MICROSECONDS), p)


class DatWriter(BinaryWriter):
    def _header_bytes(self, metadata: str) -> bytes:
        width, height = self._header.size
        lines = ("Data file containing CD events", "Version 2", f"Width {width}")
        return _percent_lines(*lines, f"Height {height}", f"{METADATA_KEY} {metadata}") + _DAT_CD

    def _encode(self, events: Events, ticks: Array) -> None:
        records = np.empty(len(events), _DAT_RECORD)
        y, on = events.y.astype(np.uint32), (events.p > 0).astype(np.uint32)
        records["t"], records["address"] = (
            ticks,
            events.x | y << _DAT_Y_SHIFT | on << _DAT_POLARITY_SHIFT,
        )
        self._file.write(records.data)


class DatReader(PropheseeReader):
    _word = _DAT_RECORD

    def _read_preamble(self) -> int:
        with self._path.open("rb") as file:
            file.seek(self._start)
            kind = file.read(len(_DAT_CD))
        if len(kind) < len(_DAT_CD):
            raise Unreadable(f"{CUT_OFF} in its header")
        if self._fields.get("version") != "2" or kind not in (_DAT_2D, _DAT_CD):
            raise Unreadable(
                "it is not a DAT file of version 2 with CD events", "Export the CD events again."
            )
        return len(kind)

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        begin, previous = position or (self._start, None)
        for records, offset in read_words(self._path, begin, _DAT_RECORD):
            ticks, address = unwrap(records["t"], 32, previous), records["address"]
            previous = int(ticks[-1])
            x, y = address & _DAT_SIDE_MASK, address >> _DAT_Y_SHIFT & _DAT_SIDE_MASK
            yield self._events(x, y, ticks, address >> _DAT_POLARITY_SHIFT), (offset, previous)


class Evt2Writer(BinaryWriter):
    _high = 0

    def _header_bytes(self, metadata: str) -> bytes:
        # Metavision subtracts the first time word from every event, so that word must be 0.
        first_word = np.array([_TIME_HIGH << _TYPE_SHIFT], _EVT2_WORD)
        return raw_header(2, self._header.size, metadata) + first_word.tobytes()

    def _encode(self, events: Events, ticks: Array) -> None:
        high = ticks >> _LOW_BITS
        on, low, x = (
            part.astype(_EVT2_WORD) for part in (events.p > 0, ticks & _LOW_MASK, events.x)
        )
        words = on << _TYPE_SHIFT | low << _TIME_SHIFT | x << _X_SHIFT | events.y
        changes = np.flatnonzero(np.diff(high, prepend=self._high))
        self._file.write(np.insert(words, changes, _TIME_HIGH << _TYPE_SHIFT | high[changes]).data)
        self._high = high[-1]


class Evt2Reader(PropheseeReader):
    _word = _EVT2_WORD

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        begin, high = position or (self._start, None)
        for words, offset in read_words(self._path, begin, _EVT2_WORD):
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

"""Prophesee DAT, version 2: a 32-bit time and a 32-bit address per event."""

from collections.abc import Iterator

import numpy as np

from fracevent_cli.core.ticks import unwrap
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.binary import METADATA_KEY, BinaryWriter, read_words
from fracevent_cli.formats.prophesee import PropheseeReader, header_bytes
from fracevent_cli.formats.reader import CUT_OFF, Unreadable

_RECORD = np.dtype([("t", "<u4"), ("address", "<u4")])
_EVENT_2D, _EVENT_CD = b"\x00\x08", b"\x0c\x08"  # the type of the events, and their size
_Y_SHIFT, _POLARITY_SHIFT, _SIDE_MASK = 14, 28, 0x3FFF

_Position = tuple[int, int | None]  # offset, and the last time


class DatWriter(BinaryWriter):
    def _opening(self, metadata: str) -> bytes:
        width, height = self._header.size
        lines = ("Data file containing CD events", "Version 2", f"Width {width}")
        return header_bytes(*lines, f"Height {height}", f"{METADATA_KEY} {metadata}") + _EVENT_CD

    def _encode(self, events: Events, ticks: Array) -> None:
        records = np.empty(len(events), _RECORD)
        y, on = events.y.astype(np.uint32), (events.p > 0).astype(np.uint32)
        records["t"], records["address"] = ticks, events.x | y << _Y_SHIFT | on << _POLARITY_SHIFT
        self._file.write(records.data)


class DatReader(PropheseeReader):
    _word = _RECORD

    def _open_body(self) -> int:
        with self._path.open("rb") as file:
            file.seek(self._start)
            kind = file.read(len(_EVENT_CD))
        if len(kind) < len(_EVENT_CD):
            raise Unreadable(f"{CUT_OFF} in its header")
        if self._fields.get("version") != "2" or kind not in (_EVENT_2D, _EVENT_CD):
            raise Unreadable(
                "it is not a DAT file of version 2 with CD events", "Export the CD events again."
            )
        return len(kind)

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        begin, previous = position or (self._start, None)
        for records, offset in read_words(self._path, begin, _RECORD):
            ticks, address = unwrap(records["t"], 32, previous), records["address"]
            previous = int(ticks[-1])
            x, y = address & _SIDE_MASK, address >> _Y_SHIFT & _SIDE_MASK
            yield self._events(x, y, ticks, address >> _POLARITY_SHIFT), (offset, previous)

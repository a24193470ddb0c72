"""jAER's AEDAT 2.0: a big-endian address and time per event, with both axes flipped."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.notices import Notice
from fracevent_cli.core.ticks import MICROSECONDS, to_seconds, unwrap
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats import binary
from fracevent_cli.formats.binary import METADATA_KEY, BinaryWriter
from fracevent_cli.formats.reader import Unreadable, as_events
from fracevent_cli.formats.seeking import SequentialReader

_RECORD = np.dtype([("address", ">u4"), ("t", ">i4")])
_VERSION_LINE, _LAST_LINE = "!AER-DAT2.0", "End Of ASCII Header"
_SPECIAL, _FRAME_OR_IMU = 1 << 10, 1 << 31
_DVS128 = Size(128, 128)
_DVS128_SYNC, _DVS128_BITS = 1 << 15, 16
_FEWEST_TO_JUDGE = 10  # addresses; fewer could all be small by chance

_Position = tuple[int, int | None]  # offset, and the last time


class _Chip(NamedTuple):
    family: str  # a pattern that the names of all its variants contain, in lower case
    name: str
    x_shift: int = 12
    y_shift: int = 22
    polarity_shift: int = 11
    not_an_event: int = _SPECIAL | _FRAME_OR_IMU
    x_mask: int = 0x3FF
    on_value: int = 1  # of the polarity bit


# The layouts are those of jAER's extractors. Only the DVS128 clears its polarity bit for ON.
_CHIPS = {
    Size(240, 180): _Chip("davis240", "eu.seebetter.ini.chips.davis.DAVIS240C"),
    Size(346, 260): _Chip("davis346", "eu.seebetter.ini.chips.davis.Davis346B"),
    Size(640, 480): _Chip(
        "dvs640",
        "ch.unizh.ini.jaer.chip.retina.DVS640",
        x_shift=1,
        y_shift=11,
        polarity_shift=0,
        not_an_event=0,
    ),
    _DVS128: _Chip(
        "dvs128|tmpdiff128",
        "ch.unizh.ini.jaer.chip.retina.DVS128",
        x_shift=1,
        y_shift=8,
        polarity_shift=0,
        not_an_event=_DVS128_SYNC,
        x_mask=0x7F,
        on_value=0,
    ),
}


class Aedat2Writer(BinaryWriter):
    _is_empty = True

    def _header_bytes(self, metadata: str) -> bytes:
        lines = (
            _VERSION_LINE,
            " Data format is int32 address, int32 timestamp, repeated for each event",
            " Timestamps tick is 1 us",
            f" AEChip: {_CHIPS[self._header.size].name}",
            f" {METADATA_KEY}: {_without_keywords(metadata)}",
            _LAST_LINE,
        )
        return "".join(f"#{line}\r\n" for line in lines).encode("ascii")

    def _encode(self, events: Events, ticks: Array) -> None:
        (width, height), chip = self._header.size, _CHIPS[self._header.size]
        polarity = (events.p > 0) == chip.on_value
        x, y, polarity = (part.astype(np.uint32) for part in (events.x, events.y, polarity))
        address = (width - 1 - x) << chip.x_shift | (height - 1 - y) << chip.y_shift
        records = np.empty(len(events), _RECORD)
        records["address"], records["t"] = address | polarity << chip.polarity_shift, ticks
        if self._is_empty and records[:1].tobytes().startswith(b"#"):
            # Most readers would take this event for a header line. A special event goes first.
            self._file.write(np.array([(_SPECIAL, ticks[0])], _RECORD).data)
        self._is_empty = False
        self._file.write(records.data)


def _without_keywords(metadata: str) -> str:
    """Hide header keywords with JSON escapes, because readers match them anywhere in a line."""
    for keyword in ("!AER-DAT", "Creation time:", "AEChip"):
        metadata = metadata.replace(keyword, f"\\u{ord(keyword[0]):04x}{keyword[1:]}")
    return metadata


class Aedat2Reader(SequentialReader):
    def _open(self) -> None:
        lines, self._start = binary.read_header_lines(self._path, b"#", _LAST_LINE.lower())
        if lines[:1] != [_VERSION_LINE]:
            version = re.match(r"!AER-DAT([\d.]{3})", "".join(lines[:1]))
            raise Unreadable(
                f"it is AEDAT {version[1]}, not AEDAT 2.0" if version else "it is not AEDAT 2.0",
                "Play it in jAER and log it again as AEDAT 2.0.",
            )
        fields = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
        self._state_metadata(json.loads(fields.get(METADATA_KEY, "{}")))
        if name := fields.get("AEChip"):
            sizes = [size for size, chip in _CHIPS.items() if re.search(chip.family, name.lower())]
            if not sizes:
                raise Unreadable(
                    f"the addresses of its chip, {name}, are unknown", "Export it as AEDAT 4."
                )
            self._state_size(*sizes[0])
        binary.check_whole_words(self._path, self._start, _RECORD)
        if not name:
            self._check_size_fits()

    def _check_size_fits(self) -> None:
        """Any DVS128 address is also a valid one of the larger chips, in their last rows."""
        with contextlib.closing(binary.read_words(self._path, self._start, _RECORD)) as blocks:
            addresses = next(blocks, (np.empty(0, _RECORD), 0))[0]["address"]
        is_dvs128 = len(addresses) >= _FEWEST_TO_JUDGE and not (addresses >> _DVS128_BITS).any()
        if self._size not in _CHIPS:
            sizes = f"with one of {', '.join(map(str, _CHIPS))}"
            raise Unreadable(
                "it names no chip, and its addresses depend on the sensor",
                f"They look like a DVS128's: add --size {_DVS128}."
                if is_dvs128
                else f"Add --size {sizes}.",
            )
        if is_dvs128 and self._size != _DVS128:
            cause = f"its addresses look like a DVS128's, and not like those of {self._size}"
            # A DAVIS would have them all in one row and 16 columns; a DVS640 in its last 32 rows.
            if self._size != Size(640, 480):
                raise Unreadable(cause, f"Use --size {_DVS128}.")
            doubt = f"{self.name}: {cause}. If it is a DVS128, use --size {_DVS128}."
            self.notices.append(Notice.warning(doubt))

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        (width, height), chip = self.size, _CHIPS[self.size]
        begin, previous = position or (self._start, None)
        for records, offset in binary.read_words(self._path, begin, _RECORD):
            found = records[records["address"] & chip.not_an_event == 0]
            address, ticks = found["address"].astype(np.int64), unwrap(found["t"], 32, previous)
            previous = int(ticks[-1]) if len(ticks) else previous
            x = width - 1 - (address >> chip.x_shift & chip.x_mask)
            y = height - 1 - (address >> chip.y_shift)
            is_on = (address >> chip.polarity_shift & 1) == chip.on_value
            yield as_events(x, y, to_seconds(ticks, MICROSECONDS), is_on), (offset, previous)

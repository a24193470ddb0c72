"""The `%` header of Prophesee's RAW and DAT files."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.ticks import MICROSECONDS, to_seconds
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.binary import METADATA_KEY, check_whole_words, read_header_lines
from fracevent_cli.formats.reader import Unreadable, as_events
from fracevent_cli.formats.seeking import SequentialReader

_ENCODINGS = {"2.0": "evt2", "EVT2": "evt2", "3.0": "evt3", "EVT3": "evt3"}
_EVT21 = ("2.1", "EVT21", "EVT2.1")


def header_bytes(*lines: str) -> bytes:
    return "".join(f"% {line}\n" for line in lines).encode("ascii")


def raw_header(version: int, size: Size, metadata: str) -> bytes:
    return header_bytes(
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
        self._start += self._open_body()
        check_whole_words(self._path, self._start, self._word)

    def _open_body(self) -> int:
        """The bytes between the header and the first word."""
        return 0

    def _events(self, x: Array, y: Array, ticks: Array, p: Array) -> Events:
        return as_events(x, y, to_seconds(ticks + self._offset, MICROSECONDS), p)

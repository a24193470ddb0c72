"""What the formats of a text header and fixed-size words have in common."""

import copy
import re
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.ticks import MICROSECONDS, to_ticks
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.contents import FrameIndex, Header, Writer, metadata_line
from fracevent_cli.formats.reader import CUT_OFF, Unreadable
from fracevent_cli.formats.seeking import in_blocks

METADATA_KEY = "fracevent"

_ROOM_FOR_OUTCOME = 2048  # characters
_BLOCK_WORDS = 2**16
_LONGEST_LINE = 2**20
_TEXT_LINE = re.compile(rb"[^\x00-\x08\x0b\x0c\x0e-\x1f]*\n")


class BinaryWriter(Writer):
    """Writes the header again at the end, when the count and the outcome are known."""

    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._file = path.open("wb")
        line = _padded(metadata_line(header, FrameIndex()), _ROOM_FOR_OUTCOME)
        self._header_length = self._file.write(self._header_bytes(line))

    def write(self, events: Events) -> None:
        for rows in in_blocks(range(len(events))):
            self._encode(events[rows], to_ticks(events.t[rows], MICROSECONDS))

    def finish(self, index: FrameIndex) -> None:
        stored, count = copy.copy(index), len(index.warnings)
        for kept in reversed(range(count + 1)):  # the events follow, so the header cannot grow
            more = [f"{count - kept} more warnings did not fit."] if kept < count else []
            stored.warnings = index.warnings[:kept] + more
            line = metadata_line(self._header, stored)
            if (spare := self._header_length - len(self._header_bytes(line))) >= 0:
                break
        self._file.seek(0)
        self._file.write(self._header_bytes(_padded(line, spare)))

    def close(self) -> None:
        self._file.close()

    def _header_bytes(self, metadata: str) -> bytes:
        raise NotImplementedError

    def _encode(self, events: Events, ticks: Array) -> None:
        """Write at least one event, whose times are `ticks` microseconds."""
        raise NotImplementedError


def _padded(json_object: str, spaces: int) -> str:
    return f"{json_object[:-1]}{' ' * spaces}}}"


def read_header_lines(path: Path, marker: bytes, last: str) -> tuple[list[str], int]:
    """The leading lines without their `marker`, and the offset of the data after them."""
    lines: list[str] = []
    start = 0
    with path.open("rb") as file:
        # Data may begin with the marker's byte too, but does not go on as a line of text.
        while (line := file.readline(_LONGEST_LINE)).startswith(marker):
            if not _TEXT_LINE.fullmatch(line):
                if _TEXT_LINE.fullmatch(line + b"\n"):
                    raise Unreadable(f"{CUT_OFF} in its header")
                break
            lines.append(line[len(marker) :].decode("latin-1").strip())
            start = file.tell()
            if lines[-1].lower() == last:
                break
    return lines, start


def check_whole_words(path: Path, start: int, dtype: np.dtype[Any]) -> None:
    if (path.stat().st_size - start) % dtype.itemsize:
        raise Unreadable(f"{CUT_OFF} in the middle of an event")


def read_words(
    path: Path, offset: int, dtype: np.dtype[Any]
) -> Generator[tuple[Array, int], None, None]:
    """Blocks of words, each with the offset after it."""
    with path.open("rb") as file:
        file.seek(offset)
        while data := file.read(_BLOCK_WORDS * dtype.itemsize):
            yield np.frombuffer(data, dtype), file.tell()

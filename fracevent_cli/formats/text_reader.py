"""Reads `t x y p` lines, plain or gzipped, under any of the headers in use."""

import gzip
import io
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from fracevent_cli.core.ticks import MICROSECONDS
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.reader import CUT_OFF, Unreadable, as_events
from fracevent_cli.formats.seeking import SequentialReader

TITLE = b"# fracevent events"
TRUNCATED_MARK = b"# truncated: True"

_GZIP_MAGIC = b"\x1f\x8b"
_BLOCK_BYTES = 2**20
_SIZE_LINE = re.compile(rb"\s*(\d+)[ \t]+(\d+)\s*")
_EVENT_LINE = re.compile(rb"\s*([-+.\deE]+)([ \t]+-?\d+){3,4}\s*")
_ROW = np.dtype([("t", "f8"), ("x", "i4"), ("y", "i4"), ("p", "i4")])


def _open(path: Path) -> BinaryIO:
    with path.open("rb") as file:
        is_gzipped = file.read(2) == _GZIP_MAGIC
    return cast(BinaryIO, gzip.open(path)) if is_gzipped else path.open("rb")


def detect_text(path: Path) -> str | None:
    with _open(path) as file:
        opening = file.read(2**16)
    if opening.startswith(TITLE):
        return "txt"
    lines = [line for line in opening.splitlines() if line.strip() and not line.startswith(b"#")]
    if lines and _SIZE_LINE.fullmatch(lines[0]) and all(map(_EVENT_LINE.fullmatch, lines[1:2])):
        return "e2vid"
    if not (lines and _EVENT_LINE.fullmatch(lines[0])):
        return None
    if all(line.split()[0].lstrip(b"-").isdigit() for line in lines):
        raise Unreadable(
            "its times are whole numbers, so their unit is unknown",
            "Add --input-format voltmeter for microseconds, or ecd for seconds.",
        )
    return "ecd"


class TextReader(SequentialReader):
    def _open(self) -> None:
        self._start = 0
        with _open(self._path) as file:
            if self.format == "txt":
                self._state_metadata(_our_metadata(file))
            elif self.format == "e2vid":
                if not (size := _SIZE_LINE.fullmatch(file.readline(100))):
                    raise Unreadable("its first line is not `width height`", "Name another format.")
                self._state_size(int(size[1]), int(size[2]))
                self._start = file.tell()

    def _decode(self, position: int | None) -> Iterator[tuple[Events, int]]:
        with _open(self._path) as file:
            file.seek(position or self._start)
            while text := file.read(_BLOCK_BYTES) + file.readline(_BLOCK_BYTES):
                rows = _parse(text)
                t = rows["t"] / MICROSECONDS if self.format == "voltmeter" else rows["t"]
                yield as_events(rows["x"], rows["y"], t, rows["p"]), file.tell()


def _our_metadata(file: BinaryIO) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    while (line := file.readline(_BLOCK_BYTES)).startswith(b"#"):
        name, _, value = line[1:].decode().strip().partition(": ")
        entries[name] = json.loads(value) if name == "source_to_output" else value
    if "columns" not in entries:
        raise Unreadable(f"{CUT_OFF}, or lacks the header of txt")
    length = file.seek(0, io.SEEK_END)
    file.seek(max(length - 2 * len(TRUNCATED_MARK), 0))
    ending = file.read()
    if not ending.endswith(b"\n"):
        raise Unreadable(f"{CUT_OFF} in the middle of a line")
    return entries | {"truncated": ending.rstrip().endswith(TRUNCATED_MARK)}


def _parse(text: bytes) -> Array:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # only comments
        try:
            return np.loadtxt(io.BytesIO(text), _ROW, usecols=range(4), ndmin=1, encoding="latin-1")
        except ValueError as error:
            lines = (line for line in text.splitlines() if line.partition(b"#")[0].strip())
            wrong = next((line for line in lines if not _EVENT_LINE.fullmatch(line)), None)
            if wrong is None:
                raise
            shown = ascii(wrong[:60].decode("latin-1"))
            raise Unreadable(f"{CUT_OFF} or damaged: the line {shown} is not `t x y p`") from error

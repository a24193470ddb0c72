"""Writes one `t x y p` line per event, after our header, that of E2VID or CSV, or none."""

from gzip import GzipFile
from pathlib import Path

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.streams import open_for_writing
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.contents import GZIP_LEVEL, FrameIndex, Header, Writer
from fracevent_cli.formats.text_reader import ENDING_ENTRIES, TITLE, TRUNCATED_MARK

_EVENTS_PER_WRITE = 2**15
_LONGEST_LINE = len("-9223372036854775807.000000000 65535 65535 1\n")
_ZERO, _POINT, _MINUS, _NEWLINE = b"0.-\n"
_BILLION = 10**9


class EcdWriter(Writer):
    """The Event Camera Dataset's text, which has no header. Subclasses add one."""

    _separator = ord(" ")

    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._buffer = np.empty(_EVENTS_PER_WRITE * _LONGEST_LINE, np.uint8)
        self._stream = open_for_writing(path)
        # With no name and no date inside, the same events give the same bytes.
        self._file = GzipFile("", "wb", GZIP_LEVEL, self._stream, 0) if compress else self._stream
        self._file.write(self._header_bytes().encode("ascii"))

    def _header_bytes(self) -> str:
        return ""

    def write(self, events: Events) -> None:
        for start in range(0, len(events), _EVENTS_PER_WRITE):
            part = events[start : start + _EVENTS_PER_WRITE]
            length = _format_lines(part.t, part.x, part.y, part.p, self._separator, self._buffer)
            self._file.write(self._buffer[:length].data)
        self._stream.flush()  # a program at the other end of a pipe may be waiting

    def close(self) -> None:
        try:
            self._file.close()
        finally:  # not `with`, which objects to the second close that follows a failed one
            self._stream.close()


class E2vidWriter(EcdWriter):
    def _header_bytes(self) -> str:
        return f"{self._header.size.width} {self._header.size.height}\n"


class CsvWriter(EcdWriter):
    _separator = ord(",")

    def _header_bytes(self) -> str:
        return "time_s,x,y,p\n"


class TextWriter(EcdWriter):
    def _header_bytes(self) -> str:
        # Free text appears only inside JSON, which keeps it to ASCII on one line.
        entries = self._header.entries()
        lines = [
            *(f"{name}: {value}" for name, value in entries.items() if name != "config"),
            "columns: t x y p (seconds; pixels from the top left; 1 is ON and 0 is OFF)",
        ]
        return TITLE + "\n" + "".join(f"# {line}\n" for line in lines)

    def finish(self, index: FrameIndex) -> None:
        # These are known only now, and a pipe cannot seek back, so they go at the end.
        if index.cuts:
            self._file.write(f"# cuts: {index.columns()['t'][index.cuts].tolist()}\n".encode())
        for name in ENDING_ENTRIES:
            if getattr(index, name):
                self._file.write(f"# {name}: {index.outcome()[name]}\n".encode())
        if index.truncated:
            self._file.write(f"{TRUNCATED_MARK}\n".encode())


@inlined
def _put_digits(out: Array, at: int, value: int, digits: int, then: int) -> int:
    # Unsigned, so that a division becomes a multiplication and an index needs no check.
    rest = np.uint64(value)
    for place in range(digits):
        out[np.uint64(at + digits - 1 - place)] = np.uint64(_ZERO) + rest % np.uint64(10)
        rest //= np.uint64(10)
    out[np.uint64(at + digits)] = then
    return at + digits + 1


@inlined
def _put_number(out: Array, at: int, value: int, then: int) -> int:
    if 0 < value // 100 < 10:  # most coordinates; a fixed length unrolls
        return _put_digits(out, at, value, 3, then)
    digits, bound = 1, 10
    while value >= bound:
        digits, bound = digits + 1, bound * 10
    return _put_digits(out, at, value, digits, then)


@kernel
def _format_lines(t: Array, x: Array, y: Array, p: Array, separator: int, out: Array) -> int:
    at = 0
    for event in range(len(t)):
        if t[event] < 0:
            out[at] = _MINUS
            at += 1
        # Seconds and the fraction are scaled separately: float64 cannot hold epoch nanoseconds.
        seconds = int(abs(t[event]))
        nanoseconds = int((abs(t[event]) - seconds) * _BILLION + 0.5)
        if nanoseconds == _BILLION:
            seconds, nanoseconds = seconds + 1, 0
        at = _put_number(out, at, seconds, _POINT)
        at = _put_digits(out, at, nanoseconds, 9, separator)
        at = _put_number(out, at, x[event], separator)
        at = _put_number(out, at, y[event], separator)
        at = _put_digits(out, at, int(p[event] > 0), 1, _NEWLINE)
    return at

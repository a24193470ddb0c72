"""Decodes text files, splits them into CSV rows and cells, and makes text safe to print."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path

_BLOCK_BYTES = 2**18
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


def decode_text(content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252. Binary content raises `ValueError`."""
    if b"\0" in content:  # of these, only UTF-16 and UTF-32 have zero bytes
        from charset_normalizer import from_bytes

        # A table of numbers does not look like prose, so no threshold may reject it as noise.
        matches = from_bytes(content, threshold=math.inf, cp_isolation=_WIDE_ENCODINGS)
        # The wrong byte order turns digits into other scripts, which take more bytes in UTF-8.
        text = min(map(str, matches), key=lambda text: len(text.encode()), default="\0")
        if "\0" in text:
            raise ValueError("it is not text")
    else:
        try:
            text = content.decode()
        except UnicodeError:  # a few accents are too little to detect a code page from
            text = content.decode("cp1252", errors="replace")
    # Joined files have byte order marks in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def text_lines(path: Path) -> Iterator[str]:
    """The lines of a file that may be too long to hold, decoded as by `decode_text`."""
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            block += file.read() if b"\0" in block else file.readline()  # wide text cannot be cut
            yield from io.StringIO(decode_text(block), newline=None)


def split_rows(
    text: str, separators: str, is_comment: Callable[[str], object] = lambda line: False
) -> Iterator[tuple[int, str]]:
    """Yield each CSV row with its first line's number. An unclosed quote raises `ValueError`."""
    # The csv module either lets an open quote swallow later rows, or also rejects `"a" ,b`.
    # Here a quote may span lines only if its cell ends where it closes.
    quoted = rf'"(?:[^"\n]|"")*+"|"(?:[^"]|"")*+"(?= *[{separators}\n])'
    cell = rf' *+(?:{quoted}|(?!"))[^{separators}\n]*+'
    row = re.compile(rf"(?:{cell}[{separators}])*+(?:{cell})?")
    text, start, number = re.sub(r"\r\n?", "\n", text) + "\n", 0, 1
    while start < len(text):
        found = text[start : text.index("\n", start)]
        if '"' in found and not is_comment(found) and (match := row.match(text, start)):
            found = match[0]
        last, start = number + found.count("\n"), start + len(found) + 1
        if text[start - 1] != "\n":
            raise ValueError(f"line {last} opens a quote that is not closed. Close or remove it")
        yield number, found
        number = last + 1


def split_cells(row: str, separator: str) -> list[str]:
    """Return the cells of one CSV row, without their quotes and the spaces around them."""
    reader = csv.reader(io.StringIO(row), delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def one_line(text: str) -> str:
    """Escape what would break a line or steer a terminal, as a file name may."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)

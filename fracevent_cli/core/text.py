"""Decodes text files, and makes text safe to print."""

import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

_GZIP_MAGIC = b"\x1f\x8b"


class NotText(ValueError):
    def __init__(self) -> None:
        super().__init__("it is not text in a known encoding. If it is text, save it as UTF-8")


def encoding_of(content: bytes) -> str:
    """UTF-8, Windows-1252, or UTF-16 or UTF-32 with a byte order mark. Else raises `NotText`."""
    from charset_normalizer import from_bytes

    # Tables do not look like prose, and judged as prose, `€5` in UTF-8 passes for Windows-1252.
    # With next to nothing to judge, the first encoding that decodes all the content wins.
    encodings = ["utf_8", "utf_16", "utf_32", "cp1252"]
    match = from_bytes(
        content, 1, 1, threshold=9, cp_isolation=encodings, preemptive_behaviour=False
    ).best()
    if match is None or "\0" in str(match):
        raise NotText
    return match.encoding


def decode_text(content: bytes) -> str:
    """Raises `NotText`, a `ValueError`, if the content is not text."""
    return without_file_marks(content.decode(encoding_of(content)))


def encoding_of_file(path: Path, length: int) -> str:
    """That of about the first `length` bytes, for a file that may be too long to hold."""
    with open_bytes(path) as file:
        opening = file.read(length)
        # The opening must not end within a character. Steps of 4 bytes suit UTF-16 and UTF-32 too.
        for _ in range(1000):
            if not opening[-1:].isascii():
                opening += file.read(4)
    return encoding_of(opening)


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The content of a file, unpacked if it is gzipped. Damage raises `ValueError`."""
    with path.open("rb") as file:
        is_gzipped = file.peek(2).startswith(_GZIP_MAGIC)
        try:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_gzipped else file
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"its gzip data is cut off or damaged ({error})") from error


@contextlib.contextmanager
def open_text(path: Path, encoding: str) -> Iterator[IO[str]]:
    with open_bytes(path) as stream, io.TextIOWrapper(stream, encoding) as file:
        try:
            yield file
        except UnicodeError as error:
            raise NotText from error


def without_file_marks(text: str) -> str:
    """Joined files have byte order marks in the middle, and DOS ends a file with Ctrl-Z."""
    return text.replace("\ufeff", "").rstrip("\x1a")


def one_line(text: str) -> str:
    """Escape what would break a line or steer a terminal, as a file name may."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)

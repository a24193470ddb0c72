"""Works out how a table in text is laid out, from its first lines."""

import gzip
import io
import re
from collections import Counter
from pathlib import Path
from typing import IO, NamedTuple, cast

from fracevent_cli.core.text import decode_text, split_cells
from fracevent_cli.formats.columns import places_of, role_of, unit_of
from fracevent_cli.formats.reader import Unreadable

TRUTH_VALUES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
# A row whose first cell is `#DIV/0!` or the like is an event with a flaw, and not a comment.
SPREADSHEET_ERROR = re.compile(r'^"?#([A-Z/0]+[!?]|N/?[AV]|#+)"?[,;|\t] ?"?-?\d', re.MULTILINE)

_GZIP_MAGIC = b"\x1f\x8b"
_OPENING_BYTES, _SAMPLE_ROWS = 2**16, 200
_SEPARATORS = ("\t", ";", "|", ",", None, ":")  # None is any run of white space
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'_ \xa0\u202f]*([eE][-+]?\d+)?")
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
_COLUMNS = 4


class TextLayout(NamedTuple):
    encoding: str
    preamble: list[str]  # the lines before the first event
    separator: str | None
    labels: list[str]  # one for each column, and empty if it has no name
    rows: list[list[str]]  # the first events
    has_decimal_commas: bool = False


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_gzipped = file.read(2) == _GZIP_MAGIC
    return cast(IO[bytes], gzip.open(path)) if is_gzipped else path.open("rb")


def cells_of(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    if '"' in line:
        return split_cells(line, separator)
    return [cell.strip() for cell in line.split(separator)]


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(("#", "%")) and not SPREADSHEET_ERROR.match(line)


def without_comment(line: str) -> str:
    if SPREADSHEET_ERROR.match(line):
        return line
    return "" if is_comment(line) else line.partition("#")[0]


def read_layout(path: Path) -> TextLayout | None:
    """None if the file is not text. Without any table, the layout has no labels."""
    with open_bytes(path) as file:
        opening = file.read(_OPENING_BYTES)
    try:
        text = decode_text(opening)
    except ValueError:
        return None
    lines = io.StringIO(text, newline=None).read().split("\n")
    if len(opening) == _OPENING_BYTES:
        lines.pop()  # it may be incomplete
    content = {
        number: without_comment(line)
        for number, line in enumerate(lines)
        if re.search(r"\w", line) and not is_comment(line)
    }
    sample = [*content.values()][:_SAMPLE_ROWS]
    separator = max(_SEPARATORS, key=lambda mark: len(_rows(sample, mark)))
    rows = _rows(sample, separator)
    # A first event with a flaw is not a title, so that it is refused and not skipped.
    starts = (n for n, line in content.items() if _is_mostly_values(cells_of(line, separator)))
    preamble = lines[: next(starts, 0) if rows else len(lines)]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    if rows and rows[0] == [str(place) for place in range(width)]:  # pandas numbers its columns
        preamble, rows = lines[: len(preamble) + 1], rows[1:]
    labels, header_end = _labels(preamble, separator, width, rows)
    # Below the header, a line with a digit is an event, however little of it can be read.
    flawed = (n for n in content if header_end <= n < len(preamble) and re.search(r"\d", lines[n]))
    preamble = preamble[: next(flawed, None)]
    if not rows and labels:
        separator = max(_SEPARATORS, key=lambda mark: len(cells_of(lines[header_end - 1], mark)))
    encoding = _encoding(opening, text)
    return TextLayout(encoding, preamble, separator, labels, rows, _has_decimal_commas(rows))


def _encoding(opening: bytes, text: str) -> str:
    """The name of what `decode_text` found. Numbers are alike in all the narrow encodings."""
    for name in _WIDE_ENCODINGS if b"\0" in opening else ():
        if opening.decode(name, "ignore").replace("\ufeff", "").startswith(text[:80]):
            return name
    return "utf-8"


def _count_values(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) or cell.lower() in TRUTH_VALUES for cell in cells)


def _rows(lines: list[str], separator: str | None) -> list[list[str]]:
    rows = (cells_of(line, separator) for line in lines)
    return [cells for cells in rows if _count_values(cells) >= _COLUMNS]


def _is_mostly_values(cells: list[str]) -> bool:
    return _count_values(cells) >= _COLUMNS - 1


def _labels(
    preamble: list[str], separator: str | None, width: int, rows: list[list[str]]
) -> tuple[list[str], int]:
    """The labels, and the number of lines up to and including the header."""
    below: list[str] = []
    for end, line in reversed([*enumerate(preamble, 1)]):
        if not re.search(r"\w", line):
            continue
        # A unit in brackets belongs to the name before it, also where spaces separate the names.
        bare = re.sub(r" +(?=[\[(])", "", line.strip(" ").lstrip("#%/"))
        splits = [cells_of(bare, mark) for mark in (separator, *_SEPARATORS)]
        if labels := next(filter(places_of, splits), None):
            labels = _fitted(
                _with_units(labels, below), width or len(labels), rows, is_comment(line)
            )
            return labels, len(preamble) if is_comment(line) and rows else end
        below = splits[0]
        if len(below) == width and any(map(role_of, below)) and not is_comment(line):
            return below, end
    return [""] * width, len(preamble)


def _with_units(labels: list[str], below: list[str]) -> list[str]:
    """Some tables have a row of units below the names."""
    if len(below) != len(labels):
        return labels
    pairs = zip(labels, below, strict=True)
    return [
        f"{label} [{cell}]" if cell.strip("[]()").isalpha() and unit_of(cell) else label
        for label, cell in pairs
    ]


def _fitted(labels: list[str], width: int, rows: list[list[str]], in_comment: bool) -> list[str]:
    has_unnamed = any(any(row[len(labels) :]) for row in rows if len(row) == width)
    if any(labels[width:]) or (has_unnamed and not in_comment):
        raise Unreadable(
            f"its header has {len(labels)} columns and its rows have {width}",
            "Give each column one name, and use a separator that the numbers do not contain.",
        )
    return [*labels, *[""] * width][:width]


def _has_decimal_commas(rows: list[list[str]]) -> bool:
    cells = [cell for row in rows for cell in row if "," in cell and _NUMBER.fullmatch(cell)]
    if cells and all(map(_COULD_BE_THOUSANDS.fullmatch, cells)):
        raise Unreadable(
            f"the comma in {cells[0]} may mark decimals or thousands",
            "Save it with decimal points and without thousands separators.",
        )
    return bool(cells)

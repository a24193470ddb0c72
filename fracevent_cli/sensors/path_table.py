"""Reads `setup.path`, a table of t, x and y, into the one line of rows that a profile holds."""

import functools
import math
import os
import re
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.limits import MAX_SIDE
from fracevent_cli.core.text import decode_text, split_cells, split_rows
from fracevent_cli.core.ticks import TICKS_PER_SECOND, UNIT_WORDS
from fracevent_cli.sensors.profile import DURATION

_MAX_ROWS, _MAX_BYTES = 10_000, 2**23  # so that a printed profile is small enough to load again
_ROWS_THEMSELVES = re.compile(r"[-+\d.eE,;\s]*\d[,;\s][-+\d.eE,;\s]*")
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)")  # but not a spreadsheet's broken cell
_NUMBER = re.compile(r"[-+]?(\d{1,40}[.,]?\d{0,40}|[.,]\d{1,40})([eE][-+]?\d{1,3})?")
_TIME_WORDS = {"t", "ts", "time", "timestamp", *UNIT_WORDS}


class _Columns(NamedTuple):
    places: tuple[int, ...]  # of t, x and y
    per_second: int = 1
    are_named: bool = False


def path_rows(text: str, folder: Path, origin: str) -> str:
    """Such as `0 0 0; 0.1 2 -1`, from such rows or from the name of a file in `folder`."""
    source = "setup.path"
    try:
        if "\n" in text.strip() or _ROWS_THEMSELVES.fullmatch(text):
            return _as_one_line(text if "\n" in text.strip() else text.replace(";", "\n"))
        source = str(folder / os.path.expanduser(text))
        with open(source, "rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {_MAX_BYTES} bytes")
        return _as_one_line(decode_text(content))
    except (OSError, ValueError) as error:
        raise FraceventError(
            f"{origin}: cannot read {source}: {reason(error)}. A path is a table of t, x and y "
            "in seconds and pixels, or rows such as 0 0 0; 0.1 2 -1."
        ) from error


@functools.lru_cache(maxsize=4)  # a batch builds the same profile for every clip
def _as_one_line(table: str) -> str:
    rows: list[tuple[float, ...]] = []
    for line, row in _rows(table):
        if rows and row[0] <= rows[-1][0]:
            raise ValueError(f"line {line} is at {row[0]:g} s, not after {rows[-1][0]:g} s")
        if not math.isfinite(row[0]) or max(map(abs, row[1:])) > MAX_SIDE:
            raise ValueError(f"line {line} has a number that is too large")
        rows.append(row)
    if not 2 <= len(rows) <= _MAX_ROWS:
        raise ValueError(f"it needs from 2 to {_MAX_ROWS:,} rows of numbers, and has {len(rows):,}")
    if (seconds := rows[-1][0] - rows[0][0]) not in DURATION:
        raise ValueError(f"it lasts {seconds:g} s, and must last {DURATION}")
    return "; ".join(" ".join(repr(v + 0.0).removesuffix(".0") for v in row) for row in rows)


def _rows(table: str) -> Iterator[tuple[int, tuple[float, ...]]]:
    """Each line's number, with t, x and y. Titles and headings may stand above the numbers."""
    above: list[list[str]] = []
    columns = None
    for line, text in split_rows(table, ",;\t", _COMMENT.match):
        is_comment = _COMMENT.match(text)
        cells = _cells(_COMMENT.sub("", text, count=1) if is_comment else text)
        with_empty = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        is_number = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        if is_comment or not cells or not (columns or is_number[0] or sum(is_number) > 1):
            above.append(cells)
            continue
        columns = columns or _columns([c for c in above if len(cells) <= len(c) <= with_empty])
        if len(cells) <= max(columns.places) or (len(cells) > 3 and not columns.are_named):
            raise ValueError(f"line {line} has {len(cells)} cells, which are not t, x and y")
        if wrong := [cells[place] for place in columns.places if not is_number[place]]:
            raise ValueError(f"line {line} has {wrong[0][:40]!r} in place of a number")
        t, x, y = (Decimal(cells[place].replace(",", ".")) for place in columns.places)
        yield line, (float(t / columns.per_second), float(x), float(y))


def _cells(text: str) -> list[str]:
    """Where another separator does the job, a comma may mark decimals."""
    text = text.strip(" \xa0").replace("\N{MINUS SIGN}", "-")
    words = re.findall(r"\S+(?:\s+[\[(][^\])]*[\])])?", text)  # a unit stays with its label
    separator = next((mark for mark in ";\t," if mark in text.strip()), None)
    are_numbers = len(words) > 2 and all(map(_NUMBER.fullmatch, words)) and ", " not in text
    if not separator or (separator == "," and are_numbers):
        return words
    return split_cells(text, separator)


def _columns(headings: list[list[str]]) -> _Columns:
    """From headings such as `time [ms]`, `x_px` and `dy`, in any order and among others."""
    for cells in reversed(headings):
        labels = [set(re.findall(r"[^\W\d_]+", cell.casefold())) for cell in cells]
        t, x, y = (
            next((place for place, words in enumerate(labels) if words & names), None)
            for names in (_TIME_WORDS, {"x", "dx"}, {"y", "dy"})
        )
        if (t, x, y) == (None, None, None):
            continue
        if (t, x, y, len(cells)) == (0, None, None, 3):  # such as `ms, across, down`
            x, y = 1, 2
        if t is None or x is None or y is None or len({t, x, y}) < 3:
            raise ValueError(f"its headings, {', '.join(cells)[:60]}, do not name t, x and y")
        unit = min((UNIT_WORDS[word] for word in labels[t] & UNIT_WORDS.keys()), default="s")
        return _Columns((t, x, y), TICKS_PER_SECOND[unit], are_named=True)
    return _Columns((0, 1, 2))

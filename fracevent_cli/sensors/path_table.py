"""Reads `setup.path`, a table of t, x and y, into the one line of rows that a profile holds."""

import functools
import itertools
import math
import os
import re
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.limits import MAX_SIDE
from fracevent_cli.core.table import TextTable
from fracevent_cli.core.table_cells import NUMBER, plain_numbers
from fracevent_cli.core.text import decode_text
from fracevent_cli.core.ticks import TICKS_PER_SECOND, UNIT_WORDS
from fracevent_cli.sensors.profile import DURATION

_MAX_ROWS, _MAX_BYTES = 10_000, 2**23  # so that a printed profile is small enough to load again
_ROWS_THEMSELVES = re.compile(r"[-+\d.eE,;\s]*\d[,;\s][-+\d.eE,;\s]*")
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
    if len(rows) > _MAX_ROWS:
        raise ValueError(f"it needs from 2 to {_MAX_ROWS:,} rows of numbers, and has more")
    if len(rows) < 2:
        raise ValueError(f"it needs from 2 to {_MAX_ROWS:,} rows of numbers, and has {len(rows):,}")
    if (seconds := rows[-1][0] - rows[0][0]) not in DURATION:
        raise ValueError(f"it lasts {seconds:g} s, and must last {DURATION}")
    return "; ".join(" ".join(repr(v + 0.0).removesuffix(".0") for v in row) for row in rows)


def _rows(text: str) -> Iterator[tuple[int, tuple[float, ...]]]:
    """Each line's number, with t, x and y."""
    table = TextTable(text, 3, lambda cells: len(cells) >= 3 and _places(cells) != (None,) * 3)
    columns = _columns(table.headings)
    rows = [*itertools.islice(table.rows(), _MAX_ROWS + 1)]
    numbers = plain_numbers(rows, columns.places, separator=table.separator)
    for row, *cells in zip(rows, *numbers.values(), strict=True):
        has_unnamed = not columns.are_named and any(row.cells[3:])
        if len(row.cells) <= max(columns.places) or has_unnamed:
            raise ValueError(f"{row.place} has {len(row.cells)} cells, which are not t, x and y")
        table.check_width(row)
        for cell in cells:
            if not (match := NUMBER.fullmatch(cell)) or match["unit"]:
                raise ValueError(f"{row.place} has {cell[:40]!r} in place of a number")
        t, x, y = map(Decimal, cells)
        yield row.number, (float(t / columns.per_second), float(x), float(y))


def _words(heading: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", heading.casefold()))


def _places(headings: list[str]) -> tuple[int | None, ...]:
    """Of t, x and y, from headings such as `time [ms]`, `x_px` and `dy`, among any others."""
    return tuple(
        next((place for place, heading in enumerate(headings) if _words(heading) & names), None)
        for names in (_TIME_WORDS, {"x", "dx"}, {"y", "dy"})
    )


def _columns(headings: list[str]) -> _Columns:
    t, x, y = _places(headings)
    if (t, x, y) == (None, None, None):
        return _Columns((0, 1, 2))
    if (t, x, y, len(headings)) == (0, None, None, 3):  # such as `ms, across, down`
        x, y = 1, 2
    if t is None or x is None or y is None or len({t, x, y}) < 3:
        raise ValueError(f"its headings, {', '.join(headings)[:60]}, do not name t, x and y")
    unit = min((UNIT_WORDS[word] for word in _words(headings[t]) & UNIT_WORDS.keys()), default="s")
    return _Columns((t, x, y), TICKS_PER_SECOND[unit], are_named=True)

"""A text table of any length as columns, some thousands of rows at a time."""

import contextlib
import csv
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.text import text_lines
from fracevent_cli.core.types import Array
from fracevent_cli.labels.box_table import ROWS_AT_ONCE, is_number

Cells = Sequence[Any] | Array  # text, or numbers if a whole chunk has nothing else

_OPENING_LINES = 100
_SAMPLED = 101  # one in this many lines
_WHOLE = re.compile(r"\s*-?\d+\s*")
_NOTES = ("#", "sep=", "```")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_THOUSANDS_POINT = re.compile(r"(?<=\d)(?<!\b0)\.(?=\d{3}(?!\w))")  # beside decimal commas


class ColumnChunk(NamedTuple):
    cells: Sequence[Cells]  # by column
    where: Callable[[int], str]  # the file and the line of a row


class TextColumns:
    """`first` is the first row below any title. It holds the headings, unless it has numbers."""

    def __init__(self, path: Path) -> None:
        opening = [*itertools.islice(text_lines(path), _OPENING_LINES)]
        top = next((n for n, line in enumerate(opening) if _is_row(line)), 0)
        self._path, row = path, "".join(opening[top : top + 1])
        self._separator = next((mark for mark in "\t;,|" if mark in row), " ")
        self._has_decimal_commas = self._separator in "\t;" and any(
            map(_DECIMAL_COMMA.search, opening[top:])
        )
        rows = [*itertools.islice(self._rows(opening[top:], top), 2), (1, []), (2, [])]
        (self._first_line, self.first), (_, self.second) = rows[:2]
        self.has_headings = bool(self.first) and not is_number(self.first[0])
        self._width = max((place for place, cell in enumerate(self.first, 1) if cell), default=0)

    def chunks(self) -> Iterator[ColumnChunk]:
        done = self._first_line - (not self.has_headings)
        lines = itertools.islice(text_lines(self._path), done, None)
        while lot := [*itertools.islice(lines, ROWS_AT_ONCE)]:
            if chunk := self._of_numbers(lot, done) or self._of_text(lot, done):
                yield chunk
            done += len(lot)

    def _of_numbers(self, lot: list[str], before: int) -> ColumnChunk | None:
        """The usual case, and ten times as fast."""
        # Whole numbers are read five times as fast, so a sample says which columns have only those.
        sample = zip(*(line.split(self._separator) for line in lot[::_SAMPLED]), strict=False)
        kinds = ["i8" if all(map(_WHOLE.fullmatch, cells)) else "f8" for cells in sample]
        if len(kinds) != self._width or self._has_decimal_commas or not lot[0].strip():
            return None
        with contextlib.suppress(ValueError), warnings.catch_warnings():
            warnings.filterwarnings("error", "loadtxt")  # old NumPy would truncate 1.5
            columns = [("", kind) for kind in kinds]
            rows = np.loadtxt(lot, columns, comments=None, delimiter=self._separator, ndmin=1)
            if len(rows) == len(lot):
                cells = [rows[name] for name in rows.dtype.names or ()]
                return ColumnChunk(cells, self._placing(range(before + 1, 2**62)))
        return None

    def _of_text(self, lot: list[str], before: int) -> ColumnChunk | None:
        headings = self.first if self.has_headings else None  # files that were joined repeat them
        rows = [row for row in self._rows(lot, before) if row[1] != headings]
        for line, cells in rows:
            if len(cells) < self._width or any(cells[self._width :]):
                raise FraceventError(
                    f"{self._path}, line {line}: it has {len(cells)} cells, and line "
                    f"{self._first_line} has {self._width}. Mend it, or remove it."
                )
        columns = [*zip(*(cells for _, cells in rows), strict=False)][: self._width]
        return ColumnChunk(columns, self._placing([line for line, _ in rows])) if rows else None

    def _rows(self, lines: Iterable[str], before: int) -> Iterator[tuple[int, list[str]]]:
        """The cells of each row that has any, with the number of its line."""
        kept = ("" if line.startswith(_NOTES) else line.strip(" ") for line in lines)
        if self._has_decimal_commas:
            kept = (_DECIMAL_COMMA.sub(".", _THOUSANDS_POINT.sub("", line)) for line in kept)
        reader = csv.reader(kept, delimiter=self._separator, skipinitialspace=True)
        return ((before + reader.line_num, cells) for cells in reader if any(cells))

    def _placing(self, lines: Sequence[int]) -> Callable[[int], str]:
        return lambda row: f"{self._path}, line {lines[row]}"


def _is_row(line: str) -> bool:
    """Whether it has the five cells of a box, or of its headings."""
    cells = [*filter(str.strip, re.split("[\t;,|]", line))]
    is_long = len(cells) >= 5 or sum(map(is_number, line.split())) >= 5
    return is_long and not line.startswith(_NOTES)


def texts(cells: Cells) -> list[str]:
    if isinstance(cells, np.ndarray):
        return [f"{number:.15g}" for number in cells.tolist()]
    return [*map(str.strip, cells)]

"""Reads events from a table in text, plain or gzipped."""

import io
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.table import Block, Position, TextTable
from fracevent_cli.core.table_cells import SPACES, TRUTH_VALUES, TableError
from fracevent_cli.core.text import NotText, open_bytes
from fracevent_cli.core.types import Array
from fracevent_cli.formats.columns import USUAL_PLACES, places_of, role_of, spelled
from fracevent_cli.formats.reader import CUT_OFF, Unreadable
from fracevent_cli.formats.table import Cells, TableReader

TITLE = "# fracevent events"
TRUNCATED_MARK = "# truncated: True"
ENDING_ENTRIES = ("corrections", "warnings")  # of the metadata, which follow the events

_ENDING_BYTES = 2**16  # in which those are looked for
_SIZE_LINE = re.compile(r"\s*(\d+)[ \t,;]+(\d+)[\s,;]*")  # E2VID's
_GEOMETRY_LINE = re.compile(r"[#%] ?geometry\W+(\d+)[x,](\d+)\W*")  # Metavision's
_FAERY_LABELS = re.compile(r"t,x@(\d+),y@(\d+),on")
_IF_CUT_OFF = "If the file is cut off, copy it again."
_USUAL_UNITS = {"ecd": "s", "voltmeter": "us"}


def detect_text(path: Path) -> str | None:
    try:
        return _format_of(_open_table(path))
    except NotText:
        return None
    except TableError as error:
        raise Unreadable(str(error), _IF_CUT_OFF) from error


def _format_of(table: TextTable) -> str | None:
    if table.preamble[:1] == [TITLE]:
        return "txt"
    if not table.shape and not places_of(table.headings):
        return "e2vid" if _size_line_alone(table) else None
    titles = [line for line in table.preamble if line.strip() and line.lstrip()[0] not in "#%"]
    if titles and _SIZE_LINE.fullmatch(titles[0]):
        return "e2vid"
    is_plain = table.separator == SPACES and places_of(table.headings) in (None, USUAL_PLACES)
    if is_plain and not titles and any(_value(row.cells[0]) % 1 > 0 for row in table.sample):
        return "ecd"
    return "csv"


def _open_table(path: Path) -> TextTable:
    return TextTable(path, len(USUAL_PLACES), places_of)


def _size_line_alone(table: TextTable) -> list[str]:
    """The only line of a file of E2VID's that has no events."""
    lines = [] if table.shape else [row.text for row in table.sample]
    return lines if len(lines) == 1 and _SIZE_LINE.fullmatch(lines[0]) else []


class TextReader(TableReader):
    _unit_hint = " For DVS-Voltmeter's text, add --input-format voltmeter."

    def _open(self) -> None:
        try:
            self._table = _open_table(self._path)
        except NotText as error:
            raise Unreadable(str(error), "Or name another format.") from error
        labels, unit = self._labels(), None
        if self.format == "txt":
            self._state_metadata(self._our_metadata())
            labels, unit = [*USUAL_PLACES, *labels[4:]], "s"
        elif faery := _FAERY_LABELS.fullmatch(",".join(labels)):
            self._state_size(int(faery[1]), int(faery[2]))
            unit = "us"
        else:
            self._find_size(_SIZE_LINE if self.format == "e2vid" else _GEOMETRY_LINE)
        is_bare = self._table.separator == SPACES and not any(labels)
        self._settle(
            labels,
            unit=unit,
            usual_unit=_USUAL_UNITS.get(self.format),
            usual_order=self.format in _USUAL_UNITS,
            expects_seconds=self.format == "e2vid" or is_bare,
        )

    def _labels(self) -> list[str]:
        """One for each column, and empty where the column has no name."""
        table = self._table
        labels = table.headings if any(map(role_of, table.headings)) else []
        for title in [] if labels or self.format == "txt" else table.titles:
            if places_of(title.split()) not in (None, USUAL_PLACES):
                raise Unreadable(
                    f"its header has {len(title.split())} columns and its rows have {table.width}",
                    "Give each column one name.",
                )
        return labels + [""] * (max(table.width, len(USUAL_PLACES)) - len(labels))

    def _find_size(self, pattern: re.Pattern[str]) -> None:
        lines = self._table.preamble + _size_line_alone(self._table)
        if size := next(filter(None, map(pattern.fullmatch, lines)), None):
            self._state_size(int(size[1]), int(size[2]))
        elif self.format == "e2vid":
            raise Unreadable("its first line is not `width height`", "Name another format.")

    def _our_metadata(self) -> dict[str, Any]:
        pairs = (line[1:].strip().partition(": ") for line in self._table.preamble)
        entries: dict[str, Any] = {name: value for name, _, value in pairs}
        if "columns" not in entries:
            raise Unreadable(f"{CUT_OFF}, or lacks the header of txt")
        entries["source_to_output"] = json.loads(entries["source_to_output"])
        with open_bytes(self._path) as file:
            file.seek(max(file.seek(0, io.SEEK_END) - _ENDING_BYTES, 0))
            ending = file.read().replace(b"\0", b"").decode("latin-1")  # ASCII, in any encoding
        if not ending.endswith(("\n", "\r")):
            raise Unreadable(f"{CUT_OFF} in the middle of a line")
        entries |= re.findall(f"# ({'|'.join(ENDING_ENTRIES)}): (.*)", ending)
        return entries | {"truncated": ending.rstrip().endswith(TRUNCATED_MARK)}

    def _cells(self, position: Position | None) -> Cells:
        table = self._table
        if self.format == "e2vid" and _size_line_alone(table):
            return
        # Until it is known which columns are x, y, t and p, any may be.
        numeric = [*self._places.values()] if self._places else range(table.width)
        try:
            for block in table.blocks(numeric, position):
                columns = [np.full(len(block.columns[0]), math.nan)] * max(table.width, 4)
                for place in numeric:
                    if place < table.width:
                        columns[place] = _values(block.columns[place])
                self._check_numbers(block, columns)
                yield columns, block.end
        except (NotText, TableError) as error:
            raise Unreadable(str(error), _IF_CUT_OFF) from error

    def _check_numbers(self, block: Block, columns: list[Array]) -> None:
        for place in (self._places or {}).values():
            if columns[place].dtype.kind == "f" and (missing := np.isnan(columns[place])).any():
                row, wanted = block.row(int(missing.argmax())), spelled(self._places or {}, " ")
                raise Unreadable(
                    f"{row.place}, {row.text[:60]!a} is not `{wanted}`",
                    "Give it one plain number for each column, or remove it.",
                )


def _values(cells: list[str] | Array) -> Array:
    """Whole numbers stay whole, so that they do not pass for seconds. Other text becomes NaN."""
    if isinstance(cells, np.ndarray):
        return cells
    try:
        return np.array(cells, np.int64)
    except (ValueError, OverflowError):
        return np.array([*map(_value, cells)])


def _value(cell: str) -> float:
    if (truth := TRUTH_VALUES.get(cell.lower())) is not None:
        return truth
    try:
        return float(cell)
    except ValueError:
        return math.nan

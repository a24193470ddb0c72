"""Fetches the cells of a table in text, plain or gzipped, a block of lines at a time."""

import io
import json
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.formats.columns import USUAL_PLACES, places_of, spelled
from fracevent_cli.formats.reader import CUT_OFF, Unreadable
from fracevent_cli.formats.table import Cells, TableReader
from fracevent_cli.formats.text_layout import (
    SPREADSHEET_ERROR,
    TRUTH_VALUES,
    cells_of,
    is_comment,
    open_bytes,
    read_layout,
    without_comment,
)

TITLE = "# fracevent events"
TRUNCATED_MARK = "# truncated: True"

_BLOCK_LENGTH = 2**20
_SIZE_LINE = re.compile(r"\s*(\d+)[ \t,;]+(\d+)[\s,;]*")  # E2VID's
_GEOMETRY_LINE = re.compile(r"[#%] ?geometry\W+(\d+)[x,](\d+)\W*")  # Metavision's
_FAERY_LABELS = re.compile(r"t,x@(\d+),y@(\d+),on")
_USUAL_UNITS = {"ecd": "s", "voltmeter": "us"}


def detect_text(path: Path) -> str | None:
    layout = read_layout(path)
    if layout is None:
        return None
    if layout.preamble[:1] == [TITLE]:
        return "txt"
    content = [line for line in layout.preamble if line.strip() and not is_comment(line)]
    if content and _SIZE_LINE.fullmatch(content[0]) and (layout.labels or len(content) == 1):
        return "e2vid"
    if not layout.labels:
        return None
    is_plain = layout.separator is None and places_of(layout.labels) in (None, USUAL_PLACES)
    has_fractions = any(_value(row[0], False) % 1 > 0 for row in layout.rows)
    return "ecd" if is_plain and has_fractions and not content else "csv"


class TextReader(TableReader):
    _unit_hint = " For DVS-Voltmeter's text, add --input-format voltmeter."

    def _open(self) -> None:
        if (layout := read_layout(self._path)) is None:
            raise Unreadable("it is not text", "Name another format.")
        if not layout.labels:  # either no events, or lines that are refused as they are read
            is_e2vid = self.format == "e2vid"
            preamble = layout.preamble if self.format == "txt" else layout.preamble[:is_e2vid]
            layout = layout._replace(preamble=preamble, separator=None, labels=[""] * 4)
        self._layout = layout
        unit = "s" if self.format == "txt" else None
        if self.format == "txt":
            self._state_metadata(self._our_metadata())
            self._layout = layout._replace(preamble=[])  # its header is all comments
        elif faery := _FAERY_LABELS.fullmatch(",".join(layout.labels)):
            self._state_size(int(faery[1]), int(faery[2]))
            unit = "us"
        else:
            self._find_size(_SIZE_LINE if self.format == "e2vid" else _GEOMETRY_LINE)
        self._settle(
            [*USUAL_PLACES, *layout.labels[4:]] if self.format == "txt" else layout.labels,
            unit=unit,
            usual_unit=_USUAL_UNITS.get(self.format),
            usual_order=self.format in _USUAL_UNITS,
            expects_seconds=self.format == "e2vid" or not (layout.separator or any(layout.labels)),
        )

    def _find_size(self, pattern: re.Pattern[str]) -> None:
        if size := next(filter(None, map(pattern.fullmatch, self._layout.preamble)), None):
            self._state_size(int(size[1]), int(size[2]))
        elif self.format == "e2vid":
            raise Unreadable("its first line is not `width height`", "Name another format.")

    def _our_metadata(self) -> dict[str, Any]:
        pairs = (line[1:].strip().partition(": ") for line in self._layout.preamble)
        entries: dict[str, Any] = {name: value for name, _, value in pairs}
        if "columns" not in entries:
            raise Unreadable(f"{CUT_OFF}, or lacks the header of txt")
        entries["source_to_output"] = json.loads(entries["source_to_output"])
        with open_bytes(self._path) as file:
            file.seek(max(file.seek(0, io.SEEK_END) - 8 * len(TRUNCATED_MARK), 0))
            ending = file.read().decode(self._layout.encoding, "replace")
        if not ending.endswith(("\n", "\r")):
            raise Unreadable(f"{CUT_OFF} in the middle of a line")
        return entries | {"truncated": ending.rstrip().endswith(TRUNCATED_MARK)}

    def _cells(self, position: tuple[int, int] | None) -> Cells:
        offset, line_count = position or (0, len(self._layout.preamble))
        with io.TextIOWrapper(open_bytes(self._path), self._layout.encoding, "replace") as file:
            file.seek(offset)
            for _ in () if position else self._layout.preamble:
                file.readline()
            while text := file.read(_BLOCK_LENGTH) + file.readline(_BLOCK_LENGTH):
                # Joined files have byte order marks in the middle, and DOS ends one with Ctrl-Z.
                text = text.replace("\ufeff", "").rstrip("\x1a")
                try:
                    cells = self._parse_plain(text)
                except (ValueError, DeprecationWarning):
                    cells = self._parse_lines(text, line_count + 1)
                line_count += text.count("\n")
                yield cells, (file.tell(), line_count)

    def _parse_plain(self, text: str) -> list[Array]:
        """The fast way, for lines that hold only plain numbers."""
        layout, places = self._layout, self._places or {}
        if "#" in text and SPREADSHEET_ERROR.search(text):
            raise ValueError("NumPy would skip it as a comment")
        kinds = ["U1" if places else "f8"] * len(layout.labels)
        for role, place in places.items():
            kinds[place] = "f8" if role == "t" else "i4"
        if layout.has_decimal_commas:
            text = _swap_marks(text)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # only comments
            warnings.simplefilter("error", DeprecationWarning)  # old NumPy would truncate 1.5
            rows = np.loadtxt(
                io.StringIO(text),
                ",".join(kinds),
                delimiter=layout.separator,
                quotechar='"',
                ndmin=1,
            )
        cells = [rows[name] for name in rows.dtype.names or ()]
        # Times that are written as integers do not pass for seconds.
        if places and "." not in text and (np.abs(times := cells[places["t"]]) < 2**53).all():
            cells[places["t"]] = times if (times % 1).any() else times.astype(np.int64)
        return cells

    def _parse_lines(self, text: str, first_number: int) -> list[Array]:
        layout, rows = self._layout, []
        width, needed = len(layout.labels), [*(self._places or {}).values()]
        lines = text.split("\n")
        for number, line in enumerate(lines):
            cells = cells_of(without_comment(line), layout.separator)
            if not any(cells):
                continue
            values = [_value(cell, layout.has_decimal_commas) for cell in cells[:width]]
            values += [math.nan] * (width - len(values))
            # A missing cell shifts the others, unless it is that of an empty last column.
            is_whole = len(cells) >= width or not any(row[-1] for row in layout.rows)
            has_numbers = not any(math.isnan(values[place]) for place in needed)
            if is_whole and has_numbers and not any(cells[width:]):
                rows.append(values)
            elif needed and line not in layout.preamble:  # joined files repeat their header
                wanted = spelled(self._places or USUAL_PLACES, " ")
                cause = f"line {first_number + number}, {line[:60]!a} is not `{wanted}`"
                if number == len(lines) - 1:
                    raise Unreadable(f"{CUT_OFF}, or {cause}", "Copy it again, or remove the line.")
                raise Unreadable(cause, "Give it one plain number for each column, or remove it.")
        return [*np.array(rows).reshape(-1, width).T]


def _swap_marks(text: str) -> str:
    """Among decimal commas a point marks thousands, and as a comma it is refused."""
    return text.translate({ord(","): ".", ord("."): ","})


def _value(cell: str, has_decimal_commas: bool) -> float:
    try:
        return float((_swap_marks(cell) if has_decimal_commas else cell).replace("\u2212", "-"))
    except ValueError:
        return TRUTH_VALUES.get(cell.lower(), math.nan)

"""The cells of a text table: what kind of value each holds, and numbers in any notation."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

TRUTH_VALUES = {"true": 1, "on": 1, "false": 0, "off": 0}
UNIT = "[mnuµμ]?s"  # of a time, as in `40 ms`
NUMBER = re.compile(
    r"(?P<sign>[-+\u2212]?)(?=[.,]?\d)"
    r"(?P<whole>\d{0,40}|[1-9]\d?\d?(?P<group>[ ,.'\u2019_\xa0\u202f])\d{3}(?:(?P=group)\d{3}){,9})"
    r"(?:(?!(?P=group))(?P<mark>\.|,(?=\d))(?P<fraction>\d{0,60}))?"
    rf"(?P<exponent>[eE][-+]?\d{{1,3}})?(?:\s?(?P<unit>{UNIT}))?"
)
DATE = re.compile(
    r"(?:(?P<day>\d{4}[-/]\d\d[-/]\d\d)[T ]+)?(?P<clock>\d\d?:\d\d:\d\d)"
    r"(?:[.,](?P<fraction>\d{1,18}))?\s?(?P<zone>Z|UTC|[-+]\d\d:?\d\d)?"
)
_DAY_WITH_POINTS = re.compile(r"\d\d?\.\d\d?\.\d{4}")
_SUFFIX = re.compile(r"\.[A-Za-z]\w{1,4}$")
_DECIMALS_OR_THOUSANDS = re.compile(rf"[-+\u2212]?[1-9]\d?\d?([.,])\d{{3}}(?:\s?{UNIT})?")

Shape = frozenset[tuple[int, str]]  # the columns of a row that hold a value, each with its kind


class TableError(ValueError):
    """A fault in a table. The caller adds the name of the file."""


class Row(NamedTuple):
    number: int  # of its first line, from 1
    cells: list[str]
    text: str = ""  # its first line as it was written. A row from JSON or an array has none.

    @property
    def place(self) -> str:
        return f"{'line' if self.text else 'entry'} {self.number}"

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def kind_of(cell: str) -> str | None:
    """One of `number` and `date`, or a file name's suffix, or None for other text."""
    if NUMBER.fullmatch(cell):
        return "number"
    if DATE.fullmatch(cell) or _DAY_WITH_POINTS.fullmatch(cell):
        return "date"
    suffix = _SUFFIX.search(cell)
    return suffix[0].lower() if suffix else None


def is_value(cell: str) -> bool:
    """Whether it is a number, a date, or a word such as `true`."""
    return kind_of(cell) in ("number", "date") or cell.lower() in TRUTH_VALUES


def shape_of(cells: Sequence[str]) -> Shape:
    kinds = enumerate(map(kind_of, cells))
    return frozenset((column, kind) for column, kind in kinds if kind)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells show to start a fraction. A cell such as `1,234` shows none."""
    marks = set()
    for cell in set(cells):
        if (match := NUMBER.fullmatch(cell)) and not _DECIMALS_OR_THOUSANDS.fullmatch(cell):
            marks.add(match["mark"] or {",": ".", ".": ","}.get(match["group"], ""))
    return marks - {""}


def plain_numbers(
    rows: Sequence[Row],
    columns: Collection[int],
    other_rows: Sequence[Row] = (),
    separator: str = "",
) -> dict[int, list[str]]:
    """The cells of each of `columns`, with their numbers as Python writes them.

    A cell that is no number stays as it is. Whether `1,234` or `1.234` has decimals or thousands
    is decided by the rest of its column, also in `other_rows`. If the column does not show it,
    decimal commas in the other `columns` do. A comma that is still open raises `TableError`.
    """
    evidence = [*rows, *other_rows]
    marks = {column: decimal_marks(row.cell(column) for row in evidence) for column in columns}
    table_marks = set().union(*marks.values())
    if separator == ";" and not table_marks:  # spreadsheets choose it where commas mark decimals
        with_commas = sum(any("," in row.cell(column) for row in evidence) for column in columns)
        table_marks = {","} if with_commas > 1 else set()
    if table_marks != {","}:
        table_marks = set()
    return {
        column: [_plain_number(row, column, marks[column] or table_marks) for row in rows]
        for column in columns
    }


def _plain_number(row: Row, column: int, marks: set[str]) -> str:
    cell = row.cell(column)
    if cell.isdecimal() or not (match := NUMBER.fullmatch(cell)):
        return cell
    point = "." if match["mark"] else ""
    if doubtful := _DECIMALS_OR_THOUSANDS.fullmatch(cell):
        mark = doubtful[1]
        if len(marks) > 1 or (not marks and mark == ","):
            raise TableError(
                f"{row.place}: the {'comma' if mark == ',' else 'point'} in {cell} may mark "
                "decimals or thousands. Save the numbers with decimal points, and without "
                "thousands separators"
            )
        if marks and mark not in marks:
            point = ""
    sign = match["sign"].replace("\N{MINUS SIGN}", "-")
    whole = match["whole"].replace(match["group"] or " ", "")
    rest = filter(None, match.group("fraction", "exponent", "unit"))
    return "".join([sign, whole, point, *rest])

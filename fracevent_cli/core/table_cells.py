"""Cuts the lines of a text table into cells, and reads numbers in any notation."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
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

SPACES = " "  # as a separator, any run of white space
# A spreadsheet's broken cell, such as `#N/A` or `####`, starts a row with a flaw and no comment.
_BROKEN_CELL = r"""#(?:N/?[AV]\b|[A-Z/0]+[!?](?! [A-Za-z])|#+"?[,;|\t] ?"?[-\w])"""
COMMENT = re.compile(rf"""\s*["']?(?!{_BROKEN_CELL})(?:#+|%+|//+)(?P<space>\s*)""")
# Nothing but separators, empty quotes, dashes in place of values, and rulers as below headings.
BLANK = re.compile(r"""(?:[\s,;|"`]|:?[-=]{3,}+[:+]?|-(?=[,;|\t])|(?<=[,;|\t])-)*+""")
_PLAIN_NUMBERS = re.compile(r"[-+.e\d\s]*")
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'(.*)'|'(\d.*)""")  # so that a spreadsheet does not round
# Among spaces, these are one cell each: "a b", 2011-09-26 13:02:25, 40 ms, and time [ms].
_WORD = re.compile(
    rf'"[^"]*"|(?:{DATE.pattern}|\S*\d {UNIT}|\S*[^\s\d] +[\[(][^\])]{{1,40}}[\])])(?!\S)|\S+'
)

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


RowTest = Callable[[Row], bool]


def split_rows(
    text: str, separator: str, lines_before: int = 0, is_row: RowTest = lambda row: False
) -> Iterator[Row]:
    """The rows of text whose separator is known, without comments and blank rows."""
    lines = enumerate(io.StringIO(text, newline=None), lines_before + 1)
    for number, line in lines:
        line = line.removesuffix("\n")
        if BLANK.fullmatch(line):
            continue
        if comment := COMMENT.match(line):
            row = Row(number, split_line(line, separator), line)
            if not comment["space"] and is_row(row):
                yield row
        elif '"' in line and separator != SPACES:
            further = (following for _, following in lines)
            yield Row(number, _quoted_cells(line, further, separator, number), line)
        else:
            yield Row(number, split_line(line, separator), line)


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line, without their quotes and the spaces around them."""
    if separator == SPACES:
        if _PLAIN_NUMBERS.fullmatch(line):  # the usual case, and much faster
            return line.split()
        return [_unquoted(word[0]) for word in _WORD.finditer(line.strip(";,| \t"))]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise TableError(f"a line is no row of a table ({error})") from error
    return [*map(_bare, cells)]


def with_name_joined(line: str) -> list[str]:
    """Values at either end are cells. What lies between them is one, as names have spaces."""
    line = line.strip(";,| \t")
    words = [*_WORD.finditer(line)]
    text = [word for word in words if not is_value(_unquoted(word[0]))]
    if not text:
        return [_unquoted(word[0]) for word in words]
    begin, end = text[0].start(), text[-1].end()
    before = (word[0] for word in words if word.end() <= begin)
    after = (word[0] for word in words if word.start() >= end)
    return [*map(_unquoted, (*before, line[begin:end], *after))]


def is_content(line: str) -> bool:
    return not (BLANK.fullmatch(line) or COMMENT.match(line))


def uncommented(line: str) -> str:
    comment = COMMENT.match(line)
    if not comment:
        return line
    return ('"' if '"' in comment[0] else "") + line[comment.end() :]


def without_end_comment(line: str) -> str:
    """A comment may follow a row of values. Elsewhere, as in `fan #1` or `3,#fff`, `#` is text."""
    head, *comment = re.split(r"#\s|(?<=\d)#", line, maxsplit=1)
    return head if comment and all(map(is_value, re.split(r"[\s,;|]+", head.strip()))) else line


def _quoted_cells(line: str, further: Iterator[str], separator: str, number: int) -> list[str]:
    """The cells of a row whose quoted cells may go on in the `further` lines."""
    lines, copy = itertools.tee(itertools.chain([line + "\n"], further))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
        # A lenient reader lets an open quote swallow the rows below, and a strict one refuses
        # `"a" ,b`. So only a row with a line break in a cell is held to the strict rules.
        if any("\n" in cell for cell in cells):
            text = "".join(itertools.islice(copy, reader.line_num))
            tight = io.StringIO(re.sub(rf'" +(?=[{separator}\n])', '"', text))
            next(csv.reader(tight, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise TableError(
            f"line {number} opens a quote that is not closed. Close or remove it"
        ) from error
    return [*map(_bare, cells)]


def _unquoted(word: str) -> str:
    return _bare(word.strip('"') if word.startswith('"') else word)


def _bare(cell: str) -> str:
    cell = cell.strip()
    if cell.startswith(("=", "'")) and (kept := _KEPT_AS_TEXT.fullmatch(cell)):
        return "".join(kept.groups(""))
    return cell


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

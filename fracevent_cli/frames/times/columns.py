"""Finds the times, their unit and the names among the columns of a table."""

import itertools
from collections import Counter
from decimal import Decimal
from typing import NamedTuple

from fracevent_cli.frames.times import cells as parsing
from fracevent_cli.frames.times.text_table import Row, TextTable, shape_of

_NAME_WORDS = {"file", "filename", "name", "path", "filepath"}
_SAMPLED_ROWS = 1000  # enough to tell the columns apart


class TableError(ValueError):
    """A fault in a table, with its row if there is one. The caller adds the name of the file."""

    def __init__(self, message: str, row: Row | None = None) -> None:
        super().__init__(message)
        self.place = f", {row.place}" if row else ""


class Columns(NamedTuple):
    values: list[Decimal]  # decimals, because float64 cannot hold epoch nanoseconds
    names: list[str]  # empty if the table gives none
    unit: str | None  # if the table states it
    unit_hint: str | None  # a heading that seems to state a unit other than seconds


def read_columns(table: TextTable) -> Columns:
    if not table.rows:
        raise TableError("it holds no times. Write one line per frame, such as `0.04 a.png`.")
    sample = table.rows[:_SAMPLED_ROWS]
    shapes = Counter(shape_of(row.cells) for row in sample)
    kinds = dict(shapes.most_common(1)[0][0])
    width = max(len(row.cells) for row in sample)
    labels = _labels(table.headings, width, max(kinds, default=0))
    if exposures := _middles_of_exposures(table, kinds, labels):
        return exposures
    column = _time_column(table._replace(rows=sample), kinds, labels)
    values, unit = _times(table, column, kinds[column] == "date")
    if not unit:
        alone = [row[0] for row in table.headings if len(row) == 1 and parsing.names_a_time(row[0])]
        unit = next(filter(None, map(parsing.unit_in, [*labels[column], *alone])), None)
    if column and kinds.get(0) == "number":  # refuse a row of totals, which has no index
        _times(table, 0, dated=False)
    _check_order(table.rows, column, values)
    titles = [" ".join(row) for row in table.headings if len(row) != width or width == 1]
    unit_hint = next(filter(parsing.speaks_against_seconds, [*labels[column], *titles]), None)
    return Columns(values, _names(table.rows, kinds, labels, column), unit, unit_hint)


def _labels(headings: list[list[str]], width: int, last_used: int) -> list[list[str]]:
    """The labels of each column. Its name and its unit may be in separate heading rows."""
    fitting = [row for row in headings if len(row) > last_used][:2]
    if width == 1:  # a title would pass for the label of a single column
        fitting = [row for n, row in enumerate(fitting) if not n or parsing.names_a_time(row[0])]
    return [[row[n] for row in fitting if n < len(row) and row[n]] for n in range(width)]


def _middles_of_exposures(
    table: TextTable, kinds: dict[int, str], labels: list[list[str]]
) -> Columns | None:
    """For a table that gives each exposure's start and end, and no time of its own."""
    numeric = [column for column, kind in kinds.items() if kind == "number" and labels[column]]
    edges = {c: edge for c in numeric if (edge := parsing.exposure_edge(" ".join(labels[c])))}
    columns = {side: column for column, (side, _) in edges.items()}
    units = {unit for _, unit in edges.values()}
    is_pair = len(edges) == len(columns) == 2 and len(units) == 1
    if not is_pair or any(_is_labelled_as_time(labels[column]) for column in kinds):
        return None
    (starts, own_unit), (ends, _) = (_times(table, columns[s], False) for s in ("start", "end"))
    for row, start, end in zip(table.rows, starts, ends, strict=True):
        if end < start:
            raise TableError(f"the exposure ends at {end}, before its start. Mend the row.", row)
    middles = [(start + end) / 2 for start, end in zip(starts, ends, strict=True)]
    _check_order(table.rows, columns["start"], middles)
    names = _names(table.rows, kinds, labels, columns["start"])
    unit = own_unit or units.pop()
    # Halving makes fractions of whole numbers, which must not pass for seconds.
    are_whole = all(value == value.to_integral_value() for value in (*starts, *ends))
    return Columns(middles, names, unit, labels[columns["start"]][0] if are_whole else None)


def _time_column(table: TextTable, kinds: dict[int, str], labels: list[list[str]]) -> int:
    numeric = sorted(column for column, kind in kinds.items() if kind in ("number", "date"))
    labelled = [column for column in numeric if _is_labelled_as_time(labels[column])]
    if not numeric:
        raise _unreadable(table.rows[0])
    if len(labelled or numeric) == 1:
        return (labelled or numeric)[0]
    steps = {column: _steps(table, column, kinds[column]) for column in labelled or numeric}
    first, *others = [column for column in steps if set(steps[column]) != {1}] or numeric[-1:]
    _times(table, first, kinds[first] == "date")  # report an unreadable cell before any ambiguity
    for column in others:
        if sum(step > 0 for step in steps[column]) >= 0.8 * len(steps[column]):
            raise TableError(
                f"either of columns {first + 1} and {column + 1} could hold the times. "
                "Head just one of them `time`, or remove the other."
            )
    return first


def _is_labelled_as_time(labels: list[str]) -> bool:
    return bool(labels) and all(map(parsing.names_a_time, labels))


def _steps(table: TextTable, column: int, kind: str) -> list[Decimal]:
    try:
        values, _ = _times(table, column, kind == "date")
    except TableError:  # if it is the column of times, it is read again and reported
        return [Decimal(0)]
    return [later - earlier for earlier, later in itertools.pairwise(values)]


def _times(table: TextTable, column: int, dated: bool) -> tuple[list[Decimal], str | None]:
    cells = [_cell(row, column) for row in table.rows]
    try:
        mark = "." if dated else parsing.decimal_mark(cells, table.comma_expected)
    except ValueError as error:
        raise TableError(f"{error}. Write plain numbers with a decimal point.") from error
    values, units = [], set()
    for row, cell in zip(table.rows, cells, strict=True):
        try:
            value, unit = (
                (parsing.parse_date(cell), "s") if dated else parsing.parse_number(cell, mark)
            )
        except (ValueError, OverflowError) as error:
            raise _unreadable(row) from error
        values.append(value)
        units.add(unit)
        if len(units) > 1:
            raise TableError(f"{cell} has another unit than the times before. Use one unit.", row)
    return values, units.pop()


def _check_order(rows: list[Row], column: int, values: list[Decimal]) -> None:
    for row, (earlier, later) in zip(rows[1:], itertools.pairwise(values), strict=True):
        if later <= earlier:
            rounded = " They may have lost digits in saving." if later == earlier > 10**6 else ""
            raise TableError(
                f"time {row.cells[column]} does not come after {earlier}. "
                f"Times must increase.{rounded}",
                row,
            )


def _names(rows: list[Row], kinds: dict[int, str], labels: list[list[str]], time: int) -> list[str]:
    others = [column for column in range(len(labels)) if column != time]
    with_suffix = [column for column in others if kinds.get(column, "").startswith(".")]
    labelled = [c for c in others if labels[c] and _NAME_WORDS & {*parsing.words_of(labels[c][-1])}]
    # Text without a suffix or a heading may be names too. Ignoring it could misorder the frames.
    bare = [column for column in others if column not in kinds and not labels[column]]
    for candidates in (with_suffix, labelled, bare):
        # Names differ from row to row. A constant column names the clip or the camera.
        found = [c for c in candidates if len({_cell(row, c) for row in rows} - {""}) > 1]
        found = found or (candidates if candidates is with_suffix else [])
        if len(found) > 1:
            raise TableError(
                f"columns {found[0] + 1} and {found[1] + 1} both hold names. Remove one."
            )
        if found:
            if nameless := next((row for row in rows if not _cell(row, found[0])), None):
                raise _unreadable(nameless)
            return [row.cells[found[0]] for row in rows]
    return []


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _unreadable(row: Row) -> TableError:
    return TableError(
        f"cannot read {' '.join(row.cells)[:60]!r}. Give every row a time, as a number or as "
        "2011-09-26 13:02:25.96, and the same columns. Start any other line with #.",
        row,
    )

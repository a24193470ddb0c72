"""Finds the times, their unit and the names among the columns of a table."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

from fracevent_cli.core.table_cells import DATE, NUMBER, Row, TableError, plain_numbers, shape_of
from fracevent_cli.core.ticks import UNIT_WORDS

_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp", "stamps", "pts"}
_TIME_WORDS |= {"datetime", "zeit", "zeitstempel", "temps", "tiempo"}
# Words that may accompany a time word. With any other, as in "exposure time", it is no frame time.
_FILLERS = {"frame", "frames", "image", "images", "img", "capture", "camera", "elapsed", "relative"}
_FILLERS |= {"unix", "epoch", "utc", "unit", "units", "are", "is", "in", "of", "since", "from"}
_FILLERS |= {"the", "first", "start", "one", "line", "each", "all", "name", "file", "filename"}
# In a label with one of these words, a unit may belong to another quantity or to an older file.
_OTHER_TIMES = {"exposure", "shutter", "integration", "readout", "duration", "interval"}
_OTHER_TIMES |= {"converted", "seconds"}
_NOT_SECONDS = {word for word, unit in UNIT_WORDS.items() if unit != "s"}
_NOT_SECONDS |= {"min", "mins", "minutes", "h", "hours", "days"}
_EDGES = {"start": "start", "begin": "start", "end": "end", "stop": "end"}
_NAME_WORDS = {"file", "filename", "name", "path", "filepath"}
_SAMPLED_ROWS = 1000  # enough to tell the columns apart


class TimeTable(NamedTuple):
    """A table from text, JSON or an array."""

    rows: list[Row]
    headings: Sequence[str] = ()
    titles: Sequence[str] = ()  # such as `times in ms`


class Columns(NamedTuple):
    values: list[Decimal]  # decimals, because float64 cannot hold epoch nanoseconds
    names: list[str]  # empty if the table gives none
    unit: str | None  # if the table states it
    unit_hint: str | None  # a heading that seems to state a unit other than seconds


def _words_of(label: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)  # camelCase
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def names_a_time(label: str) -> bool:
    words = set(_words_of(label)) - _FILLERS
    return bool(words) and words <= _TIME_WORDS | UNIT_WORDS.keys()


def _exposure_edge(label: str) -> tuple[str, str | None] | None:
    """`start` or `end`, and the unit, for a label such as `exposure_end_timestamp_us`."""
    words = _words_of(label)
    edges = [_EDGES[word] for word in words if word in _EDGES]
    rest = " ".join(["time", *(w for w in words if w not in _EDGES and w != "exposure")])
    return (edges[0], unit_in(rest)) if len(edges) == 1 and names_a_time(rest) else None


def names_a_unit(key: str) -> bool:
    """Whether a key such as `unit` or `time_units` holds the unit of the times."""
    return set(_words_of(key)) - _TIME_WORDS in ({"unit"}, {"units"})


def unit_in(label: str) -> str | None:
    """The unit of a label such as `timestamp [ns]`, `t_ms` or `Belichtungsbeginn (s)`."""
    bracketed = " ".join(re.findall(r"[\[(](\w+)[\])]", label))
    units = {UNIT_WORDS.get(w) for w in _words_of(label if names_a_time(label) else bracketed)}
    units.discard(None)
    return units.pop() if len(units) == 1 else None


def _speaks_against_seconds(label: str) -> bool:
    """Whether a label that `unit_in` cannot be sure of, such as `hw_time_ms`, has another unit."""
    words = set(_words_of(re.sub(r"\d\s*[^\W\d_]+", "", label)))  # "40 ms" is an amount
    return bool(words & _TIME_WORDS and words & _NOT_SECONDS and not words & _OTHER_TIMES)


def are_headings(cells: list[str]) -> bool:
    """Whether a line above a table of times names its columns."""
    return any(
        names_a_time(cell) or _exposure_edge(cell) or unit_in(cell) or cell.lower() in _NAME_WORDS
        for cell in cells
    )


def read_columns(table: TimeTable) -> Columns:
    """Raises `TableError`."""
    rows, titles = table.rows, table.titles
    if not rows:
        raise TableError("it holds no times. Write one line per frame, such as `0.04 a.png`")
    sample = rows[:_SAMPLED_ROWS]
    kinds = dict(Counter(shape_of(row.cells) for row in sample).most_common(1)[0][0])
    width = max(len(row.cells) for row in sample)
    labels = [*table.headings, *[""] * width][:width]
    if len(table.headings) <= max(kinds, default=0) or len(table.headings) > width == 1:
        labels, titles = [""] * width, [" ".join(table.headings), *titles]  # they fit no columns
    if exposures := _middles_of_exposures(rows, kinds, labels):
        return exposures
    column = _time_column(sample, kinds, labels)
    values, unit = _times(rows, column, kinds[column] == "date")
    about_times = [labels[column], *filter(names_a_time, titles)]
    unit = unit or next(filter(None, map(unit_in, about_times)), None)
    if column and kinds.get(0) == "number":  # refuse a row of totals, which has no index
        _times(rows, 0, dated=False)
    _check_order(rows, column, values)
    unit_hint = next(filter(_speaks_against_seconds, [labels[column], *titles]), None)
    return Columns(values, _names(rows, kinds, labels, column), unit, unit_hint)


def _middles_of_exposures(
    rows: list[Row], kinds: dict[int, str], labels: list[str]
) -> Columns | None:
    """For a table that gives each exposure's start and end, and no time of its own."""
    numeric = [column for column, kind in kinds.items() if kind == "number"]
    edges = {column: edge for column in numeric if (edge := _exposure_edge(labels[column]))}
    columns = {side: column for column, (side, _) in edges.items()}
    units = {unit for _, unit in edges.values()}
    is_pair = len(edges) == len(columns) == 2 and len(units) == 1
    if not is_pair or any(names_a_time(labels[column]) for column in kinds):
        return None
    starts, own_unit = _times(rows, columns["start"], dated=False)
    ends, _ = _times(rows, columns["end"], dated=False)
    for row, start, end in zip(rows, starts, ends, strict=True):
        if end < start:
            raise TableError(f"{row.place}: the exposure ends at {end}, before its start. Mend it")
    middles = [(start + end) / 2 for start, end in zip(starts, ends, strict=True)]
    _check_order(rows, columns["start"], middles)
    names = _names(rows, kinds, labels, columns["start"])
    unit = own_unit or units.pop()
    # Halving makes fractions of whole numbers, which must not pass for seconds.
    are_whole = all(value == value.to_integral_value() for value in (*starts, *ends))
    return Columns(middles, names, unit, labels[columns["start"]] if are_whole else None)


def _time_column(rows: list[Row], kinds: dict[int, str], labels: list[str]) -> int:
    """The column that is headed as a time, or else the only rising one that is no index."""
    numeric = sorted(column for column, kind in kinds.items() if kind in ("number", "date"))
    if not numeric:
        raise _unreadable(rows[0])
    candidates = [column for column in numeric if names_a_time(labels[column])] or numeric
    if len(candidates) == 1:
        return candidates[0]
    steps = {column: _steps(rows, column, kinds[column]) for column in candidates}
    first, *others = [column for column in steps if set(steps[column]) != {1}] or numeric[-1:]
    _times(rows, first, kinds[first] == "date")  # report an unreadable cell before any ambiguity
    for column in others:
        if sum(step > 0 for step in steps[column]) >= 0.8 * len(steps[column]):
            raise TableError(
                f"either of columns {first + 1} and {column + 1} could hold the times. "
                "Head just one of them `time`, or remove the other"
            )
    return first


def _steps(rows: list[Row], column: int, kind: str) -> list[Decimal]:
    try:
        values, _ = _times(rows, column, kind == "date")
    except TableError:  # if it is the column of times, it is read again and reported
        return [Decimal(0)]
    return [later - earlier for earlier, later in itertools.pairwise(values)]


def _times(rows: list[Row], column: int, dated: bool) -> tuple[list[Decimal], str | None]:
    """The values of a column, and the unit that its cells carry, as `40 ms` does."""
    values, units = [], set()
    for row, cell in zip(rows, plain_numbers(rows, [column])[column], strict=True):
        try:
            value, unit = (_parse_date(cell), "s") if dated else _parse_number(cell)
        except (ValueError, OverflowError) as error:
            raise _unreadable(row) from error
        values.append(value)
        units.add(unit)
        if len(units) > 1:
            raise TableError(
                f"{row.place}: {cell} has another unit than the times before. Use one unit"
            )
    return values, units.pop()


def _parse_number(cell: str) -> tuple[Decimal, str | None]:
    match = NUMBER.fullmatch(cell)
    if match is None:
        raise ValueError(cell)
    unit = match["unit"] or ""
    return Decimal(cell.removesuffix(unit)), UNIT_WORDS.get(unit.casefold())


def _parse_date(cell: str) -> Decimal:
    """Seconds since 1970, in UTC unless a zone is given; since midnight if there is no day."""
    match = DATE.fullmatch(cell)
    if match is None:
        raise ValueError(cell)
    day, zone = match["day"] or "1970-01-01", (match["zone"] or "").replace("UTC", "Z")
    moment = datetime.fromisoformat(f"{day.replace('/', '-')}T{match['clock']:0>8}{zone}")
    seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return int(seconds) + Decimal(f"0.{match['fraction'] or 0}")  # datetime stops at microseconds


def _check_order(rows: list[Row], column: int, values: list[Decimal]) -> None:
    for row, (earlier, later) in zip(rows[1:], itertools.pairwise(values), strict=True):
        if later <= earlier:
            rounded = ". They may have lost digits in saving" if later == earlier > 10**6 else ""
            raise TableError(
                f"{row.place}: time {row.cells[column]} does not come after {earlier}. "
                f"Times must increase{rounded}"
            )


def _names(rows: list[Row], kinds: dict[int, str], labels: list[str], time: int) -> list[str]:
    """The frames' file names, if one of the columns besides that of the `time` holds them."""
    others = [column for column in range(len(labels)) if column != time]
    with_suffix = [column for column in others if kinds.get(column, "").startswith(".")]
    labelled = [column for column in others if _NAME_WORDS & {*_words_of(labels[column])}]
    # Text without a suffix or a heading may be names too. Ignoring it could misorder the frames.
    bare = [column for column in others if column not in kinds and not labels[column]]
    for candidates in (with_suffix, labelled, bare):
        # Names differ from row to row. A constant column names the clip or the camera.
        found = [c for c in candidates if len({row.cell(c) for row in rows} - {""}) > 1]
        if not found and candidates is with_suffix:
            found = candidates
        if len(found) > 1:
            raise TableError(
                f"columns {found[0] + 1} and {found[1] + 1} both hold names. Remove one"
            )
        if found:
            if nameless := next((row for row in rows if not row.cell(found[0])), None):
                raise _unreadable(nameless)
            return [row.cells[found[0]] for row in rows]
    return []


def _unreadable(row: Row) -> TableError:
    return TableError(
        f"{row.place}: cannot read {' '.join(row.cells)[:60]!r}. Give every row a time, as a "
        "number or as 2011-09-26 13:02:25.96, and the same columns. Start any other line with #"
    )

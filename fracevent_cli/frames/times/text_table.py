"""Cuts a text file into the rows and cells of a table, however it was saved."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from fracevent_cli.core.text import split_cells, split_rows
from fracevent_cli.frames.times.cells import DATE, exposure_edge, kind_of, names_a_time

_LONGEST_LINE = 5000
_SEPARATORS = ";\t|,"
# `#N/A` and its kin are a spreadsheet's broken cells, so they start no comment.
_COMMENT = re.compile(r"""["']?(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]\S+\.\w+$)|%\s|//\s)[#\s]*""")
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(rf'"[^"]*"|{DATE.pattern}(?!\S)|\S*\d [mnuµμ]?s(?!\S)|\S+')
_DECIMAL_COMMA = re.compile(r"(?<!\S)[-+]?[\d:T-]*\d,\d+(?:[eE][-+]?\d+)?(?!\S)")
_PAIR = re.compile(r"(\d{1,40}),(\d{1,40})(?:[eE][-+]?\d+| ?[mnuµμ]?s)?")

_COLUMNS = re.compile(r"[\d.]+,\d*\.\S+|\d*\.\d+,\d+")  # the point marks decimals here


class Row(NamedTuple):
    place: str  # "line 3"
    cells: list[str]


class TextTable(NamedTuple):
    rows: list[Row]
    headings: list[list[str]]  # the cells of the lines above the rows, the nearest first
    comma_expected: bool = False  # true if semicolons separate cells, which implies decimal commas


def parse_table(text: str) -> TextTable:
    """Raises `ValueError` if a quote is not closed, or if the text can be cut in two ways."""
    text = "\n".join(text.splitlines())  # a form feed or a Unicode line separator ends a line too
    lines = [(n, row.strip(" ")) for n, row in split_rows(text, _SEPARATORS, _is_comment)]
    lines = [(n, line) for n, line in lines if line.replace('""', "").strip(",;|\t \xa0")]
    if too_long := next((n for n, line in lines if len(line) > _LONGEST_LINE), None):
        raise ValueError(f"line {too_long} is longer than {_LONGEST_LINE} characters")
    plain = {n: line for n, line in lines if not _is_comment(line)}
    pairs = _commas_separate_pairs([line for _, line in lines])
    cuts = {n: _split(line, pairs) for n, line in plain.items()}
    rows = {n: cells for n, (_, cells) in cuts.items()}

    # The data starts at the first row that resembles the commonest shape. Titles are thus skipped,
    # while a damaged first row is kept and reported.
    shapes = {n: shape_of(cells) for n, cells in rows.items()}
    timed = Counter(s for s in shapes.values() if any(k in ("number", "date") for _, k in s))
    if not timed:
        return TextTable([], [])
    usual = max(reversed(timed), key=timed.__getitem__)  # on a tie, the later shape wins
    separator = next(cuts[n][0] for n, shape in shapes.items() if shape == usual)
    suffixes = [kind for _, kind in usual if kind.startswith(".")]
    first = next(
        n
        for n, shape in shapes.items()
        if shape >= usual
        or sum(kind == "number" for _, kind in shape) == len(rows[n])
        or (shape & usual and cuts[n][0] == separator)
        or any(re.search(rf"\w\{suffix}\b", plain[n].lower()) for suffix in suffixes)
    )
    above = [_COMMENT.sub("", line, count=1) for n, line in lines if n < first]
    return TextTable(
        [Row(f"line {n}", cells) for n, cells in rows.items() if n >= first],
        [_split_heading(line, len(rows[first])) for line in reversed(above)],
        separator == ";",
    )


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line.lstrip()))


def shape_of(cells: list[str]) -> frozenset[tuple[int, str]]:
    """The columns that hold a number, a date or a file name."""
    return frozenset((column, kind) for column, cell in enumerate(cells) if (kind := kind_of(cell)))


def _split(line: str, commas_separate_pairs: bool) -> tuple[str, list[str]]:
    """The line's separator, and its cells."""
    bare = _QUOTED.sub("", line)
    if not commas_separate_pairs:
        bare = _DECIMAL_COMMA.sub("", bare)
    for separator in _SEPARATORS:
        if separator in bare:
            cells = _split_at(separator, line)
            if any(kind_of(cell) in ("number", "date") for cell in cells):
                return separator, cells
    return " ", _split_at_spaces(line.strip(";,|\t "))


def _split_at(separator: str, line: str) -> list[str]:
    return [_unwrapped(cell) for cell in split_cells(line, separator)]


def _unwrapped(cell: str) -> str:
    """Without the quotes, `'` and `="..."` that keep a spreadsheet from rounding a number."""
    return cell.strip().removeprefix("=").strip("\"'").strip()


def _split_at_spaces(line: str) -> list[str]:
    """Numbers at either end are cells. What lies between them is one, as names have spaces."""
    words = list(_WORD.finditer(line))
    text = [w for w in words if kind_of(_unwrapped(w[0])) not in ("number", "date")]
    if not text:
        return [_unwrapped(word[0]) for word in words]
    begin, end = text[0].start(), text[-1].end()
    cells = [*(w[0] for w in words if w.end() <= begin), line[begin:end]]
    return [_unwrapped(cell) for cell in (*cells, *(w[0] for w in words if w.start() >= end))]


def _split_heading(line: str, columns: int) -> list[str]:
    for separator in _SEPARATORS:
        if separator in line:
            return _split_at(separator, line)
    words = re.findall(r"\S+(?:\s+[\[(][^\])]*[\])])?", line)  # a unit stays with its label
    return words if len(words) == columns else [line]


def _commas_separate_pairs(lines: list[str]) -> bool:
    """Whether lines such as `1,40` hold an index and a time, and not one decimal number."""
    if any(_COLUMNS.fullmatch(line) for line in lines):
        return True
    first = next((n for n, line in enumerate(lines) if _PAIR.fullmatch(line.strip())), None)
    if first is None:
        return False
    heading = _COMMENT.sub("", lines[first - 1], count=1) if first else ""
    if any(names_a_time(label) or exposure_edge(label) for label in heading.split(",")):
        return "," in heading
    pairs = [match.groups() for line in lines if (match := _PAIR.fullmatch(line.strip()))]
    steps = {int(b) - int(a) for (a, _), (b, _) in itertools.pairwise(pairs)}
    if min(steps, default=0) <= 0:
        return False
    if steps == {1} and not any(len(second) > 1 and second[0] == "0" for _, second in pairs):
        return True
    raise ValueError(f"{lines[first]} may be two columns or one decimal number")

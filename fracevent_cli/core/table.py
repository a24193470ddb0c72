"""The one reader of text tables: of times, events, boxes, clips and motion paths.

It finds the separator, the titles, the headings and the first row, and reads a table of any length
in blocks. `table_cells` cuts each line into cells. A caller knows only what its columns mean.
"""

import functools
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from fracevent_cli.core.table_cells import (
    BLANK,
    COMMENT,
    NUMBER,
    SPACES,
    UNIT,
    Row,
    RowTest,
    Shape,
    TableError,
    decimal_marks,
    is_content,
    is_value,
    kind_of,
    plain_numbers,
    shape_of,
    split_line,
    split_rows,
    uncommented,
    with_name_joined,
    without_end_comment,
)
from fracevent_cli.core.text import encoding_of_file, open_text, without_file_marks
from fracevent_cli.core.ticks import UNIT_WORDS
from fracevent_cli.core.types import Array

BLOCK_LENGTH = 2**20  # characters

_SAMPLED_ROWS = 200
_MOST_LINES_IN_A_CELL = 100
_SWAPPED_MARKS = str.maketrans(",.", ".,")
_SEPARATORS = "\t;|,"  # the earlier ones are less likely to be part of a cell

_COMMENT_IN_A_BLOCK = re.compile(r"""\n[ \t"']*(?:[#%]|//)""")
_QUOTED = re.compile(r'"[^"]*"')
_DECIMAL_COMMA = re.compile(r"(?<!\S)[-+]?[\d:T-]*\d,\d+(?:[eE][-+]?\d+)?(?!\S)")
_PAIR = re.compile(rf"\s*(\d{{1,40}}),(\d{{1,40}})(?:[eE][-+]?\d+| ?{UNIT})?\s*")
_PAIR_WITH_A_POINT = re.compile(r"\d+,\d*\.\S+")

Cells = list[str] | Array  # a column of a block: text, or numbers if it holds nothing else
Position = tuple[int, int]  # an offset in the file, and the number of lines before it
HeadingTest = Callable[[list[str]], object]


class Block(NamedTuple):
    columns: list[Cells]
    row: Callable[[int], Row]  # by its index in the block, for an error message
    end: Position


class TextTable:
    """A table in a file, plain or gzipped, or in a string. It holds no open file.

    `numbers` is how many cells of a row hold numbers at the least, and `are_headings` recognises
    the caller's headings. A fault in the table raises a `ValueError` that does not name the file.
    """

    def __init__(self, source: Path | str, numbers: int, are_headings: HeadingTest) -> None:
        self._source, self._numbers = source, numbers
        self._encoding = encoding_of_file(source, BLOCK_LENGTH) if isinstance(source, Path) else ""
        self.separator = SPACES
        self.shape: Shape = frozenset()  # of the usual row; empty if no line has enough numbers
        self.headings: list[str] = []
        self.width = 0
        self.headings_are_a_comment = False

        lines = self._opening_lines()
        content = {
            index: without_end_comment(line) for index, line in enumerate(lines) if is_content(line)
        }
        if numbers:
            self._find_usual_row([*content.values()], are_headings, lines)
        find_start = self._start_by_numbers if self.shape else self._start_by_headings
        header, first = find_start(lines, content, are_headings)
        self.preamble = lines[:first]  # every line above the first row
        # The titles and comments among them, without the marks of comments.
        self.titles = [
            uncommented(line).strip(' ,;|\t"')
            for index, line in enumerate(self.preamble)
            if index != header and not BLANK.fullmatch(line)
        ]

    @functools.cached_property
    def sample(self) -> list[Row]:
        """The first rows, less any that begin like a comment."""
        return [*itertools.islice(self.rows(lambda row: False), _SAMPLED_ROWS)]

    def rows(self, is_row: RowTest | None = None) -> Iterator[Row]:
        """`is_row` decides whether a line such as `#1 fan,3` or `//host/a.mp4` is no comment."""
        for text, lines_before, _ in self._texts(None):
            yield from self._rows_in(text, lines_before, is_row or self._is_row_despite_its_mark)

    def blocks(self, numeric: Collection[int], start: Position | None = None) -> Iterator[Block]:
        """Every column, some thousands of rows at a time, from the `end` of an earlier block.

        In the `numeric` columns, numbers come as an array, or else as text that `float` reads.
        """
        for text, lines_before, end in self._texts(start):
            block = self._plain_block(text, lines_before, end, numeric)
            if block := block or self._any_block(text, lines_before, end, numeric):
                yield block

    def check_width(self, row: Row) -> None:
        """Refuse a row with surplus cells, or without one of the numbers that the others have."""
        needed = 1 + max((column for column, kind in self.shape if kind == "number"), default=0)
        if len(row.cells) < needed or any(row.cells[self.width :]):
            raise TableError(
                f"{row.place} has {len(row.cells)} cells, and the table has {self.width} columns. "
                "Mend the line or remove it, and quote any cell that holds the separator"
            )

    # Reading the text

    def _open(self) -> AbstractContextManager[IO[str]]:
        if isinstance(self._source, str):
            return io.StringIO(self._source, newline=None)
        return open_text(self._source, self._encoding)

    def _opening_lines(self) -> list[str]:
        lines, rows = [], 0
        with self._open() as file:
            text = _read_block(file)
        for line in io.StringIO(text):
            lines.append(line.removesuffix("\n"))
            rows += is_content(line)
            if rows == _SAMPLED_ROWS:
                break
        return lines

    def _texts(self, start: Position | None) -> Iterator[tuple[str, int, Position]]:
        """Blocks of whole lines, each with the number of lines before it, and with its end."""
        offset, lines_before = start or (0, len(self.preamble))
        with self._open() as file:
            file.seek(offset)
            if start is None:
                for _ in self.preamble:
                    file.readline()
            while text := _read_block(file):
                lines_after = lines_before + text.count("\n")
                yield text, lines_before, (file.tell(), lines_after)
                lines_before = lines_after

    # Finding the separator, the first row and the headings

    def _find_usual_row(
        self, content: list[str], are_headings: HeadingTest, lines: list[str]
    ) -> None:
        votes: Counter[tuple[str, Shape, int]] = Counter()
        for line in reversed(content):  # on a tie the later line wins, as titles come first
            separator = _separator_of(line, self._numbers)
            cells = self._split(line, separator)
            if sum(map(is_value, cells)) >= self._numbers:
                shape = shape_of(cells)
                votes[separator, shape, len(cells)] += len(shape)
        if votes:
            self.separator, self.shape, self.width = votes.most_common(1)[0][0]
        if self.separator == SPACES and self.width == 1 and _holds_pairs(lines, are_headings):
            self.separator, self.shape, self.width = ",", shape_of(["0", "0"]), 2

    def _start_by_numbers(
        self, lines: list[str], content: dict[int, str], are_headings: HeadingTest
    ) -> tuple[int | None, int]:
        """The index of the headings' line, if there is one, and that of the first row."""
        rows = (index for index, line in content.items() if self._resembles_a_row(line))
        first = next(rows, min(content))
        header = self._find_headings_above(lines[:first], are_headings)
        if header is None:
            # pandas heads unnamed columns 0, 1, 2, 3. In a narrower table that may well be a row.
            counting = [str(column) for column in range(self.width)]
            if self._numbers >= 4 and self._split(lines[first], self.separator) == counting:
                first += 1
        elif self.width > 1 and not self.headings_are_a_comment:
            # Below the headings, a line with a digit is a row, however flawed it is.
            between = range(header + 1, first)
            first = next((index for index in between if re.search(r"\d", lines[index])), first)
        return header, first

    def _start_by_headings(
        self, lines: list[str], content: dict[int, str], are_headings: HeadingTest
    ) -> tuple[int | None, int]:
        """Where numbers do not show the rows, the separator is the one that reveals headings."""
        # Headings may stand in a comment. A `#` in a cell of its own heads an index.
        comments = {
            index: line if re.match(r"#[,;\t|]", line) else uncommented(line)
            for index, line in enumerate(lines)
            if COMMENT.match(line)
        }
        # Spaces come last, as any title has them.
        for candidates, separators in ((content, ",;\t|"), (comments, ",;\t|"), (content, SPACES)):
            for (index, line), separator in itertools.product(candidates.items(), separators):
                if are_headings(cells := split_line(line, separator)):
                    self.separator, self.headings, self.width = separator, cells, len(cells)
                    self.headings_are_a_comment = index in comments
                    return index, index + 1
        # Every line is then a row, for the caller to refuse.
        first = min(content, default=len(lines))
        if content:
            self.separator = _separator_of(content[first], self._numbers)
            self.width = len(self._split(content[first], self.separator))
        return self._find_headings_above(lines[:first], are_headings), first

    def _resembles_a_row(self, line: str) -> bool:
        """A title does not. A first row with one flaw does, so it is refused and not skipped."""
        cells = self._split(line, self.separator)
        enough = max(min(self._numbers, len(self.shape)) - 1, 1)
        suffixes = tuple(kind for _, kind in self.shape if kind.startswith("."))
        return (
            len(shape_of(cells) & self.shape) >= enough
            or (len(cells) >= enough and all(map(is_value, cells)))
            or (len(cells) == self.width and (0, "number") in shape_of(cells) & self.shape)
            or (self._numbers == 1 and any(cell.lower().endswith(suffixes) for cell in cells))
            or shape_of(self._split_alone(line)) == self.shape
        )

    def _find_headings_above(self, lines: list[str], are_headings: HeadingTest) -> int | None:
        """Returns the index of their line. A row of units may stand below them."""
        found = (
            (index, cells)
            for index, line in reversed([*enumerate(lines)])
            if not BLANK.fullmatch(line) and (cells := self._headings_in(line, are_headings))
        )
        header, headings = next(found, (None, []))
        if header is None:
            return None
        upper_header, upper = next(found, (header, []))
        units = [cell.strip("[]()") for cell in headings]
        has_unit = any(unit.casefold() in UNIT_WORDS for unit in units)
        is_second_row = has_unit or not are_headings(headings)
        if is_second_row and len(upper) == len(units) > 1 and are_headings(upper):
            header = upper_header
            headings = [
                f"{name} [{unit}]" if unit.casefold() in UNIT_WORDS else name
                for name, unit in zip(upper, units, strict=True)
            ]
        self.headings_are_a_comment = bool(COMMENT.match(lines[header]))
        self.headings = headings
        if len(headings) > self.width or not self.headings_are_a_comment:
            self.width = len(headings)  # a comment may leave the last columns unnamed
        return header

    def _headings_in(self, line: str, are_headings: HeadingTest) -> list[str]:
        """The cells of a line that names the columns. Empty for a title."""
        cells = self._split(line, self.separator, self.width)
        if len(cells) == self.width and cells[0] == "#":  # the heading of an index
            return cells if are_headings(cells) else []
        for separator in (self.separator, *_SEPARATORS, SPACES):
            names = self._split(uncommented(line), separator, self.width)
            is_prose = separator == SPACES and len(names) > self.width > 0
            if len(names) >= min(self.width, 2) and not is_prose and are_headings(names):
                return names
        # Headings that the caller does not know differ from a title by naming each column.
        names_each_column = len(cells) == self.width and cells.count("") <= 1
        has_unit = any(cell.strip("[]()").casefold() in UNIT_WORDS for cell in cells)
        is_units_row = has_unit and len(cells) == self.width
        return cells if (names_each_column or is_units_row) and not COMMENT.match(line) else []

    # Cutting lines into cells

    def _split(self, line: str, separator: str, columns: int = 0) -> list[str]:
        """In a list of files, a name may have spaces, unless the words just fill the `columns`."""
        cells = split_line(line, separator)
        if separator == SPACES and self._numbers <= 1 and len(cells) != columns:
            return with_name_joined(line)
        return cells

    def _split_alone(self, line: str) -> list[str]:
        return self._split(line, _separator_of(line, self._numbers))

    def _rows_in(self, text: str, lines_before: int, is_row: RowTest) -> Iterator[Row]:
        repeated = set(self.preamble)  # joined files repeat their titles and headings
        for row in split_rows(text, self.separator, lines_before, is_row):
            if row.text in repeated:
                continue
            line, cells = row.text, row.cells
            if "#" in line and self._numbers and (cut := without_end_comment(line)) != line:
                line, cells = cut, split_line(cut, self.separator)
            if self.separator == SPACES and self._numbers <= 1:
                cells = self._split(line, SPACES, len(self.headings))
            if len(cells) == 1 < self.width and self._numbers:  # typed with another separator
                cells = self._split_alone(line)
            yield row._replace(cells=cells)

    def _is_row_despite_its_mark(self, row: Row) -> bool:
        """Where the first column holds names, a name may begin with the mark of a comment."""
        numbers = {entry for entry in self.shape if entry[1] == "number"}
        if not numbers or (0, "number") in numbers or not numbers <= shape_of(row.cells):
            return False
        name = uncommented(row.cells[0])
        if row.text.lstrip().startswith('"') or row.cells[0].startswith(("%", "//")):
            return True
        if kind_of(name) not in (None, "number") or any(name == r.cells[0] for r in self.sample):
            return False  # a row that was switched off
        if name[:1].isdigit():  # such as `#1 fan`
            return True
        raise TableError(
            f"{row.place} may be a comment, or a row that begins with {row.cells[0][:40]!r}. "
            "Put a space after the # of a comment, or put the cell in quotes"
        )

    # Blocks

    def _any_block(
        self, text: str, lines_before: int, end: Position, numeric: Collection[int]
    ) -> Block | None:
        rows = [*self._rows_in(text, lines_before, self._is_row_despite_its_mark)]
        for row in rows:
            self.check_width(row)
        numbers = plain_numbers(rows, numeric, self.sample, self.separator)
        columns: list[Cells] = [
            numbers.get(column) or [row.cell(column) for row in rows]
            for column in range(self.width)
        ]
        return Block(columns, rows.__getitem__, end) if rows else None

    def _plain_block(
        self, text: str, lines_before: int, end: Position, numeric: Collection[int]
    ) -> Block | None:
        """The usual case, in which NumPy can read every line. It is many times as fast."""
        if not self.sample or not self.shape or len(self.sample[0].cells) != self.width:
            return None
        plain = re.sub(r"\n# .*", "", text) if "#" in text else text
        if any(mark in plain for mark in "#%/") and _COMMENT_IN_A_BLOCK.search(f"\n{plain}"):
            return None
        has_quotes = '"' in plain
        if has_quotes and (plain.count('"') % 2 or ' "' in plain):  # NumPy would misread these
            return None
        sampled = [[row.cell(column) for row in self.sample] for column in range(self.width)]
        types = [_type_of(cells) if n in numeric else "O" for n, cells in enumerate(sampled)]
        if set(types) == {"O"}:  # only a column of numbers stops NumPy at a blank row or a heading
            return None
        has_commas = "," in decimal_marks(cell for column in numeric for cell in sampled[column])
        if has_commas and self.separator == ",":
            return None
        if has_commas:  # a point then marks thousands, and NumPy refuses it as a comma
            plain = plain.translate(_SWAPPED_MARKS)
        # A column of whole numbers is read five times as fast, but may hold a fraction later on.
        records = _load(plain, self.separator, types)
        if records is None and "i8" in types:
            records = _load(plain, self.separator, [t.replace("i8", "f8") for t in types])
        if records is None or not len(records):
            return None
        has_a_row_on_each_line = len(records) == text.count("\n") + (not text.endswith("\n"))
        if has_quotes and not has_a_row_on_each_line:
            return None

        def row(index: int) -> Row:
            if has_a_row_on_each_line:
                line = text.split("\n", index + 1)[index]
                return Row(lines_before + index + 1, split_line(line, self.separator), line)
            return [*split_rows(text, self.separator, lines_before)][index]

        def column(cells: Array) -> Cells:
            if cells.dtype != object:
                return cells
            texts = [*map(str.strip, cells)]
            return [text.translate(_SWAPPED_MARKS) for text in texts] if has_commas else texts

        return Block([column(records[name]) for name in records.dtype.names or ()], row, end)


def first_line(path: Path) -> str:
    """The start of the first line that is not blank or a comment."""
    with open_text(path, encoding_of_file(path, BLOCK_LENGTH)) as file:
        lines = io.StringIO(without_file_marks(file.read(BLOCK_LENGTH)))
    return next(filter(is_content, lines), "").strip()


def _read_block(file: IO[str]) -> str:
    """Whole lines, which do not end within a quoted cell."""
    text = file.read(BLOCK_LENGTH)
    rest = file.readline(BLOCK_LENGTH)
    if len(rest) == BLOCK_LENGTH:
        raise TableError(f"it has a line of more than {BLOCK_LENGTH:,} characters")
    text += rest
    quotes = text.count('"')
    for _ in range(_MOST_LINES_IN_A_CELL):
        if quotes % 2:
            line = file.readline(BLOCK_LENGTH)
            text, quotes = text + line, quotes + line.count('"')
    return without_file_marks(text)


def _separator_of(line: str, numbers: int) -> str:
    """The first separator that reveals enough values in this line, or else the most."""
    unquoted = _QUOTED.sub("", line)
    commas_may_be_decimal = "," not in _DECIMAL_COMMA.sub("", unquoted)
    order = "\t;| ,:" if commas_may_be_decimal else "\t;|, :"
    present = [mark for mark in order if mark in unquoted or mark == SPACES]
    return max(present, key=lambda mark: min(sum(map(is_value, split_line(line, mark))), numbers))


def _holds_pairs(lines: list[str], are_headings: HeadingTest) -> bool:
    """Whether lines such as `1,40` hold an index and a value, and not one decimal number."""
    lines = [line for line in lines if not BLANK.fullmatch(line)]
    pairs = {index: match for index, line in enumerate(lines) if (match := _PAIR.fullmatch(line))}
    if not pairs:
        return False
    if any(_PAIR_WITH_A_POINT.fullmatch(line) for line in lines):
        return True
    first = min(pairs)
    if first and are_headings(above := split_line(uncommented(lines[first - 1]), ",")):
        return len(above) > 1
    steps = {int(b[1]) - int(a[1]) for a, b in itertools.pairwise(pairs.values())}
    if min(steps, default=0) <= 0:  # an index would rise
        return False
    if steps == {1} and not any(re.match(r"0\d", pair[2]) for pair in pairs.values()):
        return True
    raise TableError(f"{lines[first]} may be two columns or one decimal number")


def _type_of(cells: Sequence[str]) -> str:
    """NumPy's code for a column: whole numbers, any numbers, or text."""
    if all(cell.removeprefix("-").isdecimal() for cell in cells):
        return "i8"
    return "f8" if any(map(NUMBER.fullmatch, cells)) else "O"


def _load(text: str, separator: str, types: list[str]) -> Array | None:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of text without rows
        warnings.simplefilter("error", DeprecationWarning)  # old NumPy would truncate 1.5
        try:
            return np.loadtxt(
                io.StringIO(text),
                [("", kind) for kind in types],
                comments=None,
                delimiter=None if separator == SPACES else separator,
                quotechar='"',
                ndmin=1,
            )
        except (ValueError, DeprecationWarning):
            return None

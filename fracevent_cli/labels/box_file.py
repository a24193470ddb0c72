"""A file of boxes whose layout is not yet known, and what the layouts of text share."""

import enum
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.table import Block, TextTable, first_line
from fracevent_cli.core.table_cells import SPACES, Row, plain_numbers, split_rows
from fracevent_cli.core.text import decode_text
from fracevent_cli.core.types import Array
from fracevent_cli.labels.box_table import BoxTable, checked_rows, is_number
from fracevent_cli.labels.clip import FrameFiles, LastLabel, reading

Columns = dict[str, Sequence[Any] | Array]  # named as in `ROW`
Where = Callable[[int], str]  # the file and the line of a row

_SAMPLED_ROWS = 200
_SPELLINGS = {
    "frame": "frame frameid frameindex frameidx framenumber framenum frameno",
    "picture": "filename file image imagename imagepath imagefile picture path imageid",
    "video": "video videoname videoid videopath videofile clip clipname clipid sequence seq",
    "x": "x left bbleft bboxleft xmin x1 xtl",
    "y": "y top bbtop bboxtop ymin y1 ytl",
    "w": "w width bbwidth bboxwidth",
    "h": "h height bbheight bboxheight",
    "right": "right xmax x2 xbr",
    "bottom": "bottom ymax y2 ybr",
    "rotation": "rotation angle theta",
    "class": "classid categoryid labelid cls class category label classname categoryname "
    "labelname name",
    "track": "trackid track objectid instanceid id",
    "confidence": "classconfidence confidence conf score",
    "visibility": "visibility vis",
    "ignored": "ignore ignored iscrowd isgroupof",
}
HEADING_MEANINGS = tuple(_SPELLINGS)


class Evidence(enum.IntEnum):
    """What a file says about being of one layout."""

    AGAINST = 0
    POSSIBLE = 1  # it is read only under --boxes-format
    SHOWN = 2

    @staticmethod
    def of(is_possible: object, is_shown: object = True) -> "Evidence":
        if not is_possible:
            return Evidence.AGAINST
        return Evidence.SHOWN if is_shown else Evidence.POSSIBLE


@dataclass(frozen=True)
class BoxFile:
    """One file, or a folder with a file for each frame. Each part is read when a layout asks."""

    path: Path
    first_frame: int | None = None  # from --first-frame
    frames: FrameFiles | None = None  # if each frame has a file

    @functools.cached_property
    def opening(self) -> str:
        """The first line with any content. Empty where each frame has a file."""
        if self.frames:
            return ""
        is_json = self.path.suffix.lower() == ".json"  # it may be one line of many megabytes
        return "{" if is_json else first_line(self.path)

    @functools.cached_property
    def table(self) -> TextTable | None:
        if not self.opening or self.opening.startswith(("{", "[", "<")):
            return None
        return TextTable(self.path, 4, lambda cells: headed(cells, "x") and headed(cells, "y"))

    @functools.cached_property
    def bare_rows(self) -> list[list[str]]:
        """The first rows of a table without headings. A comment may name MOT's columns."""
        table = self.table
        if not table or (table.headings and not _is_mots_comment(table)):
            return []
        # The rows may end with a separator, which starts no column.
        filled = (count for row in table.sample for count, cell in enumerate(row.cells, 1) if cell)
        columns = plain_numbers(table.sample, range(max(filled, default=0)), (), table.separator)
        return [list(cells) for cells in zip(*columns.values(), strict=True)]

    @functools.cached_property
    def numbers(self) -> Array:
        """Those of the `bare_rows` that hold only numbers, as [row, column].

        It has no columns unless they are the rule. A flaw in a few is left for the reader to name.
        """
        rows = [cells for cells in self.bare_rows if all(map(is_number, cells))]
        is_usual = rows and 2 * len(rows) >= len(self.bare_rows)
        return np.array(rows, float) if is_usual else np.zeros((0, 0))

    def rows_of_frames(self) -> Iterator[tuple[int, str, list[str]]]:
        """The frame, the place and the cells of each row, where each frame has a file."""
        for frame, file in self.frames.files.items() if self.frames else ():
            with reading(file, "Give one object on each line."):
                rows = split_rows(decode_text(file.read_bytes()), SPACES)
                found = [(frame, f"{file}, {row.place}", _with_decimal_points(row)) for row in rows]
            yield from found

    @functools.cached_property
    def sample_of_frames(self) -> list[list[float]]:
        """The first of `rows_of_frames` that hold only numbers."""
        rows = itertools.islice(self.rows_of_frames(), _SAMPLED_ROWS)
        return [[*map(float, cells)] for _, _, cells in rows if all(map(is_number, cells))]

    def blocks(self, numeric: Iterable[int]) -> Iterator[tuple[Block, Where]]:
        assert self.table
        for block in self.table.blocks([*numeric]):
            yield block, functools.partial(self._place, block)

    def _place(self, block: Block, index: int) -> str:
        return f"{self.path}, {block.row(index).place}"

    def tabled(
        self, chunks: Iterable[tuple[Columns, Where]], layout: str, usual_first: int
    ) -> tuple[BoxTable, LastLabel | None]:
        """Checks rows whose `frame` is a number. `layout` gives the first frame `usual_first`."""
        first = usual_first if self.first_frame is None else self.first_frame
        counting = f"{layout} counts from {first}, which --first-frame changes"
        latest = []

        def checked(columns: Columns, where: Where) -> Array:
            rows = checked_rows(columns, where, first)
            row = int(rows["frame"].argmax())
            frame = int(rows["frame"][row])
            latest.append(LastLabel(frame, f"{where(row)} (frame {frame + first}; {counting})"))
            return rows

        return BoxTable(itertools.starmap(checked, chunks)), max(latest, default=None)


def headed(headings: Sequence[str], meaning: str) -> list[int]:
    """The columns that may have this meaning, the likeliest first."""
    plain = [re.sub(r"[\[(](px|pixels?)[\])]|[\W_]", "", heading.lower()) for heading in headings]
    return [plain.index(word) for word in _SPELLINGS[meaning].split() if word in plain]


def _is_mots_comment(table: TextTable) -> bool:
    headings = table.headings
    is_in_order = 2 in headed(headings, "x") and 3 in headed(headings, "y")
    has_track = is_in_order and re.search("id|track|obj|target", headings[1].lower())
    return bool(table.headings_are_a_comment and has_track)


def _with_decimal_points(row: Row) -> list[str]:
    if "," not in row.text:
        return row.cells
    return [cell for [cell] in plain_numbers([row], range(len(row.cells))).values()]


def mostly(holds: Array | Sequence[bool]) -> bool:
    """Whether it is true of at least half of the rows, in all of their columns."""
    by_row = np.reshape(holds, (len(holds), -1)).all(1) if len(holds) else np.zeros(1)
    return bool(by_row.mean() >= 0.5)


def texts(cells: Sequence[Any] | Array) -> list[str]:
    if isinstance(cells, np.ndarray):
        return [f"{number:.15g}" for number in cells.tolist()]
    return [*cells]

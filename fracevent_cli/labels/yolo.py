"""YOLO's labels: a text file for each picture, with boxes or outlines in shares of its size."""

import functools
import itertools
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.table_cells import SPACES, plain_numbers, split_rows
from fracevent_cli.core.text import decode_text
from fracevent_cli.core.types import Array
from fracevent_cli.frames.stills.layouts import PLAIN_LISTS
from fracevent_cli.frames.times.reading import RATE_FILE
from fracevent_cli.labels.box_table import (
    NO_TRACK,
    ROWS_AT_ONCE,
    BoxTable,
    SourceBoxes,
    checked_rows,
    is_number,
)
from fracevent_cli.labels.class_names import NAME_LISTS, find_class_names
from fracevent_cli.labels.clip import (
    LabelledClip,
    LastLabel,
    by_frame,
    file_of_still,
    files_in,
    own_folder,
    reading,
)

_WAY_OUT = "Give `class x y w h` on each line, with the centre and size from 0 to 1."
_NOT_LABELS = {*NAME_LISTS, *PLAIN_LISTS, RATE_FILE, "train.txt", "val.txt", "test.txt"}
_NOTE = re.compile(r"(readme|licen[cs]e|notes?)\.", re.IGNORECASE)
_COLUMNS = ("frame", "class", "x", "y", "w", "h", "confidence", "track")
_FARTHEST = 2  # beyond it, the numbers are pixels


def yolo_files(path: Path, clip: LabelledClip) -> list[Path]:
    """A picture without a file has no objects."""
    if not path.is_dir():
        return [path]
    if clip.is_still:
        file = file_of_still(own_folder(path, clip), clip, [".txt"])
        return [file] if file else []
    files = files_in(own_folder(path, clip), [".txt"])
    return [file for file in files if file.name not in _NOT_LABELS and not _NOTE.match(file.name)]


def read_yolo(path: Path, clip: LabelledClip) -> SourceBoxes:
    found = yolo_files(path, clip)
    if not found:
        has_no_objects = clip.is_still and _holds_labels(path.absolute(), path.stat().st_mtime_ns)
        if not has_no_objects:
            raise FraceventError(
                f"{path} holds no YOLO labels. Name the folder with the .txt files."
            )
    files = dict(enumerate(found)) if clip.is_still else by_frame(found, clip)
    home = Path(os.path.abspath(found[0].parent if found else path))
    classes = find_class_names([home, *home.parents][:4])
    last = LastLabel(max(files), str(files[max(files)])) if files else None
    return SourceBoxes(path, "YOLO", BoxTable(_chunks(files)), classes, last, is_relative=True)


@functools.lru_cache(maxsize=16)  # each picture without objects asks
def _holds_labels(folder: Path, _version: int) -> bool:
    return any(folder.rglob("[!.]*.txt"))


def _chunks(files: Mapping[int, Path]) -> Iterator[Array]:
    boxes = itertools.chain.from_iterable(itertools.starmap(_boxes, files.items()))
    while lot := [*itertools.islice(boxes, ROWS_AT_ONCE)]:
        places, *columns = zip(*lot, strict=True)
        yield checked_rows(dict(zip(_COLUMNS, columns, strict=True)), places.__getitem__)


def _boxes(frame: int, file: Path) -> Iterator[tuple[object, ...]]:
    with reading(file, _WAY_OUT):
        rows = [*split_rows(decode_text(file.read_bytes()), SPACES)]
    for row in rows:
        place, cells = f"{file}, {row.place}", row.cells
        if "," in row.text:  # a program wrote its country's decimal commas
            with reading(file, _WAY_OUT):
                cells = [cell for [cell] in plain_numbers([row], range(len(cells))).values()]
        if len(cells) < 5 or not all(map(is_number, cells)):
            raise FraceventError(f"{place}: it is no row of YOLO's. {_WAY_OUT}")
        yield place, frame, cells[0], *_box(cells[1:], place)


def _box(cells: list[str], place: str) -> tuple[float, ...]:
    """Ultralytics may add a confidence, and then a track's id."""
    is_tracked = len(cells) > 4 and cells[-1].isdecimal() and int(cells[-1]) > 0
    # An outline may well end on the picture's edge, at 1.
    is_tracked &= len(cells) <= 6 or len(cells) % 2 == 1 or cells[-1] != "1"
    values = [*map(float, cells)]
    track = values.pop() if is_tracked else NO_TRACK
    confidence = values.pop() if len(values) % 2 else 1
    if not all(abs(value) <= _FARTHEST for value in values):
        raise FraceventError(f"{place}: its numbers are no shares of the picture. {_WAY_OUT}")
    if len(values) == 4:
        x, y, width, height = values
        return x - width / 2, y - height / 2, width, height, confidence, track
    xs, ys = values[::2], values[1::2]
    return min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys), confidence, track

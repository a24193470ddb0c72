"""Boxes in one text file: MOT's `gt.txt`, which has no headings, or a CSV, which has."""

import itertools
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.table import Block, TextTable
from fracevent_cli.core.table_cells import kind_of
from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.times.reading import SEQUENCE_FILE, read_sequence_facts
from fracevent_cli.labels.box_index import BoxIndex, ListedPicture
from fracevent_cli.labels.box_table import (
    NO_TRACK,
    BoxTable,
    SourceBoxes,
    checked_rows,
    is_number,
    numbers,
)
from fracevent_cli.labels.class_names import find_class_names
from fracevent_cli.labels.clip import LastLabel, reading

log = logging.getLogger(__name__)

_WAY_OUT = "Give MOT's gt.txt, or a CSV with the headings frame, x, y, w, h."
_MOT_CLASSES = (
    *("pedestrian", "person on vehicle", "car", "bicycle", "motorbike", "non motorized vehicle"),
    *("static person", "distractor", "occluder", "occluder on the ground", "occluder full"),
    *("reflection", "crowd"),
)
_SPELLINGS = {
    "frame": "frame frameid frameindex frameidx framenumber framenum frameno",
    "picture": "filename file image imagename imagepath imagefile picture path",
    "video": "video videoname clip sequence",
    "x": "x left bbleft xmin x1 xtl",
    "y": "y top bbtop ymin y1 ytl",
    "w": "w width bbwidth",
    "h": "h height bbheight",
    "right": "right xmax x2 xbr",
    "bottom": "bottom ymax y2 ybr",
    "class": "classid categoryid labelid cls class category label classname categoryname name",
    "track": "trackid track objectid instanceid id",
    "confidence": "classconfidence confidence conf score",
    "ignored": "ignore ignored iscrowd",
}
_BLANKS = {"track": NO_TRACK, "confidence": 1, "ignored": 0}
_MARKS = {"true": 1, "yes": 1, "false": 0, "no": 0}

_TEXT_COLUMNS = ("picture", "video", "class")
_MOT_COLUMNS = ("frame", "track", "x", "y", "w", "h", "confidence", "class", "visibility")

_Columns = dict[str, Sequence[Any] | Array]
_Where = Callable[[int], str]  # the file and the line of a row


def read_box_text(path: Path) -> SourceBoxes | BoxIndex:
    with reading(path, _WAY_OUT):
        text = TextTable(path, 4, _are_headings)
        return _read_mot(path, text) if _is_mot(text) else _read_csv(path, text)


def _is_mot(text: TextTable) -> bool:
    """MOT has no headings, though a comment may name its columns."""
    headings = text.headings
    if not headings or not text.headings_are_a_comment:
        return not headings
    is_in_order = 2 in _headed(headings, "x") and 3 in _headed(headings, "y")
    return is_in_order and bool(re.search("id|track|obj|target", headings[1].lower()))


def _are_headings(cells: list[str]) -> bool:
    return bool(_headed(cells, "x") and _headed(cells, "y"))


def _placing(path: Path, block: Block) -> _Where:
    return lambda index: f"{path}, {block.row(index).place}"


def _texts(cells: Sequence[Any] | Array) -> list[str]:
    if isinstance(cells, np.ndarray):
        return [f"{number:.15g}" for number in cells.tolist()]
    return [*cells]


def _tabled(
    chunks: Iterator[tuple[_Columns, _Where]], layout: str, first_frame: int
) -> tuple[BoxTable, LastLabel | None]:
    latest = []

    def checked(columns: _Columns, where: _Where) -> Array:
        rows = checked_rows(columns, where, first_frame)
        row = int(rows["frame"].argmax())
        frame = int(rows["frame"][row])
        counting = f"frame {frame + first_frame}; {layout} counts from {first_frame}"
        latest.append(LastLabel(frame, f"{where(row)} ({counting})"))
        return rows

    return BoxTable(itertools.starmap(checked, chunks)), max(latest, default=None)


def _read_mot(path: Path, text: TextTable) -> SourceBoxes:
    has_classes: list[bool] = []  # the first rows decide: MOT15 has a world coordinate there
    # The rows may end with a separator, which starts no column.
    filled = (count for row in text.sample for count, cell in enumerate(row.cells, 1) if cell)
    width = max(filled, default=0)

    def columns(block: Block) -> tuple[_Columns, _Where]:
        where = _placing(path, block)
        if width < 6:
            raise FraceventError(f"{where(0)}: it has fewer than six cells. {_WAY_OUT}")
        named = zip(_MOT_COLUMNS[:width], block.columns, strict=False)
        given = {name: numbers(cells, name, where) for name, cells in named}
        if not has_classes:
            has_classes.append("class" in given and not (given["class"] % 1).any())
            has_classes[0] &= not (given.get("class", np.zeros(0)) == -1).all()
        if not has_classes[0]:
            given.pop("class", None)
            given.pop("visibility", None)
        if "confidence" in given:
            given["ignored"] = given["confidence"] == 0
        return {**given, "x": given["x"] - 1, "y": given["y"] - 1}, where

    table, last = _tabled(map(columns, text.blocks(range(text.width))), "MOT", 1)
    classes = find_class_names([path.parent], 1) or dict(enumerate(_MOT_CLASSES, 1))
    info = path.absolute().parent.parent / SEQUENCE_FILE
    facts = read_sequence_facts(info) if info.is_file() else {}
    sides = [int(facts[key]) for key in ("imwidth", "imheight") if facts.get(key, "").isdecimal()]
    size = Size(*sides) if len(sides) == 2 else None
    return SourceBoxes(path, "MOT", table, classes if any(has_classes) else {}, last, size)


def _read_csv(path: Path, text: TextTable) -> SourceBoxes | BoxIndex:
    places = _places_of(path, text.headings)
    listed: dict[tuple[Any, ...], int] = {}
    is_index = "video" in places or "frame" not in places
    numeric = [place for name, place in places.items() if name not in _TEXT_COLUMNS]
    classes, ids = _classes(path, text, numeric)
    if "class" in places and not ids:
        numeric.append(places["class"])

    def columns(block: Block) -> tuple[_Columns, _Where]:
        where = _placing(path, block)
        given: _Columns = {name: block.columns[place] for name, place in places.items()}
        for name in _BLANKS.keys() & given.keys():
            if not isinstance(cells := given[name], np.ndarray):
                given[name] = [_MARKS.get(c.lower(), c or _BLANKS[name]) for c in _texts(cells)]
        if ids:
            given["class"] = [ids.get(cell, cell) for cell in _texts(given["class"])]
        if "right" in given:
            for low, high, side in (("x", "right", "w"), ("y", "bottom", "h")):
                ends = [numbers(given[name], name, where) for name in (low, high)]
                given[side] = ends[1] - ends[0]
        if is_index:
            frames = [None] * len(given["x"])
            if "frame" in given:
                frames = checked_rows(_of(given, "frame", "x"), where)["frame"].tolist()
            pictures, videos = (
                given.get(name, [""] * len(frames)) for name in ("picture", "video")
            )
            keys = zip(_texts(pictures), _texts(videos), frames, strict=True)
            given["frame"] = [listed.setdefault(key, len(listed)) for key in keys]
        return _of(given, "frame", *"xywh", "class", *_BLANKS), where

    table, last = _tabled(map(columns, text.blocks(numeric)), "a CSV", 0)
    if not is_index:
        return SourceBoxes(
            path, "CSV, with frames from 0", table, classes, last, has_class_ids=not ids
        )
    items = [ListedPicture(picture, None, video, frame) for picture, video, frame in listed]
    return BoxIndex(path, "CSV", items, table, classes)


def _of(columns: _Columns, *names: str) -> _Columns:
    return {name: columns[name] for name in names if name in columns}


def _headed(headings: list[str], meaning: str) -> list[int]:
    """The columns that may have this meaning, the likeliest first."""
    plain = [re.sub(r"[\[(](px|pixels?)[\])]|[\W_]", "", heading.lower()) for heading in headings]
    return [plain.index(word) for word in _SPELLINGS[meaning].split() if word in plain]


def _places_of(path: Path, headings: list[str]) -> dict[str, int]:
    places = {name: found[0] for name in _SPELLINGS if (found := _headed(headings, name))}
    # Beside corners, width and height are those of the picture.
    for name in ("w", "h") if {"right", "bottom"} <= places.keys() else ("right", "bottom"):
        places.pop(name, None)
    needed = ("frame" if "picture" not in places else "picture", "x", "y")
    needed += () if "right" in places else ("w", "h")  # type: ignore[assignment]
    if missing := [name for name in needed if name not in places]:
        raise FraceventError(f"{path}: its headings name no {missing[0]} column. {_WAY_OUT}")
    return places


def _classes(
    path: Path, text: TextTable, numeric: list[int]
) -> tuple[dict[int, str], dict[str, int]]:
    """The name of each class, and its id if the file has only names."""
    known, columns = find_class_names([path.parent]), _headed(text.headings, "class")[:2]
    if not columns or not text.sample:
        return known, {}
    has_ids = all(kind_of(row.cell(columns[0])) == "number" for row in text.sample)
    if len(columns) == 1 and has_ids:
        return known, {}
    pairs = {
        cells
        for block in text.blocks([*numeric, columns[0]] if has_ids else numeric)
        for cells in zip(*(_texts(block.columns[column]) for column in columns), strict=True)
    }
    if all(is_number(pair[0]) and math.isfinite(float(pair[0])) for pair in pairs):
        return known | {int(float(pair[0])): pair[-1] for pair in sorted(pairs) if pair[-1]}, {}
    if not known:
        known = dict(enumerate(sorted({pair[0] for pair in pairs})))
        log.warning(
            f"{path} has names for classes but no ids, so they are numbered from A to Z. For the "
            "same ids in every file, list the names in classes.txt beside it."
        )
    elif unknown := sorted({pair[0] for pair in pairs} - {*known.values()}):
        raise FraceventError(
            f"{path} has the class {unknown[0]!r}, which the list of names beside it lacks. Add it."
        )
    return known, {name: number for number, name in known.items()}

"""A table whose headings name its columns. Frames count from 0."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.table import TextTable
from fracevent_cli.core.table_cells import kind_of
from fracevent_cli.frames.video.recognising import VIDEO_SUFFIXES
from fracevent_cli.labels.box_file import (
    HEADING_MEANINGS,
    BoxFile,
    Columns,
    Evidence,
    Where,
    headed,
    texts,
)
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

_BLANKS = {"track": NO_TRACK, "confidence": 1, "visibility": -1, "ignored": 0, "rotation": 0}
_MARKS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_TEXT_COLUMNS = ("picture", "video", "class")
_LARGEST_SHARE = 1.01  # rounding may take a corner just beyond the picture


def recognise(file: BoxFile) -> Evidence:
    return Evidence.of(file.table and file.table.headings and not file.bare_rows)


def read(file: BoxFile) -> SourceBoxes | BoxIndex:
    assert file.table
    places = _places_of(file, file.table)
    numeric = [place for name, place in places.items() if name not in _TEXT_COLUMNS]
    classes, ids, has_ids = _classes(file, file.table, numeric)
    if "class" in places and not ids:
        numeric.append(places["class"])
    is_index = "video" in places or "picture" in places
    listed: dict[tuple[Any, ...], int] = {}

    def chunks() -> Iterator[tuple[Columns, Where]]:
        for block, where in file.blocks(numeric):
            given = _as_boxes({name: block.columns[at] for name, at in places.items()}, where)
            if ids:
                given["class"] = [ids.get(cell, cell) for cell in texts(given["class"])]
            if is_index:
                keys = _pictures(given, where)
                given["frame"] = [listed.setdefault(key, len(listed)) for key in keys]
            yield given, where

    if is_index:
        table, last = BoxTable(itertools.starmap(checked_rows, chunks())), None
    else:
        table, last = file.tabled(chunks(), "a CSV", 0)
    boxes = SourceBoxes(file.path, "CSV", table, classes, last, has_class_ids=has_ids)
    # Corners are plain as shares too, as in Open Images. An `x` and a `y` may then be the centre.
    if "right" in places and all(map(_are_shares, table.chunks())):
        boxes = dataclasses.replace(boxes, is_relative=True)
    if not is_index:
        return boxes
    pictures = [ListedPicture(picture, None, video, frame) for picture, video, frame in listed]
    return BoxIndex(boxes, pictures, first_frame=0, lists_empty_pictures=False)


def _are_shares(rows: np.ndarray) -> bool:
    return bool((np.maximum(rows["x"] + rows["w"], rows["y"] + rows["h"]) <= _LARGEST_SHARE).all())


def _as_boxes(given: Columns, where: Where) -> Columns:
    """With blank cells filled, and with sides in place of corners."""
    for name in _BLANKS.keys() & given.keys():
        if not isinstance(cells := given[name], np.ndarray):
            given[name] = [_MARKS.get(cell.lower(), cell or _BLANKS[name]) for cell in cells]
    if "right" in given:
        for low, high, side in (("x", "right", "w"), ("y", "bottom", "h")):
            given[side] = numbers(given.pop(high), high, where) - numbers(given[low], low, where)
    if len(turned := numbers(given.pop("rotation", []), "rotation", where).nonzero()[0]):
        raise FraceventError(
            f"{where(turned[0])}: its box is rotated, and a table does not say about which point "
            "or in which unit. Give upright boxes, or CVAT's own export."
        )
    return given


def _pictures(given: Columns, where: Where) -> Iterator[tuple[str, str, int | None]]:
    """Each row's picture, video and frame. The first two are taken out of `given`."""
    frames = [None] * len(given["x"])
    if "frame" in given:
        frames = checked_rows({"frame": given["frame"], "x": given["x"]}, where)["frame"].tolist()
    pictures, videos = (texts(given.pop(name, [""] * len(frames))) for name in ("picture", "video"))
    return zip(pictures, videos, frames, strict=True)


def _places_of(file: BoxFile, table: TextTable) -> dict[str, int]:
    """The column of each meaning."""
    places = {
        name: found[0] for name in HEADING_MEANINGS if (found := headed(table.headings, name))
    }
    # Under any heading, the names of videos say which clip a row is for.
    for place, cell in enumerate(table.sample[0].cells if table.sample else ()):
        if PurePosixPath(cell).suffix.lower() in VIDEO_SUFFIXES:
            places = {name: at for name, at in places.items() if at != place} | {"video": place}
            break
    # So does a file name that stays the same while the frames go on.
    if {"picture", "frame"} <= places.keys() and "video" not in places:
        keys = {(row.cell(places["picture"]), row.cell(places["frame"])) for row in table.sample}
        if len({picture for picture, _ in keys}) < len(keys):
            places["video"] = places.pop("picture")
    # Beside corners, width and height are those of the picture.
    for name in ("w", "h") if {"right", "bottom"} <= places.keys() else ("right", "bottom"):
        places.pop(name, None)
    needed = ["picture" if "picture" in places else "frame", "x", "y"]
    needed += [] if "right" in places else ["w", "h"]
    if missing := [name for name in needed if name not in places]:
        raise FraceventError(
            f"{file.path}: its headings name no {missing[0]} column. Give a CSV with the headings "
            "frame, x, y, w, h."
        )
    return places


def _classes(
    file: BoxFile, table: TextTable, numeric: list[int]
) -> tuple[dict[int, str], dict[str, int], bool]:
    """The name of each class, its id if the rows have only names, and whether ids were given."""
    known, columns = find_class_names([file.path.parent]), headed(table.headings, "class")[:2]
    if not columns or not table.sample:
        return known, {}, True
    has_ids = all(kind_of(row.cell(columns[0])) == "number" for row in table.sample)
    if len(columns) == 1 and has_ids:
        return known, {}, True
    pairs = {
        cells
        for block in table.blocks([*numeric, columns[0]] if has_ids else numeric)
        for cells in zip(*(texts(block.columns[column]) for column in columns), strict=True)
    }
    if all(is_number(pair[0]) for pair in pairs):
        return known | {int(float(p[0])): p[-1] for p in sorted(pairs) if p[-1]}, {}, True
    names = sorted({pair[0] for pair in pairs})
    if known and (unknown := [name for name in names if name not in known.values()]):
        raise FraceventError(
            f"{file.path} has the class {unknown[0]!r}, which the list of names beside it lacks. "
            "Add it."
        )
    classes = known or dict(enumerate(names))
    return classes, {name: number for number, name in classes.items()}, bool(known)

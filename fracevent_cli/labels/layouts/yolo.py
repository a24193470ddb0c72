"""YOLO's labels: a text file for each picture, with boxes or outlines in shares of its size."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.labels.box_file import BoxFile, Evidence
from fracevent_cli.labels.box_table import (
    NO_TRACK,
    SourceBoxes,
    is_number,
    keyframes,
    table_of_rows,
)
from fracevent_cli.labels.class_names import find_class_names, find_keypoint_shape

_WAY_OUT = "Give `class x y w h` on each line, with the centre and size from 0 to 1."
_COLUMNS = ("frame", "class", "x", "y", "w", "h", "confidence", "track")
_FARTHEST = 2  # beyond it, the numbers are pixels
_REACH, _LEAST_SPREAD = 0.55, 0.5  # of keypoints, from a box's centre, in shares of its sides

Shape = tuple[Sequence[float], float, float]  # a box or an outline, its confidence and its track


def recognise(file: BoxFile) -> Evidence:
    if not file.frames or starts_with_tracks(file):
        return Evidence.AGAINST
    return Evidence.of(not has_keypoints(file), not may_have_keypoints(file))


def read(file: BoxFile) -> SourceBoxes:
    return read_shares(file, "YOLO", _shape)


def _shape(cells: list[str]) -> Shape:
    """Ultralytics may add a confidence, and then a track's id."""
    is_tracked = len(cells) > 4 and cells[-1].isdecimal() and int(cells[-1]) > 0
    # An outline may well end on the picture's edge, at 1.
    is_tracked &= len(cells) <= 6 or len(cells) % 2 == 1 or cells[-1] != "1"
    values = [*map(float, cells)]
    track = values.pop() if is_tracked else NO_TRACK
    confidence = values.pop() if len(values) % 2 else 1
    return values, confidence, track


def starts_with_tracks(file: BoxFile) -> bool:
    """As FairMOT's rows do. In YOLO's, every box would then have its centre on an edge."""
    rows = file.sample_of_frames
    return bool(rows) and all(len(row) == 6 and row[1] % 1 == 0 for row in rows)


def has_keypoints(file: BoxFile) -> bool:
    """Whether points follow each box. Read as an outline, they would give another box."""
    rows = file.sample_of_frames
    if not rows or min(map(len, rows)) < 7:
        return False
    if find_keypoint_shape(folders_above(file)):
        return True
    # Each point ends with a mark of its visibility, and 2 is no share of the picture.
    marks = [mark for row in rows for mark in row[7::3]]
    are_triples = all(len(row) >= 11 and len(row) % 3 == 2 for row in rows)
    return are_triples and {2} <= {*marks} <= {0, 1, 2}


def may_have_keypoints(file: BoxFile) -> bool:
    """Without a YAML, points that fill the box before them are a sign, though no proof."""
    rows = file.sample_of_frames
    is_regular = len({*map(len, rows)}) == 1 and len(rows[0]) >= 9
    if not is_regular or find_keypoint_shape(folders_above(file)) is not None:
        return False
    return any(all(_points_fill_box(row, count) for row in rows) for count in (2, 3))


def _points_fill_box(row: list[float], numbers_in_a_point: int) -> bool:
    centre, sides = np.array(row[1:3]), np.array(row[3:5])
    xs, ys = row[5::numbers_in_a_point], row[6::numbers_in_a_point]
    points = np.array([point for point in zip(xs, ys, strict=False) if any(point)])  # 0, 0: unseen
    if not len(points) or (np.abs(points - centre) > _REACH * sides).any():
        return False
    return bool((np.ptp(points, axis=0) > _LEAST_SPREAD * sides).all())


def folders_above(file: BoxFile) -> list[Path]:
    """Where the dataset may describe itself."""
    assert file.frames
    first = next(iter(file.frames.files.values()), None)
    home = Path(os.path.abspath(first.parent if first else file.path))
    return [home, *home.parents][:4]


def read_shares(file: BoxFile, layout: str, shape_of: Callable[[list[str]], Shape]) -> SourceBoxes:
    """For all layouts like YOLO's. `shape_of` gets the cells that follow the class."""

    def rows() -> Iterator[tuple[object, ...]]:
        for frame, place, cells in file.rows_of_frames():
            if len(cells) < 5 or not all(map(is_number, cells)):
                raise FraceventError(f"{place}: it is no row of {layout}'s. {_WAY_OUT}")
            values, confidence, track = shape_of(cells[1:])
            if len(values) < 4 or not all(abs(value) <= _FARTHEST for value in values):
                raise FraceventError(
                    f"{place}: its numbers are no shares of the picture. {_WAY_OUT}"
                )
            yield place, frame, cells[0], *_box(values), confidence, track

    assert file.frames
    return SourceBoxes(
        file.path,
        layout,
        table_of_rows(rows(), _COLUMNS),
        find_class_names(folders_above(file)),
        file.frames.last,
        is_relative=True,
        labelled=keyframes(np.array(sorted(file.frames.files))),
    )


def _box(values: Sequence[float]) -> tuple[float, ...]:
    if len(values) == 4:
        x, y, width, height = values
        return x - width / 2, y - height / 2, width, height
    xs, ys = values[::2], values[1::2]
    return min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys)

"""MOTChallenge: `frame, track, x, y, w, h`, all from 1, then a confidence and a class.

Since MOT16, the truth ends with a visibility. MOT15 and results end with three world coordinates.
"""

from collections.abc import Iterator

import numpy as np

from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.times.reading import SEQUENCE_FILE, read_sequence_facts
from fracevent_cli.labels.box_file import BoxFile, Columns, Evidence, Where, mostly
from fracevent_cli.labels.box_table import LAST_ID, NO_TRACK, SourceBoxes, numbers
from fracevent_cli.labels.class_names import find_class_names

_COLUMNS = ("frame", "track", "x", "y", "w", "h", "confidence", "class", "visibility")
_MOT17_CLASSES = (
    *("pedestrian", "person on vehicle", "car", "bicycle", "motorbike", "non motorized vehicle"),
    *("static person", "distractor", "occluder", "occluder on the ground", "occluder full"),
    *("reflection", "crowd"),
)


def recognise(file: BoxFile) -> Evidence:
    rows = file.numbers
    width = rows.shape[1]
    if not 6 <= width <= 10 or not mostly(rows[:, :2] % 1 == 0):
        return Evidence.AGAINST
    if width == 9 and not mostly(np.abs(rows[:, 8]) <= 1):  # UAVDT has a class there
        return Evidence.AGAINST
    if width == 10 and not _ends_with_world_coordinates(rows):
        return Evidence.AGAINST
    # Look-alikes have a class in place of the track or of the confidence, or a polygon's corners.
    tracked = rows[rows[:, 1] != NO_TRACK, :2]
    repeats_tracks = width < 9 and len(np.unique(tracked, axis=0)) < 0.9 * len(tracked)
    lacks_confidence = width in (7, 8) and _are_ids(rows[:, 6])
    is_polygon = width == 8 and file.path.name.startswith("groundtruth")
    return Evidence.of(True, not (repeats_tracks or lacks_confidence or is_polygon))


def _are_ids(column: Array) -> bool:
    return bool((column % 1 == 0).all() and 1 < column.max() <= LAST_ID)


def _ends_with_world_coordinates(rows: Array) -> bool:
    """Or with what programs write in their place: -1, or one filler in all three columns."""
    ends = rows[:, 7:]
    return bool((ends % 1).any() or (ends[:, 2] < 0).all() or (ends == ends[0, 0]).all())


def read(file: BoxFile) -> SourceBoxes:
    sample = file.numbers
    width = sample.shape[1]
    has_classes = width > 7 and not (sample[:, 7] % 1).any() and (sample[:, 7] != -1).any()
    names = _COLUMNS[: min(width, 7) if not has_classes else 9 if width == 9 else 8]

    def chunks() -> Iterator[tuple[Columns, Where]]:
        for block, where in file.blocks(range(width)):
            named = zip(names, block.columns, strict=False)
            given = {name: numbers(cells, name, where) for name, cells in named}
            if "confidence" in given:
                given["ignored"] = given["confidence"] == 0
            yield {**given, "x": given["x"] - 1, "y": given["y"] - 1}, where

    table, last = file.tabled(chunks(), "MOT", 1)
    classes = find_class_names([file.path.parent], 1) if has_classes else {}
    if not classes and "visibility" in names and _is_mot17s_truth(sample):
        classes = dict(enumerate(_MOT17_CLASSES, 1))
    return SourceBoxes(file.path, "MOT", table, classes, last, _stated_size(file))


def _is_mot17s_truth(rows: Array) -> bool:
    """A tracker's results have scores, no visibility, and the classes of its own detector."""
    has_marks, has_visibility = np.isin(rows[:, 6], (0, 1)).all(), (rows[:, 8] >= 0).all()
    has_its_ids = np.isin(rows[:, 7], range(1, len(_MOT17_CLASSES) + 1)).all()
    return bool(has_marks and has_visibility and has_its_ids)


def _stated_size(file: BoxFile) -> Size | None:
    info = file.path.absolute().parent.parent / SEQUENCE_FILE
    facts = read_sequence_facts(info) if info.is_file() else {}
    sides = [int(facts[key]) for key in ("imwidth", "imheight") if facts.get(key, "").isdecimal()]
    return Size(*sides) if len(sides) == 2 else None

"""VisDrone's videos: `frame, track, x, y, w, h, score, class, truncation, occlusion`.

Frames count from 1, and pixels from 0.
"""

from collections.abc import Iterator

import numpy as np

from fracevent_cli.labels.box_file import BoxFile, Columns, Evidence, Where, mostly
from fracevent_cli.labels.box_table import SourceBoxes, numbers, visibility_of

_COLUMNS = ("frame", "track", "x", "y", "w", "h", "confidence", "class", "truncation", "occlusion")
_CLASSES = (  # from 1; class 0 is a region to ignore
    *("pedestrian", "people", "bicycle", "car", "van", "truck", "tricycle", "awning-tricycle"),
    *("bus", "motor", "others"),
)


def recognise(file: BoxFile) -> Evidence:
    rows = file.numbers
    if rows.shape[1] != len(_COLUMNS) or not rows[:, 7].any():
        return Evidence.AGAINST
    has_classes = mostly(np.isin(rows[:, 7], range(len(_CLASSES) + 1)))
    has_levels = mostly(np.isin(rows[:, 8:], (-1, 0, 1, 2)))  # results have -1, as MOT's do
    return Evidence.of(mostly(rows[:, :2] % 1 == 0) and has_classes and has_levels)


def read(file: BoxFile) -> SourceBoxes:
    def chunks() -> Iterator[tuple[Columns, Where]]:
        for block, where in file.blocks(range(len(_COLUMNS))):
            named = zip(_COLUMNS, block.columns, strict=False)
            given = {name: numbers(cells, name, where) for name, cells in named}
            del given["truncation"]
            given["visibility"] = visibility_of(given.pop("occlusion"))
            given["ignored"] = (given["confidence"] == 0) | (given["class"] == 0)
            yield {**given}, where

    table, last = file.tabled(chunks(), "VisDrone", 1)
    return SourceBoxes(file.path, "VisDrone", table, dict(enumerate(_CLASSES, 1)), last)

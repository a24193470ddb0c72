"""KITTI's tracking: `frame track type truncated occluded alpha left top right bottom`, from 0.

Seven columns of the box in space follow, and in results a score.
"""

from collections.abc import Iterator

from fracevent_cli.labels.box_file import BoxFile, Columns, Evidence, Where, mostly
from fracevent_cli.labels.box_table import SourceBoxes, is_number, numbers, visibility_of

_WIDTH, _TYPE = 17, 2
_PLACES = {"frame": 0, "track": 1, "occlusion": 4, "x": 6, "y": 7, "right": 8, "bottom": 9}
_CLASSES = ("Car", "Van", "Truck", "Pedestrian", "Person_sitting", "Cyclist", "Tram", "Misc")
_IDS = {name: number for number, name in enumerate(_CLASSES)}
_IDS["Person"] = _IDS["Person_sitting"]  # as the labels themselves spell it
_IGNORED = "DontCare"


def recognise(file: BoxFile) -> Evidence:
    rows = [cells for cells in file.bare_rows if len(cells) in (_WIDTH, _WIDTH + 1)]
    return Evidence.of(mostly([row[0].isdecimal() and not is_number(row[_TYPE]) for row in rows]))


def read(file: BoxFile) -> SourceBoxes:
    places = _PLACES | ({"confidence": _WIDTH} if len(file.bare_rows[0]) > _WIDTH else {})
    types = {name for block, _ in file.blocks(places.values()) for name in block.columns[_TYPE]}
    others = dict(enumerate(sorted(types - {*_IDS, _IGNORED}), len(_CLASSES)))
    ids = _IDS | {name: number for number, name in others.items()}

    def chunks() -> Iterator[tuple[Columns, Where]]:
        for block, where in file.blocks(places.values()):
            given = {name: numbers(block.columns[at], name, where) for name, at in places.items()}
            given["w"], given["h"] = (
                given.pop("right") - given["x"],
                given.pop("bottom") - given["y"],
            )
            given["visibility"] = visibility_of(given.pop("occlusion"))
            names = block.columns[_TYPE]
            classes = [ids.get(name, 0) for name in names]
            yield {**given, "class": classes, "ignored": [n == _IGNORED for n in names]}, where

    table, last = file.tabled(chunks(), "KITTI", 0)
    classes = dict(enumerate(_CLASSES)) | others
    return SourceBoxes(file.path, "KITTI", table, classes, last, has_class_ids=not others)

"""Which of a dataset's boxes are wanted, and under which class ids."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array
from fracevent_cli.labels.box_table import BoxTable, SourceBoxes
from fracevent_cli.labels.settings import LabelSettings

_NAMES_SHOWN = 20


def select_boxes(boxes: SourceBoxes, settings: LabelSettings) -> tuple[SourceBoxes, Counter[str]]:
    """The wanted boxes, and how many were `read` and how many were dropped for each reason."""
    counts, wanted = Counter(read=len(boxes.table)), settings.classes
    source_ids = {key: _source_ids(key, boxes) for key in wanted}
    new_ids = _new_ids(source_ids, wanted, boxes)
    if settings.min_visibility and len(boxes.table) and not boxes.table.has_visibility:
        raise FraceventError(
            f"{boxes.path} does not say how visible its objects are. Drop --min-visibility."
        )

    def kept_rows() -> Iterator[Array]:
        for rows in boxes.table.chunks():
            classes, class_of_row = np.unique(rows["class"], return_inverse=True)
            renumbered = [new_ids.get(old, -1) if wanted else old for old in classes.tolist()]
            new_class = np.array(renumbered)[class_of_row]
            is_kept = np.ones(len(rows), bool)
            for reason, applies in {
                "ignored": rows["ignored"],
                "other_class": new_class < 0,
                "occluded": rows["visibility"] < np.float32(settings.min_visibility),
            }.items():
                counts[reason] += int((applies & is_kept).sum())
                is_kept &= ~applies
            kept = rows.compress(is_kept)
            kept["class"] = new_class[is_kept]
            yield kept

    table = BoxTable(kept_rows())
    unknown = [key for key, ids in source_ids.items() if not ids and not key.isdecimal()]
    # A file without ids names only the classes that occur in it, so any other may be right.
    if unknown and counts["other_class"] and boxes.has_class_ids:
        names = ", ".join([*boxes.classes.values()][:_NAMES_SHOWN])
        raise FraceventError(
            f"--classes has {unknown[0]!r}, which is no class of {boxes.path}. "
            + (f"Its classes include: {names}." if names else "It has no names, so give ids.")
        )
    classes = _new_names(wanted, boxes) if wanted else boxes.classes
    return dataclasses.replace(boxes, table=table, classes=classes), counts


def _source_ids(key: str, boxes: SourceBoxes) -> list[int]:
    """The classes with this name, or else with this name in any case, or else with this id."""
    exact = [number for number, name in boxes.classes.items() if name == key]
    alike = [number for number, name in boxes.classes.items() if name.lower() == key.lower()]
    return exact or alike or ([int(key)] if key.isdecimal() and boxes.has_class_ids else [])


def _new_ids(
    source_ids: Mapping[str, list[int]], wanted: Mapping[str, int], boxes: SourceBoxes
) -> dict[int, int]:
    new_ids: dict[int, int] = {}
    for key, ids in source_ids.items():
        for old in ids:
            if new_ids.setdefault(old, wanted[key]) != wanted[key]:
                raise FraceventError(
                    f"--classes gives the class {key!r} of {boxes.path} two ids. Keep one."
                )
    return new_ids


def _new_names(wanted: Mapping[str, int], boxes: SourceBoxes) -> dict[int, str]:
    """Classes that share an id share a name, such as `car+van`."""
    names: dict[int, list[str]] = {}
    for key, number in wanted.items():
        is_id = key.isdecimal() and boxes.has_class_ids and key not in boxes.classes.values()
        names.setdefault(number, []).append(boxes.classes.get(int(key), key) if is_id else key)
    return {number: "+".join(names[number]) for number in sorted(names)}

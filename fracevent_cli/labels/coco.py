"""COCO's JSON: for pictures, for video as in TAO and MMTracking, and as in YouTube-VIS."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fracevent_cli.core.text import decode_text
from fracevent_cli.core.types import Array, Size
from fracevent_cli.labels.box_table import NO_TRACK, ROWS_AT_ONCE, BoxTable, checked_rows
from fracevent_cli.labels.catalogue import Catalogue, Listed
from fracevent_cli.labels.clip import reading

_WAY_OUT = "Give COCO JSON, with `images`, and `annotations` that have a `bbox`."
_COLUMNS = ("frame", "x", "y", "w", "h", "class", "track", "confidence", "ignored")
_TRACK_KEYS = ("track_id", "instance_id")
_FRAME_KEYS = ("frame_index", "frame_id", "frame_number", "frame")


def read_coco(path: Path) -> Catalogue:
    with reading(path, _WAY_OUT):
        content = json.loads(decode_text(path.read_bytes()), object_hook=_without_outlines)
        try:
            listed, places = _listed(content)
            table = BoxTable(_chunks(path, content["annotations"], places))
            classes = {int(row["id"]): str(row["name"]) for row in content.get("categories", ())}
        except KeyError as error:
            raise ValueError(f"the key {error} is missing") from error
        except (TypeError, AttributeError) as error:
            raise ValueError("it is not laid out as COCO's files are") from error
    return Catalogue(path, "COCO", listed, table, classes)


def _without_outlines(entry: dict[str, Any]) -> dict[str, Any]:
    """They are most of a file, and would fill the memory."""
    for key in ("segmentation", "segmentations", "keypoints"):
        entry.pop(key, None)
    return entry


def _listed(content: dict[str, Any]) -> tuple[list[Listed], dict[Any, int]]:
    """Also the place of each picture by its id, or by its video's id and its number."""
    listed, names = {}, {}
    for video in content.get("videos", ()):
        name = names[video["id"]] = str(video.get("name") or video.get("file_name") or video["id"])
        for frame, picture in enumerate(video.get("file_names", ())):
            listed[video["id"], frame] = Listed(str(picture), _size(video), name, frame)
    for image in content.get("images", ()) if listed else content["images"]:
        video, frame = image.get("video_id", ""), _first_of(image, _FRAME_KEYS)
        listed[image["id"]] = Listed(
            str(image.get("file_name", "")),
            _size(image),
            names.get(video, str(video)),
            None if frame is None else int(frame),
        )
    return [*listed.values()], {key: place for place, key in enumerate(listed)}


def _size(entry: dict[str, Any]) -> Size | None:
    width, height = entry.get("width"), entry.get("height")
    return Size(int(width), int(height)) if width and height else None


def _first_of(entry: dict[str, Any], keys: tuple[str, ...], default: Any = None) -> Any:
    return next((entry[key] for key in keys if entry.get(key) is not None), default)


def _chunks(path: Path, annotations: list[Any], places: dict[Any, int]) -> Iterator[Array]:
    for start in range(0, len(annotations), ROWS_AT_ONCE):
        names, rows = [], []
        for number, note in enumerate(annotations[start : start + ROWS_AT_ONCE], start + 1):
            name = f"annotation {note['id']}" if "id" in note else f"annotation number {number}"
            for row in _rows(note, name, places):
                names.append(f"{path}, {name}")
                rows.append(row)
        if rows:
            columns = dict(zip(_COLUMNS, zip(*rows, strict=True), strict=True))
            yield checked_rows(columns, names.__getitem__)


def _rows(note: dict[str, Any], name: str, places: dict[Any, int]) -> Iterator[tuple[Any, ...]]:
    cvat = note.get("attributes") if isinstance(note.get("attributes"), dict) else {}
    track = _first_of(note, _TRACK_KEYS, _first_of(cvat or {}, _TRACK_KEYS, NO_TRACK))
    boxes: list[tuple[Any, Any]]
    if "bboxes" in note:  # a whole track, with null where the object is out of sight
        boxes = [((note["video_id"], n), box) for n, box in enumerate(note["bboxes"]) if box]
        track = note.get("id", NO_TRACK)
    else:
        boxes = [(note.get("image_id"), note.get("bbox"))]
    is_ignored = bool(note.get("iscrowd") or note.get("ignore"))
    score = _first_of(note, ("score", "conf"), 1)
    for picture, box in boxes:
        if picture not in places:
            raise ValueError(f"{name} is for the picture {picture}, which is not listed")
        if not isinstance(box, list) or len(box) != 4:
            raise ValueError(f"{name} has no bbox of four numbers")
        yield places[picture], *box, note.get("category_id", 0), track, score, is_ignored

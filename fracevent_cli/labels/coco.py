"""COCO's JSON: for pictures, for video as in TAO and MMTracking, and as in YouTube-VIS."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fracevent_cli.core.text import decode_text
from fracevent_cli.core.types import Array, Size
from fracevent_cli.labels.box_index import BoxIndex, ListedPicture
from fracevent_cli.labels.box_table import (
    LAST_FRAME,
    LAST_ID,
    NO_TRACK,
    ROWS_AT_ONCE,
    BoxTable,
    checked_rows,
    is_number,
    whole_number,
)
from fracevent_cli.labels.clip import reading

_WAY_OUT = "Give COCO JSON, with `images`, and `annotations` that have a `bbox`."
_COLUMNS = ("frame", "x", "y", "w", "h", "class", "track", "confidence", "ignored")
_TRACK_KEYS = ("track_id", "instance_id")
_FRAME_KEYS = ("frame_index", "frame_id", "frame_number", "frame")
_LONGEST_SIDE = 2**31 - 1

_Entry = dict[str, Any]


def read_coco(path: Path) -> BoxIndex:
    with reading(path, _WAY_OUT):
        content = json.loads(decode_text(path.read_bytes()), object_hook=_without_outlines)
        try:
            pictures = _pictures(content)
            places = {key: place for place, key in enumerate(pictures)}
            table = BoxTable(_chunks(path, _as_list(content["annotations"], "annotations"), places))
            classes = {
                whole_number(category["id"], "the id of a category", LAST_ID): str(category["name"])
                for category in content.get("categories") or ()
            }
        except KeyError as error:
            raise ValueError(f"the key {error} is missing") from error
        except (TypeError, AttributeError) as error:
            raise ValueError("it is not laid out as COCO's files are") from error
    return BoxIndex(path, "COCO", list(pictures.values()), table, classes)


def _without_outlines(entry: _Entry) -> _Entry:
    """Outlines are most of a file, and would fill the memory."""
    for key in ("segmentation", "segmentations", "keypoints"):
        entry.pop(key, None)
    return entry


def _pictures(content: _Entry) -> dict[Any, ListedPicture]:
    """Each picture by its id, or in YouTube-VIS by its video's id and its frame number."""
    pictures, video_names = {}, {}
    for video in content.get("videos") or ():
        name = str(video.get("name") or video.get("file_name") or video["id"])
        video_names[video["id"]] = name
        size = _size(video, f"video {name}")
        for frame, file in enumerate(_as_list(video.get("file_names", []), "file_names")):
            pictures[video["id"], frame] = ListedPicture(str(file), size, name, frame)
    images = content.get("images", []) if pictures else content["images"]
    for image in _as_list(images, "images"):
        what = f"image {image['id']}"
        video, frame = image.get("video_id", ""), _first_of(image, _FRAME_KEYS)
        picture = ListedPicture(
            str(image.get("file_name", "")),
            _size(image, what),
            video_names.get(video, str(video)),
            None if frame is None else whole_number(frame, f"the frame of {what}", LAST_FRAME),
        )
        if pictures.setdefault(image["id"], picture) != picture:
            raise ValueError(f"two different images have the id {image['id']}")
    return pictures


def _as_list(value: Any, key: str) -> list[Any]:
    if not isinstance(value, list):
        raise ValueError(f"`{key}` is no list")
    return value


def _size(entry: _Entry, what: str) -> Size | None:
    width, height = (
        whole_number(entry.get(side) or 0, f"the {side} of {what}", _LONGEST_SIDE)
        for side in ("width", "height")
    )
    return Size(width, height) if width and height else None


def _first_of(entry: _Entry, keys: tuple[str, ...], default: Any = None) -> Any:
    return next((entry[key] for key in keys if entry.get(key) is not None), default)


def _chunks(path: Path, annotations: list[_Entry], places: dict[Any, int]) -> Iterator[Array]:
    for start in range(0, len(annotations), ROWS_AT_ONCE):
        origins, rows = [], []
        for number, annotation in enumerate(annotations[start : start + ROWS_AT_ONCE], start + 1):
            name = f"annotation {annotation.get('id', f'number {number}')}"
            for row in _rows(annotation, name, places):
                origins.append(f"{path}, {name}")
                rows.append(row)
        if rows:
            columns = dict(zip(_COLUMNS, zip(*rows, strict=True), strict=True))
            yield checked_rows(columns, origins.__getitem__)


def _rows(annotation: _Entry, name: str, places: dict[Any, int]) -> Iterator[tuple[Any, ...]]:
    """The cells of each of the annotation's boxes, in the order of `_COLUMNS`."""
    boxes: list[tuple[Any, Any]]  # the key of a picture, and a bbox in it
    if "bboxes" in annotation:  # a whole track, with null where the object is out of sight
        video, track = annotation["video_id"], annotation.get("id", NO_TRACK)
        bboxes = enumerate(_as_list(annotation["bboxes"], "bboxes"))
        boxes = [((video, frame), box) for frame, box in bboxes if box]
    else:
        boxes, track = [(annotation.get("image_id"), annotation.get("bbox"))], _track(annotation)
    category, score = annotation.get("category_id", 0), _first_of(annotation, ("score", "conf"), 1)
    marks = [annotation.get(key) or 0 for key in ("iscrowd", "ignore")]
    if not all(map(is_number, marks)):
        raise ValueError(f"{name} has an iscrowd or ignore that is neither 0 nor 1")
    is_ignored = any(map(float, marks))
    for picture, box in boxes:
        if picture not in places:
            raise ValueError(f"{name} is for the picture {picture}, which is not listed")
        if not isinstance(box, list) or len(box) != 4:
            raise ValueError(f"{name} has no bbox of four numbers")
        cells = (*box, category, track, score)
        if wrong := [cell for cell in cells if type(cell) not in (int, float, str)]:
            raise ValueError(f"{name} has {json.dumps(wrong[0]):.40} where a number belongs")
        yield places[picture], *cells, is_ignored


def _track(annotation: _Entry) -> Any:
    track, attributes = _first_of(annotation, _TRACK_KEYS), annotation.get("attributes")
    if track is None and isinstance(attributes, dict):  # where CVAT keeps it
        track = _first_of(attributes, _TRACK_KEYS)
    return NO_TRACK if track is None else track

"""COCO's JSON: for pictures, for video as in TAO and MMTracking, and as in YouTube-VIS."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fracevent_cli.core.text import decode_text
from fracevent_cli.core.types import Size
from fracevent_cli.labels.box_file import BoxFile, Evidence
from fracevent_cli.labels.box_index import BoxIndex, ListedPicture
from fracevent_cli.labels.box_table import (
    LAST_FRAME,
    LAST_ID,
    NO_TRACK,
    SourceBoxes,
    is_number,
    table_of_rows,
    upright_hull,
    whole_number,
)
from fracevent_cli.labels.clip import reading

_WAY_OUT = "Give COCO JSON, with `images`, and `annotations` that have a `bbox`."
_COLUMNS = ("frame", "x", "y", "w", "h", "class", "track", "confidence", "visibility", "ignored")
_TRACK_KEYS = ("track_id", "instance_id")
_FRAME_KEYS = ("frame_index", "frame_id", "frame_number", "frame")
_SAMPLED = 200  # annotations
_LONGEST_SIDE = 2**31 - 1

_Entry = dict[str, Any]


def recognise(file: BoxFile) -> Evidence:
    return Evidence.of(file.opening.startswith(("{", "[")))


def read(file: BoxFile) -> BoxIndex:
    path = file.path
    with reading(path, _WAY_OUT):
        content = json.loads(decode_text(path.read_bytes()), object_hook=_without_outlines)
        try:
            pictures = _pictures(content)
            places = {key: place for place, key in enumerate(pictures)}
            annotations = _as_list(content["annotations"], "annotations")
            table = table_of_rows(_placed_rows(path, annotations, places), _COLUMNS)
            _refuse_corners(annotations)
            classes = {
                whole_number(category["id"], "the id of a category", LAST_ID): str(category["name"])
                for category in content.get("categories") or ()
            }
        except KeyError as error:
            raise ValueError(f"the key {error} is missing") from error
        except (TypeError, AttributeError) as error:
            raise ValueError("it is not laid out as COCO's files are") from error
    boxes = SourceBoxes(path, "COCO", table, classes)
    return BoxIndex(boxes, [*pictures.values()], first_frame=None, lists_empty_pictures=True)


def _without_outlines(entry: _Entry) -> _Entry:
    """Outlines are most of a file, and would fill the memory."""
    if isinstance(entry.get("segmentation"), dict) and _attributes(entry):
        entry["iscrowd"] = 0  # CVAT sets it on every mask, as COCO has run lengths only for crowds
    for key in ("segmentation", "segmentations", "keypoints"):
        entry.pop(key, None)
    return entry


def _pictures(content: _Entry) -> dict[Any, ListedPicture]:
    """Each picture by its id, or in YouTube-VIS by its video's id and its frame number."""
    pictures, video_names = {}, {}
    for video in content.get("videos") or ():
        stated = video.get("name") or video.get("file_name")
        name = str(stated or video["id"])
        video_names[video["id"]] = name, not stated
        size = _size(video, f"video {name}")
        for frame, file in enumerate(_as_list(video.get("file_names", []), "file_names")):
            pictures[video["id"], frame] = ListedPicture(str(file), size, name, frame, not stated)
    images = content.get("images", []) if pictures else content["images"]
    for image in _as_list(images, "images"):
        what = f"image {image['id']}"
        video, frame = image.get("video_id", ""), _first_of(image, _FRAME_KEYS)
        name, is_an_id = video_names.get(video, (str(video), True))
        picture = ListedPicture(
            str(image.get("file_name", "")),
            _size(image, what),
            name,
            None if frame is None else whole_number(frame, f"the frame of {what}", LAST_FRAME),
            is_an_id,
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


def _placed_rows(
    path: Path, annotations: list[_Entry], places: dict[Any, int]
) -> Iterator[tuple[Any, ...]]:
    for number, annotation in enumerate(annotations, 1):
        name = f"annotation {annotation.get('id', f'number {number}')}"
        for row in _rows(annotation, name, places):
            yield f"{path}, {name}", *row


def _refuse_corners(annotations: list[_Entry]) -> None:
    """Some programs write two corners as the `bbox`. Their `area` or their `bbox_mode` shows it."""
    sample = [note for note in annotations[:_SAMPLED] if note.get("bbox")]

    def has_corners(note: _Entry) -> bool:
        left, top, right, bottom = map(float, note["bbox"])
        area = float(note["area"]) if is_number(note.get("area")) else 0
        fits_corners = area > 0 and abs((right - left) * (bottom - top) - area) < 1e-3 * area
        return note.get("bbox_mode") == 0 or (fits_corners and right * bottom > 1.01 * area)

    if sample and all(map(has_corners, sample)):
        raise ValueError("each bbox holds two corners, where COCO has x, y, width and height")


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
    is_ignored, attributes = any(map(float, marks)), _attributes(annotation)
    visibility = _first_of(attributes | annotation, ("visibility",), -1)
    degrees = _first_of(attributes | annotation, ("rotation",), 0)
    for picture, box in boxes:
        if picture not in places:
            raise ValueError(f"{name} is for the picture {picture}, which is not listed")
        if not isinstance(box, list) or len(box) != 4:
            raise ValueError(f"{name} has no bbox of four numbers")
        cells = (*box, category, track, score, visibility if is_number(visibility) else -1, degrees)
        if wrong := [cell for cell in cells if type(cell) not in (int, float, str)]:
            raise ValueError(f"{name} has {json.dumps(wrong[0]):.40} where a number belongs")
        if not is_number(degrees):
            raise ValueError(f"{name} has a rotation that is no finite number")
        if degrees and all(map(is_number, box)):
            x, y, w, h = map(float, box)
            cells = (*upright_hull(x, y, w, h, float(degrees)), *cells[4:])
        yield places[picture], *cells[:-1], is_ignored


def _track(annotation: _Entry) -> Any:
    return _first_of(
        annotation, _TRACK_KEYS, _first_of(_attributes(annotation), _TRACK_KEYS, NO_TRACK)
    )


def _attributes(annotation: _Entry) -> _Entry:
    """Where CVAT keeps a track's id and a box's rotation."""
    attributes = annotation.get("attributes")
    return attributes if isinstance(attributes, dict) else {}

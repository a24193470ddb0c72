"""CVAT's XML, for video (shapes in tracks) and for images (shapes in pictures)."""

import re
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from fracevent_cli.core.text import decode_text
from fracevent_cli.core.types import Size
from fracevent_cli.frames.video.recognising import VIDEO_SUFFIXES
from fracevent_cli.labels.box_file import BoxFile, Evidence
from fracevent_cli.labels.box_index import BoxIndex, ListedPicture
from fracevent_cli.labels.box_table import (
    LAST_FRAME,
    NO_TRACK,
    SourceBoxes,
    table_of_rows,
    upright_hull,
    whole_number,
)

_COLUMNS = ("frame", "class", "track", "x", "y", "w", "h", "visibility", "ignored")
_MOST_FRAMES = 5_000_000  # each is listed in memory
_OPENING_BYTES = 2**12

_Shape = tuple[Element, ListedPicture, str, Any]  # with its picture, its label and its track


def recognise(file: BoxFile) -> Evidence:
    """Pascal VOC's root is `annotation`, in the singular."""
    if not file.opening.startswith("<"):
        return Evidence.AGAINST
    with file.path.open("rb") as stream:
        return Evidence.of(b"<annotations" in stream.read(_OPENING_BYTES).replace(b"\0", b""))


def read(file: BoxFile) -> BoxIndex:
    text = decode_text(file.path.read_bytes())
    if "<!DOCTYPE" in text:  # whose entities could fill the memory
        raise ValueError("it has a DOCTYPE, which CVAT does not write")
    try:
        return _read(file, ElementTree.fromstring(text))
    except ElementTree.ParseError as error:
        raise ValueError(str(error)) from error
    except KeyError as error:
        raise ValueError(f"an element lacks the attribute {error}") from error


def _read(file: BoxFile, root: Element) -> BoxIndex:
    if len(root.findall("meta/project/tasks/task")) > 1:
        raise ValueError("it holds several tasks, whose frames are counted on. Export each alone")
    pictures, shapes = _images(root) if root.find("image") is not None else _tracks(root)
    shapes = [shape for shape in shapes if shape[0].tag != "tag" and shape[0].get("outside") != "1"]
    listed = dict.fromkeys([*pictures, *(picture for _, picture, _, _ in shapes)])
    places = {picture: place for place, picture in enumerate(listed)}
    stated = [name.text or "" for name in root.iterfind("meta//labels/label/name")]
    names = dict.fromkeys([*stated, *sorted({label for _, _, label, _ in shapes})])
    ids = {name: number for number, name in enumerate(names)}

    def rows() -> Iterator[tuple[Any, ...]]:
        for shape, picture, label, track in shapes:
            box = _hull(shape)
            visibility = shape.findtext("attribute[@name='visibility']") or -1
            place = f"{file.path}, a {shape.tag} in {picture.name}"
            yield place, places[picture], ids[label], track, *(box or [0] * 4), visibility, not box

    table = table_of_rows(rows(), _COLUMNS)
    boxes = SourceBoxes(
        file.path, "CVAT", table, dict(enumerate(names)), has_class_ids=bool(stated)
    )
    return BoxIndex(boxes, [*listed], first_frame=0, lists_empty_pictures=bool(pictures))


def _images(root: Element) -> tuple[list[ListedPicture], list[_Shape]]:
    pictures, shapes = [], []
    for image in root.iterfind("image"):
        name = image.attrib["name"]
        of_video = re.fullmatch(r"frame_(\d{1,9})(\.\w+)?", name)
        size = _size(image.get("width"), image.get("height"))
        picture = ListedPicture(name, size, _video(root), int(of_video[1]) if of_video else None)
        pictures.append(picture)
        shapes += [(shape, picture, shape.attrib["label"], NO_TRACK) for shape in image]
    return pictures, shapes


def _tracks(root: Element) -> tuple[list[ListedPicture], list[_Shape]]:
    video = _video(root)
    size = _size(*(root.findtext(f"meta//original_size/{side}") for side in ("width", "height")))

    def picture(frame: int) -> ListedPicture:
        return ListedPicture(f"frame_{frame:06d}", size, video, frame)  # as CVAT exports it

    shapes = [
        (
            shape,
            picture(whole_number(shape.attrib["frame"], "a frame", LAST_FRAME)),
            track.attrib["label"],
            track.attrib["id"],
        )
        for track in root.iterfind("track")
        for shape in track
    ]
    return [*map(picture, _frames_of_task(root))], shapes


def _frames_of_task(root: Element) -> range:
    """Those that were shown for labelling. Empty if the file does not say."""
    start, stop = (root.findtext(f"meta//{end}_frame") for end in ("start", "stop"))
    if not (start and stop):
        return range(0)
    step = re.search(r"step=([1-9]\d*)", root.findtext("meta//frame_filter") or "")
    first, last = (whole_number(end, "a frame of the task", _MOST_FRAMES) for end in (start, stop))
    return range(first, last + 1, int(step[1]) if step else 1)


def _video(root: Element) -> str:
    source = root.findtext("meta//source") or ""
    return source if PurePosixPath(source).suffix.lower() in VIDEO_SUFFIXES else ""


def _size(width: str | None, height: str | None) -> Size | None:
    if not (width and height):
        return None
    return Size(*(whole_number(side, "a picture's side", LAST_FRAME) for side in (width, height)))


def _hull(shape: Element) -> tuple[float, ...] | None:
    """The upright box around a shape. None for one that has no extent, such as a skeleton."""

    def values(*names: str) -> list[float]:
        return [float(shape.attrib[name]) for name in names]

    degrees = float(shape.get("rotation", 0))
    if shape.tag == "box":
        left, top, right, bottom = values("xtl", "ytl", "xbr", "ybr")
        return upright_hull(left, top, right - left, bottom - top, degrees)
    if shape.tag == "ellipse":
        x, y, across, down = values("cx", "cy", "rx", "ry")
        return upright_hull(x - across, y - down, 2 * across, 2 * down, degrees, is_ellipse=True)
    if shape.tag == "mask":
        return tuple(values("left", "top", "width", "height"))
    if shape.tag == "polygon":
        points = [*map(float, re.split("[,;]", shape.attrib["points"]))]
        xs, ys = points[::2], points[1::2]
        return min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys)
    return None

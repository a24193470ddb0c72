"""The layouts of boxes. Each is a module with a reader, and a row of `BOX_LAYOUTS`."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.core.table import first_line
from fracevent_cli.labels.box_index import BoxIndex
from fracevent_cli.labels.box_table import SourceBoxes, is_number
from fracevent_cli.labels.box_text import read_box_text
from fracevent_cli.labels.clip import LabelledClip, reading
from fracevent_cli.labels.coco import read_coco
from fracevent_cli.labels.yolo import read_yolo

_WAY_OUT = "Give MOT's gt.txt, COCO JSON, a folder of YOLO labels, or a CSV."

_FileReader = Callable[[Path], SourceBoxes | BoxIndex]


class BoxLayout(NamedTuple):
    recognises: Callable[[Path, LabelledClip], bool]
    read: Callable[[Path, LabelledClip], SourceBoxes]


def read_boxes(path: Path, clip: LabelledClip) -> SourceBoxes:
    layout = next(layout for layout in BOX_LAYOUTS if layout.recognises(path, clip))
    return layout.read(path, clip)


def may_serve_many_clips(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in (".json", ".csv", ".tsv")


def read_once(read: _FileReader, path: Path) -> SourceBoxes | BoxIndex:
    """One file may serve every clip of a dataset, so the last few are remembered."""
    with reading(path, _WAY_OUT):
        status = path.stat()
    return _remembered(read, path, os.path.abspath(path), status.st_size, status.st_mtime_ns)


@functools.lru_cache(maxsize=4)
def _remembered(read: _FileReader, path: Path, *_version: object) -> SourceBoxes | BoxIndex:
    return read(path)


def _from_one_file(read: _FileReader) -> Callable[[Path, LabelledClip], SourceBoxes]:
    def read_for_clip(path: Path, clip: LabelledClip) -> SourceBoxes:
        content = read_once(read, path)
        return content.boxes_of(clip) if isinstance(content, BoxIndex) else content

    return read_for_clip


def _is_yolo(path: Path, clip: LabelledClip) -> bool:
    """A folder, or for one picture a file whose first word is a class. MOT has commas."""
    if path.is_dir():
        return True
    if not clip.is_still:
        return False
    cells = _first_line(path).split()
    return not cells or is_number(cells[0])


def _is_json(path: Path, _clip: LabelledClip) -> bool:
    return _first_line(path).startswith(("{", "["))


def _first_line(path: Path) -> str:
    if path.suffix.lower() == ".json":  # it may be one line of many megabytes
        return "{"
    with reading(path, _WAY_OUT):
        return first_line(path)


# The first layout that recognises a path reads it.
BOX_LAYOUTS = (
    BoxLayout(_is_yolo, read_yolo),
    BoxLayout(_is_json, _from_one_file(read_coco)),
    BoxLayout(lambda _path, _clip: True, _from_one_file(read_box_text)),  # MOT, or a CSV
)

"""Reads a clip's boxes from any of the layouts."""

import functools
import os
from pathlib import Path

from fracevent_cli.core.table import first_line
from fracevent_cli.labels.box_table import SourceBoxes, is_number
from fracevent_cli.labels.box_text import read_box_text
from fracevent_cli.labels.catalogue import Catalogue
from fracevent_cli.labels.clip import LabelledClip, reading
from fracevent_cli.labels.coco import read_coco
from fracevent_cli.labels.yolo import read_yolo

_WAY_OUT = "Give MOT's gt.txt, COCO JSON, a folder of YOLO labels, or a CSV."


def read_boxes(path: Path, clip: LabelledClip) -> SourceBoxes:
    if _is_yolo(path, clip):
        return read_yolo(path, clip)
    content = read_box_file(path)
    return content.boxes_of(clip) if isinstance(content, Catalogue) else content


def is_shared(path: Path) -> bool:
    """Whether these labels may be those of many clips."""
    return path.is_dir() or path.suffix.lower() in (".json", ".csv", ".tsv")


def _is_yolo(path: Path, clip: LabelledClip) -> bool:
    if path.is_dir() or not clip.is_still:
        return path.is_dir()
    cells = _first_line(path).split()
    return all(map(is_number, cells))  # MOT has commas


def read_box_file(path: Path) -> SourceBoxes | Catalogue:
    """One file may serve every clip of a dataset, so the last few are remembered."""
    with reading(path, _WAY_OUT):
        status = path.stat()
    return _read_once(path, os.path.abspath(path), status.st_size, status.st_mtime_ns)


@functools.lru_cache(maxsize=4)
def _read_once(path: Path, *_version: object) -> SourceBoxes | Catalogue:
    is_json = path.suffix.lower() == ".json" or _first_line(path).startswith(("{", "["))
    return read_coco(path) if is_json else read_box_text(path)


def _first_line(path: Path) -> str:
    if path.suffix.lower() == ".json":  # it may be one line of many megabytes
        return "{"
    with reading(path, _WAY_OUT):
        return first_line(path)

"""The layouts of boxes. Each is a module in `layouts/`, and a row of `BOX_LAYOUTS`."""

import dataclasses
import functools
import os
import re
from pathlib import Path
from typing import Protocol

import numpy as np

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.table_cells import kind_of
from fracevent_cli.frames.stills.layouts import PLAIN_LISTS
from fracevent_cli.frames.times.reading import RATE_FILE, SEQUENCE_FILE
from fracevent_cli.labels.box_file import BoxFile, Evidence
from fracevent_cli.labels.box_index import BoxIndex
from fracevent_cli.labels.box_table import BoxTable, SourceBoxes, is_number, keyframes
from fracevent_cli.labels.class_names import NAME_LISTS
from fracevent_cli.labels.clip import (
    FrameFiles,
    LabelledClip,
    by_frame,
    file_of_clip,
    files_in,
    last_number,
    own_folder,
    reading,
)
from fracevent_cli.labels.layouts import (
    coco,
    csv,
    cvat,
    fairmot,
    kitti,
    mot,
    single_object,
    visdrone,
    yolo,
    yolo_pose,
)

BOX_SUFFIXES = (".txt", ".csv", ".tsv", ".json", ".xml")

_NOT_LABELS = {*NAME_LISTS, *PLAIN_LISTS, RATE_FILE, "train.txt", "val.txt", "test.txt"}
_NOTE = re.compile(r"(readme|licen[cs]e|notes?)\.", re.IGNORECASE)
_WAY_OUT = "Mend it, or export the boxes again."


class BoxLayout(Protocol):
    def recognise(self, file: BoxFile) -> Evidence: ...

    def read(self, file: BoxFile) -> SourceBoxes | BoxIndex: ...


BOX_LAYOUTS: dict[str, BoxLayout] = {  # by their names in --boxes-format
    "coco": coco,
    "csv": csv,
    "cvat": cvat,
    "fairmot": fairmot,
    "kitti": kitti,
    "mot": mot,
    "single-object": single_object,
    "visdrone": visdrone,
    "yolo": yolo,
    "yolo-pose": yolo_pose,
}


def read_boxes(path: Path, clip: LabelledClip) -> SourceBoxes:
    """`path` is a file, or a folder with a file for each frame or for each clip."""
    if clip.boxes_format not in (None, *BOX_LAYOUTS):
        raise UsageError(
            f"--boxes-format is {clip.boxes_format}. It must be one of: {', '.join(BOX_LAYOUTS)}."
        )
    if path.is_dir() and not clip.is_still:
        path = _file_for_clip(path, clip) or path
    if frames := _frame_files(path, clip):
        content = _read(BoxFile(path, frames=frames), clip.boxes_format)
    else:
        content = read_box_file(path, clip.boxes_format, clip.first_frame)
    if isinstance(content, BoxIndex):
        return content.boxes_of(clip)
    if not frames:
        _refuse_missing_pictures(content, clip)
    return content


def may_serve_many_clips(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() != ".txt"


def read_box_file(
    path: Path, layout: str | None = None, first_frame: int | None = None
) -> SourceBoxes | BoxIndex:
    """One file may serve every clip of a dataset, so the last few are remembered."""
    with reading(path, _WAY_OUT):
        states = [file.stat() for file in (path, *files_beside(path))]
    version = os.path.abspath(path), *((state.st_size, state.st_mtime_ns) for state in states)
    return _remembered(path, layout, first_frame, version)


def files_beside(path: Path) -> list[Path]:
    """Those that add to what a file of boxes says."""
    files = [path.parent / name for name in (*NAME_LISTS, *single_object.FILES_BESIDE)]
    return [*filter(os.path.isfile, [*files, path.absolute().parent.parent / SEQUENCE_FILE])]


@functools.lru_cache(maxsize=4)
def _remembered(
    path: Path, layout: str | None, first_frame: int | None, _version: object
) -> SourceBoxes | BoxIndex:
    return _read(BoxFile(path, first_frame), layout)


def _read(file: BoxFile, named: str | None) -> SourceBoxes | BoxIndex:
    with reading(file.path, _WAY_OUT):
        is_empty = not (file.frames or file.opening) or (file.table and not file.table.sample)
        if is_empty and not named:
            raise FraceventError(
                f"{file.path} has no boxes, so it may be a failed export. If the clip does show no "
                "objects, confirm that by naming the layout with --boxes-format."
            )
        if is_empty:
            return SourceBoxes(file.path, "empty", BoxTable([]))
        content = BOX_LAYOUTS[_layout_of(file, named)].read(file)
    if isinstance(content, BoxIndex):
        _check_rows(content.boxes)
        return content
    _check_rows(content)
    if content.labelled is None and not file.frames:
        return dataclasses.replace(content, labelled=keyframes(content.table.frames()))
    return content


def _layout_of(file: BoxFile, named: str | None) -> str:
    evidence = {name: layout.recognise(file) for name, layout in BOX_LAYOUTS.items()}
    candidates = [name for name in evidence if evidence[name] != Evidence.AGAINST]
    shown = [name for name in evidence if evidence[name] == Evidence.SHOWN]
    if named in candidates or (not named and len(shown) == 1):
        return named or shown[0]
    choices = " or ".join(candidates)
    if named and candidates:
        raise FraceventError(
            f"{file.path} is not laid out as {named}. Give --boxes-format {choices}."
        )
    if candidates:
        raise FraceventError(
            f"{file.path} does not show its layout. If it is {choices}, say so with "
            "--boxes-format. Otherwise give it headings, such as frame, x, y, w, h."
        )
    if _are_yolo_rows(file):
        raise FraceventError(
            f"{file.path} has YOLO rows without frame numbers. Give a folder with a file for each "
            "frame, or a CSV with the headings frame, x, y, w, h."
        )
    raise FraceventError(
        f"{file.path}{_first_word(file)} is in none of the layouts of --boxes-format "
        f"({', '.join(BOX_LAYOUTS)}). Export one of them, such as a CSV with the headings frame, "
        "x, y, w, h."
    )


def _first_word(file: BoxFile) -> str:
    """Where a table without headings has something else than a number, in words."""
    for row in file.table.sample if file.table and not file.numbers.size else ():
        for cell in row.cells:
            if cell and kind_of(cell) != "number":
                return f", {row.place}, has {cell[:40]!r} for a number, and so"
    return ""


def _are_yolo_rows(file: BoxFile) -> bool:
    return file.numbers.shape[1] >= 5 and bool((np.abs(file.numbers[:, 1:5]) <= 1).all())


def _check_rows(boxes: SourceBoxes) -> None:
    """Refuse a file whose boxes, taken as a whole, cannot mean what they were read as."""
    if not len(boxes.table):
        return
    if all(rows["ignored"].all() for rows in boxes.table.chunks()):
        raise FraceventError(
            f"{boxes.path} marks every box as one to ignore, as `iscrowd` or a confidence of 0 "
            "does. Clear that mark on the objects."
        )
    sides = (np.maximum(rows["w"], rows["h"]).max() for rows in boxes.table.chunks())
    if not boxes.is_relative and max(sides) <= 1:
        raise FraceventError(
            f"{boxes.path}: no box is larger than 1, so its numbers are shares of the picture, "
            "and may give a corner or the centre. Give pixels, or xmin, ymin, xmax, ymax."
        )


def _refuse_missing_pictures(boxes: SourceBoxes, clip: LabelledClip) -> None:
    """Past a gap in the pictures' numbers, a frame's number may be its name or its place."""
    numbers = [last_number(picture.stem) for picture in clip.pictures]
    if not boxes.last or len(numbers) < 3 or None in numbers or numbers[0] not in (0, 1):
        return
    steps = np.diff(np.array(numbers))
    gaps = np.flatnonzero(steps[: boxes.last.frame] > 1)
    if len(gaps) and (steps == 1).any():
        raise FraceventError(
            f"{boxes.path} counts frames, but those after {clip.pictures[gaps[0]]} are missing. "
            "Restore them, or number the pictures as the labels count them."
        )


def _file_for_clip(folder: Path, clip: LabelledClip) -> Path | None:
    """In a folder with a file or a sequence for each clip, this clip's."""
    own = own_folder(folder, clip)
    inside = [own / name for name in ("gt/gt.txt", "gt.txt", *single_object.NAMES)]
    is_frames_own = any(picture.stem == clip.stem for picture in clip.pictures)
    named = None if is_frames_own else file_of_clip(folder, clip, BOX_SUFFIXES)
    return named or next(filter(Path.is_file, inside), None)


def _frame_files(path: Path, clip: LabelledClip) -> FrameFiles | None:
    """None unless each frame has a file of its own. A picture without one has no objects."""
    if not path.is_dir():
        if not clip.is_still:
            return None
        with reading(path, _WAY_OUT):
            cells = BoxFile(path).opening.split()  # YOLO's first is a class, and MOT has commas
        return FrameFiles({0: path}) if not cells or is_number(cells[0]) else None
    if clip.is_still:
        if file := file_of_clip(own_folder(path, clip), clip, [".txt"]):
            return FrameFiles({0: file})
        if _holds_labels(path.absolute(), path.stat().st_mtime_ns):
            return FrameFiles({})
    else:
        files = files_in(own_folder(path, clip), [".txt"])
        files = [file for file in files if file.name not in _NOT_LABELS]
        if files := [file for file in files if not _NOTE.match(file.name)]:
            return by_frame(files, clip)
    raise FraceventError(
        f"{path} holds no YOLO labels, and no file named after {clip.stem}. Name the file of its "
        "boxes, or the folder with a .txt file for each frame."
    )


@functools.lru_cache(maxsize=16)  # each picture without objects asks
def _holds_labels(folder: Path, _version: int) -> bool:
    return any(folder.rglob("[!.]*.txt"))

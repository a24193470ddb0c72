"""One tracked object, as in OTB, LaSOT and GOT-10k: `x, y, w, h` for each frame, from 1."""

import re
from pathlib import Path

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.table_cells import SPACES, split_rows
from fracevent_cli.core.text import decode_text
from fracevent_cli.core.types import Array
from fracevent_cli.labels.box_file import BoxFile, Evidence
from fracevent_cli.labels.box_table import SourceBoxes, numbers
from fracevent_cli.labels.clip import reading

NAMES = ("groundtruth.txt", "groundtruth_rect.txt")

_ABSENCE_FILES = ("absence.label", "full_occlusion.txt", "out_of_view.txt")
_COVER_FILE, _FULLY_VISIBLE = "cover.label", 8  # GOT-10k's levels of visibility
_FACTS_FILE = "meta_info.ini"
FILES_BESIDE = (*_ABSENCE_FILES, _COVER_FILE, _FACTS_FILE)


def recognise(file: BoxFile) -> Evidence:
    """Four numbers may as well be two corners, so only the file's name shows the layout."""
    is_possible = file.bare_rows and len(file.bare_rows[0]) == 4
    return Evidence.of(is_possible, file.path.name.startswith("groundtruth"))


def read(file: BoxFile) -> SourceBoxes:
    # A row's place is its frame, so none may be taken for a title. OTB mixes its separators.
    text = re.sub("[,;]", " ", decode_text(file.path.read_bytes()))
    rows = [*split_rows(text, SPACES)]

    def where(index: int) -> str:
        return f"{file.path}, {rows[index].place}"

    for index, row in enumerate(rows):
        if len(row.cells) != 4:
            raise FraceventError(f"{where(index)}: it is not `x, y, w, h`. Mend it.")
    # Where the object is out of sight, datasets write NaN or zeros.
    cells = [["0"] * 4 if row.cells[0].lower() == "nan" else row.cells for row in rows]
    x, y, w, h = (numbers([c[n] for c in cells], name, where) for n, name in enumerate("xywh"))
    is_absent = (w <= 0) | (h <= 0)
    for path in filter(Path.is_file, map(file.path.with_name, _ABSENCE_FILES)):
        is_absent |= _marks(path, len(rows)) != 0
    columns = {"frame": np.arange(len(rows)) + 1, "track": np.ones(len(rows)), "ignored": is_absent}
    columns |= {"x": x - 1, "y": y - 1, "w": w.clip(0), "h": h.clip(0)}
    if (cover := file.path.with_name(_COVER_FILE)).is_file():
        columns["visibility"] = _marks(cover, len(rows)) / _FULLY_VISIBLE

    table, last = file.tabled([({**columns}, where)], "a track", 1)
    assert last
    if len(rows) > 1 and file.first_frame is None:  # a test set labels only its first frame
        last = last._replace(
            doubt=f"{file.path} has {len(rows)} rows, and so not one for each frame. Give "
            "--first-frame 1 if the first row is for the first frame, 0 if the second, and so on."
        )
    name = _class_name(file.path)
    return SourceBoxes(
        file.path,
        "a single object",
        table,
        {0: name} if name else {},
        last,
        has_class_ids=not name,
        labelled=table.frames(),
    )


def _marks(path: Path, count: int) -> Array:
    with reading(path, "Give one number for each frame."):
        marks = np.array(decode_text(path.read_bytes()).replace(",", " ").split(), float)
        if len(marks) != count:
            raise ValueError(f"it has {len(marks)} numbers for {count} boxes")
    return marks


def _class_name(path: Path) -> str | None:
    """GOT-10k states it. LaSOT has the sequence `cat-3` in the folder `cat`."""
    if (facts := path.with_name(_FACTS_FILE)).is_file():
        stated = re.search(r"(?m)^object_class:\s*(\S.*?)\s*$", decode_text(facts.read_bytes()))
        return stated[1] if stated else None
    sequence = path.absolute().parent
    name = re.sub(r"-\d+$", "", sequence.name)
    return name if name != sequence.name and name == sequence.parent.name else None

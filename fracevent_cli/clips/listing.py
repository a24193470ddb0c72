"""A CSV list of clips, with settings and other columns for each."""

import dataclasses
import logging
import os
import re
from pathlib import Path

from fracevent_cli.clips.settings import Clip, clip_below
from fracevent_cli.clips.splits import SPLIT_COLUMN
from fracevent_cli.core.errors import FraceventError, reason, suggest
from fracevent_cli.core.table import TextTable
from fracevent_cli.core.table_cells import Row, plain_numbers
from fracevent_cli.labels.settings import LABEL_KINDS
from fracevent_cli.pipeline.options import ConvertOptions, flag_of, is_switch
from fracevent_cli.sensors.schema import KEYS, SECTIONS

log = logging.getLogger(__name__)

LIST_SUFFIXES = (".csv", ".tsv")

_PATH_HEADINGS = ("path", "input", "video", "file", "filename", "clip")
_OPTIONS = {flag_of(option)[2:]: option for option in dataclasses.fields(ConvertOptions)}
_SWITCHES = dict.fromkeys(("true", "yes", "1"), "on") | dict.fromkeys(("false", "no", "0"), "")
_SEVERAL = re.compile(r",.*,|\d \d")  # a crop of 100,200,300,400 is no number in thousands
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|average|mean|count):?", re.IGNORECASE)
_HOW = "Save it as CSV, with a first row that names a `path` column."


def read_list(file: Path) -> list[Clip]:
    try:
        headings, rows = _read_table(file)
    except ValueError as error:
        raise FraceventError(f"{file} is no list of clips: {reason(error)}. {_HOW}") from error
    path_heading = _path_heading(headings) or ""
    for heading in headings:
        section, dot, _ = heading.lower().partition(".")
        if dot and section in SECTIONS and heading.lower() not in KEYS:
            raise FraceventError(f"{file}: unknown key {heading}. {suggest(heading, KEYS)}")
    if settings := [name for name in headings if _flag(name) in _OPTIONS or name.lower() in KEYS]:
        log.info(f"{file} gives settings in its columns {', '.join(settings)}.")

    home, paths = Path(os.path.abspath(file.parent)), []
    for line, row in rows:
        if not row[path_heading]:
            raise FraceventError(f"{file}, line {line}: the path is empty. Fill or remove the row.")
        paths.append(_located(row.pop(path_heading), home))
    outside = [path.parent for path in paths if not path.is_relative_to(home)]
    elsewhere = Path(os.path.commonpath(outside)) if outside else home
    return [
        _with_cells(
            clip_below(home if path.is_relative_to(home) else elsewhere, path, os.path.isdir(path)),
            row,
            home,
            f"{file}, line {line}",
        )
        for path, (line, row) in zip(paths, rows, strict=True)
    ]


def _flag(heading: str) -> str:
    return re.sub("[_ ]", "-", heading.lower().removeprefix("--"))


def _path_heading(headings: list[str]) -> str | None:
    named = (name for wanted in _PATH_HEADINGS for name in headings if name.lower() == wanted)
    return next(named, None)


def _located(cell: str, home: Path) -> Path:
    path = os.path.join(home, os.path.expanduser(cell))
    path = os.path.abspath(path if os.path.exists(path) else path.replace("\\", "/"))
    # POSIX keeps a leading `//`, which would make a second root that no other path is below.
    return Path(path.replace("//", "/", 1))


def _read_table(file: Path) -> tuple[list[str], list[tuple[int, dict[str, str]]]]:
    """The headings, and each row's line and cells. Settings have their numbers made plain."""
    table = TextTable(file, 0, _path_heading)
    path_heading = _path_heading(table.headings)
    if not path_heading:
        raise ValueError("no column is named path")
    places = {heading: place for place, heading in enumerate(table.headings) if heading}
    if len({*map(_flag, places)}) < len([*filter(None, table.headings)]):
        raise ValueError("two columns have the same name")

    def names_a_clip(row: Row) -> bool:
        """A path may begin as a comment does: `//server/a.mp4`, or `#1.mp4` if there is one."""
        cell = row.cell(places[path_heading])
        is_network_path = re.match(r"//[^/\s]+/", cell)
        return bool(is_network_path or (cell and os.path.exists(_located(cell, file.parent))))

    def is_total(row: Row) -> bool:
        return bool(_TOTAL.fullmatch(row.cell(places[path_heading]))) and not names_a_clip(row)

    rows = [r for r in table.rows(names_a_clip) if r.cells != table.headings and not is_total(r)]
    for row in rows:
        if any(row.cells[table.width :]):
            raise ValueError(f"{row.place} has more cells than there are headings")
    settings = [
        place
        for heading, place in places.items()
        if _takes_numbers(heading) and not any(_SEVERAL.search(row.cell(place)) for row in rows)
    ]
    numbers = plain_numbers(rows, settings, separator=table.separator)
    columns = {
        heading: numbers.get(place) or [row.cell(place) for row in rows]
        for heading, place in places.items()
    }
    return [*places], [
        (row.number, {heading: cells[index] for heading, cells in columns.items()})
        for index, row in enumerate(rows)
    ]


def _takes_numbers(heading: str) -> bool:
    if option := _OPTIONS.get(_flag(heading)):
        return option.name not in LABEL_KINDS and option.metadata["parse"] is not Path
    return heading.lower() in KEYS


def _with_cells(clip: Clip, row: dict[str, str], home: Path, origin: str) -> Clip:
    options, keys, columns, name, stem = {}, {}, {}, clip.name, clip.stem
    for heading, cell in row.items():
        option = _OPTIONS.get(_flag(heading))
        if heading.lower() == SPLIT_COLUMN:
            columns[heading] = columns[SPLIT_COLUMN] = cell
        elif not (option or heading.lower() in (*KEYS, "output")):
            columns[heading] = cell
        elif not cell:
            continue
        elif heading.lower() == "output":
            name = stem = _output_stem(cell, origin)
        elif option is None:
            keys[heading.lower()] = cell
        elif option.name == "overrides":
            keys |= dict(pair.partition("=")[::2] for pair in re.split(r"[;\s]+", cell) if pair)
        elif is_switch(option):
            if cell.lower() not in _SWITCHES:
                raise FraceventError(f"{origin}: {heading} is {cell!r}. It must be true or false.")
            options[option.name] = _SWITCHES[cell.lower()]
        elif option.name in LABEL_KINDS:
            is_word = cell.lower() in ("auto", "estimate", "none")
            options[option.name] = cell.lower() if is_word else str(_located(cell, home))
        elif option.metadata["parse"] is Path or cell.lower().endswith((".yaml", ".yml")):
            options[option.name] = str(_located(cell, home))
        else:
            options[option.name] = cell
    return Clip(clip.path, name, stem, options, keys, columns, origin, clip.name)


def _output_stem(cell: str, origin: str) -> str:
    stem = Path(cell.replace("\\", "/"))
    if stem.is_absolute() or ".." in stem.parts or not stem.name:
        raise FraceventError(f"{origin}: output {cell} is not below OUTDIR. Give a name like a/b.")
    return stem.as_posix()

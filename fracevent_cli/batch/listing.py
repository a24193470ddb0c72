"""A CSV list of clips, with settings and other columns for each."""

import csv
import dataclasses
import logging
import os
import re
from pathlib import Path

from fracevent_cli.batch.clip import Clip, clip_below
from fracevent_cli.core.errors import FraceventError, reason, suggest
from fracevent_cli.core.text import decode_text, split_cells, split_rows
from fracevent_cli.labels.settings import LABEL_KINDS
from fracevent_cli.pipeline.options import ConvertOptions, flag_of, is_switch
from fracevent_cli.sensors.schema import KEYS, SECTIONS

log = logging.getLogger(__name__)

LIST_SUFFIXES = (".csv", ".tsv")

_PATH_HEADINGS = ("path", "input", "video", "file", "filename", "clip")
_OPTIONS = {flag_of(option)[2:]: option for option in dataclasses.fields(ConvertOptions)}
_SWITCHES = dict.fromkeys(("true", "yes", "1"), "on") | dict.fromkeys(("false", "no", "0"), "")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?")
_HOW = "Save it as CSV, with a first row that names a `path` column."


def read_list(file: Path) -> list[Clip]:
    try:
        headings, rows = _read_table(decode_text(file.read_bytes()))
    except (ValueError, csv.Error) as error:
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
    return Path(os.path.abspath(path if os.path.exists(path) else path.replace("\\", "/")))


def _read_table(text: str) -> tuple[list[str], list[tuple[int, dict[str, str]]]]:
    """The separator is the one that reveals a path heading. Lines above that row are skipped."""
    for separator in ",;\t|":
        if any(_path_heading(split_cells(line, separator)) for line in text.splitlines()):
            break
    cut = ((line, split_cells(row, separator)) for line, row in split_rows(text, separator))
    lines = ((line, cells) for line, cells in cut if any(cells))
    if not (headings := next((cells for _, cells in lines if _path_heading(cells)), None)):
        raise ValueError("no column is named path")
    names = [*filter(None, headings)]
    if len({*map(_flag, names)}) < len(names):
        raise ValueError("two columns have the same name")
    rows = []
    for line, cells in lines:
        if any(cells[len(headings) :]):
            raise ValueError(f"line {line} has more cells than there are headings")
        if cells != headings and not (cells[0].startswith("# ") and not any(cells[1:])):
            row = dict.fromkeys(headings, "") | dict(zip(headings, cells, strict=False))
            rows.append((line, {name: row[name] for name in names}))
    return names, rows


def _with_cells(clip: Clip, row: dict[str, str], home: Path, origin: str) -> Clip:
    options, keys, columns, name, stem = {}, {}, {}, clip.name, clip.stem
    for heading, cell in row.items():
        option = _OPTIONS.get(_flag(heading))
        value = cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell
        if not (option or heading.lower() in (*KEYS, "output")):
            columns[heading] = cell
        elif not cell:
            continue
        elif heading.lower() == "output":
            name = stem = _output_stem(cell, origin)
        elif option is None:
            keys[heading.lower()] = value
        elif option.name == "overrides":
            keys |= dict(pair.partition("=")[::2] for pair in re.split(r"[;\s]+", cell) if pair)
        elif is_switch(option):
            if cell.lower() not in _SWITCHES:
                raise FraceventError(f"{origin}: {heading} is {cell!r}. It must be true or false.")
            options[option.name] = _SWITCHES[cell.lower()]
        elif option.name in LABEL_KINDS:
            options[option.name] = "auto" if cell.lower() == "auto" else str(_located(cell, home))
        elif option.metadata["parse"] is Path or cell.lower().endswith((".yaml", ".yml")):
            options[option.name] = str(_located(cell, home))
        else:
            options[option.name] = value
    return Clip(clip.path, name, stem, options, keys, columns, origin)


def _output_stem(cell: str, origin: str) -> str:
    stem = Path(cell.replace("\\", "/"))
    if stem.is_absolute() or ".." in stem.parts or not stem.name:
        raise FraceventError(f"{origin}: output {cell} is not below OUTDIR. Give a name like a/b.")
    return stem.as_posix()

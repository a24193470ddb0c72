"""Reads frame times from text, JSON, NumPy or HDF5, by turning each into the same table."""

import configparser
import json
import re
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import Any

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.text import decode_text
from fracevent_cli.frames.archives import ARCHIVES, StoredArray, file_kind, open_archive
from fracevent_cli.frames.source import Clock
from fracevent_cli.frames.times.cells import kind_of, names_a_time, names_a_unit
from fracevent_cli.frames.times.columns import TableError, read_columns
from fracevent_cli.frames.times.listing import TimeList
from fracevent_cli.frames.times.text_table import Row, TextTable, parse_table
from fracevent_cli.sensors.profile import FRAME_RATE

RATE_FILE = "fps.txt"
SEQUENCE_FILE = "seqinfo.ini"  # MOT's
EXPOSURE_LIST = "exposure_timestamps.txt"  # DSEC's

_MAX_BYTES = 2**28  # millions of lines; more is a video or an event file given by mistake
_JSON_START = re.compile(r'\s*(\[\s*(?:[-\d"[{\]]|NaN|Infinity|null)|\{)')
_BARE_PAIR = re.compile(r"\d+, *\d+\s")
_EXPOSURE_HEADING = "# exposure_start_timestamp_us, exposure_end_timestamp_us"
_RATE = re.compile(r"(?:fps\W*)?(\d{1,12}(?:[.,]\d{1,20}|/[1-9]\d{0,12})?)\s*(?:fps|hz)?")


def read_time_list(path: Path) -> TimeList:
    try:
        if path.is_file() and file_kind(path) in ARCHIVES:
            table = _archived_table(path)
        else:
            text = _read_text(path)
            if path.name.endswith(EXPOSURE_LIST) and _BARE_PAIR.match(text):
                text = f"{_EXPOSURE_HEADING}\n{text}"
            table = _json_table(text) if _JSON_START.match(text) else parse_table(text)
    except (OSError, ValueError, RecursionError) as error:
        raise FraceventError(
            f"cannot read {path}: {reason(error)}. "
            "Give one time per line, with a decimal point, under a heading such as `index,time`."
        ) from error
    return _as_list(table, str(path), path, _layout_unit(path))


def time_list_of(array: StoredArray, name: str, origin: str) -> TimeList:
    """Times that an archive holds under `name`."""
    return _as_list(_array_table(array, name), origin, None, None)


def read_rate_clock(path: Path) -> Clock:
    """The frame rate in a vid2e `fps.txt`, or in MOT's `seqinfo.ini`."""
    try:
        lines = _read_text(path).lower().splitlines()
    except (OSError, ValueError) as error:
        raise FraceventError(f"cannot read {path}: {reason(error)}. Use --fps.") from error
    if path.name == SEQUENCE_FILE:
        lines = [read_sequence_facts(path).get("framerate", "")]
    matches = filter(None, (_RATE.fullmatch(line.strip(' \t";,')) for line in lines))
    rates = {float(Fraction(match[1].replace(",", "."))) for match in matches}
    if len(rates) != 1 or min(rates) not in FRAME_RATE:
        raise FraceventError(f"{path} must hold one frame rate, such as 25. Mend it, or use --fps.")
    return Clock.at_rate(min(rates), f"{path} ({min(rates):g} fps)", path)


def read_sequence_facts(path: Path) -> dict[str, str]:
    """The values in a `seqinfo.ini`, by their keys in lower case."""
    parser = configparser.ConfigParser(
        strict=False, interpolation=None, inline_comment_prefixes=("#", ";")
    )
    try:
        parser.read_string("\n".join(map(str.strip, _read_text(path).splitlines())))
    except (OSError, ValueError, configparser.Error) as error:
        raise FraceventError(f"cannot read {path}: {reason(error)}. Mend it.") from error
    return {key: value for section in parser.values() for key, value in section.items()}


def _as_list(table: TextTable, origin: str, file: Path | None, layout_unit: str | None) -> TimeList:
    if len(table.rows) == 1 and {*map(kind_of, table.rows[0].cells)} == {"number"}:
        table = table._replace(rows=_numbered([cell] for cell in table.rows[0].cells))
    try:
        values, names, unit, unit_hint = read_columns(table)
    except TableError as error:
        raise FraceventError(f"{origin}{error.place}: {error}") from error
    return TimeList(origin, file, values, names, unit, layout_unit, unit_hint)


def _layout_unit(path: Path) -> str | None:
    name = path.name.lower()
    in_dsec = name == "timestamps.txt" and any(
        path.parent.joinpath(side, kind).is_dir()
        for side in ("left", "right")
        for kind in ("rectified", "distorted")
    )
    if in_dsec or name.endswith("image_timestamps.txt") or name == "info.txt":  # DVS-Voltmeter's
        return "us"
    return "ns" if name == "images.csv" else None  # ESIM's


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {_MAX_BYTES} bytes")
    return decode_text(content)


def _numbered(rows: Iterable[list[str]]) -> list[Row]:
    return [Row(f"entry {number}", cells) for number, cells in enumerate(rows, start=1)]


def _times_among(names: Iterable[str]) -> str | None:
    names = list(names)
    found = [name for name in names if names_a_time(name)] or names
    return "timestamps" if "timestamps" in names else found[0] if len(found) == 1 else None


def _archived_table(path: Path) -> TextTable:
    with open_archive(path) as arrays:
        name = _times_among(arrays)
        if name is None:
            raise ValueError("it has no array named timestamps")
        if arrays[name].nbytes > _MAX_BYTES:
            raise ValueError(f"{name} is larger than the limit of {_MAX_BYTES} bytes")
        return _array_table(arrays[name], name)


def _array_table(array: StoredArray, name: str) -> TextTable:
    values, name = array.whole(), name.rpartition("/")[2]
    if values.ndim not in (1, 2) or not values.size:
        return TextTable([], [])
    if values.dtype.kind == "m":
        values, name = values.astype("timedelta64[ns]").astype("int64"), "ns"
    if values.dtype.names:
        return TextTable(_numbered([*map(str, row)] for row in values), [[*values.dtype.names]])
    rows = _numbered(values.reshape(len(values), -1).astype(str).tolist())
    return TextTable(rows, [[name], [f"time in {array.unit}"]] if array.unit else [[name]])


def _json_table(text: str) -> TextTable:
    """A list of times, of rows or of records; an object that holds one; or names with times."""
    content = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    headings = []
    if isinstance(content, dict):
        lists = {key: value for key, value in content.items() if isinstance(value, list)}
        units = (value for key, value in content.items() if names_a_unit(key))
        headings = [[f"time in {unit}"] for unit in units if isinstance(unit, str)]
        if len({len(column) for column in lists.values()}) > 1:
            lists = {key: lists[key] for key in filter(None, [_times_among(lists)])}
        if len(lists) > 1:
            content = [
                dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)
            ]
        else:
            headings += [[key] for key in lists]
            content = next(iter(lists.values()), [*map(list, content.items())])
    if content and all(isinstance(record, dict) for record in content):
        keys = list(content[0])
        headings, content = [keys, *headings], [[r.get(key) for key in keys] for r in content]
    return TextTable(_numbered(map(_json_cells, content)), headings)


def _json_cells(entry: Any) -> list[str]:
    return [str(cell) for cell in (entry if isinstance(entry, list) else [entry])] or [""]

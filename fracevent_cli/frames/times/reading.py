"""Reads frame times from text, JSON, NumPy or HDF5, and settles their unit."""

import configparser
import itertools
import json
import re
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.limits import MAX_SECONDS
from fracevent_cli.core.table import TextTable
from fracevent_cli.core.table_cells import Row, TableError, kind_of
from fracevent_cli.core.text import decode_text
from fracevent_cli.frames.archives import ARCHIVES, StoredArray, file_kind, open_archive
from fracevent_cli.frames.findings import Correction
from fracevent_cli.frames.source import Clock, FrameTime
from fracevent_cli.frames.times.columns import (
    TimeTable,
    are_headings,
    names_a_time,
    names_a_unit,
    read_columns,
)
from fracevent_cli.sensors.profile import FRAME_RATE

TIME_UNITS = {"s": Decimal(1), "ms": Decimal("1e-3"), "us": Decimal("1e-6"), "ns": Decimal("1e-9")}
RATE_FILE = "fps.txt"
SEQUENCE_FILE = "seqinfo.ini"  # MOT's
EXPOSURE_LIST = "exposure_timestamps.txt"  # DSEC's

_MAX_BYTES = 2**28  # millions of lines; more is a video or an event file given by mistake
_JSON_START = re.compile(r'\s*(\[\s*(?:[-\d"[{\]]|NaN|Infinity|null)|\{)')
_BARE_PAIR = re.compile(r"\d+, *\d+\s")
_EXPOSURE_HEADING = "# exposure_start_timestamp_us, exposure_end_timestamp_us"
_RATE = re.compile(r"(?:fps\W*)?(\d{1,12}(?:[.,]\d{1,20}|/[1-9]\d{0,12})?)\s*(?:fps|hz)?")

# Unix times of the years 2001 to 2096. In each unit they have a magnitude of their own.
_EPOCH_LOW, _EPOCH_HIGH = 10**9, 4 * 10**9
# A unit is inferred only if it gives frames an interval that a camera would.
_LONGEST_EPOCH_INTERVAL = 60  # beyond it, the numbers are finer ticks since a machine started
_LONGEST_INTERVAL = 1  # beyond it, fractional numbers may well be milliseconds
_SHORTEST_INTERVAL = Decimal("1e-4")


@dataclass(frozen=True)
class TimeList:
    origin: str  # where the list came from, as messages name it
    file: Path | None
    values: list[Decimal]
    names: list[str]  # empty if the list gives none
    stated_unit: str | None = None
    layout_unit: str | None = None  # what whole numbers mean in the dataset layout of this name
    unit_hint: str | None = None  # a heading that suggests a unit other than seconds

    def clock(self, unit: Decimal | None) -> Clock:
        """`unit` is --time-unit in seconds. It overrides the unit that the list states."""
        names = {value: name for name, value in TIME_UNITS.items()}
        unit = unit or TIME_UNITS[self._infer_unit()]
        name = names.get(unit, f"units of {unit} s")
        corrections = []
        if self.stated_unit not in (None, name):
            words = f"read the times in {name} as asked, though they state {self.stated_unit}"
            corrections.append(Correction("stated_time_unit", self.stated_unit, words))
        first, last = self.values[0], self.values[-1]
        if max(abs(first), abs(last)) * unit > MAX_SECONDS:
            raise FraceventError(
                f"{self.origin}: its times exceed the limit of {MAX_SECONDS:g} s. "
                "Check --time-unit."
            )
        moments = [FrameTime(float(v * unit), float((v - first) * unit)) for v in self.values]
        return Clock(moments, f"{self.origin} ({name})", name, self.file, None, tuple(corrections))

    def check_count(self, frames: int, source: Path | str) -> None:
        if frames != len(self.values):
            raise FraceventError(
                f"{self.origin} has {len(self.values)} times, but {source} has {frames} frames. "
                "Give one time per frame."
            )

    def typical_step(self) -> Decimal:
        steps = [later - earlier for earlier, later in itertools.pairwise(self.values)]
        return statistics.median(steps or [Decimal(0)])

    def epoch_unit(self) -> str | None:
        for name, unit in TIME_UNITS.items():
            if _EPOCH_LOW <= self.values[0] * unit < _EPOCH_HIGH:
                return name if self.typical_step() * unit <= _LONGEST_EPOCH_INTERVAL else None
        return None

    def _infer_unit(self) -> str:
        if certain := self.stated_unit or self.epoch_unit():
            return certain
        step = self.typical_step()
        fractional = any(value != value.to_integral_value() for value in self.values)
        if fractional and step <= _LONGEST_INTERVAL and not self.unit_hint:
            return "s"
        usual = None if fractional else self.layout_unit
        if usual and _SHORTEST_INTERVAL <= step * TIME_UNITS[usual] <= _LONGEST_INTERVAL:
            return usual
        sample = ", ".join(map(str, self.values[:3]))
        heading = f" under {self.unit_hint[:60]!r}" if self.unit_hint else ""
        raise FraceventError(
            f"{self.origin}: the unit of its times ({sample}, ...){heading} is open. "
            "Add --time-unit s, ms, us or ns."
        )


def read_time_list(path: Path) -> TimeList:
    try:
        if path.is_file() and file_kind(path) in ARCHIVES:
            table = _archived_table(path)
        else:
            text = _read_text(path)
            if path.name.endswith(EXPOSURE_LIST) and _BARE_PAIR.match(text):
                text = f"{_EXPOSURE_HEADING}\n{text}"
            table = _json_table(text) if _JSON_START.match(text) else _text_table(text)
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


def _as_list(table: TimeTable, origin: str, file: Path | None, layout_unit: str | None) -> TimeList:
    is_one_line = len(table.rows) == 1 and {*map(kind_of, table.rows[0].cells)} == {"number"}
    if is_one_line:
        table = table._replace(rows=_numbered([cell] for cell in table.rows[0].cells))
    try:
        values, names, unit, unit_hint = read_columns(table)
    except TableError as error:
        raise FraceventError(f"{origin}: {error}.") from error
    return TimeList(origin, file, values, names, unit, layout_unit, unit_hint)


def _text_table(text: str) -> TimeTable:
    table = TextTable(text, 1, are_headings)
    return TimeTable([*table.rows()] if table.shape else [], table.headings, table.titles[::-1])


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
    return [Row(number, cells) for number, cells in enumerate(rows, start=1)]


def _times_among(names: Iterable[str]) -> str | None:
    names = list(names)
    found = [name for name in names if names_a_time(name)] or names
    return "timestamps" if "timestamps" in names else found[0] if len(found) == 1 else None


def _archived_table(path: Path) -> TimeTable:
    with open_archive(path) as arrays:
        name = _times_among(arrays)
        if name is None:
            raise ValueError("it has no array named timestamps")
        if arrays[name].nbytes > _MAX_BYTES:
            raise ValueError(f"{name} is larger than the limit of {_MAX_BYTES} bytes")
        return _array_table(arrays[name], name)


def _array_table(array: StoredArray, name: str) -> TimeTable:
    values, name = array.whole(), name.rpartition("/")[2]
    if values.ndim not in (1, 2) or not values.size:
        return TimeTable([])
    if values.dtype.kind == "m":
        values, name = values.astype("timedelta64[ns]").astype("int64"), "ns"
    if values.dtype.names:
        return TimeTable(_numbered([*map(str, row)] for row in values), values.dtype.names)
    rows = _numbered(values.reshape(len(values), -1).astype(str).tolist())
    return TimeTable(rows, [name], [f"time in {array.unit}"] if array.unit else [])


def _json_table(text: str) -> TimeTable:
    """A list of times, of rows or of records; an object that holds one; or names with times."""
    content = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    headings: list[str] = []
    titles = []
    if isinstance(content, dict):
        lists = {key: value for key, value in content.items() if isinstance(value, list)}
        units = (value for key, value in content.items() if names_a_unit(key))
        titles = [f"time in {unit}" for unit in units if isinstance(unit, str)]
        if len({len(column) for column in lists.values()}) > 1:
            lists = {key: lists[key] for key in filter(None, [_times_among(lists)])}
        if len(lists) > 1:
            content = [
                dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)
            ]
        else:
            titles += lists
            content = next(iter(lists.values()), [*map(list, content.items())])
    if content and all(isinstance(record, dict) for record in content):
        headings = list(content[0])
        content = [[record.get(key) for key in headings] for record in content]
    return TimeTable(_numbered(map(_json_cells, content)), headings, titles)


def _json_cells(entry: Any) -> list[str]:
    return [str(cell) for cell in (entry if isinstance(entry, list) else [entry])] or [""]

"""Reads a list of frame times: one line per frame, `t`, `t name` or `name t`."""

import codecs
import itertools
import re
import statistics
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.limits import MAX_SECONDS
from fracevent_cli.frames.source import Moment

TIME_UNITS = {"s": Decimal(1), "ms": Decimal("1e-3"), "us": Decimal("1e-6"), "ns": Decimal("1e-9")}

_TIME = r"(?P<time>[-+]?(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:[eE][-+]?\d{1,3})?)"
_NAME = r"(?P<name>[^\s,;].*\.[A-Za-z]\w{1,4})"  # the suffix tells a name from a second number
_GAP = r"(?:\s*[,;]\s*|\s+)"
_LAYOUTS = [re.compile(line) for line in (_TIME, _TIME + _GAP + _NAME, _NAME + _GAP + _TIME)]
_MAX_LINE = 5000

# Unix times of the years 2001 to 2096. In each unit they have a magnitude of their own.
_EPOCH_LOW, _EPOCH_HIGH = 10**9, 4 * 10**9
_LONGEST_USUAL_INTERVAL = 1  # beyond it, fractional numbers may well be milliseconds


@dataclass(frozen=True)
class TimeList:
    path: Path
    values: list[Decimal]  # as written; decimals, because float64 cannot hold epoch nanoseconds
    names: list[str]  # empty if the file gives none

    def moments(self, unit: Decimal | None) -> tuple[list[Moment], str]:
        """The times in seconds, and their origin in words. `unit` is in seconds."""
        unit = unit or self._infer_unit()
        first, last = self.values[0], self.values[-1]
        if max(abs(first), abs(last)) * unit > MAX_SECONDS:
            raise FraceventError(
                f"{self.path}: its times exceed the limit of {MAX_SECONDS:g} s. Check --time-unit."
            )
        moments = [Moment(float(v * unit), float((v - first) * unit)) for v in self.values]
        names = {value: name for name, value in TIME_UNITS.items()}
        return moments, f"{self.path} ({names.get(unit, f'units of {unit} s')})"

    def _infer_unit(self) -> Decimal:
        for unit in TIME_UNITS.values():
            if _EPOCH_LOW <= self.values[0] * unit < _EPOCH_HIGH and self._is_plausible(unit):
                return unit
        fractional = any(value != value.to_integral_value() for value in self.values)
        if fractional and self._is_plausible(TIME_UNITS["s"]):
            return TIME_UNITS["s"]
        sample = ", ".join(map(str, self.values[:3]))
        raise FraceventError(
            f"{self.path}: the unit of its times ({sample}, ...) is open. "
            "Add --time-unit s, ms, us or ns."
        )

    def _is_plausible(self, unit: Decimal) -> bool:
        steps = [later - earlier for earlier, later in itertools.pairwise(self.values)]
        return not steps or statistics.median(steps) * unit <= _LONGEST_USUAL_INTERVAL


def read_time_list(path: Path) -> TimeList:
    values: list[Decimal] = []
    names: list[str] = []
    layouts = _LAYOUTS
    for number, raw in enumerate(_read_text(path).splitlines(), start=1):
        line = raw.strip()
        if not line or line.startswith("#"):
            continue
        matches = (layout.fullmatch(line) for layout in layouts if len(line) <= _MAX_LINE)
        match = next(filter(None, matches), None)
        if match is None:
            raise FraceventError(
                f"{path}, line {number}: cannot read {line[:60]!r}. Write all lines alike, as "
                "`time`, `time name` or `name time`, and start any other line with #."
            )
        layouts = [match.re]
        value = Decimal(match["time"])
        if values and value <= values[-1]:
            raise FraceventError(
                f"{path}, line {number}: time {value} does not come after {values[-1]}. "
                "Times must increase."
            )
        values.append(value)
        if name := match.groupdict().get("name"):
            names.append(name)
    if not values:
        raise FraceventError(f"{path} holds no times. Write one line per frame.")
    return TimeList(path, values, names)


def _read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return content.decode("utf-16" if wide else "utf-8-sig")
    except (OSError, ValueError) as error:
        cause = "it is not UTF-8 or UTF-16" if isinstance(error, UnicodeError) else reason(error)
        raise FraceventError(
            f"cannot read {path}: {cause}. --timestamps takes a text file with one line per frame."
        ) from error

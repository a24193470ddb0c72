"""A list of frame times as it was written, and the unit that turns it into seconds."""

import itertools
import logging
import statistics
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import MAX_SECONDS
from fracevent_cli.frames.source import Clock, FrameTime
from fracevent_cli.frames.times.cells import TIME_UNITS

log = logging.getLogger(__name__)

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
        if self.stated_unit not in (None, name):
            log.warning(f"{self.origin} states {self.stated_unit}, but is read in {name} as asked.")
        first, last = self.values[0], self.values[-1]
        if max(abs(first), abs(last)) * unit > MAX_SECONDS:
            raise FraceventError(
                f"{self.origin}: its times exceed the limit of {MAX_SECONDS:g} s. "
                "Check --time-unit."
            )
        moments = [FrameTime(float(v * unit), float((v - first) * unit)) for v in self.values]
        return Clock(moments, f"{self.origin} ({name})", name, self.file)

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

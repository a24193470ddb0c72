"""The one reader of tables. A subclass only fetches the cells from text, NumPy or HDF5."""

import contextlib
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import numpy as np

from fracevent_cli.core.ticks import TICKS_PER_SECOND, to_seconds
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats import columns
from fracevent_cli.formats.columns import USUAL_PLACES, Places, has_fractions, spelled
from fracevent_cli.formats.reader import Unreadable, as_events
from fracevent_cli.formats.seeking import SequentialReader

Cells = Generator[tuple[list[Array], Any], None, None]  # columns, and the position after them

# A table in seconds may hold nothing but a few small, whole times.
_FEW_TIMES, _SMALL_TIME = 2, 1000
# A camera's noise alone gives more events a second. A short file may still be a sparse test.
_LEAST_RATE, _LONG_SECONDS = 1000, 30
_UNIT_FLAG = f"--time-unit with one of {', '.join(TICKS_PER_SECOND)}"


class OpenUnit(Unreadable):
    """Only the unit of the times is missing."""


def _absurd_rate(seconds: Array) -> float | None:
    """The usual events a second, if they are too few for too long. Pauses do not count."""
    run = max(len(seconds) // 10, 1)
    gaps = (seconds[run:] - seconds[:-run]) / run
    gap = float(np.median(gaps)) if len(gaps) > 1 else 0
    return 1 / gap if gap > 1 / _LEAST_RATE and gap * len(seconds) > _LONG_SECONDS else None


class TableReader(SequentialReader):
    is_table = True
    _offset = 0  # added to each stored time
    _places: Places | None = None
    _unit_hint = ""

    def _cells(self, position: Any) -> Cells:
        """Bounded blocks of every column from `position` on. Noise labels come last."""
        raise NotImplementedError

    def _settle(
        self,
        labels: Sequence[str],
        *,
        unit: str | None = None,
        usual_unit: str | None = None,
        usual_order: bool = False,
        expects_seconds: bool = False,
    ) -> None:
        """Decide what the columns mean, or refuse. A column without a name has the label "".

        `unit` is what the file states. `usual_unit` and `usual_order` are its format's customs,
        which the flags override. With `expects_seconds`, fractional times are seconds.
        """
        places = self._places = self._choose_places(labels, usual_order)
        stated, given = unit or columns.unit_of(labels[places["t"]]), self.options.time_unit
        if stated and given not in (None, stated) and not self.options.shared:
            raise Unreadable(f"it states the time unit {stated}, not {given}", "Drop --time-unit.")
        chosen = stated or given or usual_unit
        self._per_second = TICKS_PER_SECOND[chosen or "s"]
        if stated or given or self._per_second != 1:
            return
        way_out = f"Add {_UNIT_FLAG}.{self._unit_hint}"
        if not usual_unit and self._has_whole_times(places["t"]):
            raise OpenUnit("its times are whole numbers, so their unit is unknown", way_out)
        times = self._first_times(places["t"])
        if len(times) and not (usual_unit or expects_seconds):
            raise OpenUnit("it does not state the unit of its times", f"Add {_UNIT_FLAG}.")
        if rate := _absurd_rate(times):
            raise OpenUnit(
                f"in seconds, its times would give only {rate:.2g} events a second", way_out
            )

    def _first_times(self, place: int) -> Array:
        times = np.empty(0)
        with contextlib.closing(self._cells(None)) as blocks:
            for cells, _ in blocks:
                times = np.concatenate([times, cells[place]])
                if len(times) >= _LEAST_RATE * _LONG_SECONDS:
                    break
        return times

    def _choose_places(self, labels: Sequence[str], usual_order: bool) -> Places:
        named = columns.places_of(labels)
        given = columns.parse_columns(self.options.columns) if self.options.columns else None
        if named and given not in (None, named) and not self.options.shared:
            raise Unreadable(f"it names its columns {', '.join(labels)}", "Drop --columns.")
        if places := named or given:
            if max(places.values()) >= len(labels):
                raise Unreadable(f"it has only {len(labels)} columns", "Correct --columns.")
            return places
        with contextlib.closing(self._cells(None)) as blocks:
            sample = next((cells[: len(labels)] for cells, _ in blocks if len(cells[0])), None)
        likely = sample and columns.likely_places(sample)
        if not any(labels) and (usual_order or not sample or likely == USUAL_PLACES):
            return USUAL_PLACES
        way_out = "Add --columns with their order, such as x,y,p,t"
        if sample and likely:
            way_out = f"Add --columns with their order, which looks like {spelled(likely)}"
            has_unit = self.options.time_unit or columns.unit_of(labels[likely["t"]])
            if not (has_unit or has_fractions(sample[likely["t"]])):
                way_out += f", and {_UNIT_FLAG}"
        shown = f"its columns {', '.join(labels)[:200]!r} do" if any(labels) else "it does"
        raise Unreadable(f"{shown} not say which are x, y, t and p", f"{way_out}.")

    def _has_whole_times(self, place: int) -> bool:
        seen: set[float] = set()
        are_integers = False
        with contextlib.closing(self._cells(None)) as blocks:
            for cells, _ in blocks:
                if has_fractions(times := cells[place]):
                    return False
                seen.update(np.unique(times)[: _FEW_TIMES + 1].tolist())
                are_integers = times.dtype.kind != "f"
                if len(seen) > _FEW_TIMES:
                    return True
        return bool(seen) and (are_integers or max(seen) > _SMALL_TIME)

    def _decode(self, position: Any) -> Iterator[tuple[Events, Any]]:
        with contextlib.closing(self._cells(position)) as blocks:
            for cells, after in blocks:
                yield self._events(cells), after

    def _events(self, cells: Sequence[Array]) -> Events:
        assert self._places
        x, y, t, p = (cells[self._places[role]] for role in "xytp")
        return as_events(x, y, self._seconds(t), p, cells[-1] if self.has_noise_labels else None)

    def _seconds(self, stored: Array) -> Array:
        if stored.dtype.kind != "f":
            return to_seconds(stored.astype(np.int64) + self._offset, self._per_second)
        if self._per_second == 1 and not self._offset:
            return stored
        return (stored.astype(np.float64) + self._offset) / self._per_second

"""Tables that are arrays: one for each column, one of records, or one of shape [N, 4]."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.formats.columns import places_of
from fracevent_cli.formats.reader import Chunks, Unreadable, unsorted
from fracevent_cli.formats.seeking import RowSearch, in_blocks
from fracevent_cli.formats.table import Cells, TableReader

USUAL_ARRAYS = "Store them as the arrays x, y, t and p, as records, or as [N, 4] named events."

_WIDTHS = range(4, 9)  # of a table; a wider array is a picture


class ColumnArray(Protocol):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, rows: slice) -> Array: ...


def find_tables(arrays: Mapping[str, ColumnArray]) -> dict[str, list[str]]:
    """The arrays of each table of events, by its name. That is empty for a table of columns."""
    names = [name for name, array in arrays.items() if array.shape]
    records = [name for name in names if places_of(arrays[name].dtype.names or ())]
    tables = {name: [name] for name in records}
    if places := places_of(names):
        return {"": [names[place] for place in places.values()]} | tables
    wide = [name for name in names if _width(arrays[name]) in _WIDTHS]
    return tables or {name: [name] for name in wide if "event" in name.lower() or len(names) == 1}


def _width(array: ColumnArray) -> int:
    """The number of columns in an array, or 0 if it cannot be part of a table."""
    if len(array.shape) == 1:
        return len(array.dtype.names) if array.dtype.names else 1
    return array.shape[1] if len(array.shape) == 2 and not array.dtype.names else 0


def labels_of(arrays: Mapping[str, ColumnArray]) -> list[str]:
    """The label of each column, once the arrays have been found to make a table."""
    labels: list[str] = []
    is_column = len(arrays) > 1
    first = next(iter(arrays.values()))
    for name, array in arrays.items():
        has_right_width = _width(array) == 1 if is_column else _width(array) in _WIDTHS
        if not has_right_width or array.shape[0] != first.shape[0]:
            raise Unreadable(f"its array {name} has the wrong shape, {array.shape}", USUAL_ARRAYS)
        fields: Mapping[str, tuple[Any, ...]] = array.dtype.fields or {}
        kinds = [fields[field][0] for field in array.dtype.names or ()] or [array.dtype]
        if any(kind.kind not in "biuf" for kind in kinds):
            raise Unreadable(f"its array {name} does not hold plain numbers", USUAL_ARRAYS)
        if is_column:
            labels.append(name.rpartition("/")[2])
        elif array.dtype.names:  # a field's title may state its unit
            labels += [f"{n} [{fields[n][2]}]" if fields[n][2:] else n for n in array.dtype.names]
        else:
            labels += [""] * array.shape[1]
    return labels


def read_cells(arrays: Sequence[ColumnArray], rows: slice) -> list[Array]:
    cells: list[Array] = []
    for array in arrays:
        values = array[rows]
        if values.dtype.names:
            cells += [values[name] for name in values.dtype.names]
        else:
            cells += [*values.T] if values.ndim == 2 else [values]
    return cells


class ArrayTableReader(TableReader):
    """It finds a slice by bisection, unless the arrays can only be unpacked from their start."""

    _can_search = True

    def _arrays(self, jumping: bool) -> AbstractContextManager[Sequence[ColumnArray]]:
        """The table's arrays, and then the noise labels. `jumping` announces a search."""
        raise NotImplementedError

    def _pick_table(self, tables: Mapping[str, list[str]]) -> list[str]:
        return [*tables.values()][self._pick_camera([name or "/" for name in tables])]

    def _state_count(self, count: int) -> None:
        self._count, self._search = count, RowSearch(count)

    def count(self) -> int:
        return self._count

    def span(self) -> tuple[float, float] | None:
        if not (self._can_search and self._count):
            return super().span()
        with self._reading(), self._arrays(jumping=True) as arrays:
            first, last = (self._time_at(arrays, row) for row in (0, self._count - 1))
            if not first <= last:
                raise unsorted(first, last)
            return first, last

    def _blocks(self, start: float, end: float) -> Chunks:
        if not self._can_search:
            yield from super()._blocks(start, end)
            return
        # A read of everything does not jump, so that an archive's checksums are verified.
        with self._arrays(jumping=(start, end) != (-math.inf, math.inf)) as arrays:
            wanted = self._search.rows(start, end, lambda row: self._time_at(arrays, row))
            for rows in in_blocks(wanted):
                yield self._events(read_cells(arrays, rows))

    def _cells(self, position: int | None) -> Cells:
        with self._arrays(jumping=False) as arrays:
            for rows in in_blocks(range(position or 0, self._count)):
                yield read_cells(arrays, rows), rows.stop

    def _time_at(self, arrays: Sequence[ColumnArray], row: int) -> float:
        assert self._places
        place, rows = self._places["t"], slice(row, row + 1)
        is_column = _width(arrays[0]) == 1
        stored = arrays[place][rows].ravel() if is_column else read_cells(arrays[:1], rows)[place]
        return float(self._seconds(stored)[0])

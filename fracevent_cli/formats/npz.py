"""Our NPZ layout: the keys of the paper's reference code, plus the frame index and metadata."""

import math
from collections.abc import Iterator
from pathlib import Path

from fracevent_cli.core.types import Array, Events, event_dtypes
from fracevent_cli.formats import npz_archive
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.formats.npz_archive import Column, ColumnSpools, open_columns
from fracevent_cli.formats.reader import Chunks, Unreadable, as_events
from fracevent_cli.formats.seeking import RowSearch, SequentialReader, in_blocks


class NpzWriter(Writer):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._spools = ColumnSpools(path.parent, event_dtypes(header.labels_noise), compress)

    def write(self, events: Events) -> None:
        self._spools.append(events.columns())

    def finish(self, index: FrameIndex) -> None:
        self._spools.save(self._path)
        npz_archive.add_metadata(self._path, self._header, index)

    def close(self) -> None:
        self._spools.close()


class NpzReader(SequentialReader):
    """Searches uncompressed columns. Compressed ones can only be inflated from their start."""

    def _open(self) -> None:
        with open_columns(self._path) as columns:
            times, self.has_noise_labels = columns["t"], "noise" in columns
            self._count, self._can_search = times.length, not times.is_compressed
        if times.dtype.kind != "f":
            raise Unreadable(
                f"its times are {times.dtype}, so their unit is unknown",
                "If they are nanoseconds, add --input-format vid2e.",
            )
        self._state_metadata(npz_archive.read_metadata(self._path))
        self._search = RowSearch(self._count)
        if self.header and not self.header.profile.get("output", {}).get("sort_by_time", True):
            self.survey()  # a search would miss events that are out of order

    def count(self) -> int:
        return self._count

    def span(self) -> tuple[float, float] | None:
        if not (self._can_search and self._count):
            return super().span()
        with self._reading(), open_columns(self._path, jumping=True) as columns:
            return _time_at(columns, 0), _time_at(columns, self._count - 1)

    def _blocks(self, start: float, end: float) -> Chunks:
        if start == -math.inf or not self._can_search:
            yield from super()._blocks(start, end)
            return
        with open_columns(self._path, jumping=True) as columns:
            for rows in in_blocks(self._search.rows(start, end, lambda n: _time_at(columns, n))):
                yield _events(columns, rows)

    def _decode(self, position: int | None) -> Iterator[tuple[Events, int]]:
        with open_columns(self._path) as columns:
            for rows in in_blocks(range(position or 0, self._count)):
                yield _events(columns, rows), rows.stop

    def _stored_frame_index(self) -> dict[str, Array] | None:
        return npz_archive.read_frame_index(self._path)


def _events(columns: dict[str, Column], rows: slice) -> Events:
    return as_events(**{name: column.read(rows) for name, column in columns.items()})


def _time_at(columns: dict[str, Column], row: int) -> float:
    return float(columns["t"].read(slice(row, row + 1))[0])

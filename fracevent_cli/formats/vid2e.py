"""vid2e's folder of numbered NPZ files, one per frame interval, with times in nanoseconds."""

import bisect
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fracevent_cli.core.ticks import NANOSECONDS, to_seconds, to_tick, to_ticks, windows
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats import npz_archive
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.formats.npz_archive import COLUMNS, ColumnSpools, open_columns
from fracevent_cli.formats.reader import Unreadable, as_events
from fracevent_cli.formats.registry import NUMBERED_NPZ
from fracevent_cli.formats.seeking import SequentialReader, in_blocks

_WINDOW_WITHOUT_FRAMES = NANOSECONDS // 20


def _file_name(number: int) -> str:
    return f"{number:010d}.npz"


class Vid2eWriter(Writer):
    """File k has the events after frame k, up to and including the time of frame k + 1.

    An interval without events gets an empty file, so that the numbers stay those of the frames.
    """

    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._spools = ColumnSpools(path, dict.fromkeys(COLUMNS, np.int64), compress)
        self._frame_ticks = array("q")
        self._saved = 0
        self._window = 0

    def add_frame_time(self, t: float) -> None:
        self._frame_ticks.append(to_tick(t, NANOSECONDS))

    def write(self, events: Events) -> None:
        ticks = to_ticks(events.t, NANOSECONDS)
        for rows in self._by_frame(ticks) if self._frame_ticks else self._by_window(ticks):
            self._spools.append(events[rows].columns() | {"t": ticks[rows]})

    def finish(self, index: FrameIndex) -> None:
        self._save_up_to(max(self._saved + 1, len(self._frame_ticks) - 1))
        # Inside the first file, because loaders take every file in the folder for events.
        counts = {"event_count": index.event_count, "file_count": self._saved}
        npz_archive.add_metadata(self._path / _file_name(0), self._header, index, **counts)

    def close(self) -> None:
        self._spools.close()

    def _by_frame(self, ticks: Array) -> Iterator[slice]:
        """The rows of each interval, once the files before it are saved."""
        begin = 0
        while begin < len(ticks):
            closing_frame = max(bisect.bisect_left(self._frame_ticks, ticks[begin]), 1)
            self._save_up_to(closing_frame - 1)
            end = len(ticks)
            if closing_frame < len(self._frame_ticks):
                end = int(np.searchsorted(ticks, self._frame_ticks[closing_frame], "right"))
            yield slice(begin, end)
            begin = end

    def _by_window(self, ticks: Array) -> Iterator[slice]:
        for rows in windows(ticks, _WINDOW_WITHOUT_FRAMES, max(len(ticks), 1)):
            window = int(ticks[rows.start]) // _WINDOW_WITHOUT_FRAMES
            if self._spools.count and window != self._window:
                self._save_up_to(self._saved + 1)
            self._window = window
            yield rows

    def _save_up_to(self, count: int) -> None:
        while self._saved < count:
            self._spools.save(self._path / _file_name(self._saved))
            self._saved += 1


class Vid2eReader(SequentialReader):
    """Reads the folder, or one file of it."""

    def _open(self) -> None:
        self._is_folder = self._path.is_dir()
        self._file_count = 1
        if not self._is_folder:
            return  # the metadata of the first file describes the whole folder
        names = {file.name for file in self._path.glob(NUMBERED_NPZ)}
        if not names:
            raise Unreadable(
                f"it is a folder without vid2e's files ({_file_name(0)}, ...)",
                "Name an event file.",
            )
        entries = npz_archive.read_metadata(self._file(0)) if _file_name(0) in names else {}
        self._file_count = max(len(names), int(entries.get("file_count", 0)))
        for name in map(_file_name, range(self._file_count)):
            if name not in names:
                raise Unreadable(f"its file {name} is missing", "Copy the folder again.")
        self._state_metadata(entries)

    def _decode(self, position: tuple[int, int] | None) -> Iterator[tuple[Events, tuple[int, int]]]:
        first_file, row = position or (0, 0)
        for number in range(first_file, self._file_count):
            with open_columns(self._file(number)) as columns:
                if columns["t"].dtype.kind == "f":
                    raise Unreadable("its times are not whole nanoseconds", "Name another format.")
                for rows in in_blocks(range(row, columns["t"].length)):
                    x, y, ticks, p = (columns[name].read(rows) for name in COLUMNS)
                    yield as_events(x, y, to_seconds(ticks, NANOSECONDS), p), (number, rows.stop)
            row = 0

    def _stored_frame_index(self) -> dict[str, Array] | None:
        return npz_archive.read_frame_index(self._file(0)) if self._is_folder else None

    def _file(self, number: int) -> Path:
        return self._path / _file_name(number) if self._is_folder else self._path

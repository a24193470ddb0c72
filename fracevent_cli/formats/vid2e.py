"""vid2e's folder of numbered NPZ files, one per frame interval, with times in nanoseconds."""

import base64
import bisect
import io
import itertools
import zipfile
import zlib
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from fracevent_cli.core.ticks import NANOSECONDS, to_tick, to_ticks, windows
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats import npz
from fracevent_cli.formats.array_table import labels_of, read_cells
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.formats.npz import COLUMNS, ColumnSpools, open_npz
from fracevent_cli.formats.reader import Unreadable, tensors_are_no_events
from fracevent_cli.formats.registry import NUMBERED_NPZ, PNG_SPAN
from fracevent_cli.formats.seeking import in_blocks
from fracevent_cli.formats.table import Cells, TableReader

_WINDOW_WITHOUT_FRAMES = NANOSECONDS // 20
_COMMENT_MARK, _COMMENT_BYTES = b"fracevent:", 60_000  # a ZIP comment holds 65,535 bytes


def _file_name(number: int) -> str:
    return f"{number:010d}.npz"


def _comment(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        return archive.comment


def _has_drawn_tensors(folder: Path) -> bool:
    first = folder / "000000.png"
    return first.is_file() and f"tEXt{PNG_SPAN}".encode() in first.read_bytes()


def stated_file_names(folder: Path) -> list[str]:
    """The files that fracevent's metadata in `folder` lists, whether or not they all exist."""
    try:
        with _metadata(folder / _file_name(number) for number in itertools.count()) as file:
            entries = npz.read_metadata(file)
    except (OSError, ValueError, Unreadable, zipfile.BadZipFile, zlib.error):
        return []
    present = len([*folder.glob(NUMBERED_NPZ)])
    count = int(entries.get("file_count", present)) if "format_version" in entries else 0
    return [*map(_file_name, range(count))]


def _metadata(files: Iterator[Path]) -> IO[bytes]:
    """The archive in the files' comments. Without one, the first may hold the same arrays."""
    first = next(files)
    comments = map(_comment, itertools.chain([first], itertools.takewhile(Path.exists, files)))
    ours = itertools.takewhile(lambda comment: comment.startswith(_COMMENT_MARK), comments)
    if text := b"".join(comment.removeprefix(_COMMENT_MARK) for comment in ours):
        return io.BytesIO(zlib.decompress(base64.b64decode(text)))
    return first.open("rb")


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
        # Loaders take every file in the folder for events, and every array for an argument.
        # So the metadata is an NPZ of its own, spread over the ZIP comments of the first files.
        more = {"event_count": index.event_count, "file_count": self._saved, "time_unit": "ns"}
        npz.add_metadata(metadata := io.BytesIO(), self._header, index, **more)
        text = base64.b64encode(zlib.compress(metadata.getvalue()))
        for number, first in enumerate(range(0, len(text), _COMMENT_BYTES)):
            with zipfile.ZipFile(self._path / _file_name(number), "a") as archive:
                archive.comment = _COMMENT_MARK + text[first : first + _COMMENT_BYTES]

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


class Vid2eReader(TableReader):
    """Reads the folder, or one file of it."""

    def _open(self) -> None:
        self._is_folder = self._path.is_dir()
        self._file_count = 1
        if self._is_folder:  # the metadata describes the whole folder, and not one file
            self._open_folder()
        with open_npz(self._file(0)) as arrays:
            if missing := [name for name in COLUMNS if name not in arrays]:
                raise Unreadable(f"it has no array {missing[0]}", "Add --input-format npz.")
        self._settle(COLUMNS, unit="ns" if self.header else None, usual_unit="ns")

    def _open_folder(self) -> None:
        names = {file.name for file in self._path.glob(NUMBERED_NPZ)}
        if not names and _has_drawn_tensors(self._path):
            raise tensors_are_no_events()
        if not names:
            raise Unreadable(
                f"it is a folder without vid2e's files ({_file_name(0)}, ...)",
                "Name an event file.",
            )
        self._check_files(names)
        with self._metadata() as file:
            entries = npz.read_metadata(file)
        self._check_files(names, int(entries.get("file_count", 0)))
        self._state_metadata(entries)

    def _check_files(self, names: set[str], stated_count: int = 0) -> None:
        self._file_count = max(len(names), stated_count)
        for name in map(_file_name, range(self._file_count)):
            if name not in names:
                raise Unreadable(f"its file {name} is missing", "Copy the folder again.")

    def _metadata(self) -> IO[bytes]:
        return _metadata(map(self._file, range(self._file_count)))

    def _cells(self, position: tuple[int, int] | None) -> Cells:
        first_file, row = position or (0, 0)
        for number in range(first_file, self._file_count):
            with open_npz(self._file(number), COLUMNS) as arrays:
                labels_of(arrays)  # which checks their shapes
                if arrays["t"].dtype.kind == "f" and not self.options.time_unit:
                    raise Unreadable("its times are not whole nanoseconds", "Add --time-unit.")
                for rows in in_blocks(range(row, arrays["t"].shape[0])):
                    yield read_cells([*arrays.values()], rows), (number, rows.stop)
            row = 0

    def _stored_frame_index(self) -> dict[str, Array] | None:
        if not self._is_folder:
            return None
        with self._metadata() as file:
            return npz.read_frame_index(file)

    def _file(self, number: int) -> Path:
        return self._path / _file_name(number) if self._is_folder else self._path

"""Boxes as a dataset gives them: checked, and looked up by frame."""

import contextlib
import itertools
import math
import mmap
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Size
from fracevent_cli.labels.clip import LastLabel

NO_TRACK = -1
LAST_FRAME = 2**31 - 2
LAST_ID = 2**32 - 1  # of a class or a track
ROWS_AT_ONCE = 2**14
ROW = np.dtype(
    [
        ("frame", "i4"),
        *((name, "f4") for name in "xywh"),  # from the picture's top left corner
        ("class", "u4"),
        ("track", "i8"),
        ("confidence", "f4"),
        ("visibility", "f4"),  # from 0 to 1; NaN if it is not known
        ("ignored", "?"),
    ]
)

_MOST_HELD = 2**16  # rows; more of them wait in a temporary file
_WHOLE = ("frame", "class", "track")
_LIMITS = dict.fromkeys(("x", "y", "confidence", "visibility", "ignored"), (-1e9, 1e9))
_LIMITS |= {"w": (0, 1e9), "h": (0, 1e9), "frame": (0, LAST_FRAME)}
_LIMITS |= {"class": (0, LAST_ID), "track": (NO_TRACK, LAST_ID)}
_WORDS = {"w": "width", "h": "height", "ignored": "ignore mark"}


def numbers(cells: Sequence[Any] | Array, name: str, where: Callable[[int], str]) -> Array:
    """The column called `name`, as finite floats. `where` gives a row's place, for an error."""
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        values = np.array(cells, float)
        if np.isfinite(values).all():
            return values
    row = next(row for row, cell in enumerate(cells) if not is_number(cell))
    text = str(cells[row])[:40]
    shown = repr(text) if isinstance(cells[row], str) else text
    raise FraceventError(
        f"{where(row)}: its {_WORDS.get(name, name)} is {shown}, which is no finite number. "
        "Mend it, or remove the box."
    )


def is_number(cell: Any) -> bool:
    """Infinity and NaN do not count."""
    try:
        return math.isfinite(float(cell))
    except (ValueError, TypeError, OverflowError):
        return False


def whole_number(value: Any, what: str, most: int) -> int:
    """One value of a JSON or YAML file, where 3, 3.0 and "3" all mean 3."""
    number = float(value) if is_number(value) and not isinstance(value, bool) else math.nan
    if not (0 <= number <= most and number.is_integer()):
        raise ValueError(f"{what} is {value!r:.40}, which is no whole number from 0 to {most}")
    return int(number)


def checked_rows(
    columns: Mapping[str, Sequence[Any] | Array], where: Callable[[int], str], first_frame: int = 0
) -> Array:
    """`columns` are named as in `ROW`. `first_frame` is the file's number for frame 0."""
    rows = np.zeros(len(columns["x"]), ROW)
    rows["track"], rows["confidence"], rows["visibility"] = NO_TRACK, 1, np.nan
    for name, cells in columns.items():
        values = numbers(cells, name, where)
        shift = first_frame if name == "frame" else 0
        low, high = (limit + shift for limit in _LIMITS[name])
        is_sound = (values >= low) & (values <= high)
        if name in _WHOLE:
            is_sound &= values == np.floor(values)
        if not is_sound.all():
            row = int(is_sound.argmin())
            kind = "whole number" if name in _WHOLE else "number"
            or_count = ", or give --first-frame" if name == "frame" else ""
            raise FraceventError(
                f"{where(row)}: its {_WORDS.get(name, name)} is {values[row]:g}. It must be a "
                f"{kind} from {low:.0f} to {high:.0f}. Mend or remove the box{or_count}."
            )
        rows[name] = values - shift
    rows["visibility"][rows["visibility"] < 0] = np.nan  # as datasets write -1 for "unknown"
    return rows


def table_of_rows(rows: Iterator[tuple[Any, ...]], columns: Sequence[str]) -> "BoxTable":
    """Each row has its place in the file, for an error, and then a cell for each of `columns`."""

    def chunks() -> Iterator[Array]:
        while some := [*itertools.islice(rows, ROWS_AT_ONCE)]:
            places, *cells = zip(*some, strict=True)
            yield checked_rows(dict(zip(columns, cells, strict=True)), places.__getitem__)

    return BoxTable(chunks())


def upright_hull(
    x: float, y: float, w: float, h: float, degrees: float, is_ellipse: bool = False
) -> tuple[float, ...]:
    """Around a box, or the ellipse in it, that is turned about its centre."""
    if not degrees:
        return x, y, w, h
    cos, sin = (abs(of(math.radians(degrees))) for of in (math.cos, math.sin))
    parts = (w * cos, h * sin), (w * sin, h * cos)
    width, height = (math.hypot(*pair) if is_ellipse else sum(pair) for pair in parts)
    return x + (w - width) / 2, y + (h - height) / 2, width, height


def visibility_of(occlusion: Array) -> Array:
    """From the levels of KITTI and VisDrone: not, partly or largely occluded, or else unknown."""
    return np.select([occlusion == level for level in range(3)], [1, 0.75, 0.25], -1)


def keyframes(frames: Array) -> Array | None:
    """For a layout that leaves out frames without objects: the labelled ones, or None for all.

    Objects do not vanish at every other frame. So if no two of the ascending `frames` with objects
    are neighbours, those between were not labelled.
    """
    return frames if len(frames) > 1 and np.diff(frames).min() > 1 else None


class BoxTable:
    """Takes rows in any order. Of a long table, only the frame numbers stay in memory."""

    def __init__(self, chunks: Iterable[Array]) -> None:
        self._runs: list[tuple[int, Array]] = []  # each sorted chunk's offset, and its frames
        self._count, self.has_tracks, self.has_visibility = 0, False, False
        file = tempfile.SpooledTemporaryFile(_MOST_HELD * ROW.itemsize)  # noqa: SIM115
        weakref.finalize(self, file.close)
        for chunk in filter(len, chunks):
            rows = chunk.take(np.argsort(chunk["frame"], kind="stable"))
            self._runs.append((self._count, rows["frame"].copy()))
            self._count += len(rows)
            self.has_tracks |= bool((rows["track"] != NO_TRACK).any())
            self.has_visibility |= not np.isnan(rows["visibility"]).all()
            file.write(rows.tobytes())
        file.seek(0)
        self._file = file
        self._held = np.frombuffer(file.read(), ROW) if self._count <= _MOST_HELD else None

    def __reduce__(self) -> tuple[Any, ...]:
        """An open file cannot be pickled, so a spawned worker gets the rows to store anew."""
        return BoxTable, ([self.between(0, LAST_FRAME)],)

    def __len__(self) -> int:
        return self._count

    def chunks(self) -> Iterator[Array]:
        """Every row, a bounded number at once. They cannot be written to."""
        for offset, frames in self._runs:
            yield np.asarray(self._stored()[offset : offset + len(frames)])

    def frames(self) -> Array:
        """Those that have a row, in ascending order."""
        return np.unique(np.concatenate([np.zeros(0, np.int32), *(own for _, own in self._runs)]))

    def of_frames(self, frames: Array) -> Array:
        """The rows of these frames. The rows of other frames cost no time."""
        stored, wanted, parts = self._stored(), frames.astype(np.int32), [np.empty(0, ROW)]
        lowest, highest = int(wanted.min(initial=LAST_FRAME)), int(wanted.max(initial=0))
        for offset, own in self._runs:
            if own.item(0) > highest or own.item(-1) < lowest:
                continue
            starts, stops = own.searchsorted(wanted, "left"), own.searchsorted(wanted, "right")
            counts = stops - starts
            indices = np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)
            parts.append(stored[offset + indices])
        return np.concatenate(parts)

    def count_in(self, frames: Array) -> int:
        return sum(int(np.isin(own, frames).sum()) for _, own in self._runs)

    def _stored(self) -> Array:
        # A new map for each call gives its memory back, and forked workers share no file position.
        if self._held is not None:
            return self._held
        return np.frombuffer(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ), ROW)

    def between(self, first: int, last: int) -> Array:
        """The rows of these frames, both included: by frame, and then in the order of the file."""
        stored = self._stored()
        bounds = np.array([first, last + 1], np.int32)
        parts = [np.empty(0, ROW)]
        for offset, frames in self._runs:
            start, stop = offset + frames.searchsorted(bounds)
            if stop > start:
                parts.append(stored[start:stop])
        rows = np.concatenate(parts)
        return rows.take(np.argsort(rows["frame"], kind="stable"))


@dataclass(frozen=True)
class SourceBoxes:
    """The boxes of one clip."""

    path: Path
    layout: str  # its name, for messages
    table: BoxTable
    classes: Mapping[int, str] = field(default_factory=dict)
    last: LastLabel | None = None
    size: Size | None = None  # of the pictures that were labelled, if the file states it
    is_relative: bool = False  # whether coordinates are shares of the picture's sides
    has_class_ids: bool = True  # if not, the file has only names, which are numbered from A to Z
    labelled: Array | None = None  # the ascending frames that were looked at, unless all were

"""What every reader offers, and the checks that every event passes on its way in."""

import contextlib
import json
import math
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError, raise_if_system_fault, reason
from fracevent_cli.core.limits import MAX_SECONDS, MAX_SIDE
from fracevent_cli.core.notices import Notice
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.contents import FORMAT_VERSION, FrameIndex, Header
from fracevent_cli.formats.streams import (
    SAMPLE_TYPES,
    Calibration,
    CameraFrame,
    StoredStreams,
    Stream,
)

Chunks = Generator[Events, None, None]

CUT_OFF = "it is cut off"

# The files that are read of a folder of events: vid2e's, a ROS 2 bag's and the ECD's.
_FOLDER_PARTS = ("*.npz", "metadata.*", "*.db3*", "*.mcap*", "events.txt*")
_NO_PIXEL = MAX_SIDE  # stands for a coordinate that uint16 cannot hold, and is on no sensor


class ReadOptions(NamedTuple):
    """What a user can say about an event file. They are `open_reader`'s arguments, in order."""

    format: str | None = None
    size: Size | None = None
    columns: str | None = None
    time_unit: str | None = None
    repair: bool = False
    shared: bool = False  # given for several files, so a file that states its own layout keeps it
    camera: str | None = None


class Unreadable(Exception):
    """Why a file cannot be read, and the way out. `explaining` adds the file's name."""

    def __init__(self, cause: str, way_out: str = "Copy or export the file again.") -> None:
        super().__init__(f"{cause}. {way_out}")


class SeveralCameras(Unreadable):
    """The file is readable once one of `names` is picked."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        super().__init__(
            f"it holds several cameras or tables of events: {', '.join(names)[:400]}",
            "Pick one with --camera.",
        )


def pick_camera(names: Sequence[str], wanted: str | None) -> int:
    """The place of the one that is asked for, by its whole name or by parts between slashes."""
    if wanted is None:
        if len(names) > 1:
            raise SeveralCameras(names)
        return 0
    part = f"/{wanted.strip('/')}/"
    paths = [f"/{name.strip('/')}/" for name in names]
    found = [place for place, path in enumerate(paths) if path == part]
    found = found or [place for place, path in enumerate(paths) if part in path]
    if len(found) != 1:
        raise Unreadable(
            f"--camera {wanted} names {len(found) or 'none'} of its cameras",
            f"Give one of {', '.join(names)[:400]}.",
        )
    return found[0]


@contextlib.contextmanager
def explaining(name: str) -> Iterator[None]:
    """Turn whatever goes wrong in the reading of a file into one `FraceventError`."""
    try:
        yield
    except FraceventError:
        raise
    except Unreadable as error:
        raise FraceventError(f"cannot read {name}: {error}") from error
    except (FileNotFoundError, PermissionError) as error:
        way_out = "Check its name and permissions."
        raise FraceventError(f"cannot read {name}: {reason(error)}. {way_out}") from error
    except MemoryError as error:  # a damaged header can also ask for any amount
        way_out = "Free some memory. If the file is small, copy or export it again."
        raise FraceventError(f"cannot read {name}: out of memory. {way_out}") from error
    except Exception as error:  # on damaged bytes, the libraries raise nearly every type
        raise_if_system_fault(error, name)
        damage = Unreadable(f"it is damaged or cut off ({reason(error)})")
        raise FraceventError(f"cannot read {name}: {damage}") from error


def unsorted(later: float, earlier: float) -> Unreadable:
    return Unreadable(
        f"its events are not sorted by time ({earlier:.6f} s comes after {later:.6f} s)",
        "Add --repair to sort them.",
    )


def tensors_are_no_events() -> Unreadable:
    return Unreadable(
        "it holds tensors, and the events cannot be had back from them",
        "Load the tensors with h5py, NumPy or Pillow. For events, convert without --represent.",
    )


def as_events(x: Array, y: Array, t: Array, p: Array, noise: Array | None = None) -> Events:
    """Columns of any number type, with `t` in seconds and OFF as 0 or -1."""
    if not ((p == 1) | (p == 0) | (p == -1)).all():
        raise Unreadable(
            "it has polarities other than 1, 0 and -1", "If it is a table, check --columns."
        )
    polarity = (p > 0).astype(np.int8) * np.int8(2) - np.int8(1)
    labels = None if noise is None else noise.astype(bool).reshape(len(t))
    return Events(
        _as_pixels(x), _as_pixels(y), np.ascontiguousarray(t, np.float64), polarity, labels
    )


def _as_pixels(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        pixels = np.ascontiguousarray(values, np.uint16)
    if values.dtype == np.uint16 or np.array_equal(pixels, values):
        return pixels
    if not (values == np.floor(values)).all():
        raise Unreadable(
            "it has coordinates that are not whole numbers",
            "Round them to pixels or, if it is a table, check --columns.",
        )
    return np.where(pixels == values, pixels, _NO_PIXEL).astype(np.uint16)


def _check_times(t: Array) -> None:
    if not -MAX_SECONDS <= t.min() <= t.max() <= MAX_SECONDS:  # NaN fails too
        raise Unreadable(
            f"it has times that are not numbers within {MAX_SECONDS:g} s",
            "Export it again or, if it is a table, check --time-unit.",
        )


class Survey(NamedTuple):
    """What one pass over every event finds."""

    events: int
    on_events: int
    span: tuple[float, float] | None
    extent: Size


def survey_of(chunks: Iterable[Events]) -> Survey:
    count = on = width = height = 0
    span = None
    for chunk in chunks:
        count, on = count + len(chunk), on + int(np.count_nonzero(chunk.p > 0))
        width = max(width, int(chunk.x.max()) + 1)
        height = max(height, int(chunk.y.max()) + 1)
        span = (span[0] if span else float(chunk.t[0]), float(chunk.t[-1]))
    return Survey(count, on, span, Size(width, height))


def joined_survey(surveys: Sequence[Survey]) -> Survey:
    """Of several cameras together."""
    times = [t for survey in surveys for t in survey.span or ()]
    return Survey(
        sum(survey.events for survey in surveys),
        sum(survey.on_events for survey in surveys),
        (min(times), max(times)) if times else None,
        Size(*map(max, zip(*(survey.extent for survey in surveys), strict=True))),
    )


class Reader:
    """An event file. It holds no open handle between calls, so it can go to other processes."""

    is_table = False

    def __init__(self, path: Path, options: ReadOptions) -> None:
        assert options.format
        self.path, self.options, self.format = path, options, options.format
        self.header: Header | None = None
        self.truncated = self.has_noise_labels = False
        self.warnings: list[str] = []  # of the conversion that made the file
        self.corrections: dict[str, Any] = {}  # what that did to its input
        self.notices: list[Notice] = []  # about this reading of it
        self.name, self._path = str(path), path.absolute()
        self._size = options.size
        self._stated_count: int | None = None
        self.camera: str | None = None  # the one that is read, if the file has several
        self.camera_number = 0  # its place among them
        self.streams = StoredStreams()
        # If the pictures are one array: its name, that of their times, and the ticks in a second.
        self.picture_stack: tuple[str, str, int] | None = None
        self._survey: Survey | None = None
        self._frame_index: dict[str, Array] | None = None
        with explaining(self.name):
            parts = sorted(part for pattern in _FOLDER_PARTS for part in self._path.glob(pattern))
            self.files = parts or [self._path]  # all that are read
            self._version = self._file_version()
            self._open()

    @property
    def has_pictures(self) -> bool:
        return "frames" in self.streams.held

    @property
    def calibration(self) -> Calibration | None:
        """Our metadata has all of it, and a format's own place may have room for only a part."""
        stored = self.header.cameras[self.camera_number :] if self.header else ()
        return stored[0] if stored and stored[0] else self.streams.calibration

    @property
    def size_is_stated(self) -> bool:
        return self._size is not None

    @property
    def size(self) -> Size:
        """As stated, or else the events' extent, which takes a pass over them."""
        return self._size or self.survey().extent

    @property
    def bounds(self) -> Size:
        """The size that every event must lie within."""
        return self._size or Size(MAX_SIDE, MAX_SIDE)

    def stored_blocks(self) -> Chunks:
        """Every event as it is stored, whether or not it is in order and on the sensor."""
        with self._reading(), contextlib.closing(self._blocks(-math.inf, math.inf)) as blocks:
            for block in filter(None, blocks):
                _check_times(block.t)
                yield block

    def chunks(self, start: float | None = None, end: float | None = None) -> Chunks:
        """The events with `start <= t < end`, in chunks that are bounded and never empty."""
        start = -math.inf if start is None else start
        end = math.inf if end is None else end
        previous = -math.inf
        with self._reading(), contextlib.closing(self._blocks(start, end)) as blocks:
            for block in filter(None, blocks):
                self._check(block, previous)
                previous = block.t[-1]
                first, last = np.searchsorted(block.t, (start, end))
                if first < last:
                    yield block[first:last]
                if last < len(block):
                    return

    def count(self) -> int:
        return self.survey().events

    def span(self) -> tuple[float, float] | None:
        """The times of the first and the last event."""
        return self.survey().span

    def survey(self) -> Survey:
        if self._survey is None:
            self._survey = survey_of(self.chunks())
        return self._survey

    def frame_index(self) -> dict[str, Array] | None:
        """The `FRAME_COLUMNS`: as stored, or else worked out from the pictures."""
        if self._frame_index is None:
            with self._reading():
                columns = self._stored_frame_index() or self._index_pictures()
                if len({len(column) for column in columns.values()}) > 1:
                    raise Unreadable("the columns of its frame index differ in length")
                if not (np.diff(columns["t"]) >= 0).all():
                    raise Unreadable("its frames are not sorted by time")
            self._frame_index = columns | {
                "cut": columns.get("cut", np.zeros(len(columns["t"]), bool))
            }
        return dict(self._frame_index) if len(self._frame_index["t"]) else None

    def pictures(self) -> Iterator[CameraFrame]:
        """The frames that the file holds, as they are stored."""
        with self._reading():
            yield from self.streams.frames() if self.has_pictures else ()

    def samples(self, stream: Stream) -> Iterator[Array]:
        """Blocks of the stream's rows. There are none if the file lacks the stream."""
        with self._reading():
            yield from self.streams.samples(stream) if stream in self.streams.held else ()

    def stream_counts(self) -> dict[str, int]:
        """The frames or rows of each stream beside the events. It takes a pass over them."""
        counts: dict[str, int] = {}
        if self.has_pictures:
            counts["frames"] = sum(1 for _ in self.pictures())
        for stream in SAMPLE_TYPES:
            if stream in self.streams.held:
                counts[stream] = sum(map(len, self.samples(stream)))
        return counts

    def _open(self) -> None:
        """Read what the file says about itself."""
        raise NotImplementedError

    def _blocks(self, start: float, end: float) -> Chunks:
        """A run of the file's events that includes all from `start` to `end`."""
        raise NotImplementedError

    def _stored_frame_index(self) -> dict[str, Array] | None:
        return None

    def _pick_camera(self, names: Sequence[str]) -> int:
        if len(names) > 1 or not self.options.shared:
            self.camera_number = pick_camera(names, self.options.camera)
        self.camera = names[self.camera_number] if len(names) > 1 else None
        return self.camera_number

    def _state_size(self, width: int, height: int) -> None:
        size = Size(int(width), int(height))
        if not all(1 <= side <= MAX_SIDE for side in size):
            raise Unreadable(f"it states an impossible size, {size}")
        if self._size not in (None, size):
            raise Unreadable(f"it states the size {size}, not {self._size}", "Drop --size.")
        self._size = size

    def _state_metadata(self, entries: Mapping[str, Any]) -> None:
        """Take in whatever the file has of our metadata."""
        if (version := int(entries.get("format_version", 0))) > FORMAT_VERSION:
            raise Unreadable(f"it has format version {version}", "Upgrade fracevent.")
        if "width" in entries and "height" in entries:
            self._state_size(entries["width"], entries["height"])
        # The paper's reference code stores no version.
        if version or {"config", "width", "height"} <= entries.keys():
            self.header = Header.from_entries(entries)
        is_of_several_cameras = self.header and len(self.header.cameras) > 1
        if "event_count" in entries and not is_of_several_cameras:
            self._stated_count = int(entries["event_count"])
        self.truncated = bool(entries.get("truncated", False))
        if self.header:
            self.warnings = [*map(str, json.loads(entries.get("warnings", "[]")))]
            self.corrections = dict(json.loads(entries.get("corrections", "{}")))

    def _check_count(self, count: int) -> None:
        if self._stated_count not in (None, count):
            raise Unreadable(
                f"{CUT_OFF} or damaged: it states {self._stated_count:,} events and holds {count:,}"
            )

    def _check(self, block: Events, previous: float) -> None:
        t = block.t
        _check_times(t)
        if t[0] < previous:
            raise unsorted(previous, t[0])
        if (backwards := t[1:] < t[:-1]).any():
            first = backwards.argmax()
            raise unsorted(t[first], t[first + 1])
        size, x, y = self.bounds, block.x.max(), block.y.max()
        if x < size.width and y < size.height:
            return
        cause = f"its events reach x {x} and y {y}, outside the size {size}"
        if _NO_PIXEL in (x, y):
            cause = (
                f"it has events outside the size {size}: their coordinates are not whole numbers "
                f"from 0 to {size.width - 1} and {size.height - 1}"
            )
        way_out = "Correct --size, or add" if self.options.size else "Add"
        raise Unreadable(cause, f"{way_out} --repair to drop such events.")

    def _file_version(self) -> tuple[int, int]:
        # Not a folder's own status, which also changes when a user adds a file to it.
        status = self.files[0].stat()
        return status.st_size, status.st_mtime_ns

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        with explaining(self.name):
            if self._file_version() != self._version:  # the remembered offsets would be wrong
                raise Unreadable("it has changed since it was opened", "Open it again.")
            yield

    def _index_pictures(self) -> dict[str, Array]:
        index = FrameIndex()
        for number, frame in enumerate(self.pictures()):
            index.add_frame(frame.t, number)
        for chunk in self.chunks() if index else ():
            index.add_events(chunk)
        return index.columns()

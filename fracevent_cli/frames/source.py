"""What every source of frames is asked for, and what it offers."""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Literal, NamedTuple, Protocol, TypeVar

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import PIXELS
from fracevent_cli.core.notices import Notice
from fracevent_cli.core.types import Array, Size, Tone
from fracevent_cli.frames.findings import Correction

T = TypeVar("T")
Gaps = Literal["numbered", "even"]

_SLACK = 1e-9  # seconds; a frame at 3 / 10 s counts as being at 0.3 s


class FrameTime(NamedTuple):
    """The times of a `Frame`."""

    t: float
    elapsed: float


class Picture(NamedTuple):
    """A frame as its file stores it."""

    values: Array  # [height, width] or [height, width, channel], of any type
    bits: int | None = None  # if white is 2^bits - 1, which the type does not tell
    curve: str | None = None  # as in `Source.transfer`


class NoTimes(FraceventError):
    """Frames whose rate is unknown."""


class Ambiguous(FraceventError):
    """The input could mean two things. The message names the flag of `convert` that settles it."""


class DamagedInput(FraceventError):
    """The input cannot be read past this point. The frames before it are sound."""

    def __init__(self, cause: str, way_out: str) -> None:
        super().__init__(cause, way_out)
        self.cause, self.way_out = cause, way_out

    def __str__(self) -> str:
        return f"{self.cause}. {self.way_out}."


@dataclass(frozen=True)
class Selection:
    """Frames from `start` to `end`, both included, in seconds from the source's first frame."""

    start: float | None = None
    end: float | None = None
    max_frames: int | None = None
    first_number: int = 0

    def apply(self, items: Iterable[tuple[FrameTime, T]]) -> Iterator[tuple[int, FrameTime, T]]:
        """The wanted items, each with its number in the source. Stops reading as soon as it can."""
        return itertools.islice(self._in_range(items), self.max_frames)

    def among(self, moments: Iterable[FrameTime], count: int) -> list[tuple[int, FrameTime]]:
        wanted = self.apply(zip(moments, range(count), strict=False))
        return [(number, moment) for number, moment, _ in wanted]

    def estimate(self, duration: float, fps: float) -> int:
        """How many frames of a constant-rate source are wanted."""
        total = round(duration * fps)
        if self.end is not None:
            total = min(total, int(self.end * fps) + 1)
        count = max(total - round((self.start or 0) * fps), 0)
        return min(count, self.max_frames or count)

    def _in_range(self, items: Iterable[tuple[FrameTime, T]]) -> Iterator[tuple[int, FrameTime, T]]:
        for number, (moment, item) in enumerate(items):
            if self.end is not None and moment.elapsed > self.end + _SLACK:
                return
            has_started = self.start is None or moment.elapsed >= self.start - _SLACK
            if has_started and number >= self.first_number:
                yield number, moment, item


@dataclass(frozen=True)
class ReadSettings:
    selection: Selection = Selection()
    fps: float | None = None
    timestamps: Path | None = None
    unit: Decimal | None = None  # of listed times, in seconds
    camera: str | None = None  # of a recording with several
    array: str | None = None  # which array of an archive holds the frames
    series: str | None = None  # a glob: which pictures of a folder are the frames
    gaps: Gaps | None = None  # what missing numbers in the frames' names mean
    rereads: bool = False  # the frames of existing events, so ambiguous times and depth pass
    allow_truncated: bool = False
    colour: bool = False  # a video's, which is otherwise decoded as gray
    threads: int = 1  # for reading pictures
    ahead: bool = False  # whether a video's decoder may hold many frames in advance
    deinterlace: bool = False  # each field of video that is marked as interlaced becomes a frame
    only_combed: bool = False  # but a frame whose fields show one moment stays whole


@dataclass(frozen=True)
class Clock:
    """The times of a source's frames, from the first on."""

    moments: Iterable[FrameTime]
    origin: str  # in words, for the user and the output's metadata
    unit: str | None = None  # of the numbers that were read, if any were
    file: Path | None = None
    fps: float | None = None
    corrections: tuple[Correction, ...] = ()  # to the times that the input stores

    @staticmethod
    def at_rate(fps: float, origin: str | None = None, file: Path | None = None) -> "Clock":
        moments = (FrameTime(k / fps, k / fps) for k in itertools.count())
        return Clock(moments, origin or f"--fps {fps:g}", file=file, fps=fps)


class Seeker(Protocol):
    """Reads a source's frames from anywhere. It holds nothing open, and can be pickled."""

    moments: Array | None  # [frame, t or elapsed] of all frames, if they are known without reading

    def pictures(self, numbers: Array, elapsed: Array) -> Generator[Picture, None, None]:
        """The frames with these ascending numbers and times. It ends early if it loses its way."""


@dataclass(frozen=True)
class Source:
    pictures: Generator[tuple[int, FrameTime, Picture], None, None]  # each with its number
    name_of: Callable[[int], str]  # a frame, for an error
    clock: Clock
    expected_frames: int | None  # an estimate for video
    expected_seconds: float | None  # from the first wanted frame to the last, likewise
    files: list[Path]  # every picture or video that is read
    bit_depth: int | None = None  # if the decoder widens it
    rotation: float = 0  # degrees clockwise that were applied
    mirrored: bool = False  # from left to right, before the rotation
    transfer: str | None = None  # an HDR, logarithmic or linear curve
    tone_of: Callable[[Picture], Tone] | None = None  # if it knows more than its pictures say
    pixel_aspect: float = 1  # the width of an upright pixel over its height
    is_live: bool = False  # frames come as another program makes them, so none may be held up
    was_interlaced: Callable[[], bool] = lambda: False  # by the marks that were read so far
    kept_combing: Callable[[], bool] = lambda: False  # whether a combed frame was left whole
    corrections: Callable[[], Sequence[Correction]] = tuple  # to the frames that were read so far
    notices: tuple[Notice, ...] = ()  # from opening it
    frame_files: Sequence[Path] = ()  # by number, if each frame is a file
    position: Callable[[int], float] = float  # among the stored frames; a second field adds a half
    stop: Callable[[], None] = lambda: None  # from any thread; ends a read that waits
    seeker: Callable[[], Seeker | None] = lambda: None  # None if it must be read from its start


def refuse_huge(name: object, size: Size) -> None:
    most = 2 * PIXELS.value()  # more than can be simulated, since a crop or resize may follow
    if size.width * size.height > most:
        raise FraceventError(
            f"{name} is {size}, which is beyond the limit of {most} pixels for a frame that is "
            f"read. With enough memory, raise {PIXELS.variable}; this limit is twice that."
        )


def watch_size(path: Path) -> Callable[[], None]:
    """Return a check to call after each read. It raises `DamagedInput` once the file has shrunk.

    Most decoders would take the cut for the file's end.
    """
    before = path.stat()

    def check() -> None:
        try:
            now = path.stat()
        except OSError:  # a file that is moved or deleted stays whole for those who have it open
            return
        if now.st_ino == before.st_ino and now.st_size < before.st_size:
            raise DamagedInput(
                f"{path} was cut short from {before.st_size} to {now.st_size} bytes while it was "
                "read",
                "Convert it once nothing writes to it",
            )

    return check

"""What every source of frames offers, and which of its frames are wanted."""

import itertools
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from fracevent_cli.core.types import Frame

T = TypeVar("T")

_SLACK = 1e-9  # seconds; a frame at 3 / 10 s counts as being at 0.3 s


class Moment(NamedTuple):
    """The times of a `Frame`."""

    t: float
    elapsed: float


@dataclass(frozen=True)
class Source:
    frames: Generator[Frame, None, None]  # closing it releases the decoder
    expected_frames: int | None  # for the progress bar; an estimate for video
    times_from: str  # in words, for the user and the output's metadata
    time_list: Path | None  # the file that gave the times, if one did
    files: list[Path]  # everything that is read


@dataclass(frozen=True)
class Selection:
    """Frames from `start` to `end`, both included, in seconds from the source's first frame."""

    start: float | None = None
    end: float | None = None
    max_frames: int | None = None

    def apply(self, items: Iterable[tuple[Moment, T]]) -> Iterator[tuple[int, Moment, T]]:
        """The wanted items, each with its number in the source. Stops reading as soon as it can."""
        return itertools.islice(self._in_range(items), self.max_frames)

    def estimate(self, duration: float, fps: float) -> int:
        """How many frames of a constant-rate source are wanted."""
        total = round(duration * fps)
        if self.end is not None:
            total = min(total, int(self.end * fps) + 1)
        count = max(total - round((self.start or 0) * fps), 0)
        return min(count, self.max_frames or count)

    def _in_range(self, items: Iterable[tuple[Moment, T]]) -> Iterator[tuple[int, Moment, T]]:
        for number, (moment, item) in enumerate(items):
            if self.end is not None and moment.elapsed > self.end + _SLACK:
                return
            if self.start is None or moment.elapsed >= self.start - _SLACK:
                yield number, moment, item


def constant_rate(fps: float) -> Iterator[Moment]:
    return (Moment(k / fps, k / fps) for k in itertools.count())

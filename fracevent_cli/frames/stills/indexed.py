"""What folders and stacks share: their frames can be counted, and read by number."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, suppress
from pathlib import Path

import numpy as np

from fracevent_cli.core.errors import FraceventError, raise_if_system_fault, reason
from fracevent_cli.core.types import Array
from fracevent_cli.frames.source import (
    Clock,
    DamagedInput,
    FrameTime,
    NoTimes,
    Picture,
    Selection,
    Source,
)

ReadPicture = Callable[[int], Picture]
Reopen = Callable[[], AbstractContextManager[ReadPicture]]

_MOST_READERS = 8


def no_times(path: Path) -> NoTimes:
    return NoTimes(f"{path}: its frames have no times. Add --fps N or --timestamps FILE.")


def indexed_source(
    count: int,
    read: ReadPicture,
    name_of: Callable[[int], str],
    clock: Clock,
    selection: Selection,
    files: list[Path],
    threads: int = 1,
    reopen: Reopen | None = None,
) -> Source:
    """`reopen` gives `read` again once the source is closed. It must be picklable."""
    wanted = selection.among(clock.moments, count)

    def checked(number: int) -> Picture:
        try:
            return read(number)
        except (FraceventError, MemoryError):
            raise
        except Exception as error:  # decoders raise many kinds on a damaged file
            raise_if_system_fault(error, name_of(number))
            cause = f"cannot read {name_of(number)}: {reason(error)}"
            raise DamagedInput(cause, "Replace the file") from error

    def pictures() -> Generator[tuple[int, FrameTime, Picture], None, None]:
        numbers = (number for number, _ in wanted)
        with closing(_read_ahead(checked, numbers, min(threads, _MOST_READERS))) as stored:
            for (number, frame_time), picture in zip(wanted, stored, strict=True):
                yield number, frame_time, picture

    seconds = wanted[-1][1].elapsed - wanted[0][1].elapsed if wanted else 0.0

    def seeker() -> IndexedSeeker | None:
        if reopen is None:
            return None
        frame_times = Clock.at_rate(clock.fps).moments if clock.fps else clock.moments
        return IndexedSeeker(np.array([*itertools.islice(frame_times, count)]), reopen)

    return Source(pictures(), name_of, clock, len(wanted), seconds, files, seeker=seeker)


class IndexedSeeker:
    def __init__(self, frame_times: Array | None, reopen: Reopen) -> None:
        self.moments, self._reopen = frame_times, reopen

    def pictures(self, numbers: Array, elapsed: Array) -> Generator[Picture, None, None]:
        # On an error the caller reads from the start instead, which reports it.
        with suppress(Exception), self._reopen() as read:
            yield from map(read, numbers.tolist())


def _read_ahead(
    read: ReadPicture, numbers: Iterator[int], threads: int
) -> Generator[Picture, None, None]:
    """Read in order. Threads start with the first large picture, since small ones gain nothing."""
    for number in numbers:
        yield (picture := read(number))
        if threads > 1 and picture.values.size >= 2**15:
            break
    with ThreadPoolExecutor(threads, thread_name_prefix="pictures") as pool:
        started = (pool.submit(read, number) for number in numbers)
        pending: deque[Future[Picture]] = deque(itertools.islice(started, threads))
        while pending:
            pending.extend(itertools.islice(started, 1))
            yield pending.popleft().result()

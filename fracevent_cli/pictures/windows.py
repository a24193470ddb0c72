"""Walks once through streams of events and frames, holding only what the next picture needs."""

import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from fracevent_cli.core.intervals import EventCursor
from fracevent_cli.core.types import Array, Events, Frame, Size
from fracevent_cli.representations.checks import check_fit


def count_windows(
    chunks: Iterable[Events], size: Size, shrink: int, opens: Array, closes: Array
) -> Iterator[Array]:
    """OFF and ON counts in cells of `shrink` pixels a side, for each `opens[k] <= t < closes[k]`.

    Both bounds ascend, and windows may overlap. Each result is valid until the next is asked for.
    """
    cursor = EventCursor(chunks)
    shape = (2, math.ceil(size.height / shrink), math.ceil(size.width / shrink))
    counts = np.zeros(math.prod(shape), np.int64)
    # What later windows must take out again: (from which opening on, which cells, how many).
    expiring: deque[tuple[float, Array, Array]] = deque()

    counted_to = -math.inf
    for opening, closing in zip(opens, closes, strict=True):
        cursor.skip_before(opening)
        while expiring and expiring[0][0] <= opening:
            _, cells, amounts = expiring.popleft()
            counts[cells] -= amounts
        # Counting pauses wherever a later window opens, so that each piece expires as a whole.
        later = opens[np.searchsorted(opens, max(opening, counted_to), "right") :]
        for cut in (*later[: np.searchsorted(later, closing)], closing):
            piece = np.zeros(counts.shape, np.int64)
            for events in cursor.take_before(cut):
                check_fit(events, size)
                place = (events.p > 0, events.y // shrink, events.x // shrink)
                np.add.at(piece, np.ravel_multi_index(place, shape), 1)
            cells = np.flatnonzero(piece != 0)
            counts[cells] += piece[cells]
            if cut <= opens[-1]:
                expiring.append((cut, cells, piece[cells]))
        counted_to = closing
        yield counts.reshape(shape)


def nearest_frames(frames: Iterable[Frame], times: Iterable[float]) -> Iterator[Frame | None]:
    """The frame nearest to each of the ascending times.

    None where the frames have not begun, or have ended, by more than one frame interval: a frozen
    frame beside moving events would look like a fault of the events.
    """
    stream = iter(frames)
    current, following = next(stream, None), next(stream, None)
    interval = following.t - current.t if current and following else math.inf
    earliest = current.t - interval if current else math.inf
    for t in times:
        while current and following and following.t - t <= t - current.t:
            interval = following.t - current.t
            current, following = following, next(stream, None)
        ended = current and not following and t > current.t + interval
        yield None if t < earliest or ended else current

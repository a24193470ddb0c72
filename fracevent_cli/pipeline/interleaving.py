"""Puts the streams of a recording into one sequence, in the order of time."""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fracevent_cli.core.ticks import NANOSECONDS, to_tick, to_ticks, windows
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.seeking import BLOCK_EVENTS
from fracevent_cli.formats.streams import RUN_NANOSECONDS, CameraFrame, Samples, Stream


class Piece(NamedTuple):
    """A frame, or a short run of events or samples."""

    t: float  # of its beginning
    content: Events | CameraFrame | Samples
    camera: int = 0


def in_time_order(*sources: Iterable[Piece]) -> Iterator[Piece]:
    """Run by run. Each source is in that order, and within a run the earlier source comes first."""
    return heapq.merge(*sources, key=lambda piece: to_tick(piece.t, NANOSECONDS) // RUN_NANOSECONDS)


def event_pieces(chunks: Iterable[Events], camera: int = 0) -> Iterator[Piece]:
    for chunk in chunks:
        yield from (Piece(float(chunk.t[run.start]), chunk[run], camera) for run in _runs(chunk.t))


def sample_pieces(
    stream: Stream, blocks: Iterable[Array], kept: tuple[float, float], origin: float
) -> Iterator[Piece]:
    """The rows with `kept[0] <= t < kept[1]`, with `origin` as time 0."""
    for block in blocks:
        rows = block[(kept[0] <= block["t"]) & (block["t"] < kept[1])]
        rows["t"] -= origin
        for run in _runs(rows["t"]):
            yield Piece(float(rows["t"][run.start]), Samples(stream, rows[run]))


def count_piece(piece: Piece, counts: Counter[str]) -> None:
    """Count what is not events, by its stream."""
    if isinstance(piece.content, Samples):
        counts[piece.content.stream] += len(piece.content.rows)
    elif isinstance(piece.content, CameraFrame):
        counts["frames"] += 1


def _runs(t: Array) -> Iterator[slice]:
    return windows(to_ticks(t, NANOSECONDS), RUN_NANOSECONDS, BLOCK_EVENTS)

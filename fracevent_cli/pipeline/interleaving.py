"""Puts the streams of a recording into one sequence, in the order of time."""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fracevent_cli.core.ticks import NANOSECONDS, to_ticks, windows
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.seeking import BLOCK_EVENTS
from fracevent_cli.formats.streams import CameraFrame, Samples, Stream

_RUN_TICKS = NANOSECONDS // 100  # as long as a bag's messages and DV's packets


class Piece(NamedTuple):
    """A frame, or a short run of events or samples."""

    t: float  # of its beginning
    content: Events | CameraFrame | Samples
    camera: int = 0


def in_time_order(*sources: Iterable[Piece]) -> Iterator[Piece]:
    """Each source is in order. Among pieces that begin together, the earlier source comes first."""
    return heapq.merge(*sources, key=lambda piece: piece.t)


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
    return windows(to_ticks(t, NANOSECONDS), _RUN_TICKS, BLOCK_EVENTS)

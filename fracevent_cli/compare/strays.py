"""Finds a recording's pauses, and the stray events that lie far from the rest in time or place."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import MAX_SIDE
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.reader import Reader

_BIN_SECONDS = 0.01
# A camera's noise never stops, so a silence is a pause of the recording if it lasts this long,
# and if the recording's usual rate would have put this many events into it.
_SHORTEST_PAUSE, _FEWEST_MISSED_EVENTS = 0.2, 30
_FEWEST_SEGMENT_EVENTS = 100  # fewer events between two pauses are strays

TIGHT_LEEWAY = 1.02  # for `sensor_size`, where the size goes into a profile or a rate per pixel
_STRAY_SHARE = 0.001  # of all events, at most, for those beyond an empty band to be strays
_NARROWEST_BAND = 8  # pixels
_LONGEST_GUESSED_SIDE = 4096  # pixels; no event camera comes near it


class Segment(NamedTuple):
    """A part of a recording without a pause, as its short bins of time that hold events."""

    first_times: Array  # of each bin's events
    last_times: Array
    counts: Array

    @property
    def start(self) -> float:
        return float(self.first_times[0])

    @property
    def end(self) -> float:
        return float(self.last_times[-1])


def segments_between_pauses(chunks: Iterable[Events]) -> list[Segment]:
    """In order of time, and without the stray events. Empty only if there are no events."""
    bins = _time_bins(chunks)
    if bins is None:
        return []
    if len(bins.counts) == 1:
        return [bins]
    silences = bins.first_times[1:] - bins.last_times[:-1]
    usual_rate = np.median(bins.counts[:-1] / np.maximum(np.diff(bins.first_times), _BIN_SECONDS))
    is_pause = (silences >= _SHORTEST_PAUSE) & (silences * usual_rate >= _FEWEST_MISSED_EVENTS)
    edges = np.r_[0, np.flatnonzero(is_pause) + 1, len(bins.counts)]
    totals = np.add.reduceat(bins.counts, edges[:-1])
    kept = np.flatnonzero(totals >= min(_FEWEST_SEGMENT_EVENTS, totals.max()))
    return [Segment(*(column[edges[n] : edges[n + 1]] for column in bins)) for n in kept]


def _time_bins(chunks: Iterable[Events]) -> Segment | None:
    """Empty bins take no memory, so a stray time costs nothing. A chunk's end also ends a bin."""
    parts, origin = [], None
    for chunk in chunks:
        origin = chunk.t[0] if origin is None else origin
        numbers = np.floor((chunk.t - origin) / _BIN_SECONDS)
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
        stops = np.append(firsts[1:], len(chunk))
        parts.append((chunk.t[firsts], chunk.t[stops - 1], stops - firsts))
    return Segment(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def sensor_size(reader: Reader, *, leeway: float) -> Size:
    """The size that the file states, or else the extent of its events.

    Refuses an extent that a few stray events make over `leeway` times as wide or high.
    """
    if reader.size_is_stated:
        return reader.size
    per_column, per_row = np.zeros((2, MAX_SIDE), np.int64)
    for chunk in reader.chunks():
        per_column += np.bincount(chunk.x, minlength=MAX_SIDE)
        per_row += np.bincount(chunk.y, minlength=MAX_SIDE)
    if not per_column.any():
        return Size(0, 0)
    extent = Size(*(int(np.flatnonzero(counts)[-1]) + 1 for counts in (per_column, per_row)))
    filled = Size(*(_side_without_strays(counts, leeway) for counts in (per_column, per_row)))
    if filled != extent:
        raise FraceventError(
            f"{reader.name} states no size. Nearly all its events lie within {filled}, but a few "
            f"stray ones reach {extent}. Give the sensor's size with --size WxH, and add --repair "
            "to drop the events outside it."
        )
    if max(extent) > _LONGEST_GUESSED_SIDE:
        raise FraceventError(
            f"{reader.name} states no size, and its events reach {extent}, beyond the limit of "
            f"{_LONGEST_GUESSED_SIDE} a side for a size that is not stated. Give the sensor's size "
            "with --size WxH, and add --repair to drop any events outside it."
        )
    return extent


def enclosing_size(sizes: Sequence[Size]) -> Size:
    return Size(max(size.width for size in sizes), max(size.height for size in sizes))


def _side_without_strays(counts: Array, leeway: float) -> int:
    """`counts` has the events of each column, or of each row."""
    occupied = np.flatnonzero(counts)
    sides, events_beyond = occupied + 1, counts.sum() - counts[occupied].cumsum()
    only_strays_follow = (
        (np.diff(occupied, append=occupied[-1]) > _NARROWEST_BAND)
        & (events_beyond <= _STRAY_SHARE * counts.sum())
        & (leeway * sides < sides[-1])
    )
    return int(sides[only_strays_follow].min(initial=sides[-1]))

"""Boxes at any moment of the converted frames: those of a frame, or between two of a track."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ticks import MICROSECONDS, to_ticks
from fracevent_cli.core.types import Array
from fracevent_cli.labels.box_table import NO_TRACK, SourceBoxes

TIMES_AT_ONCE = 128


class Timeline(NamedTuple):
    """The frames that were converted, of those that a dataset can label."""

    t: Array  # seconds
    number: Array  # in the source
    cut: Array  # a scene cut lies before the frame


def boxes_at(
    boxes: SourceBoxes, frames: Timeline, moments: Iterable[Array]
) -> Iterator[tuple[Array, Array]]:
    """Rows and their times, a few at once. `moments` ascend, from the first frame's time on."""
    ticks = to_ticks(frames.t, MICROSECONDS)
    for times in moments:
        # A moment that rounding has put a microsecond before a frame is that frame's.
        before = ticks.searchsorted(to_ticks(times, MICROSECONDS) + 1, "right") - 1
        groups = before // TIMES_AT_ONCE + np.arange(len(times)) // TIMES_AT_ONCE
        for part in np.split(np.arange(len(times)), np.flatnonzero(np.diff(groups)) + 1):
            yield _rows_at(boxes, frames, times[part], before[part])


def _rows_at(
    boxes: SourceBoxes, frames: Timeline, times: Array, before: Array
) -> tuple[Array, Array]:
    after = np.minimum(before + 1, len(frames.t) - 1)
    stored = boxes.table.between(frames.number[before[0]], frames.number[after[-1]])
    starts, ends = (
        stored["frame"].searchsorted(frames.number[before], s) for s in ("left", "right")
    )
    moment = np.repeat(np.arange(len(times)), ends - starts)
    rows = stored.take(np.arange(len(moment)) + (ends - np.cumsum(ends - starts))[moment])
    t, before, after = times[moment], before[moment], after[moment]
    is_between = to_ticks(t, MICROSECONDS) > to_ticks(frames.t[before], MICROSECONDS) + 1
    is_between &= ~rows["ignored"]
    if not is_between.any():
        return rows, t

    later = _same_track(boxes, stored, rows["track"], frames.number[after])
    goes_on = (later >= 0) & (after > before) & ~frames.cut[after]
    moves = np.flatnonzero(is_between & goes_on)
    opens, closes = frames.t[before[moves]], frames.t[after[moves]]
    share = (t[moves] - opens) / (closes - opens)
    for name in (*"xywh", "confidence"):
        rows[name][moves] += share * (stored[name][later[moves]] - rows[name][moves])
    kept = ~is_between | goes_on
    return rows.compress(kept), t[kept]


def _same_track(boxes: SourceBoxes, stored: Array, tracks: Array, frames: Array) -> Array:
    """The row in `stored` of each track in each frame, or -1."""
    usable = np.flatnonzero(~stored["ignored"] & (stored["track"] != NO_TRACK))
    keys = stored["frame"][usable].astype(np.int64) << 32 | stored["track"][usable]
    order = np.argsort(keys)
    keys, usable = keys[order], usable[order]
    for twice in stored[usable[1:][np.diff(keys) == 0]][:1]:
        raise FraceventError(
            f"{boxes.path}: track {twice['track']} has two boxes in frame {twice['frame']} (from "
            "0), so it cannot be interpolated. Give each object its own id."
        )
    wanted = frames.astype(np.int64) << 32 | tracks
    found = keys.searchsorted(wanted)
    is_there = (tracks != NO_TRACK) & (np.append(keys, -1)[found] == wanted)
    return np.where(is_there, np.append(usable, -1)[found], -1)

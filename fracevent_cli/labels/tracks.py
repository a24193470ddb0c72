"""Boxes at any time: those of a frame, or interpolated along their tracks between two frames."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ticks import MICROSECONDS, to_ticks
from fracevent_cli.core.types import Array
from fracevent_cli.labels.box_table import NO_TRACK, SourceBoxes

_TIMES_AT_ONCE = 128


class Timeline(NamedTuple):
    """The converted frames that the dataset has labelled, which leaves out second fields."""

    t: Array  # seconds
    number: Array  # in the source
    cut: Array  # a scene cut lies between the frame and the one before it in this list

    def labelled_among(self, times: Array) -> tuple[Array, Array]:
        """The times at which the boxes are known, and the numbers of the frames among them.

        They are known at a labelled frame, and between two that no cut parts.
        """
        ticks, wanted = to_ticks(self.t, MICROSECONDS), to_ticks(times, MICROSECONDS)
        after = ticks.searchsorted(wanted + 1, "right")
        is_at_frame = (after > 0) & (wanted <= np.append(ticks, 0)[after - 1] + 1)
        is_between = (after > 0) & ~np.append(self.cut, True)[after]
        return times[is_at_frame | is_between], self.number[after[is_at_frame] - 1]


def boxes_at(boxes: SourceBoxes, frames: Timeline, times: Array) -> Iterator[tuple[Array, Array]]:
    """Rows and their times, a few at once. The `times` are labelled ones, and ascend."""
    # A time that rounding has put a microsecond before a frame is that frame's.
    ticks = to_ticks(frames.t, MICROSECONDS)
    before = ticks.searchsorted(to_ticks(times, MICROSECONDS) + 1, "right") - 1
    # To bound memory, a part has only so many times, and reaches over only so many frames.
    part_of_time = before // _TIMES_AT_ONCE + np.arange(len(times)) // _TIMES_AT_ONCE
    for part in np.split(np.arange(len(times)), np.flatnonzero(np.diff(part_of_time)) + 1):
        yield _rows_at(boxes, frames, times[part], before[part])


def _rows_at(
    boxes: SourceBoxes, frames: Timeline, times: Array, before: Array
) -> tuple[Array, Array]:
    """`before` has, for each time, the index of the last frame that is not later."""
    after = np.minimum(before + 1, len(frames.t) - 1)
    stored = boxes.table.between(frames.number[before[0]], frames.number[after[-1]])

    # Each time starts out with a copy of the rows of the frame before it.
    starts = stored["frame"].searchsorted(frames.number[before], "left")
    ends = stored["frame"].searchsorted(frames.number[before], "right")
    time_of_row = np.repeat(np.arange(len(times)), ends - starts)
    offsets = ends - np.cumsum(ends - starts)  # from a copy's index to that of its original
    rows = stored.take(np.arange(len(time_of_row)) + offsets[time_of_row])
    t, before, after = times[time_of_row], before[time_of_row], after[time_of_row]
    is_between = to_ticks(t, MICROSECONDS) > to_ticks(frames.t[before], MICROSECONDS) + 1
    if not is_between.any():
        return rows, t

    # Between two frames, a box moves towards its track's next box, or is dropped if there is none.
    later = _same_track(boxes, stored, rows["track"], frames.number[after])
    goes_on = (later >= 0) & (after > before) & ~frames.cut[after]
    moving = np.flatnonzero(is_between & goes_on)
    t_before, t_after = frames.t[before[moving]], frames.t[after[moving]]
    share = (t[moving] - t_before) / (t_after - t_before)
    for name in ("x", "y", "w", "h", "confidence"):
        rows[name][moving] += share * (stored[name][later[moving]] - rows[name][moving])
    kept = ~is_between | goes_on
    return rows.compress(kept), t[kept]


def _same_track(boxes: SourceBoxes, stored: Array, tracks: Array, frames: Array) -> Array:
    """The index in `stored` of each track's box in each frame, or -1."""
    usable = np.flatnonzero(stored["track"] != NO_TRACK)
    keys = _key(stored["frame"][usable], stored["track"][usable])
    order = np.argsort(keys)
    keys, usable = keys[order], usable[order]
    doubled = stored[usable[1:][np.diff(keys) == 0]]
    if len(doubled):
        track, frame = doubled[0]["track"], doubled[0]["frame"]
        raise FraceventError(
            f"{boxes.path}: track {track} has two boxes in frame {frame} (from 0), so it cannot "
            "be interpolated. Give each object its own id."
        )
    wanted = _key(frames, tracks)
    found = keys.searchsorted(wanted)  # which may be one past the end, so both arrays get a -1
    is_there = (tracks != NO_TRACK) & (np.append(keys, -1)[found] == wanted)
    return np.where(is_there, np.append(usable, -1)[found], -1)


def _key(frames: Array, tracks: Array) -> Array:
    """A frame and a track as one number, which can be sorted and searched."""
    return np.asarray(frames.astype(np.int64) << 32 | tracks)

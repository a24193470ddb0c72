"""Joins an archive's numbered arrays, one for each frame, into stacks."""

import os
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.frames.archives import StoredArray
from fracevent_cli.frames.intensity import is_one_picture
from fracevent_cli.frames.stills import names
from fracevent_cli.frames.times.columns import unit_in

_NUMBER = re.compile(r"(?<![^/])-?\d+(?:\.\d+)?|\d+(?:\.\d+)?")
_WIDEST_TABLE = 4  # columns, as of events or a camera's matrix


def join_series(arrays: dict[str, StoredArray], warn_of_gaps: bool) -> dict[str, StoredArray]:
    """Each series replaces its members. It takes its group's name, or else one like `frame_#`."""
    found = defaultdict(list)
    for name, array in arrays.items():
        if _may_be_a_frame(array.shape) and (numbers := [*_NUMBER.finditer(name)]):
            found[f"{name[: numbers[-1].start()]}#{name[numbers[-1].end() :]}"].append(name)
    joined = dict(arrays)
    for pattern, members in found.items():
        shape = arrays[members[0]].shape
        # Two arrays with three planes each are more likely short clips from two cameras.
        if len(members) < (2 if len(shape) == 2 or is_one_picture(shape) else 3):
            continue
        group = os.path.dirname(pattern)
        is_alone = sum(os.path.dirname(other) == group for other in found) == 1
        name = group if group and is_alone and "#" not in group else pattern
        as_files = {Path(f"{member.replace('/', '_')}.frame"): member for member in members}
        order = names.in_natural_order([*as_files])
        frames = [joined.pop(as_files[file]) for file in order]
        joined[name] = _stack(frames)
        if times := _times(frames):
            joined.setdefault(f"{name}_ts", times)
        if warn_of_gaps:
            names.warn_of_gaps(order)
    return joined


def _may_be_a_frame(shape: tuple[int, ...]) -> bool:
    if len(shape) == 2:
        return shape[1] > _WIDEST_TABLE
    return len(shape) == 3 and (is_one_picture(shape) or shape[2] == 1 or shape[0] in (1, 3))


def _stack(frames: list[StoredArray]) -> StoredArray:
    def rows(begin: int, end: int) -> Array:
        return np.stack([frame.whole() for frame in frames[begin:end]])

    return StoredArray((len(frames), *frames[0].shape), frames[0].dtype, rows)


def _times(frames: list[StoredArray]) -> StoredArray | None:
    stamps = [frame.stamp for frame in frames if frame.stamp]
    if len(stamps) < len(frames):
        return None
    values = np.array([value for _, value in stamps])
    unit = frames[0].unit or unit_in(stamps[0][0])
    return StoredArray(values.shape, values.dtype, lambda begin, end: values[begin:end], unit)

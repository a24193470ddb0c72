"""Prophesee's `_bbox.npy`: records of 40 bytes, sorted by time."""

import bisect
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fracevent_cli.core.npy import write_npy_header
from fracevent_cli.core.types import Array
from fracevent_cli.labels.clip import reading

BBOX = np.dtype(
    {
        "names": ["t", "x", "y", "w", "h", "class_id", "track_id", "class_confidence"],
        "formats": ["<i8", "<f4", "<f4", "<f4", "<f4", "<u4", "<u4", "<f4"],
        "itemsize": 40,
    }
)


def join_boxes(chunks: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0, BBOX), *chunks], dtype=BBOX)  # `dtype` keeps the padding


def write_boxes(path: Path, chunks: Iterable[Array]) -> None:
    with path.open("wb") as file:
        write_npy_header(file, (0,), BBOX)
        count = sum(file.write(chunk.tobytes()) for chunk in chunks) // BBOX.itemsize
        write_npy_header(file, (count,), BBOX)


class StoredBoxes:
    """A file of ours or of Prophesee's, mapped so that only the wanted boxes are read."""

    def __init__(self, path: Path) -> None:
        with reading(path, "Convert again, or move the file away."):
            self._boxes = np.load(path, mmap_mode="r")
            names = ["t" if name == "ts" else name for name in self._boxes.dtype.names or ()]
            if missing := [name for name in ("t", *"xywh", "class_id") if name not in names]:
                raise ValueError(f"its boxes have no {missing[0]}")
            self._ticks = self._boxes[self._boxes.dtype.names[names.index("t")]]

    def near(self, tick: int, reach: float) -> Array:
        """The boxes of the nearest labelled time, if that is within `reach` microseconds."""
        place = bisect.bisect_left(self._ticks, tick)
        around = self._ticks[max(place - 1, 0) : place + 1].tolist()
        nearest = min(around, key=lambda other: abs(other - tick), default=None)
        if nearest is None or abs(nearest - tick) > reach:
            return join_boxes([])
        return self.between(nearest, nearest)

    def between(self, first: int, last: int) -> Array:
        """The boxes from one time to another, both included, in microseconds."""
        ends = bisect.bisect_left(self._ticks, first), bisect.bisect_right(self._ticks, last)
        return np.array(self._boxes[slice(*ends)])

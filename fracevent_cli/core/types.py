"""Frames go into the pixel model and events come out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EVENT_DTYPES = {"x": np.uint16, "y": np.uint16, "t": np.float64, "p": np.int8}


class Size(NamedTuple):
    width: int
    height: int

    def __str__(self) -> str:
        return f"{self.width}x{self.height}"


@dataclass(frozen=True)
class Frame:
    t: float  # seconds on the clock that the events get
    elapsed: float  # seconds since the source's first frame; keeps digits that an epoch `t` loses
    pixels: Array  # [height, width] of uint8, uint16 or float32; see `white_level`
    number: int  # position in the source, from 0

    @property
    def size(self) -> Size:
        return Size(self.pixels.shape[1], self.pixels.shape[0])


def white_level(pixels: Array) -> int:
    """The value that means intensity 1. The type decides it, never the content."""
    return 1 if pixels.dtype.kind == "f" else int(np.iinfo(pixels.dtype).max)


def to_intensity(pixels: Array) -> Array:
    return np.divide(pixels, white_level(pixels), dtype=np.float32)


@dataclass(frozen=True)
class Events:
    """A chunk of events as columns, sorted by `t`, then `y`, then `x`."""

    x: Array
    y: Array
    t: Array  # seconds
    p: Array  # +1 for ON, -1 for OFF

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, index: slice | Array) -> "Events":
        return Events(self.x[index], self.y[index], self.t[index], self.p[index])

    def columns(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in EVENT_DTYPES}

    @staticmethod
    def allocate(count: int) -> "Events":
        return Events(*(np.empty(count, dtype) for dtype in EVENT_DTYPES.values()))

    @staticmethod
    def join(chunks: Sequence["Events"]) -> "Events":
        parts = [chunk.columns() for chunk in chunks or [Events.allocate(0)]]
        return Events(*(np.concatenate([part[name] for part in parts]) for name in EVENT_DTYPES))

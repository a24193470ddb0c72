"""Frames go into the pixel model and events come out."""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# What a frame's values are: encoded for a display, linear light with grain in its shadows, or
# linear light of high depth, as a renderer makes it.
Tone = Literal["display", "linear", "deep_linear"]

EVENT_DTYPES = {"x": np.uint16, "y": np.uint16, "t": np.float64, "p": np.int8}


class Size(NamedTuple):
    width: int
    height: int

    def __str__(self) -> str:
        return f"{self.width}x{self.height}"


class Flow(NamedTuple):
    """The motion between two frames."""

    vectors: Array  # [row, column, x or y] in pixels, for each cell of 8x8 pixels
    darkest: float  # the least intensity of the two frames


@dataclass(frozen=True)
class Frame:
    t: float  # seconds on the clock that the events get
    elapsed: float  # seconds since the source's first frame; keeps digits that an epoch `t` loses
    pixels: Array  # [height, width] of uint8, uint16 or float32; RGB last, for a colour filter
    number: int  # position in the source, from 0
    cut: bool = False  # a scene cut lies between the frame before and this one
    repeat: bool = False  # it only repeats the frame before, so the pixels skip it
    # From the last frame that the pixels saw. None if there is no motion to follow.
    flow: Future[Flow | None] | None = None
    seed: int = 0  # of the noise up to this frame; the engine derives it from the pictures so far
    tone: Tone = "display"
    offset: float = 0.0  # what a tone curve added to its intensities, and is no light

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
    noise: Array | None = None  # true for an event that the scene did not cause

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, index: slice | Array) -> "Events":
        return Events(*(column[index] for column in self.columns().values()))

    def between(self, start: float | None, end: float | None) -> "Events":
        """Those with `start <= t < end`. None leaves that side open."""
        return self[slice(*(None if t is None else self.t.searchsorted(t) for t in (start, end)))]

    def columns(self) -> dict[str, Array]:
        return {name: column for name, column in vars(self).items() if column is not None}

    @staticmethod
    def allocate(count: int, labelled: bool = False) -> "Events":
        return Events(*(np.empty(count, dtype) for dtype in event_dtypes(labelled).values()))

    @staticmethod
    def join(chunks: Sequence["Events"]) -> "Events":
        """An empty chunk need not have the noise labels that the others have."""
        counted = [*filter(None, chunks)] or chunks[:1] or [Events.allocate(0)]
        parts = [chunk.columns().values() for chunk in counted]
        return Events(*map(np.concatenate, zip(*parts, strict=True)))


def event_dtypes(labelled: bool) -> dict[str, Any]:
    return {**EVENT_DTYPES, "noise": np.bool_} if labelled else EVENT_DTYPES

"""What a dataset needs of a clip, wherever its events come from."""

import abc
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.intervals import cut, interval_edges
from fracevent_cli.core.types import Array, Events, white_level
from fracevent_cli.dataset.sampling import Pick, SamplingRules
from fracevent_cli.dataset.view import SampleView


class Stretch(NamedTuple):
    """The frames of one sample, and what goes with them. All are as `view` shows them."""

    view: SampleView
    windows: Iterator[Events]
    times: Array
    cuts: Array  # for each frame, whether it follows a scene cut
    pictures: Array  # empty if the sample has no frames
    labels: Mapping[str, Array]  # by the sample's keys
    draw: Mapping[str, float]


class DatasetClip(abc.ABC):
    name: str
    identity: str  # decides its random choices
    columns: Mapping[str, str]

    @property
    @abc.abstractmethod
    def frame_count(self) -> int: ...

    @abc.abstractmethod
    def take(self, pick: Pick) -> Stretch: ...

    def prepare(self, sampling: SamplingRules) -> bool:
        """Do now what each worker would otherwise repeat. False if it is too short for a sample."""
        return True

    def starts(self, span: int) -> range | Array:
        """The first frame of each sample, unless they are random: one follows the other."""
        return range(0, self.frame_count - span, span)


def window_ends(frame_count: int, window: int | None) -> range:
    """Among a sample's frames, those at which a window begins or ends."""
    return range(0, frame_count, window or frame_count - 1)


def by_window(
    chunks: Iterable[Events], times: Array, window: int | None, opens_clip: bool, labelled: bool
) -> Iterator[Events]:
    """The events of each window among the frames at `times`. `labelled` is about their noise."""
    edges = interval_edges(times[window_ends(len(times), window)], opens_clip)
    for events in cut(chunks, itertools.pairwise(edges)):
        yield events or Events.allocate(0, labelled)


class Pictures:
    """A sample's frames. Each is copied as it comes, so that its memory serves the next."""

    def __init__(self, most: int) -> None:
        self._most, self._count, self._stack = most, 0, np.empty(0, np.float32)

    def add(self, pixels: Array) -> None:
        if not self._count:
            self._stack = np.empty((self._most, *pixels.shape), np.float32)
        if pixels.dtype.kind == "f":
            self._stack[self._count] = pixels
        else:
            np.divide(pixels, white_level(pixels), self._stack[self._count], dtype=np.float32)
        self._count += 1

    def stack(self) -> Array:
        """With white at 1."""
        return self._stack[: self._count]

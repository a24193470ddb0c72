"""What a dataset needs of a clip, wherever its events come from."""

import abc
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fracevent_cli.core.intervals import interval_edges
from fracevent_cli.core.types import Array, Events
from fracevent_cli.dataset.sampling import Pick, SamplingRules
from fracevent_cli.dataset.view import SampleView


class Stretch(NamedTuple):
    """The frames of one sample, and what goes with them. All are as `view` shows them."""

    view: SampleView
    windows: list[Events]
    times: Array
    cuts: Array  # for each frame, whether it follows a scene cut
    pictures: Sequence[Array]  # may be empty if the sample has no frames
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

    def starts(self, span: int) -> Sequence[int]:
        """The first frame of each sample, unless they are random: one follows the other."""
        return range(0, self.frame_count - span, span)


def window_ends(frame_count: int, window: int | None) -> range:
    """Among a sample's frames, those at which a window begins or ends."""
    return range(0, frame_count, window or frame_count - 1)


def split(events: Events, times: Array, window: int | None, opens_clip: bool) -> list[Events]:
    """The events of each window, among the frames at `times`."""
    edges = interval_edges(times[window_ends(len(times), window)], opens_clip)
    return [events.between(*span) for span in itertools.pairwise(edges)]

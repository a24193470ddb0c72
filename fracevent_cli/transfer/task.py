"""What the two tasks have in common."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, Protocol

from torch import Tensor, nn

from fracevent_cli.core.types import Array
from fracevent_cli.representations.event_array import EventArray
from fracevent_cli.transfer.examples import Example
from fracevent_cli.transfer.recordings import Interval
from fracevent_cli.transfer.truth import Truth


class Scored(NamedTuple):
    """One frame of a test."""

    scores: dict[str, dict[str, float]]  # by predictor and metric; some frames lack some metrics
    panels: dict[str, Array]  # gray or RGB pictures, by caption


class Task(Protocol):
    trivial: str  # the name of the predictor that needs no events
    metrics: tuple[str, ...]

    def network(self) -> nn.Module: ...

    @staticmethod
    def represent(events: EventArray, start: float, end: float) -> Array: ...

    def loss(self, network: nn.Module, batch: Example) -> Tensor: ...

    def score(
        self, networks: Mapping[str, nn.Module], intervals: Iterable[Interval], truth: Truth
    ) -> Iterator[Scored]:
        """The networks and the trivial predictor, for each interval."""

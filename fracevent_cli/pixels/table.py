"""The pixel models that `model.kind` can name, besides the engine's own."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Events, Frame
from fracevent_cli.pixels.baselines.esim import Esim
from fracevent_cli.pixels.baselines.v2e import V2e
from fracevent_cli.pixels.baselines.voltmeter import Voltmeter


class PixelModel(Protocol):
    def advance(self, frames: Sequence[Frame]) -> Iterator[Events]:
        """The events up to the last of `frames`, sorted. Exhaust it before the next call."""

    def close(self) -> None:
        """End the model's threads."""


# Each takes the first frame, the profile and a number of threads.
MODELS: dict[str, Callable[[Frame, SensorProfile, int], PixelModel]] = {
    "esim": Esim,
    "v2e": V2e,
    "voltmeter": Voltmeter,
}

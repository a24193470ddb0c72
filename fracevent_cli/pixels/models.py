"""The pixel models that `model.kind` can name, besides FracEvent's. Each is imported on demand."""

import pkgutil
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, cast

from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Events, Frame


class PixelModel(Protocol):
    def advance(self, frames: Sequence[Frame]) -> Iterator[Events]:
        """The events up to the last of `frames`, sorted. Exhaust it before the next call."""

    def restart(self, frame: Frame) -> None:
        """Come to rest on `frame`, as on the first, without an event."""


ModelMaker = Callable[[Frame, SensorProfile, int], PixelModel]  # the number is of threads

MODELS = {"esim": "esim:Esim", "v2e": "v2e:V2e", "voltmeter": "voltmeter:Voltmeter"}


def baseline(kind: str) -> ModelMaker:
    return cast(ModelMaker, pkgutil.resolve_name(f"{__package__}.baselines.{MODELS[kind]}"))

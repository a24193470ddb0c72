"""The pixel models that `model.kind` can name, besides FracEvent's. Each is imported on demand."""

import pkgutil
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, cast

from fracevent_cli.core.types import Events, Frame
from fracevent_cli.sensors.profile import SensorProfile


class PixelModel(Protocol):
    def advance(self, frames: Sequence[Frame]) -> Iterator[Events]:
        """The events up to the last of `frames`, sorted. Exhaust it before the next call."""

    def restart(self, frame: Frame) -> None:
        """Reset the pixels to `frame`, as if it were the first. This fires no event."""


ModelMaker = Callable[[Frame, SensorProfile, int], PixelModel]  # the int is the thread count


def baseline(kind: str) -> ModelMaker:
    """The class that is named after `kind`, such as `Esim` in `baselines/esim.py`."""
    name = f"{__package__}.baselines.{kind}:{kind.capitalize()}"
    return cast(ModelMaker, pkgutil.resolve_name(name))

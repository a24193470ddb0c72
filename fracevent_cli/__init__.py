"""Turn ordinary video into the events that an event camera would have produced.

The names in `__all__`, `TorchSensor` and the `fracevent` command are the public interface. The
subpackages are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from fracevent_cli.api.arrays import Simulator, simulate
    from fracevent_cli.api.files import EventFile, convert, open_events
    from fracevent_cli.api.pictures import MovingPicture
    from fracevent_cli.core.errors import FraceventError
    from fracevent_cli.dataset.collating import collate
    from fracevent_cli.dataset.dataset import EventDataset
    from fracevent_cli.representations.event_array import EventArray
    from fracevent_cli.torch_sensor.module import TorchSensor as TorchSensor

# Without TorchSensor, so that `import *` and `help` work where PyTorch is not installed.
__all__ = [
    "EventArray",
    "EventDataset",
    "EventFile",
    "FraceventError",
    "MovingPicture",
    "Simulator",
    "collate",
    "convert",
    "open_events",
    "simulate",
]

_HOMES = {
    "EventArray": "representations.event_array",
    "EventDataset": "dataset.dataset",
    "EventFile": "api.files",
    "FraceventError": "core.errors",
    "MovingPicture": "api.pictures",
    "Simulator": "api.arrays",
    "TorchSensor": "torch_sensor.module",
    "collate": "dataset.collating",
    "convert": "api.files",
    "open_events": "api.files",
    "simulate": "api.arrays",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        """A name's module is imported on its first use, so that the package imports at once."""
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

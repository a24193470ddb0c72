"""HDF5 layouts of events, which differ in names, units and types."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Layout:
    # Each dataset's name, its type, and which of x, y, t and p are its columns.
    datasets: tuple[tuple[str, Any, str], ...]
    time_unit: str = "s"  # seconds are floats, and any other unit is whole ticks
    signed_polarity: bool = False  # OFF is -1, not 0
    noise_labels: str = "events/noise"


def _columns(suffix: str, *types: Any) -> tuple[tuple[str, Any, str], ...]:
    return tuple((f"events/{c}{suffix}", kind, c) for c, kind in zip("xytp", types, strict=True))


LAYOUTS = {
    "h5": Layout(_columns("", np.uint16, np.uint16, np.float64, np.int8), signed_polarity=True),
    "dsec": Layout(_columns("", np.uint16, np.uint16, np.uint32, np.uint8), "us"),
    "rvt": Layout(_columns("", np.uint16, np.uint16, np.int64, np.int8), "us"),
    "event-utils": Layout(_columns("s", np.int16, np.int16, np.float64, np.bool_)),
    "v2e": Layout((("events", np.uint32, "txyp"),), "us", noise_labels="noise"),
    "mvsec": Layout((("davis/left/events", np.float64, "xytp"),), signed_polarity=True),
    "metavision": Layout((("CD/events", np.void, "xypt"),), "us"),
}

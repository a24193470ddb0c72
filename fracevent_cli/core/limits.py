"""Bounds that more than one part relies on."""

import os
from typing import NamedTuple

from fracevent_cli.core.errors import UsageError

MAX_SIDE = 65_535  # coordinates are stored as uint16
MAX_MODES = 16
MAX_THREADS = 256
MIN_THRESHOLD = 1e-4  # a hundred times the rounding error of the float32 voltage
MAX_SECONDS = 1e12  # keeps whole seconds, and their digits in text, within bounds
MAX_INTENSITY = 1e30  # two such values can still be added in float32


class Limit(NamedTuple):
    """A limit on memory or disk use, which an environment variable can change."""

    variable: str
    default: int
    highest: int

    def value(self) -> int:
        text = os.environ.get(self.variable) or str(self.default)
        try:
            if 1 <= float(text) <= self.highest:
                return int(float(text))
        except ValueError:
            pass
        raise UsageError(f"{self.variable} is {text!r}. It must be from 1 to {self.highest}.")


# Four 8K frames, at about 120 bytes a pixel. The engine numbers pixels in 31 bits.
PIXELS = Limit("FRACEVENT_MAX_PIXELS", 2**27, 2**31 - 1)
# Tensors in one output, under --window. One stray time would otherwise ask for billions.
TENSOR_COUNT = Limit("FRACEVENT_MAX_TENSORS", 10**6, 10**12)
# The most events between two frames. An 8K cut from black to white at thresholds of 0.05 fits.
EVENTS = Limit("FRACEVENT_MAX_EVENTS", 5 * 10**9, 10**18)


def size_in_words(count: float) -> str:
    """Such as 1.25GB."""
    from tqdm import tqdm

    return str(tqdm.format_sizeof(count, "B"))

"""Small event streams to work out on paper."""

import numpy as np

from fracevent_cli.compare.summary import summarise
from fracevent_cli.compare.windows import Window
from fracevent_cli.core.types import Events, Size

SIZE = Size(8, 2)  # two voxel cells, the second of them partial
EPOCH = 1_589_163_147.365215


def events_of(*rows, origin=0.0):
    """From rows of (milliseconds, x, y, p)."""
    ms, x, y, p = np.array(rows).reshape(-1, 4).T
    return Events(x.astype(np.uint16), y.astype(np.uint16), origin + ms / 1000, p.astype(np.int8))


def summary_of(*rows, origin=0.0, size=SIZE):
    return next(summarise([events_of(*rows, origin=origin)], [Window(origin, 0.05)], size))


def random_events(count, seconds, size, seed):
    """On a clock of 0.1 ms, so that some share both pixel and time."""
    random = np.random.default_rng(seed)
    ms = np.sort(random.integers(0, round(seconds * 10_000), count)) / 10
    x, y = (random.integers(0, side, count) for side in size)
    return events_of(*zip(ms, x, y, random.choice([-1, 1], count), strict=True))

"""Made-up events for the tests of representations and pictures."""

import numpy as np

from fracevent_cli.core.types import EVENT_DTYPES, Events

EPOCH = 1_700_000_000


def events_at(*rows):
    """From rows of (x, y, t, p)."""
    table = np.array(list(rows), list(EVENT_DTYPES.items()))
    return Events(*(table[name] for name in EVENT_DTYPES))


def random_events(size, count, start=0, seed=0):
    """On whole microseconds, within the second after `start`."""
    random = np.random.default_rng(seed)
    x, y = (random.integers(0, side, count, np.uint16) for side in size)
    t = start + np.sort(random.integers(0, 10**6, count)) / 1e6
    return Events(x, y, t, random.choice(np.array([-1, 1], np.int8), count))


def in_chunks(events, length):
    """With an empty chunk before each, as a still scene gives."""
    for first in range(0, len(events), length):
        yield events[:0]
        yield events[first : first + length]

"""The paper's statistics of pixels that fire again and again, for a single stream."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fracevent_cli.compare.recording import ComparedFile
from fracevent_cli.compare.summary import BURST_SECONDS, WindowSummary
from fracevent_cli.compare.windows import SLACK, NoWindow, even_windows
from fracevent_cli.core.types import Array

TRIGGER_WINDOWS = 16
_NAMES = ("repeated_pixels", "burst_intervals", "repeated_events")


class Quartiles(NamedTuple):
    """The quartiles of a share from 0 to 1, over the windows where it is defined, or NaN."""

    median: float
    low: float
    high: float
    windows: int


def repeated_triggers(summaries: Iterable[WindowSummary]) -> dict[str, Quartiles]:
    """Takes one window at a time, so `summarise` can feed it a stream of any length."""
    shares = np.array([_shares(summary) for summary in summaries]).reshape(-1, len(_NAMES))
    return {name: _quartiles(column) for name, column in zip(_NAMES, shares.T, strict=True)}


def triggers_of(file: ComparedFile) -> dict[str, Quartiles]:
    """The repeated triggers in evenly spaced windows from the first event to the last."""
    try:
        first, last = file.reader.span() or (0, 0)
        windows = even_windows(first, last, count=TRIGGER_WINDOWS)
    except NoWindow:
        return repeated_triggers([])
    return repeated_triggers(file.summaries(windows, file.size))


def _shares(summary: WindowSummary) -> tuple[float, float, float]:
    if not summary.count:
        return math.nan, math.nan, math.nan
    per_pixel = np.bincount(summary.pixels)
    repeated = per_pixel[per_pixel > 1]
    return (
        len(repeated) / int(np.count_nonzero(per_pixel)),
        summary.share_of_gaps_below(BURST_SECONDS - SLACK),  # the paper excludes exactly 10 ms here
        repeated.sum() / summary.count,
    )


def _quartiles(shares: Array) -> Quartiles:
    defined = shares[~np.isnan(shares)]
    if not len(defined):
        return Quartiles(math.nan, math.nan, math.nan, 0)
    median, low, high = np.percentile(defined, (50, 25, 75)).tolist()
    return Quartiles(median, low, high, len(defined))

"""What a stream looks like over all its windows, gathered as they pass."""

import numpy as np

from fracevent_cli.analysis.summary import SHORTEST_GAP, Summary
from fracevent_cli.core.types import Array, Size

_BINS_PER_DECADE = 8


class Portrait:
    def __init__(self, name: str, size: Size, window_length: float) -> None:
        self.name = name
        self.counts: list[int] = []  # per window
        self.count_map = np.zeros(size[::-1], np.int64)
        first, last = np.log10([SHORTEST_GAP, window_length])
        # Of the intervals, in log10 seconds.
        self.gap_edges: Array = np.arange(first, last + 1 / _BINS_PER_DECADE, 1 / _BINS_PER_DECADE)
        self.gap_counts = np.zeros(len(self.gap_edges) - 1, np.int64)
        self.sample: Summary | None = None  # the window to draw

    def add(self, summary: Summary, *, as_sample: bool) -> None:
        self.counts.append(summary.count)
        per_pixel = np.bincount(summary.pixels, minlength=summary.pixel_count)
        self.count_map += per_pixel.reshape(self.count_map.shape)
        self.gap_counts += np.diff(np.searchsorted(summary.sorted_log_gaps, self.gap_edges - 1e-5))
        if as_sample:
            self.sample = summary

"""Several simulated streams beside a real one, in a single pass over their windows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fracevent_cli.compare.metrics import METRICS
from fracevent_cli.compare.scores import Scores, score
from fracevent_cli.compare.summary import SHORTEST_GAP, WindowSummary
from fracevent_cli.compare.windows import Window
from fracevent_cli.core.types import Array, Size

Named = tuple[str, Iterable[WindowSummary]]


_BINS_PER_DECADE = 8


class StreamStatistics:
    def __init__(self, name: str, size: Size, window_length: float) -> None:
        self.name = name
        self.counts: list[int] = []  # per window
        self.count_map = np.zeros(size[::-1], np.int64)
        first, last = np.log10([SHORTEST_GAP, window_length])
        # The bin edges of the histogram of intervals, in log10 seconds.
        self.gap_edges: Array = np.arange(first, last + 1 / _BINS_PER_DECADE, 1 / _BINS_PER_DECADE)
        self.gap_counts = np.zeros(len(self.gap_edges) - 1, np.int64)
        self.sample: WindowSummary | None = None  # the window to draw

    def add(self, summary: WindowSummary, *, as_sample: bool) -> None:
        self.counts.append(summary.count)
        per_pixel = np.bincount(summary.pixels, minlength=summary.pixel_count)
        self.count_map += per_pixel.reshape(self.count_map.shape)
        self.gap_counts += np.diff(np.searchsorted(summary.sorted_log_gaps, self.gap_edges - 1e-5))
        if as_sample:
            self.sample = summary


@dataclass(frozen=True)
class Comparison:
    size: Size
    windows: Sequence[Window]
    origin: float  # the time that the user counts from
    real: StreamStatistics
    simulated: list[StreamStatistics]
    scores: list[Scores]  # one for each of `simulated`

    def named_scores(self) -> list[tuple[str, Scores]]:
        return [(s.name, scores) for s, scores in zip(self.simulated, self.scores, strict=True)]


def compare_summaries(
    simulated: Sequence[Named], real: Named, windows: Sequence[Window], size: Size, origin: float
) -> Comparison:
    names, streams = zip(real, *simulated, strict=True)
    all_statistics = [StreamStatistics(name, size, windows[0].length) for name in names]
    rows, most = [], -1
    for theirs, *ours in zip(*streams, strict=True):
        busiest, most = theirs.count > most, max(theirs.count, most)
        for statistics, summary in zip(all_statistics, (theirs, *ours), strict=True):
            statistics.add(summary, as_sample=busiest)
        rows.append([score([summary], [theirs], METRICS) for summary in ours])
    scores = [Scores.join(column) for column in zip(*rows, strict=True)]
    return Comparison(size, windows, origin, all_statistics[0], all_statistics[1:], scores)

"""The errors of a simulated stream in every window."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fracevent_cli.analysis.bootstrap import Estimate, defined_mean, estimate
from fracevent_cli.analysis.metrics import METRICS, REPORTED
from fracevent_cli.analysis.summary import WindowSummary
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array


@dataclass(frozen=True)
class Scores:
    """Every array has one entry per window."""

    errors: dict[str, Array]  # by metric; NaN where it is undefined
    simulated_counts: Array
    real_counts: Array
    on_counts: Array  # [window, simulated or real]

    def excess(self) -> Array:
        """The logarithms of the simulated OFF and ON counts over the real ones."""
        on = self.on_counts.sum(axis=0)
        off = np.array([self.simulated_counts.sum(), self.real_counts.sum()]) - on
        return np.array([math.log((ours + 1) / (theirs + 1)) for ours, theirs in (off, on)])

    def means(self) -> dict[str, float]:
        return {name: defined_mean(values) for name, values in self.errors.items()}

    def estimates(self, *, clusters: Array | None = None, seed: int = 0) -> dict[str, Estimate]:
        """The mean and confidence interval of each reported metric."""
        return {
            name: estimate(values, clusters=clusters, seed=seed)
            for name, values in self.errors.items()
            if name in REPORTED
        }

    @staticmethod
    def join(parts: Sequence["Scores"]) -> "Scores":
        """The windows of several recordings as one set."""
        return Scores(
            {name: np.concatenate([p.errors[name] for p in parts]) for name in parts[0].errors},
            np.concatenate([part.simulated_counts for part in parts]),
            np.concatenate([part.real_counts for part in parts]),
            np.concatenate([part.on_counts for part in parts]),
        )


def score(
    simulated: Iterable[WindowSummary],
    real: Iterable[WindowSummary],
    metrics: Iterable[str] = REPORTED,
) -> Scores:
    """Compare two streams that were summarised over the same windows, by these metrics only."""
    errors: dict[str, list[float]] = {name: [] for name in metrics}
    counts = []
    for ours, theirs in zip(simulated, real, strict=True):
        if ours.size != theirs.size:
            raise FraceventError(
                f"the simulated events are {ours.size} and the real ones {theirs.size}. "
                f"Convert again with --resize {theirs.size}."
            )
        counts.append((ours.count, theirs.count, ours.on_count, theirs.on_count))
        for name, values in errors.items():
            values.append(METRICS[name](ours, theirs))
    columns = np.array(counts, np.int64).reshape(-1, 4)
    arrays = {name: np.array(values) for name, values in errors.items()}
    return Scores(arrays, columns[:, 0], columns[:, 1], columns[:, 2:])

"""The paper's errors between simulated and real windows, and their means and intervals.

An error of 0 is best, and NaN is undefined.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracevent_cli.compare import kernels
from fracevent_cli.compare.summary import BURST_SECONDS, Surface, WindowSummary
from fracevent_cli.compare.windows import SLACK
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array

Metric = Callable[[WindowSummary, WindowSummary], float]

_FLAT = 1e-9  # a variance this small, relative to the mean square, is rounding

RESAMPLES = 10_000
_PERCENTILES = (2.5, 97.5)
_RESAMPLES_AT_ONCE = 100  # bounds memory when there are many windows


def log_count_ratio(simulated: int, real: int) -> float:
    return abs(math.log((simulated + 1) / (real + 1)))


def _count_error(simulated: WindowSummary, real: WindowSummary) -> float:
    return log_count_ratio(simulated.count, real.count)


def _iei_error(simulated: WindowSummary, real: WindowSummary) -> float:
    """The distance between the distributions of inter-event intervals, in decades."""
    fewer, more = sorted((simulated.sorted_log_gaps, real.sorted_log_gaps), key=len)
    return kernels.wasserstein(fewer, more) if len(fewer) else math.nan


def _polarity_error(simulated: WindowSummary, real: WindowSummary) -> float:
    return abs(simulated.on_share - real.on_share)


def _time_surface_error(simulated: WindowSummary, real: WindowSummary) -> float:
    pairs = list(zip(simulated.surfaces, real.surfaces, strict=True))
    correlations = [_correlation(*pair, real.pixel_count) for pair in pairs]
    if finite := [value for value in correlations if math.isfinite(value)]:
        return 1 - min(max(sum(finite) / len(finite), 0.0), 1.0)
    # Only flat surfaces are left, as of an empty window: they agree fully or not at all.
    return float(any(ours.total != theirs.total for ours, theirs in pairs))


def _correlation(a: Surface, b: Surface, pixels: int) -> float:
    variances = [surface.squares - surface.total * surface.total / pixels for surface in (a, b)]
    if variances[0] <= _FLAT * a.squares or variances[1] <= _FLAT * b.squares:
        return math.nan
    dot = kernels.sparse_dot(a.pixels, a.values, b.pixels, b.values, np.zeros(pixels, np.float32))
    return (dot - a.total * b.total / pixels) / math.sqrt(variances[0] * variances[1])


def _spatial_error(simulated: WindowSummary, real: WindowSummary) -> float:
    zeros = np.zeros(real.pixel_count, np.int64)
    return kernels.histogram_distance(simulated.pixels, real.pixels, zeros)


def _voxel_error(simulated: WindowSummary, real: WindowSummary) -> float:
    zeros = np.zeros(real.voxel_count, np.int64)
    return kernels.histogram_distance(simulated.voxels, real.voxels, zeros)


def _repeated_iei_error(simulated: WindowSummary, real: WindowSummary) -> float:
    limit = BURST_SECONDS + SLACK  # the paper includes exactly 10 ms here
    return abs(simulated.share_of_gaps_below(limit) - real.share_of_gaps_below(limit))


def _temporal_error(simulated: WindowSummary, real: WindowSummary) -> float:
    ours, theirs = (summary.bin_counts / max(summary.count, 1) for summary in (simulated, real))
    return float(np.abs(ours - theirs).sum())


REPORTED = ("count", "iei", "polarity", "time_surface", "spatial", "voxel", "repeated_iei")

METRICS: dict[str, Metric] = {
    "count": _count_error,
    "iei": _iei_error,
    "polarity": _polarity_error,
    "time_surface": _time_surface_error,
    "spatial": _spatial_error,
    "voxel": _voxel_error,
    "repeated_iei": _repeated_iei_error,
    "temporal": _temporal_error,  # only the paper's calibration objectives use it
}


class Estimate(NamedTuple):
    mean: float  # NaN if no window has a value
    low: float  # the 95% interval; NaN with fewer than two units to resample
    high: float
    windows: int  # how many had a value


def defined_mean(values: Array) -> float:
    """The mean of the values that are not NaN."""
    defined = values[~np.isnan(values)]
    return float(defined.mean()) if len(defined) else math.nan


def estimate(values: Array, *, clusters: Array | None = None, seed: int = 0) -> Estimate:
    """A percentile bootstrap over the values, or over the clusters that label them."""
    defined = ~np.isnan(values)
    labels = np.arange(len(values)) if clusters is None else clusters
    _, units, sizes = np.unique(labels[defined], return_inverse=True, return_counts=True)
    low = high = math.nan
    if len(sizes) > 1:
        sums, random = np.bincount(units, values[defined]), np.random.default_rng(seed)
        means = np.empty((RESAMPLES // _RESAMPLES_AT_ONCE, _RESAMPLES_AT_ONCE))
        for batch in means:
            drawn = random.integers(len(sizes), size=(len(batch), len(sizes)))
            batch[:] = sums[drawn].sum(axis=1) / sizes[drawn].sum(axis=1)
        low, high = np.percentile(means, _PERCENTILES).tolist()
    return Estimate(defined_mean(values), low, high, int(defined.sum()))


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

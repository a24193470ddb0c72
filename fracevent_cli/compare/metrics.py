"""The paper's errors between a simulated and a real window. 0 is best; NaN is undefined."""

import math
from collections.abc import Callable

import numpy as np

from fracevent_cli.compare import kernels
from fracevent_cli.compare.summary import BURST_SECONDS, Surface, WindowSummary
from fracevent_cli.compare.windows import SLACK

Metric = Callable[[WindowSummary, WindowSummary], float]

_FLAT = 1e-9  # a variance this small, relative to the mean square, is rounding


def log_count_ratio(simulated: int, real: int) -> float:
    return abs(math.log((simulated + 1) / (real + 1)))


def count(simulated: WindowSummary, real: WindowSummary) -> float:
    return log_count_ratio(simulated.count, real.count)


def iei(simulated: WindowSummary, real: WindowSummary) -> float:
    fewer, more = sorted((simulated.sorted_log_gaps, real.sorted_log_gaps), key=len)
    return kernels.wasserstein(fewer, more) if len(fewer) else math.nan


def polarity(simulated: WindowSummary, real: WindowSummary) -> float:
    return abs(simulated.on_share - real.on_share)


def time_surface(simulated: WindowSummary, real: WindowSummary) -> float:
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


def spatial(simulated: WindowSummary, real: WindowSummary) -> float:
    zeros = np.zeros(real.pixel_count, np.int64)
    return kernels.histogram_distance(simulated.pixels, real.pixels, zeros)


def voxel(simulated: WindowSummary, real: WindowSummary) -> float:
    zeros = np.zeros(real.voxel_count, np.int64)
    return kernels.histogram_distance(simulated.voxels, real.voxels, zeros)


def repeated_iei(simulated: WindowSummary, real: WindowSummary) -> float:
    limit = BURST_SECONDS + SLACK  # the paper includes exactly 10 ms here
    return abs(simulated.share_of_gaps_below(limit) - real.share_of_gaps_below(limit))


def temporal(simulated: WindowSummary, real: WindowSummary) -> float:
    ours, theirs = (summary.bin_counts / max(summary.count, 1) for summary in (simulated, real))
    return float(np.abs(ours - theirs).sum())


REPORTED = ("count", "iei", "polarity", "time_surface", "spatial", "voxel", "repeated_iei")

METRICS: dict[str, Metric] = {
    "count": count,
    "iei": iei,
    "polarity": polarity,
    "time_surface": time_surface,
    "spatial": spatial,
    "voxel": voxel,
    "repeated_iei": repeated_iei,
    "temporal": temporal,  # only the paper's calibration objectives use it
}

"""A mean over windows, with its bootstrap confidence interval."""

import math
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array

RESAMPLES = 10_000
_PERCENTILES = (2.5, 97.5)
_RESAMPLES_AT_ONCE = 100  # bounds memory when there are many windows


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

import numpy as np
import pytest

from fracevent_cli.compare.metrics import estimate


def test_the_interval_is_that_of_the_standard_error_and_follows_the_seed():
    values = np.random.default_rng(0).normal(3, 2, 200)
    found, margin = estimate(values), 1.96 * values.std() / np.sqrt(200)
    assert found.mean == values.mean()
    assert (found.mean - found.low, found.high - found.mean) == pytest.approx([margin] * 2, 0.05)
    assert found == estimate(values) != estimate(values, seed=1)


def test_clusters_are_drawn_whole():
    values, clusters = np.repeat([1.0, 5.0], [30, 10]), np.repeat([7, 3], [30, 10])
    assert estimate(values, clusters=clusters) == (2, 1, 5, 40)


def test_undefined_windows_are_left_out():
    nan = np.nan
    assert estimate(np.array([1, nan, 3])) == (2, 1, 3, 2)
    assert estimate(np.array([nan, 4])) == pytest.approx((4, nan, nan, 1), nan_ok=True)
    assert estimate(np.array([nan])) == pytest.approx((nan, nan, nan, 0), nan_ok=True)

import numba
import numpy as np
import pytest
from scipy import special, stats

from fracevent_cli.pixels.draws import fork, normal, normal_below, stream_key, uniform

PIXELS = 100_000


@numba.njit
def draws(seed, stream, interval, limit=0.0):
    out = np.empty((3, PIXELS))
    for pixel in range(PIXELS):
        key = fork(stream_key(seed, stream, interval), pixel)
        out[0, pixel], out[1, pixel] = uniform(key), normal(key)
        out[2, pixel] = normal_below(key, limit)
    return out


def test_uniform_draws_are_uniform_and_repeatable():
    values = draws(0, 0, 0, 0.0)[0]
    assert stats.kstest(values, "uniform").pvalue > 0.01
    assert 0 < values.min() < values.max() < 1
    np.testing.assert_array_equal(values, draws(0, 0, 0, 0.0)[0])


def test_seeds_streams_intervals_and_pixels_are_independent():
    counters = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (2**63 - 1, 0, 0)]
    rows = [draws(*each, 0.0)[0] for each in counters]
    assert len(np.unique(rows)) == np.size(rows)
    correlations = np.corrcoef([*rows, np.roll(rows[0], 1)])
    assert np.abs(correlations - np.eye(7)).max() < 4 / np.sqrt(PIXELS)


@pytest.mark.parametrize("limit", [1.0, -0.5, -9.0])
def test_normal_draws_are_scipys_quantiles(limit):
    shares, normals, limited = draws(3, 0, 0, limit)
    np.testing.assert_allclose(normals, special.ndtri(shares), rtol=2e-9)
    np.testing.assert_allclose(limited, special.ndtri(shares * special.ndtr(limit)), rtol=2e-9)


def test_a_limit_beyond_float64_gives_the_limit():
    assert set(draws(0, 0, 0, -50.0)[2]) == {-50.0}

import numpy as np
import pytest
from scipy import stats

from fracevent_cli.sensors.loading import load_profile
from tests.support import run_engine

PIXELS = 5000


def run_grays(grays, seconds, pixels=PIXELS, **constants):
    constants = {"k3": 0, "k4": 0, "k5": 0, "k6": 0} | constants
    profile = load_profile("voltmeter346", [f"voltmeter.{k}={v}" for k, v in constants.items()])
    pictures = np.uint8(grays)[:, None, None].repeat(pixels, 2)
    return run_engine(pictures, np.linspace(0, seconds, len(grays)), profile)


def first_of_each_pixel(events):
    return events[np.unique(events.x, return_index=True)[1]]


def test_without_noise_it_integrates_the_drift_across_frames():
    # The voltage rises by 5 * 40 / (60 + 20) = 2.5, stays, and falls by 5 * 30 / (65 + 20).
    events = run_grays([40, 80, 80, 50], 3, pixels=1, k1=5)
    assert events.p.tolist() == [1, 1, -1]
    assert events.t == pytest.approx([0.4, 0.8, 2 + 1.5 / (150 / 85)], abs=1e-6)


def test_with_neither_drift_nor_noise_nothing_happens():
    assert len(run_grays([0, 0, 0], 1)) == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_waits_are_inverse_gaussian(sign):
    drift, sigma = 1e-4 + 1e-6 * 100, 0.03 * np.sqrt(100) / (100 + 20) + 0.002
    events = run_grays([100, 100], 0.03, k3=0.03, k4=sign * 1e-4, k5=sign * 1e-6, k6=0.002)
    first, shape = first_of_each_pixel(events), 1 / sigma**2
    assert first.p.tolist() == [sign] * PIXELS
    passage = stats.invgauss(1 / drift / shape, scale=shape)
    assert stats.kstest(first.t * 1e6, passage.cdf).pvalue > 0.01


def test_a_weak_drift_loses_as_often_as_in_the_gamblers_ruin():
    drift, sigma = 5e-5, 0.01
    first = first_of_each_pixel(run_grays([0, 0], 0.6, k4=drift, k6=sigma))
    assert len(first) > 0.999 * PIXELS
    assert np.mean(first.p > 0) == pytest.approx(1 / (1 + np.exp(-2 * drift / sigma**2)), abs=0.02)

    # Against the drift, the authors' recipe, as they state it.
    mean, shape, limit = -1 / drift, 1 / sigma**2, -2 * np.sqrt(drift) / sigma
    y = mean * stats.truncnorm(-np.inf, limit).rvs(PIXELS, random_state=0) ** 2
    waits = mean**2 / (mean + mean * (y - np.sqrt(y * y + 4 * shape * y)) / (2 * shape))
    assert stats.ks_2samp(first.t[first.p < 0] * 1e6, waits).pvalue > 0.01


def test_without_drift_waits_follow_levys_law():
    first = first_of_each_pixel(run_grays([0, 0], 0.05, k6=0.01))
    for seconds in (0.01, 0.05):
        expected = stats.levy(scale=2 / 0.01**2).cdf(seconds * 1e6)
        assert np.sum(first.t <= seconds) / PIXELS == pytest.approx(expected, abs=0.02)
    assert np.mean(first.p > 0) == pytest.approx(0.5, abs=0.03)

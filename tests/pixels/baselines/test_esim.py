import numpy as np
import pytest

from fracevent_cli.sensors.loading import load_profile
from tests.support import run_engine

IDEAL = ["model.theta_on=0.3", "model.theta_off=0.4", "esim.sigma_on=0", "esim.sigma_off=0"]


def run_levels(levels, *overrides, pixels=1):
    """Frames one second apart, with these log intensities."""
    pictures = np.float32(np.exp(np.subtract(levels, 2)) - 0.001)[:, None, None].repeat(pixels, 2)
    profile = load_profile("esim", [*IDEAL, *overrides])
    return run_engine(pictures, np.arange(len(levels), dtype=float), profile)


def test_events_lie_where_the_line_crosses_the_levels():
    events = run_levels([0, 1, 1, 0, 0.5])
    assert events.p.tolist() == [1, 1, 1, -1, -1, 1]
    assert events.t == pytest.approx([0.3, 0.6, 0.9, 2.5, 2.9, 3.8], abs=1e-6)


def test_a_refractory_event_is_lost_but_moves_the_reference():
    events = run_levels([0, 1, 2], "esim.refractory=0.35")
    assert events.t == pytest.approx([0.3, 0.9, 1.5], abs=1e-6)


def test_thresholds_are_drawn_anew_for_each_pixel_and_interval():
    events = run_levels([0, 0.4, -0.45], "esim.sigma_on=0.02", "esim.sigma_off=0.03", pixels=4000)
    t = events.t[np.argsort(events.x, kind="stable")]
    first = np.concatenate([[0], np.cumsum(np.bincount(events.x))[:-1]])
    on = 0.4 * t[first]
    off = on - (0.4 - 0.85 * (t[first + 1] - 1))
    assert (on.mean(), off.mean()) == pytest.approx((0.3, 0.4), rel=0.005)
    assert (on.std(), off.std()) == pytest.approx((0.02, 0.03), rel=0.05)
    assert abs(np.corrcoef(on, off)[0, 1]) < 0.05

"""`--lux`, against the published figures that it follows."""

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.sensors.loading import load_profile
from tests.support import assert_same_events, noise_frames, run_engine

SENSORS = ["realistic", "prophesee-gen4", "davis346-fitted", "imx636"]


def still(gray, lux, sensor="realistic"):
    frames = np.full((26, 64, 64), gray, np.uint8)
    return fe.simulate(frames, fps=25, sensor=sensor, lux=lux, interpolate="off", label_noise=True)


def latency(lux, sensor, grays=(100, 200), **overrides):
    """Until half of the pixels have answered a step."""
    frames = np.full((40, 16, 16), grays[1], np.uint8)
    frames[0] = grays[0]
    times = np.r_[0, np.geomspace(1e-6, 1, 39)]
    options = {"interpolate": "off", "scene_cuts": "ignore", "overrides": overrides}
    events = fe.simulate(frames, times, sensor=sensor, lux=lux, label_noise=True, **options)
    events = events[~events.noise]
    _, first = np.unique(events.y * 16 + events.x, return_index=True)
    assert len(first) > 200
    return np.median(events.t[first])


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("gray", [0, 128, 255])
def test_day_is_clean_and_night_is_noisy(sensor, gray):
    assert len(still(gray, 1000, sensor)) / 64**2 < 0.1
    night = still(gray, 0.1, sensor)
    assert night.noise.all()
    rates = (night.p > 0).sum() / 64**2, (night.p < 0).sum() / 64**2
    assert rates == pytest.approx((8, 5), rel=0.2)  # as measured for IEBCS


def test_in_a_dim_room_the_dark_pixels_are_the_noisy_ones():
    assert len(still(30, 30)) > 20 * len(still(230, 30))


def test_noise_comes_in_pairs_of_on_and_off():
    events = still(128, 10)
    events = events[np.lexsort((events.t, events.x, events.y))]
    follows = (np.diff(events.x) == 0) & (np.diff(events.t) < 0.02) & (np.diff(events.p) != 0)
    assert follows.mean() == pytest.approx(5 / 13, abs=0.04)
    assert (events.p[1:][follows] > 0).mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("sensor", SENSORS)
def test_night_is_ten_times_slower(sensor):
    no_delay = {"effects.delay": 0}  # a fitted one is mostly the offset between two clocks
    assert latency(0.1, sensor, **no_delay) > 10 * latency(1000, sensor, **no_delay)


@pytest.mark.parametrize("lux", [0.1, 5, 100])
def test_a_first_order_pixel_has_the_time_constant_of_its_light(lux):
    rise = np.log(255 / 150)
    expected = -0.005 / (lux + 0.02) * np.log(1 - 0.2 / rise)
    assert latency(lux, "ideal", (150, 255)) == pytest.approx(expected, rel=0.05)


def test_chunks_and_the_frames_type_change_nothing():
    frames, times = noise_frames(12, 20, 30), np.arange(12) / 100
    profile = load_profile("video", {"setup.lux": 1})
    expected = run_engine(frames, times, profile, threads=1)
    floats = frames / np.float32(255)
    split = run_engine(floats, times, profile, threads=3, chunk_frames=1, chunk_events=300)
    assert_same_events(split, expected)


@pytest.mark.parametrize("lux", [0, -1, float("nan"), 1e9])
def test_an_impossible_light_is_refused(lux):
    with pytest.raises(FraceventError, match="lux"):
        still(128, lux)


@pytest.mark.parametrize("sensor", ["realistic", "prophesee-gen4", "imx636"])
@pytest.mark.parametrize(("tone", "value"), [("display", 0.48), ("linear", 0.2)])
def test_the_same_light_gives_the_same_noise_in_either_tone(sensor, tone, value):
    frames = np.full((26, 64, 64), value, np.float32)
    events = fe.simulate(frames, fps=25, sensor=sensor, lux=5, tone=tone, interpolate="off")
    lux = 5 * (0.03 + 0.97 * 0.2) + 0.02
    assert len(events) / 64**2 == pytest.approx(16.25 / (1 + lux) ** 2, rel=0.2)

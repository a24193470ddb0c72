"""Rows, the scan and the limit on the rate, against plain Python and the makers' figures."""

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.core.types import Events
from fracevent_cli.sensors.loading import load_profile
from tests.pixels.test_effects import MOVING, counts, simulate
from tests.support import assert_same_events, run_engine


def in_order(events, t):
    return Events(events.x, events.y, t, events.p)[np.lexsort((events.x, events.y, t))]


def most_in_a_millisecond(t):
    return (t.searchsorted(t + 1e-3) - np.arange(len(t))).max()


def flash(height, width):
    frames = np.full((3, height, width), 255, np.uint8)
    frames[0] = 5
    return frames


def test_a_rows_events_leave_together():
    plain, reads, times = simulate(MOVING), {}, []
    for y, t in zip(plain.y, plain.t, strict=True):
        if t > reads.get(y, -1):
            reads[y] = t + 0.001
        times.append(reads[y])
    assert len({*times}) < len(times) / 3
    assert_same_events(simulate(MOVING, row_wait=0.001), in_order(plain, np.array(times)))


@pytest.mark.parametrize("sensor", ["davis346", "esim"])
def test_events_wait_for_the_next_scan(sensor):
    plain = simulate(MOVING, sensor)
    expected = in_order(plain, np.ceil(plain.t / 0.003) * 0.003)
    assert_same_events(simulate(MOVING, sensor, scan_period=0.003), expected)


def test_a_rate_that_is_not_reached_changes_nothing():
    assert_same_events(simulate(MOVING, max_rate=1e9), simulate(MOVING))


@pytest.mark.parametrize("start", [0, 1589163147.25])
@pytest.mark.parametrize("rate", [2e4, 1e6, 1.2e7])
def test_a_flash_is_late_and_then_lost(rate, start):
    times = start + np.arange(3) / 1000
    free = simulate(flash(200, 200), "ideal", times)
    limited = simulate(flash(200, 200), "ideal", times, max_rate=rate)
    assert 0.97 * rate < 1000 * most_in_a_millisecond(limited.t) <= rate
    assert len(limited) < len(free) / 4
    assert 0.005 < limited.t[-1] - free.t[-1] <= 0.01
    patient = simulate(flash(20, 20), "ideal", times, max_rate=rate, max_wait=1)
    assert (counts(patient) == counts(free)[0]).all()


def test_an_overload_loses_events_of_all_rows_alike():
    events = simulate(np.tile(flash(100, 100)[:2], (20, 1, 1)), "video", max_rate=1e6)
    assert (events.y < 50).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("start", [0, 1589163147.25])
@pytest.mark.parametrize(
    "effects",
    [
        {"max_rate": 1e5},
        {"max_rate": 3e5, "max_wait": 1e-4},
        {"scan_period": 0.003, "jitter": 0.001},
        {"max_rate": 1e5, "row_wait": 0.001, "scan_period": 2e-4, "shot_hz": 5},
    ],
)
def test_chunks_change_nothing_and_the_output_is_sorted(effects, start):
    profile = load_profile("davis346", {f"effects.{key}": v for key, v in effects.items()})
    times = start + np.arange(12) / 25
    expected = run_engine(MOVING, times, profile, threads=1)
    assert_same_events(in_order(expected, expected.t), expected)
    split = run_engine(MOVING, times, profile, threads=3, chunk_frames=1, chunk_events=300)
    assert_same_events(split, expected)


@pytest.mark.parametrize(("sensor", "rate"), [("davis346-fitted", 12e6), ("dvxplorer", 165e6)])
def test_a_full_flash_stays_within_the_makers_rate(sensor, rate):
    options = {"interpolate": "off", "scene_cuts": "ignore"}
    events = fe.simulate(flash(260, 346), fps=1000, sensor=sensor, **options)
    microseconds = np.round(events.t * 1e6)
    assert 0.95 * rate < 1000 * np.bincount((microseconds // 1000).astype(int)).max() <= rate


def test_a_loss_is_told_once(caplog):
    for _ in range(2):
        simulate(MOVING, max_rate=12345)
    assert caplog.text.count("more than the sensor's 12,345 events a second") == 1


def test_a_still_dvxplorer_has_its_scan_and_the_recordings_rate():
    frames = np.full((19, 480, 640), 128, np.uint8)
    events = fe.simulate(frames, fps=25, sensor="dvxplorer", interpolate="off")
    np.testing.assert_allclose(np.diff(np.unique(events.t)), 200e-6, atol=1e-9)
    assert len(events) == pytest.approx(72_630, rel=0.2)  # as many as in 0.72 s of the real one

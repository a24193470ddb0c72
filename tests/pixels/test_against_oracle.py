"""The engine against the float64 oracle, on real footage. `pytest -s` prints the figures."""

import numpy as np
import pytest
from PIL import Image

from fracevent_cli.sensors.loading import load_profile
from tests import oracle
from tests.support import clip_frames, run_engine

SENSORS = ["davis240", "davis346"]


def identify(events, times, tied_at):
    """A key per kept event: pixel, polarity, interval, and rank among its like. And its time."""
    interval = np.maximum(np.searchsorted(times, events.t - 1e-11) - 1, 0)
    kept = times[interval] < tied_at[events.y, events.x]
    pixel = events.y.astype(np.int64) * tied_at.shape[1] + events.x
    group = ((2 * pixel + (events.p > 0)) * len(times) + interval)[kept]
    order = np.argsort(group, kind="stable")
    rank = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return group[order] * 2**16 + rank, events.t[kept][order], interval[kept][order]


def check(frames, times, profile, from_frame=0):
    expected = oracle.simulate(frames, times, profile)
    ours, our_times, _ = identify(run_engine(frames, times, profile), times, expected.tied_at)
    theirs, their_times, intervals = identify(expected, times, expected.tied_at)
    _, in_ours, in_theirs = np.intersect1d(ours, theirs, return_indices=True)
    steps = np.abs(our_times[in_ours] - their_times[in_theirs])
    steps /= np.diff(times)[intervals[in_theirs]] / 4096
    late = intervals[in_theirs] >= from_frame

    matched = late.sum() / (intervals >= from_frame).sum()
    on_time = (steps[late] <= 2).mean()
    left_out = np.isfinite(expected.tied_at).mean()
    print(f"\n{late.sum()} events: {matched=:.5%} {on_time=:.5%} pixels {left_out=:.3%}")
    assert late.sum() > 1000
    assert matched >= 0.999
    assert len(in_ours) >= 0.999 * len(ours), "the engine invents events"
    assert on_time >= 0.99
    assert left_out <= (0.05 if from_frame else 0.005)
    return expected


def bikes(count=80):
    """Includes the clip's hard cuts."""
    return clip_frames("bikes.mp4")[:count, ::4, ::4], np.arange(count) / 25


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("name", ["bigbuckbunny.mp4", "bikes.mp4"])
def test_whole_clips(name, sensor):
    frames = clip_frames(name)[:, ::2, ::2]
    check(frames, np.arange(len(frames)) / 25, load_profile(sensor))


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("modes", range(1, 17))
def test_every_mode_count(modes, sensor):
    check(*bikes(), load_profile(sensor, [f"model.modes={modes}"]))


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_real_cameras_frames(recordings, sensor):
    folder = recordings / "paired" / "ecd_slider_depth"
    rows = [line.split() for line in (folder / "images.txt").read_text().splitlines()]
    frames = [np.asarray(Image.open(folder / name)) for _, name in rows]
    check(frames, np.array([float(t) for t, _ in rows]), load_profile(sensor))


@pytest.mark.parametrize("sensor", SENSORS)
def test_no_drift_after_100_000_frames(sensor):
    patch = clip_frames("bikes.mp4")[:, 8::32, 8::32]
    frames = np.resize(patch, (102_000, *patch.shape[1:]))
    check(frames, np.arange(len(frames)) / 25, load_profile(sensor), from_frame=100_000)


@pytest.mark.parametrize("sensor", SENSORS)
def test_epoch_timestamps(sensor):
    frames, times = bikes()
    check(frames, times + 1_589_163_147.365215, load_profile(sensor))


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_gap_of_ten_seconds(sensor):
    frames, times = bikes()
    times[30:] += 10
    check(frames, times, load_profile(sensor))


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_cap_of_two_forces_splitting(sensor):
    expected = check(*bikes(), load_profile(sensor, ["solver.max_events_per_interval=2"]))
    assert expected.splits > 1000


@pytest.mark.parametrize("fps", [1000, 30_000])
def test_high_frame_rates_where_modes_are_slow(fps):
    frames, _ = bikes(250)
    check(frames, np.arange(250) / fps, load_profile("davis346"))


@pytest.mark.parametrize(
    "overrides",
    [
        "model.beta=0.5 model.i_ref=0.2",
        "model.beta=0",
        "model.gain=2.3 model.i_dark=0.05",
        "model.tau_min=0.002 model.tau_max=0.004",
        "model.alpha=0.2 model.relaxation_log_range=8",
        "model.theta_on=0.031 model.theta_off=0.043",
        "solver.root_bisection_steps=3",
        "solver.root_bisection_steps=40",
        "solver.max_events_per_interval=1 solver.min_recursive_dt=0.015",
    ],
)
def test_every_setting(overrides):
    check(*bikes(40), load_profile("davis346", overrides.split()))


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_deep_pixels(dtype):
    frames, times = bikes()
    linear = (frames / 255) ** 2.2
    check(
        (linear * (65535 if dtype == np.uint16 else 4)).astype(dtype),
        times,
        load_profile("davis346"),
    )

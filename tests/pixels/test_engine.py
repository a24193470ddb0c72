import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from fracevent_cli.core.types import Events
from fracevent_cli.sensors.loading import load_profile
from tests.support import (
    as_frames,
    assert_same_events,
    clip_frames,
    noise_frames,
    run_engine,
    simulate_frames,
)

DAVIS346 = load_profile("davis346")


@st.composite
def scenes(draw):
    shape = draw(st.tuples(st.integers(2, 7), st.integers(1, 60), st.integers(1, 70)))
    frames = noise_frames(*shape, seed=draw(st.integers(0, 1000)))
    if draw(st.booleans()):  # few gray levels, so that many pixels fire at one instant
        frames = frames // 128 * 255
    frames[0, 0, 0], frames[1, 0, 0] = 0, 255
    gaps = [draw(st.sampled_from([0.04, 0.033367, 10.0]))]
    gaps += [draw(st.sampled_from([1e-6, 3e-5, 1e-3, 0.04, 10.0])) for _ in frames[2:]]
    times = draw(st.sampled_from([0.0, -0.05, 1_589_163_147.365215])) + np.cumsum([0, *gaps])
    overrides = {
        "model.modes": draw(st.integers(1, 16)),
        "model.theta_on": draw(st.sampled_from([0.2, 0.45])),
        "model.tau_ref": draw(st.sampled_from([1e-5, 0.0025])),
        "solver.max_events_per_interval": draw(st.sampled_from([1, 2, 64])),
        "solver.root_bisection_steps": draw(st.sampled_from([1, 5, 12, 30])),
    }
    return frames, times, load_profile("davis346", [f"{k}={v}" for k, v in overrides.items()])


@settings(max_examples=150)
@given(scenes(), st.integers(1, 5), st.integers(1, 7), st.sampled_from([500, 5000, 10**6]))
def test_events_are_sorted_and_blind_to_threads_and_chunks(scene, threads, frames, events):
    plain = run_engine(*scene, threads=1)
    varied = run_engine(*scene, threads=threads, chunk_frames=frames, chunk_events=events)
    assert_same_events(varied, plain)
    np.testing.assert_array_equal(np.lexsort((plain.x, plain.y, plain.t)), np.arange(len(plain)))
    assert scene[1][0] <= plain.t[0] <= plain.t[-1] <= scene[1][-1]


def test_count_is_that_of_the_papers_code():
    events = run_engine(clip_frames("bigbuckbunny.mp4")[:60], np.arange(60) / 25, DAVIS346)
    assert len(events) == pytest.approx(1_923_305, rel=1e-4)


@pytest.mark.parametrize("alpha", [0.72, 1])
def test_one_mode_is_a_first_order_filter_with_the_base_time_constant(alpha):
    profile = load_profile("davis346", ["model.modes=1", f"model.alpha={alpha}"])
    events = run_engine(np.float32([[[0.05]], [[0.9]]]), [1.0, 1.04], profile)
    slope, tau = np.log(0.901001 / 0.051001) / 0.04, 0.0025 * 0.5 / 0.476

    def short_of(t, level):
        return slope * (t - tau * (1 - np.exp(-t / tau))) - level

    exact = np.array([brentq(short_of, 0, 0.04, args=(0.45 * j,)) for j in range(1, 6)])
    step = 0.04 / 4096
    np.testing.assert_allclose(events.t, 1 + np.ceil(exact / step) * step, rtol=0, atol=1e-12)
    assert events.p.tolist() == [1] * 5


def test_memory_keeps_firing_after_the_picture_stops_changing():
    events = run_engine(np.uint8([[[255]], [[2]], [[2]]]), [0, 0.001, 0.5], DAVIS346)
    assert (events.t > 0.001).sum() > 5
    assert set(events.p) == {-1}


def test_one_picture_gives_the_same_events_in_every_pixel_type():
    frames, times = noise_frames(), np.arange(6) / 25
    wide, floats = frames.astype(np.uint16) * 257, np.float32(frames / 255)
    mixed = [frames[0], frames[1], wide[2], floats[3], frames[4], wide[5]]
    for other in (wide, floats, mixed):
        assert_same_events(run_engine(other, times, DAVIS346), run_engine(frames, times, DAVIS346))


def test_splitting_one_pixel_leaves_its_neighbours_alone():
    profile = load_profile("davis346", ["solver.max_events_per_interval=4"])
    both = run_engine(np.uint8([[[50, 0]], [[200, 255]]]), [0, 0.04], profile)
    assert (both.x == 1).sum() > 4
    assert_same_events(
        both[both.x == 0], run_engine(np.uint8([[[50]], [[200]]]), [0, 0.04], profile)
    )


def test_a_dense_interval_leaves_in_bounded_slabs():
    profile = load_profile("davis346", ["model.theta_on=0.05"])
    cut = np.zeros((2, 40, 50), np.uint8)
    cut[1] = 255
    chunks = list(simulate_frames(as_frames(cut, [0, 0.04]), profile, chunk_events=8192))
    assert max(map(len, chunks)) <= 8192
    assert sum(map(len, chunks)) > 100 * cut[0].size
    assert_same_events(Events.join(chunks), run_engine(cut, [0, 0.04], profile))


@pytest.mark.parametrize("count", [0, 1, 200])
def test_a_still_scene_has_no_events(count):
    assert len(run_engine([noise_frames()[0]] * count, np.arange(count) / 25, DAVIS346)) == 0

"""Blindness, redrawn thresholds and highlights, against closed forms and a plain Python pixel."""

import numpy as np
import pytest
from scipy import optimize, stats

import fracevent_cli as fe
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.pixels.modes import mode_offsets_and_weights
from fracevent_cli.sensors.loading import load_profile
from tests.pixels.test_effects import PIXELS, counts, ramp, simulate
from tests.support import assert_same_events, clip_frames, noise_frames, run_engine

ALL = {"effects.blind_time": 0.003, "effects.threshold_noise": 0.15, "effects.highlight_gain": 0.5}


def blind_pixel(intensities, dt, model, blind_time):
    """One pixel's (time, polarity) pairs, one event after another in float64."""
    offsets, weights = mode_offsets_and_weights(model)
    levels = np.log(intensities + model.i_dark + model.eps)
    modes, reference, wakes, events = np.full(model.modes, levels[0]), levels[0], None, []
    for k in range(len(levels) - 1):
        tau = model.tau_ref * model.i_ref / (intensities[k : k + 2].mean() + model.i_dark)
        taus = np.clip(tau, model.tau_min, model.tau_max) * np.exp(offsets)
        slope, start = (levels[k + 1] - levels[k]) / dt, 0.0

        def modes_at(t, level=levels[k], slope=slope, taus=taus, modes=modes):
            return level + slope * (t - taus) + (modes - level + slope * taus) * np.exp(-t / taus)

        while wakes is None or wakes <= (k + 1) * dt:
            if wakes is not None:
                start, wakes = wakes - k * dt, None
                reference = weights @ modes_at(start)
            rise = weights @ modes_at(dt) - reference
            if -model.theta_off < rise < model.theta_on:
                break
            level = reference + (model.theta_on if rise > 0 else -model.theta_off)
            t = optimize.brentq(lambda t, level=level: weights @ modes_at(t) - level, start, dt)
            events.append((k * dt + t, np.sign(rise)))
            wakes = k * dt + t + blind_time
        modes = modes_at(dt)
    return np.array(events).reshape(-1, 2)


@pytest.mark.parametrize("blind_time", [0.0002, 0.05])
def test_a_blind_pixel_matches_a_plain_python_one(blind_time):
    frames = noise_frames(8, 5, 9)
    events, model = simulate(frames, blind_time=blind_time), load_profile("davis346").model
    alike = 0
    for y, x in np.ndindex(5, 9):
        own = events[(events.x == x) & (events.y == y)]
        t, p = blind_pixel(frames[:, y, x] / 255, 1 / 25, model, blind_time).T
        alike += np.array_equal(own.p, p) and np.allclose(own.t, t, rtol=0, atol=3e-4)
    assert len(events) > 100 and alike >= 43  # rounding may tip a pixel at a threshold


@pytest.mark.parametrize("steps", ["off", "4"])
def test_on_a_ramp_what_passes_while_a_pixel_is_blind_is_lost(steps):
    frames = np.linspace(0.2, 1, 41, dtype=np.float32)[:, None, None] * np.ones((20, 20), "f4")
    overrides = {"effects.blind_time": 0.05}
    events = fe.simulate(frames, fps=40, sensor="ideal", overrides=overrides, interpolate=steps)
    expected, wakes = [], 0
    while (t := ((0.201 + 0.8 * wakes) * np.exp(0.2) - 0.201) / 0.8) < 1:  # with i_dark
        expected, wakes = [*expected, t], t + 0.05
    assert (counts(events) == len(expected)).all()
    np.testing.assert_allclose(np.unique(events.t), expected, atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_redrawn_thresholds_are_log_normal_and_independent(sign):
    events = simulate(ramp(4, 3)[::sign], "ideal", threshold_noise=0.15)
    in_turn = events.t[np.lexsort((events.t, events.x, events.y))]
    starts = np.cumsum(counts(events)) - counts(events)
    thresholds = np.diff(in_turn[starts[:, None] + np.arange(13)]) * 4 / 0.08
    assert thresholds.shape == (PIXELS, 12)
    assert (thresholds.mean(), thresholds.std()) == pytest.approx((0.2, 0.03), abs=5e-4)
    assert abs(stats.skew(np.log(thresholds).ravel())) < 0.05
    assert np.abs(np.corrcoef(thresholds.T) - np.eye(12)).max() < 0.05


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_highlights_count_for_more(dtype):
    grays = np.array([[100, 100, 100], [210, 236, 255]])
    frames = (grays if dtype == np.uint8 else grays / 255).astype(dtype)[:, None]
    overrides = {"effects.highlight_gain": 0.5, "model.theta_on": 0.01}
    events = fe.simulate(frames, fps=1, sensor="ideal", overrides=overrides)
    later, offset = grays[1] / 255, load_profile("ideal").model.i_dark
    later = later * (1 + 0.5 * np.clip((later - 0.85) / 0.15, 0, 1))
    assert (
        counts(events).tolist()
        == (np.log((later + offset) / (100 / 255 + offset)) // 0.01).tolist()
    )


@pytest.mark.parametrize("steps", ["off", "auto"])
def test_threads_chunks_and_slabs_change_nothing(steps):
    frames, times = clip_frames("bikes.mp4")[:8, ::4, ::7], np.arange(8) / 25
    profile = load_profile("realistic", ALL | {"input.interpolate": steps, "model.gain": 4})
    expected = run_engine(frames, times, profile, threads=1)
    order = np.lexsort((expected.x, expected.y, expected.t))
    assert len(expected) > 5000 and (order == np.arange(len(order))).all()
    assert gaps_of_signal(expected).min() > 0.003 - 2e-5
    split = run_engine(frames, times, profile, threads=3, chunk_frames=3, chunk_events=400)
    assert_same_events(split, expected)


def gaps_of_signal(events):
    """Nearly all gaps: a few are cut short by noise, which blinds no pixel."""
    order = np.lexsort((events.t, events.x, events.y))
    same = (np.diff(events.x[order]) == 0) & (np.diff(events.y[order]) == 0)
    return np.sort(np.diff(events.t[order])[same])[10:]


@pytest.mark.parametrize("key", [*ALL, "setup.lux"])
def test_a_baseline_refuses_them(key):
    with pytest.raises(FraceventError, match=f"{key} belongs to the FracEvent pixel"):
        load_profile("esim", {key: 0.1})

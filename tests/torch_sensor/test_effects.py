"""Each effect against the statistics that docs/sensors.md states, with a value for each sample."""

import numpy as np
import pytest
import torch
from scipy import stats

import fracevent_cli as fe
from fracevent_cli.sensors.loading import load_profile
from tests import oracle
from tests.support import clip_frames
from tests.torch_sensor.support import EVERY_EFFECT, TIMES, clips, in_calls, of_sample

SIDE = 64
PIXELS = SIDE * SIDE


@pytest.fixture
def film(device):
    def film(grays, times, overrides, sensor="davis346", samples=2):
        """Each sample's events from even frames, taken in two calls."""
        grays = torch.tensor(grays, dtype=torch.float32, device=device).expand(samples, -1)
        frames = grays[..., None, None].expand(-1, -1, SIDE, SIDE)
        calls = in_calls(fe.TorchSensor(sensor, overrides, "s"), frames, np.array(times), [0, 1])
        return [of_sample(calls, n, frames) for n in range(samples)]

    return film


def counts(events):
    return events.count_image().sum(0).ravel()


def test_mismatch_is_log_normal_and_apart_for_each_polarity_and_sample(film):
    overrides = {"effects.mismatch": [0, 0.1, 0.3], "model.i_dark": 0, "model.eps": 1e-12}
    samples = film(np.exp([0, 1.5, -1.5]).tolist(), [0, 1, 2], overrides, "ideal", 3)

    def first_times(events):
        events = events[np.lexsort((events.x, events.y))]
        return events.t[np.unique(events.y * SIDE + events.x, return_index=True)[1]]

    # The ideal pixel follows the ramp at once, so its times tell its thresholds.
    on = [1.5 * first_times(events[events.p > 0]) / 0.2 for events in samples]
    np.testing.assert_allclose([factors.mean() for factors in on], 1, atol=0.02)
    np.testing.assert_allclose([factors.std() for factors in on], [0, 0.1, 0.3], 0.05, 1e-9)
    assert stats.normaltest(np.log(on[2])).pvalue > 0.001
    off = 1 / samples[2].count_image()[0].ravel()
    assert off.std() / off.mean() == pytest.approx(0.3, rel=0.15)
    assert abs(np.corrcoef([on[1], on[2], off]) - np.eye(3)).max() < 0.06


def test_a_random_start_fires_in_proportion_to_a_small_change_and_not_without(film):
    overrides = {"effects.random_start": True, "model.theta_on": 0.3, "model.theta_off": 0.1}
    grays = [[0.5, 0.5], [0.5, 0.5 * np.exp(0.08)], [0.5, 0.5 * np.exp(-0.04)]]
    shares = [len(events) / PIXELS for events in film(grays, [0, 1], overrides, "ideal", 3)]
    assert shares[0] == 0
    assert shares[1:] == pytest.approx([0.08 / 0.4, 0.04 / 0.4], abs=0.02)


def test_leak_is_periodic_with_a_phase_for_each_pixel(film):
    none, some = film([0.5] * 4, [3, 3.3, 3.5, 4], {"effects.leak_hz": [0, 4]})
    assert not len(none) and some.noise.all() and (some.p == 1).all()
    assert (counts(some) == 4).all()
    by_pixel = some.t[np.lexsort((some.x, some.y))].reshape(PIXELS, 4)
    np.testing.assert_allclose(np.diff(by_pixel), 0.25, atol=1e-6)
    assert stats.kstest(by_pixel[:, 0], "uniform", (3, 0.25)).statistic < 0.001
    assert abs(np.corrcoef(by_pixel[:, 0], np.arange(PIXELS))[0, 1]) < 0.06


def test_shot_noise_is_poisson_and_falls_with_brightness(film):
    grays = [[gray] * 3 for gray in (0, 0.5, 3, 0)]
    overrides = {"effects.shot_hz": [4, 4, 8, 0], "effects.shot_at_white": [1, 0.25, 0.5, 1]}
    *samples, silent = film(grays, [0, 0.2, 1], overrides, samples=4)
    assert not len(silent)
    for events, rate in zip(samples, [4, 2.5, 4], strict=True):
        assert counts(events).mean() == pytest.approx(rate, rel=0.04)
        assert counts(events).var() == pytest.approx(rate, rel=0.1)
        assert events.noise.all() and abs(events.p.mean()) < 0.04
        assert stats.kstest(events.t, "uniform").pvalue > 0.001
    assert abs(np.corrcoef([counts(events) for events in samples]) - np.eye(3)).max() < 0.06


def test_shot_noise_has_its_share_of_on_events(film):
    overrides = {"effects.shot_hz": 4, "effects.shot_on_share": [0.14, 1]}
    shares = [(events.p > 0).mean() for events in film([0, 0], [0, 1], overrides)]
    assert shares == pytest.approx([0.14, 1], abs=0.01)


def test_hot_pixels_fire_at_their_rate_and_dead_ones_never(film):
    few, none = film([0.5] * 2, [0, 0.5], {"effects.hot_share": [1 / 64, 0], "effects.hot_hz": 20})
    assert not len(none) and np.bincount(counts(few)).tolist() == [PIXELS - 64, *[0] * 9, 64]
    overrides = {"effects.dead_share": [0, 0.25], "effects.leak_hz": 2, "effects.shot_hz": 2}
    silent = [(counts(events) == 0).sum() for events in film([0.2, 0.9], [0, 1], overrides)]
    assert silent == [0, PIXELS / 4]


def test_each_hot_pixel_has_the_on_share(film):
    shares = [0, 0.5, 0.63, 1]
    overrides = {"effects.hot_share": 1 / 64, "effects.hot_hz": 50, "effects.hot_on_share": shares}
    for events, share in zip(film([0.5] * 2, [0, 2], overrides, samples=4), shares, strict=True):
        on = counts(events[events.p > 0])[counts(events) > 0]
        assert len(on) == 64 and np.abs(on - 100 * share).max() <= 1


def test_noise_events_leave_the_scenes_as_they_are(device):
    frames = clips(device)
    quiet = fe.TorchSensor("video", {"effects.leak_hz": 0, "effects.shot_hz": 0})
    events = fe.TorchSensor("video", {"effects.shot_hz": 5}).events(frames, TIMES)
    assert events.noise.sum() > 1000
    for ours, theirs in zip(events, quiet.events(frames, TIMES), strict=True):
        assert torch.equal(ours[~events.noise], theirs)


def test_mode_noise_has_the_stated_variance(film):
    """The first interval's draws decay through the second, and those beyond a threshold fire."""
    taus = dict.fromkeys(["model.tau_min", "model.tau_max"], 0.02)
    overrides = {"noise.enabled": True, "noise.sigma": [0, 3]} | taus
    none, some = film([0.5] * 3, [0, 0.01, 0.02], overrides)
    xi, weights = oracle.offsets_and_weights(load_profile("davis346").model)
    kept = np.exp(-2 * 0.01 / (0.02 * np.exp(xi)))
    deviation = 3 * np.sqrt((weights**3 * (1 - kept) * kept).sum())
    expected = stats.norm.sf(np.array([0.5, 0.45]) / deviation)
    assert not len(none) and expected.min() > 0.05 and not some.noise.any()
    np.testing.assert_allclose((some.count_image() > 0).mean((1, 2)), expected, atol=0.015)


def test_all_effects_together_give_the_engines_numbers_of_events(device):
    frames, overrides = clip_frames("bikes.mp4")[40:49, ::3, ::3], EVERY_EFFECT | {"noise.sigma": 1}
    calls = [
        fe.TorchSensor("video", overrides).events(torch.tensor(frames[None]).to(device), TIMES)
    ]
    theirs = fe.simulate(frames, TIMES, sensor="video", overrides=overrides, label_noise=True)
    ours, theirs = (
        np.bincount(2 * events.noise + (events.p > 0))
        for events in (of_sample(calls, 0, frames), theirs)
    )
    assert theirs.min() > 4000
    np.testing.assert_allclose(ours, theirs, rtol=0.04)

import numpy as np
import pytest
from scipy import stats

from fracevent_cli.core.types import Events
from fracevent_cli.sensors.loading import load_profile
from tests.support import assert_same_events, noise_frames, run_engine


def quiet(*overrides):
    return load_profile("v2e-clean", ["v2e.sigma=0", *overrides])


def transcription(pictures, times, profile):
    """The steps that draw nothing, a whole frame at a time."""
    v2e, on, off = profile.v2e, profile.model.theta_on, profile.model.theta_off
    grays = pictures.astype(float)
    levels = np.where(grays <= 20, grays * np.log(20) / 20, np.log(np.maximum(grays, 1)))
    filtered, reference, last = levels[0], levels[0], np.full(levels[0].shape, -np.inf)
    found = []
    for k, dt in enumerate(np.diff(times), start=1):
        share = np.minimum(1, 2 * np.pi * v2e.cutoff_hz * (grays[k] + 20) / 275 * dt)
        filtered = filtered + (share if v2e.cutoff_hz else 1) * (levels[k] - filtered)
        reference = reference - dt * v2e.leak_hz * on
        spacing = np.where(filtered > reference, on, -off)
        counts = np.floor((filtered - reference) / spacing)
        for i in range(1, int(counts.max()) + 1):
            t, fires = times[k - 1] + i * dt / counts.max(), counts >= i
            if v2e.refractory > dt / counts.max():
                fires &= t - last > v2e.refractory
            last, reference = np.where(fires, t, last), reference + fires * spacing
            y, x = np.uint16(np.nonzero(fires))
            found.append(Events(x, y, np.full(len(x), t), np.int8(np.sign(spacing[fires]))))
    return Events.join(found)


@pytest.mark.parametrize("extra", ["", "v2e.cutoff_hz=7", "v2e.leak_hz=9", "v2e.refractory=0.0071"])
def test_against_a_numpy_transcription(extra):
    profile = quiet("model.theta_on=0.2137", "model.theta_off=0.3319", *extra.split())
    scene = noise_frames(), np.cumsum([1, 0.04, 0.01, 0.3, 0.04, 0.04])
    assert_same_events(run_engine(*scene, profile), transcription(*scene, profile), seconds=1e-9)


def counts_per_pixel(grays, seconds, profile):
    """The ON and the OFF counts of 10,000 pixels that see the same."""
    pictures = np.uint8(grays)[:, None, None].repeat(10_000, 2)
    events = run_engine(pictures, np.linspace(0, seconds, len(grays)), profile)
    return [np.bincount(events.x[events.p == p], minlength=10_000) for p in (1, -1)]


def test_thresholds_differ_between_pixels_and_stay():
    ons, _ = counts_per_pixel([100, 126], 1, quiet("v2e.sigma=0.03"))
    assert np.mean(ons > 0) == pytest.approx(stats.norm.cdf(np.log(1.26), 0.2, 0.03), abs=0.015)
    held, _ = counts_per_pixel([100, 126, 126, 126], 1, quiet("v2e.sigma=0.03"))
    np.testing.assert_array_equal(held, ons)


def test_leak_rates_are_log_normal_across_pixels():
    ons, offs = counts_per_pixel([90] * 3, 20, quiet("v2e.leak_hz=2", "v2e.leak_decades=0.1"))
    decades = np.log10((ons + 0.5) / 20)
    assert (10 ** decades.mean(), decades.std()) == pytest.approx((2, 0.1), rel=0.03)
    assert offs.sum() == 0


def test_leak_jitter_is_drawn_anew_in_each_interval():
    ons, _ = counts_per_pixel([90] * 5, 4, quiet("v2e.leak_hz=15", "v2e.leak_jitter=0.2"))
    assert ons.std() == pytest.approx(15 * 0.2 * np.sqrt(4), rel=0.03)


@pytest.mark.parametrize("gray", [0, 255])
def test_shot_noise_is_balanced_and_falls_with_brightness(gray):
    ons, offs = counts_per_pixel([gray] * 21, 1, quiet("v2e.shot_noise_hz=5"))
    each = 2.5 * (1 - 0.75 * (gray + 20) / 275)
    assert (ons.mean(), offs.mean()) == pytest.approx((each, each), rel=0.04)

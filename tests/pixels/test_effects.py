"""Each sensor effect against its own statistic."""

import h5py
import numpy as np
import pytest
from scipy import stats

import fracevent_cli as fe
from fracevent_cli.core.types import Events
from fracevent_cli.pipeline.recode import recode
from fracevent_cli.pipeline.targets import plan_targets
from fracevent_cli.pixels.constants import mode_offsets_and_weights
from fracevent_cli.sensors.loading import load_profile
from tests.support import (
    PAPER,
    as_frames,
    assert_same_events,
    clip_frames,
    encode,
    ffmpeg,
    noise_frames,
    simulate_frames,
)

SIDE, PIXELS = 100, 10_000
MOVING = noise_frames(12, 40, 70)
EVERYTHING = {
    "effects.mismatch": 0.1,
    "effects.random_start": True,
    "effects.refractory": 0.002,
    "effects.delay": 0.003,
    "effects.jitter": 0.002,
    "effects.leak_hz": 3,
    "effects.shot_hz": 5,
    "effects.hot_share": 0.01,
    "effects.dead_share": 0.01,
    "noise.enabled": True,
    "noise.sigma": 0.05,
}


def simulate(frames, sensor="davis346", times=None, **effects):
    times = np.arange(len(frames)) / 25 if times is None else times
    overrides = {f"effects.{key}": value for key, value in effects.items()}
    return fe.simulate(frames, times, sensor=sensor, overrides=overrides, label_noise=True)


def still(level=0.5, count=51):
    """Two seconds."""
    return np.full((count, SIDE, SIDE), level, np.float32)


def ramp(rise, count=2):
    """Of log intensity, for the ideal pixel with thresholds of 0.2."""
    offset = load_profile("ideal").model.i_dark + 1e-6
    return (
        still(1, count)
        * np.float32(0.01 * np.exp(np.linspace(0, rise, count)) - offset)[:, None, None]
    )


def pixels_of(events):
    return events.y.astype(int) * events.width + events.x


def counts(events):
    return np.bincount(pixels_of(events), minlength=events.width * events.height)


def gaps(events):
    order = np.lexsort((events.t, pixels_of(events)))
    return np.diff(events.t[order])[np.diff(pixels_of(events)[order]) == 0]


def assert_poisson(count, expected):
    assert abs(count - expected) < 4 * np.sqrt(expected)


def test_the_ideal_pixel_fires_at_each_level():
    events = simulate(ramp(1.05), "ideal")
    np.testing.assert_allclose(np.unique(events.t), np.arange(1, 6) * 0.2 / 1.05 / 25, atol=2e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_mismatch_spreads_thresholds_and_each_pixel_keeps_its_own(sign):
    events = simulate(ramp(4)[::sign], "ideal", mismatch=0.1)
    first = np.full(PIXELS, np.inf)
    np.minimum.at(first, pixels_of(events), events.t)
    thresholds = first * 25 * 4
    assert (thresholds.mean(), thresholds.std()) == pytest.approx((0.2, 0.02), abs=0.0012)
    assert np.abs(counts(events) - 4 / thresholds).max() < 1.2


def test_a_random_start_is_uniform_between_the_thresholds_and_fires_nothing_itself():
    assert len(simulate(still(), random_start=True, mismatch=0.2)) == 0
    events = simulate(ramp(0.1), "ideal", random_start=True)
    assert_poisson(len(events), PIXELS / 4)
    assert stats.kstest(events.t * 25, "uniform").pvalue > 0.001


def test_a_narrower_start_keeps_clear_of_the_thresholds():
    assert len(simulate(ramp(0.099), "ideal", random_start=True, start_spread=0.5)) == 0
    events = simulate(ramp(0.15), "ideal", random_start=True, start_spread=0.5)
    assert_poisson(len(events), PIXELS / 4)


def test_no_pixel_fires_twice_within_the_refractory_period():
    plain, limited = simulate(MOVING), simulate(MOVING, refractory=0.05)  # longer than an interval
    assert gaps(limited).min() >= 0.05
    last, kept = {}, np.zeros(len(plain), bool)
    for number, (pixel, t) in enumerate(zip(pixels_of(plain), plain.t, strict=True)):
        if t - last.get(pixel, -1) >= 0.05:
            kept[number], last[pixel] = True, t
    assert_same_events(limited, plain[kept])


@pytest.mark.parametrize("sensor", ["davis346", "esim"])
def test_a_delay_moves_every_event_past_the_last_frame_too(sensor):
    plain = simulate(MOVING, sensor)
    expected = Events(plain.x, plain.y, plain.t + 0.1, plain.p)
    assert_same_events(simulate(MOVING, sensor, delay=0.1), expected)


def test_jitter_is_normal_around_the_delay():
    (plain,) = np.unique(simulate(ramp(0.3), "ideal").t)
    late = simulate(ramp(0.3), "ideal", delay=0.01, jitter=0.001).t - plain
    assert len(late) == PIXELS
    assert stats.kstest(late, stats.norm(0.01, 0.001).cdf).pvalue > 0.001


def test_leak_events_are_on_and_periodic_with_any_phase():
    events = simulate(still(), leak_hz=1.3)
    assert_poisson(len(events), 1.3 * 2 * PIXELS)
    assert (events.p == 1).all() and events.noise.all()
    np.testing.assert_allclose(gaps(events), 1 / 1.3, atol=1e-8)
    assert abs(np.corrcoef(pixels_of(events), events.t)[0, 1]) < 0.03


@pytest.mark.parametrize(("level", "share"), [(0, 1), (0.5, 0.625), (1, 0.25)])
def test_shot_noise_is_poisson_and_grows_in_the_dark(level, share):
    events = simulate(still(level), shot_hz=2)
    assert_poisson(len(events), 2 * share * 2 * PIXELS)
    assert_poisson((events.p > 0).sum(), len(events) / 2)
    assert counts(events).var() / counts(events).mean() == pytest.approx(1, abs=0.07)
    assert stats.kstest(events.t / 2, "uniform").pvalue > 0.001


@pytest.mark.parametrize("share", [0, 0.14, 1])
def test_shot_noise_has_its_on_share_and_keeps_its_times(share):
    events, even = simulate(still(), shot_hz=2, shot_on_share=share), simulate(still(), shot_hz=2)
    assert (events.p > 0).mean() == pytest.approx(share, abs=0.01)
    np.testing.assert_array_equal(events.t, even.t)


@pytest.mark.parametrize("share", [0, 0.5, 0.63])
def test_each_hot_pixel_has_the_on_share(share):
    events = simulate(still(), hot_share=0.003, hot_hz=50, hot_on_share=share)
    on = counts(events[events.p > 0])[counts(events) > 0]
    assert len(on) == 30 and np.abs(on - 100 * share).max() <= 1


def test_the_noise_of_a_long_gap_comes_in_bounded_chunks():
    profile = load_profile("davis346", ["effects.shot_hz=1", "effects.leak_hz=1"])
    sizes = [len(c) for c in simulate_frames(as_frames(still(0, 2), [0, 300]), profile)]
    assert_poisson(sum(sizes), 600 * PIXELS)
    assert max(sizes) < 2.2e6


def test_hot_and_dead_pixels():
    hot = counts(simulate(still(), hot_share=0.003, hot_hz=50))
    assert hot[hot > 0].tolist() == [100] * 30
    alive = counts(simulate(ramp(1), dead_share=0.02, leak_hz=100))
    assert (alive == 0).sum() == 200


def test_labels_part_the_noise_from_exactly_the_plain_events():
    noisy = simulate(MOVING, leak_hz=2, shot_hz=10, hot_share=0.01)
    assert noisy.noise.sum() > 1000
    assert_same_events(noisy[~noisy.noise], simulate(MOVING))
    assert not simulate(MOVING).noise.any()
    assert fe.simulate(MOVING, fps=25, overrides=EVERYTHING, **PAPER).noise is None


def test_the_modes_noise_has_the_reference_codes_variance():
    """After one interval of noise, the share of pixels beyond a threshold tells its spread."""
    overrides = {"noise.enabled": True, "noise.sigma": 0.3, "model.theta_on": 0.05}
    model, dt = load_profile("davis346").model, 0.001
    offsets, weights = mode_offsets_and_weights(model)
    kept = np.exp(-dt / (model.tau_ref * 0.5 / 0.501 * np.exp(offsets)))
    spread = 0.3 * np.sqrt((weights**3 * (1 - kept**2) * kept**2).sum())
    frames = np.full((3, 400, 400), 0.5, np.float32)
    events = fe.simulate(frames, fps=1 / dt, overrides=overrides, **PAPER)
    assert events.t.min() > dt
    assert (counts(events) > 0).mean() == pytest.approx(stats.norm.sf(0.05 / spread), rel=0.06)


@pytest.mark.parametrize("start", [0, 1589163147.25])
@pytest.mark.parametrize("jitter", [0, 0.002])
def test_threads_chunks_and_steps_change_nothing_and_the_output_is_sorted(start, jitter):
    overrides, times = EVERYTHING | {"effects.jitter": jitter}, start + np.arange(12) / 25
    expected = fe.simulate(MOVING, times, overrides=overrides, threads=1, **PAPER)
    np.testing.assert_array_equal(
        np.lexsort((expected.x, expected.y, expected.t)), range(len(expected))
    )
    assert gaps(expected).min() >= 0.002 and expected.t[0] >= start

    profile = load_profile("davis346", [f"{key}={value}" for key, value in overrides.items()])
    chunks = simulate_frames(
        as_frames(MOVING, times), profile, threads=3, chunk_frames=5, chunk_events=900
    )
    assert_same_events(Events.join(list(chunks)), expected)
    sensor = fe.Simulator(overrides=overrides, **PAPER)
    steps = [*map(sensor.step, MOVING, times), sensor.finish()]
    assert_same_events(Events.join([Events(e.x, e.y, e.t, e.p) for e in steps]), expected)
    assert len(fe.simulate(MOVING, times, overrides=overrides, seed=1, **PAPER)) != len(expected)


@pytest.mark.parametrize(("pattern", "red"), [("rggb", (0, 0)), ("grbg", (1, 0)), ("bggr", (1, 1))])
def test_only_red_sites_fire_when_only_red_changes(tmp_path, pattern, red):
    rgb = np.full((3, 32, 48, 3), 80, np.uint8)
    rgb[1:, ..., 0] = 250
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", "48x32", "-i", "-", "-c:v", "ffv1"]
    ffmpeg(*source, tmp_path / "a.mkv", stdin=rgb.tobytes())
    options = {"overrides": {"effects.color_filter": pattern}, "resize": (24, 16), "interpolate": 2}
    fe.convert(
        tmp_path / "a.mkv", tmp_path / "a.h5", format="event-utils", flow="none", **PAPER | options
    )
    events = fe.open_events(tmp_path / "a.h5").read()
    assert {*zip(events.x % 2, events.y % 2, strict=True)} == {red}
    assert (counts(events) > 0).sum() == 24 * 16 / 4
    assert_same_events(fe.simulate(rgb, fps=25, **PAPER | options), events)


@pytest.mark.parametrize("name", ["h5", "npz", "dsec", "v2e", "event-utils"])
def test_labels_and_the_frame_index_are_stored_and_recoded(tmp_path, name):
    video = encode(tmp_path / "a.mkv", clip_frames("bikes.mp4")[25:35, ::4, ::4])
    options = {"overrides": EVERYTHING, "label_noise": True}
    options |= {"flow": "none"} if name == "event-utils" else {}
    fe.convert(video, [tmp_path / "a.npz", tmp_path / "b"], format=name, **PAPER | options)
    with np.load(tmp_path / "a.npz") as archive:
        assert 0 < archive["noise"].mean() < 1
        first = np.searchsorted(archive["t"], archive["frame_t"])
        np.testing.assert_array_equal(archive["frame_first_event"], first)
        recode(tmp_path / "b", plan_targets([tmp_path / "c.h5"]))
        with h5py.File(tmp_path / "c.h5") as file:
            np.testing.assert_array_equal(file["events/noise"], archive["noise"], strict=True)
            assert np.flatnonzero(file["frames/cut"]).tolist() == [5]


def test_a_format_without_room_for_labels_says_so(clip, tmp_path, caplog):
    fe.convert(clip, tmp_path / "a.raw", label_noise=True, **PAPER)
    assert "no room for noise labels" in caplog.text
    recode(tmp_path / "a.raw", plan_targets([tmp_path / "a.h5"]))
    assert fe.open_events(tmp_path / "a.h5").read().noise is None


def test_mismatch_acts_on_a_sensor_of_a_few_pixels():
    frames = np.uint8([10, 250])[:, None, None].repeat(20, 2)
    events = fe.simulate(frames, fps=5, overrides={"effects.mismatch": 0.3}, **PAPER)
    assert len({*counts(events).ravel().tolist()}) > 3


def test_the_modes_noise_fires_only_pixels_that_exist():
    overrides = {"noise.enabled": True, "noise.sigma": 2}
    events = fe.simulate(np.zeros((20, 3, 3), np.uint8), fps=1000, overrides=overrides, **PAPER)
    assert (events.x.max(), events.y.max()) == (2, 2)

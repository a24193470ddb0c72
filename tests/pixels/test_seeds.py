"""Noise follows the seed and the clip's content. A sensor's fixed flaws follow the seed alone."""

import numpy as np
import pytest
from scipy import ndimage

import fracevent_cli as fe
from tests.paired import read_recording
from tests.support import assert_same_events, encode, noise_frames, read_events

NOISY = {"effects.shot_hz": 5, "effects.leak_hz": 5, "effects.hot_share": 0.01}


def noise_of(frames, sensor="realistic", overrides=NOISY, **options):
    """Each noise event as its pixel and microsecond."""
    events = fe.simulate(
        frames, fps=25, sensor=sensor, overrides=overrides, label_noise=True, **options
    )
    noise = events[events.noise & (events.t > 0.2)]
    return {*zip(noise.x.tolist(), noise.y.tolist(), np.rint(noise.t * 1e6).tolist(), strict=True)}


@pytest.mark.parametrize("leader", [0, 3])
@pytest.mark.parametrize(
    ("sensor", "overrides"),
    [("realistic", NOISY), ("v2e", {"v2e.shot_noise_hz": 5, "v2e.leak_hz": 0})],
)
def test_two_clips_share_no_noise_even_if_both_open_on_black(sensor, overrides, leader):
    clips = [noise_frames(25, 48, 64, seed) // 32 + 100 for seed in (1, 2)]
    for clip in clips:
        clip[:leader] = 0
    first, second = (noise_of(clip, sensor, overrides, scene_cuts="ignore") for clip in clips)
    # By chance, events of one pixel coincide with the probability rate * 1 µs, or in v2e's one
    # slot for each interval with the probability rate * 40 ms.
    chance = len(first) * (0.2 if sensor == "v2e" else 1e-4)
    assert len(first) > 3000
    assert len(first & second) < chance + 3


def test_one_changed_pixel_is_another_clip():
    frames = np.full((20, 200, 64), 100, np.uint8)
    other = frames.copy()
    other[0, 101, 7] += 1
    assert len(noise_of(frames) & noise_of(other)) < 5


def test_hot_pixels_stay_where_the_seed_puts_them():
    def hot(content, seed):
        overrides = {"effects.hot_share": 0.01}
        events = noise_of(noise_frames(9, 48, 64, content), "davis346", overrides, seed=seed)
        return {(x, y) for x, y, _ in events}

    assert hot(1, 0) == hot(2, 0) != hot(1, 1)


def test_the_random_start_follows_the_picture():
    def fired(corner):
        frames = np.full((2, 48, 64), 100, np.uint8)
        frames[1], frames[:, 0, 0] = 150, corner
        overrides = {"effects.random_start": True}
        events = fe.simulate(frames, fps=25, sensor="davis346", overrides=overrides)
        return events.count_image().sum(0).ravel()

    assert abs(np.corrcoef(fired(1), fired(2))[0, 1]) < 0.06


def test_a_clip_keeps_its_events_under_any_name(tmp_path):
    for name in ("a", "b"):
        fe.convert(encode(tmp_path / f"{name}.mkv", noise_frames()), tmp_path / f"{name}.h5")
    assert_same_events(read_events(tmp_path / "a.h5"), read_events(tmp_path / "b.h5"))


@pytest.mark.parametrize("name", ["aedat_davis346", "hsergb_plate"])
def test_the_frames_grain_fires_no_still_pixel(recordings, name):
    frames, times, _ = read_recording(recordings / "paired" / name)
    blurred = ndimage.uniform_filter(np.float32(frames), (1, 5, 5))
    still = ndimage.maximum_filter(np.ptp(blurred, axis=0), 7) <= 8
    events = fe.simulate(frames, times, sensor="realistic")
    counts = np.histogram(events.t[still[events.y, events.x]], times)[0].cumsum()
    assert still.mean() > 0.5
    assert (counts / still.sum() / (times[1:] - times[0])).max() <= 0.05

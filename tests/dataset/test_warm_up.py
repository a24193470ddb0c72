"""Samples that simulate only a few frames before their window."""

import os
import pickle
import threading
import tracemalloc

import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.frames import warping
from tests.support import (
    PAPER,
    assert_same_events,
    clip_frames,
    encode,
    ffmpeg_children,
    noise_frames,
)

AT_REST = {"effects.random_start": False}


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    """30 frames of `bikes.mp4`, with a cut before frame 14."""
    folder = tmp_path_factory.mktemp("warm")
    frames = np.ascontiguousarray(clip_frames("bikes.mp4")[62:92, :256:8, ::10])
    encode(folder / "a.mp4", frames, "-c:v", "libx264", "-pix_fmt", "yuv420p", "-g", 8)
    np.savez(folder / "a.npz", frames=frames, timestamps=np.arange(30) / 25)
    Image.fromarray(frames[20]).save(folder / "a.png")
    return folder, frames


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", {"sensor": "video", "overrides": AT_REST}),
        ("a.npz", {"sensor": "realistic"}),
        ("a.npz", {"overrides": {"effects.jitter": 0.03, "effects.shot_hz": 5}, "start": 0.1}),
        ("a.png", {"motion": "random", "fps": 100, "sensor": "video", "threshold": 0.05}),
    ],
)
def test_a_warm_up_from_the_start_has_converts_events(name, options, given, tmp_path):
    fe.convert(given[0] / name, tmp_path / "a.h5", threads=1, **options)
    whole = fe.open_events(tmp_path / "a.h5")
    dataset = fe.EventDataset.from_videos(given[0] / name, warm_up=99, window=6, **options)
    assert len(dataset) == (len(whole.frame_times) - 1) // 6
    for index in (0, 2, 3):
        assert_same_events(dataset[index]["events"], whole.interval(6 * index, 6))
        np.testing.assert_array_equal(dataset[index]["times"], whole.frame_times[6 * index :][:7])


def test_only_the_warm_up_is_simulated_before_a_window(given):
    folder, frames = given
    dataset = fe.EventDataset.from_videos(
        folder / "a.npz", warm_up=2, window=4, overrides=AT_REST, **PAPER
    )
    alone = fe.simulate(frames[18:25], np.arange(18, 25) / 25, **PAPER)
    assert_same_events(dataset[5]["events"], alone.between(20 / 25 + 1e-6), seconds=1e-9)


def test_a_random_start_makes_up_for_a_short_warm_up(tmp_path):
    levels = 0.1 * np.exp(0.02 * np.arange(40, dtype=np.float32))
    np.save(tmp_path / "a.npy", np.tile(levels[:, None, None], (1, 48, 64)))

    def count(**keywords):
        ideal = {"sensor": "ideal", "threshold": 0.25, "fps": 25}
        dataset = fe.EventDataset.from_videos(tmp_path / "a.npy", window=4, **ideal, **keywords)
        return len(dataset[7]["events"]) / (48 * 64)

    # Brightness rises by a third of the threshold in a window. A pixel starts anywhere in a band
    # of two thresholds, so one in six fires.
    assert count(warm_up=2) == pytest.approx(4 * 0.02 / 0.5, rel=0.15)
    assert count(warm_up=2, overrides=AT_REST) == 0


def test_a_baseline_pixel_takes_a_warm_up_from_rest(given):
    folder, frames = given
    dataset = fe.EventDataset.from_videos(folder / "a.npz", warm_up=0, sensor="esim")
    alone = fe.simulate(frames[20:22], fps=25, sensor="esim")  # with another seed for its noise
    assert len(dataset[20]["events"]) == pytest.approx(len(alone), rel=0.15)


def test_each_sample_has_its_own_camera_with_off_tied_to_on(given):
    folder, frames = given
    vary = {"model.theta_on": (0.1, 0.5), "off_ratio": (1.5, 2)}
    keywords = {"warm_up": 0, "vary": vary, "overrides": AT_REST, "windows_per_clip": 8}
    dataset = fe.EventDataset.from_videos(folder / "a.npz", **PAPER | keywords)
    draws = [sample["draw"] for sample in dataset]
    dataset.set_epoch(1)
    draws += [sample["draw"] for sample in dataset]
    on, off = np.array([(draw["model.theta_on"], draw["model.theta_off"]) for draw in draws]).T
    assert len({*on}) == 16 and (on >= 0.1).all() and (on <= 0.5).all()
    assert (off >= 1.5 * on).all() and (off <= 2 * on).all() and np.ptp(off / on) > 0.2
    sample = dataset[3]
    first = round(sample["times"][0] * 25)
    expected = fe.simulate(
        frames[first : first + 2], sample["times"], overrides=sample["draw"], **PAPER
    )
    assert_same_events(sample["events"], expected, seconds=1e-9)
    fixed = fe.EventDataset.from_videos(
        folder / "a.npz", threshold=0.2, vary={"off_ratio": (2, 2)}, **PAPER
    )
    assert fixed[0]["draw"] == {"model.theta_off": 0.4}


def test_each_sample_has_its_own_noise(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((9, 8, 8), np.uint8))
    noisy = {"overrides": {"effects.shot_hz": 20}, "fps": 25}
    dataset = fe.EventDataset.from_videos(tmp_path / "a.npy", warm_up=1, **noisy)
    assert len({dataset[index]["events"].x.tobytes() for index in range(8)}) == 8


@pytest.mark.parametrize("warm_up", [None, 0, 2])
def test_a_sample_says_whether_it_holds_a_cut(warm_up, given):
    dataset = fe.EventDataset.from_videos(given[0] / "a.npz", warm_up=warm_up)
    assert [index for index, sample in enumerate(dataset) if sample["cut"]] == [13]


@pytest.mark.parametrize("warm_up", [None, 99])
def test_windows_that_end_on_repeats_have_converts_events(warm_up, given, tmp_path):
    frames = given[1][15:][[0, 1, 2, 2, 3, 4, 4, 4, 4, 5, 6, 6, 7]]
    video = encode(tmp_path / "a.mkv", frames)
    assert fe.convert(video, tmp_path / "a.h5").corrections == {"repeats_skipped": 5}
    whole = fe.open_events(tmp_path / "a.h5")
    dataset = fe.EventDataset.from_videos(video, warm_up=warm_up)
    dataset.set_epoch(0)
    assert len(dataset) == 12
    for index, sample in enumerate(dataset):
        assert len(sample["events"])
        assert_same_events(sample["events"], whole.interval(index))
        np.testing.assert_allclose(sample["frames"], frames[index : index + 2] / 255, rtol=1e-6)


def test_a_window_without_warm_up_knows_its_repeats(given, tmp_path):
    frames, options = given[1][15:], {"sensor": "davis346", "overrides": AT_REST}
    video = encode(tmp_path / "a.mkv", frames[[0, 1, 2, 3, 4, 5, 6, 6, 7, 8]])
    sample = fe.EventDataset.from_videos(video, warm_up=0, **options)[6]
    across = fe.simulate(frames[6:8], [6 / 25, 8 / 25], **options)
    assert len(sample["events"])
    assert_same_events(sample["events"], across.between(None, 7 / 25), seconds=1e-9)


def test_a_still_has_a_new_path_for_each_sample_and_only_its_frames_are_made(given, monkeypatch):
    calls, warp = [], warping.warp
    monkeypatch.setattr(warping, "warp", lambda *given: calls.append(1) or warp(*given))
    keywords = {"motion": "pan", "window": 2, "windows_per_clip": 6, "flow": True}
    vary = {"model.theta_on": (0.02, 0.05)}
    dataset = fe.EventDataset.from_videos(given[0] / "a.png", warm_up=1, vary=vary, **keywords)
    dataset.set_epoch(0)
    samples = list(dataset)
    assert len(calls) <= 6 * 5
    assert len({sample["flow"][0, 0, 0] for sample in samples}) == 6
    assert all(len(sample["events"]) and sample["flow_valid"].all() for sample in samples)
    assert_same_events(pickle.loads(pickle.dumps(dataset))[4]["events"], samples[4]["events"])


def test_a_still_moves_in_finer_steps_if_a_sequence_needs_them(given):
    keywords = {"motion": "pan", "sequence": 50, "windows_per_clip": 1, "bins": 1}
    sample = fe.EventDataset.from_videos(given[0] / "a.png", warm_up=2, **keywords)[0]
    np.testing.assert_allclose(sample["times"], np.linspace(0, 0.3, 51))


def test_short_clips_are_left_out(given, tmp_path, caplog):
    np.savez(tmp_path / "b.npz", frames=noise_frames(4), timestamps=np.arange(4) / 25)
    inputs = [tmp_path / "b.npz", given[0] / "a.npz"]
    dataset = fe.EventDataset.from_videos(inputs, warm_up=1, window=4, windows_per_clip=2)
    assert [sample["clip"] for sample in dataset] == ["a.npz"] * 2
    assert "shorter than a window: 1" in caplog.text


def test_samples_leave_nothing_behind(given):
    keywords = {"warm_up": 1, "windows_per_clip": 99, "bins": 2, "sensor": "video"}
    parts = [fe.EventDataset.from_videos(given[0] / n, **keywords) for n in ("a.mp4", "a.npz")]
    parts.append(fe.EventDataset.from_videos(given[0] / "a.png", motion="pan", **keywords))

    def held(indices):
        for index in indices:
            for part in parts:
                part[index]
        handles = len(os.listdir("/dev/fd")), threading.active_count(), ffmpeg_children(os.getpid())
        return handles, tracemalloc.get_traced_memory()[0]

    held([0])
    tracemalloc.start()
    try:
        before, after = held([1, 2]), held(range(3, 13))
    finally:
        tracemalloc.stop()
    assert after[0] == before[0]
    assert after[1] - before[1] < 300_000

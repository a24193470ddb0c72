import h5py
import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.clips.settings import changed_keys, profile_of
from fracevent_cli.compare.recording import Recording
from fracevent_cli.compare.windows import Window
from fracevent_cli.core.types import Events
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.profile import SensorProfile
from tests.batch.support import batch, rows
from tests.support import (
    PAPER,
    assert_same_events,
    clip_frames,
    clip_path,
    encode,
    read_frames,
    save_frames,
)

SCENE = clip_frames("bigbuckbunny.mp4")[20, ::4, ::4]


def pan(shifts):
    return np.stack([SCENE[60:124, 100 + shift : 196 + shift] for shift in shifts])


def repeats_in(path, **options):
    return [frame.number for frame in read_frames(path, **options) if frame.repeat]


@pytest.mark.parametrize("fit", ["stretch", "crop", "pad"])
def test_the_repeats_of_a_real_clip_under_every_fit(fit):
    frames = read_frames(clip_path("bigbuckbunny.mp4"), resize=(16, 48), fit=fit)
    assert [frame.number for frame in frames if frame.repeat] == [7, 32, 57, 82, 107]
    assert len(frames) == 132 and not any(frame.cut for frame in frames)


@pytest.mark.parametrize(
    ("shifts", "seen"),
    [
        ([0, 2, 4, 4, 6, 8, 8, 10], [0, 1, 2, 4, 5, 7]),
        ([0, 2, 2, 2, 4, 4, 4, 6], [0, 1, 4, 7]),
        ([0, 0, 0, 0], range(4)),  # a still scene
        ([0, 2, 4, 4, 4], range(5)),  # it comes to rest
        ([0, 2, 2, 2, 2, 2, 2, 4], range(8)),  # a pause
        ([0, 4, 6, 6, 4, 0], range(6)),  # it turns back
    ],
)
def test_the_pixels_skip_repeats_that_stay_in_the_index(tmp_path, caplog, shifts, seen):
    frames, times, seen = pan(shifts), np.arange(len(shifts)) / 25, [*seen]
    np.save(tmp_path / "a.npy", frames)
    for mode in ("keep", "auto", "warn"):
        assert "repeated" not in caplog.text
        fe.convert(tmp_path / "a.npy", tmp_path / f"{mode}.h5", fps=25, repeats=mode)
    assert ("--repeats drop" in caplog.text) == (len(seen) < len(shifts))
    keep, auto, warn = (fe.open_events(tmp_path / f"{m}.h5") for m in ("keep", "auto", "warn"))
    assert_same_events(warn.read(), keep.read())
    assert auto.frame_times.tolist() == times.tolist()
    assert_same_events(auto.read(), fe.simulate(frames[seen], times[seen]))
    sensor = fe.Simulator(repeats="drop")
    steps = [*map(sensor.step, frames, times), sensor.finish()]
    assert_same_events(Events.join([Events(e.x, e.y, e.t, e.p) for e in steps]), auto.read())


def test_frames_in_memory_are_taken_as_meant_and_none_is_held_back():
    frames, sensor = pan([0, 2, 4, 4, 6]), fe.Simulator(**PAPER)
    kept = fe.simulate(frames, fps=25, repeats="keep", **PAPER)
    assert_same_events(fe.simulate(frames, fps=25, **PAPER), kept)
    for number, frame in enumerate(frames):
        events = sensor.step(frame, number / 25)
        assert len(events) == len(kept.between((number - 1) / 25 + 1e-9, number / 25 + 1e-9))


def test_a_batch_of_folders_skips_repeats_and_keeps_their_tensors(tmp_path):
    save_frames(tmp_path / "clips/a", pan([0, 2, 4, 4, 6]))
    batch(tmp_path / "clips", tmp_path / "out", fps=25, represent="voxel")
    row = rows(tmp_path / "out")["a.h5"]
    assert (row["frames"], row["corrections"]) == (5, {"repeats_skipped": 1})
    with h5py.File(tmp_path / "out/a.h5") as file:
        assert [bool(tensor.any()) for tensor in file["tensors"]] == [True] * 4


def test_a_codecs_noise_hides_no_repeat(tmp_path):
    frames = clip_frames("bikes.mp4")[140:164, ::2, ::2][np.arange(30) * 4 // 5]
    video = encode(tmp_path / "a.mp4", frames, "-c:v", "libx264", "-pix_fmt", "yuv420p")
    assert repeats_in(video) == [6, 11, 16, 21, 26]


@pytest.mark.parametrize("step", [1, 3, 12])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_a_small_mover_in_doubled_frames(tmp_path, step, dtype):
    frames = pan([0] * 10) // 2
    for number, frame in enumerate(frames):
        frame[20:28, 10 + step * (number // 2) :][:, :8] = 255
    white = 1 if dtype is np.float32 else np.iinfo(dtype).max
    np.save(tmp_path / "a.npy", (frames * (white / 255)).astype(dtype))
    assert repeats_in(tmp_path / "a.npy", fps=25) == [3, 5, 7]


@pytest.mark.parametrize("contrast", [12, 100])
def test_one_changed_pixel_anywhere_is_no_repeat(tmp_path, contrast):
    frames = pan([0, 2, 4, 4, 6]).repeat(4, axis=1) // 2
    frames[3, 101, 7] += contrast
    assert repeats_in(encode(tmp_path / "a.mkv", frames)) == []


def test_a_manifest_that_lists_no_key_means_untouched_frames():
    stored = profile_of({}, "a.h5").input
    assert (stored.scene_cuts, stored.repeats, stored.deinterlace) == ("warn", "warn", False)
    assert profile_of(changed_keys(SensorProfile()), "a.h5") == SensorProfile()


def test_a_recording_to_compare_or_fit_on_has_its_repeats_and_cuts(tmp_path):
    frames = np.concatenate([pan([0, 2, 4, 4, 6, 8]), pan([0, 2])[:, ::-1, ::-1]])
    video = encode(tmp_path / "a.mkv", frames)
    assert fe.convert(video, tmp_path / "a.h5").corrections == {
        "cuts_reset": 1,
        "repeats_skipped": 1,
    }
    recording = Recording(video, tmp_path / "a.h5")
    marks = [(frame.number, frame.cut) for frame in recording.frames() if frame.repeat or frame.cut]
    assert marks == [(3, False), (6, True)]
    excerpt = Excerpt.from_start(recording, 4, [Window(0.08, 0.04)])  # which ends on the repeat
    simulated = Events.join([*excerpt.simulate(load_profile("realistic"))])
    stored = fe.open_events(tmp_path / "a.h5").read()
    assert len(simulated.between(0.08, 0.12)) == len(stored.between(0.08, 0.12)) > 0

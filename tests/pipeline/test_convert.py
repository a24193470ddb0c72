import json

import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.frames.geometry import Box
from fracevent_cli.sensors.loading import load_profile
from tests.support import (
    assert_same_events,
    clip_path,
    events_in,
    noise_frames,
    run_engine,
    save_frames,
)

FRAMES, TIMES, DAVIS346 = noise_frames(), np.arange(6) / 25, load_profile("davis346")


def test_the_papers_count_through_the_whole_path(run):
    file = run(clip_path("bigbuckbunny.mp4"), max_frames=60, repeats="keep", scene_cuts="ignore")
    t = file["events/t"][:]
    assert len(t) == file["metadata/event_count"][()] == pytest.approx(1_923_305, rel=1e-4)
    np.testing.assert_array_equal(file["frames/t"], np.arange(60) / 25)
    np.testing.assert_array_equal(file["frames/first_event"], np.searchsorted(t, file["frames/t"]))


def test_a_video_and_a_folder_give_the_engines_events(run, clip, tmp_path):
    for file in (run(clip), run(save_frames(tmp_path / "frames", FRAMES), fps=25)):
        assert_same_events(events_in(file), run_engine(FRAMES, TIMES, DAVIS346))


def test_epoch_times_stay_unless_the_origin_is_zero(run, tmp_path):
    folder = save_frames(tmp_path / "frames", FRAMES)
    (folder / "times.txt").write_text("\n".join(f"1589163147.{k * 4:02}" for k in range(6)))
    expected = run_engine(FRAMES[2:], TIMES[2:] - 0.08, DAVIS346)

    kept = run(folder, start=0.08)
    assert kept["frames/t"][0] == 1589163147.08
    assert kept["frames/number"][:].tolist() == [2, 3, 4, 5]
    np.testing.assert_allclose(kept["events/t"][:] - 1589163147.08, expected.t, atol=5e-7)

    shifted = run(folder, start=0.08, time_origin="zero")
    assert shifted["metadata/time_offset"][()] == 1589163147.08
    assert_same_events(events_in(shifted), expected)


def test_crop(run, clip):
    file = run(clip, crop=Box(3, 2, 10, 7))
    assert_same_events(events_in(file), run_engine(FRAMES[:, 2:9, 3:13], TIMES, DAVIS346))
    assert file["metadata/source_to_output"][:].tolist() == [[1, 0, -3], [0, 1, -2]]
    with pytest.raises(FraceventError, match="--crop 7,0,10,7 leaves its 16x12 frames"):
        run(clip, crop=Box(7, 0, 10, 7))


def test_resize_follows_the_crop(run, clip):
    file = run(clip, crop=Box(4, 0, 12, 12), resize=Size(6, 4))
    means = (FRAMES[:, :, 4:] / 255).reshape(6, 4, 3, 6, 2).mean((2, 4)).astype(np.float32)
    assert_same_events(events_in(file), run_engine(means, TIMES, DAVIS346))
    assert (file["metadata/width"][()], file["metadata/height"][()]) == (6, 4)


def test_a_label_follows_the_stored_mapping_into_the_sensors_frame(run, tmp_path):
    frames = np.full((2, 360, 640), 20, np.uint8)
    frames[1, 100:120, 400:420] = frames[1, :, :80] = 255  # the strip is outside the crop
    file = run(save_frames(tmp_path / "frames", frames), fps=25, sensor="davis240", resize="sensor")
    assert (file["metadata/width"][()], file["metadata/height"][()]) == (240, 180)
    events, mapping = events_in(file), file["metadata/source_to_output"][:]
    assert [events.x.min(), events.y.min()] == (mapping @ [400, 100, 1]).tolist() == [160, 50]
    assert [events.x.max() + 1, events.y.max() + 1] == (mapping @ [420, 120, 1]).tolist()


def test_the_profiles_input_section_gives_defaults_that_flags_beat(run, clip, tmp_path):
    overrides = ("input.fps=100", "input.max_frames=3", "input.inverse_gamma=true")
    linear = np.float32(FRAMES[:3] / 255) ** 2.2
    expected = run_engine(linear, np.arange(3) / 100, DAVIS346)
    assert_same_events(events_in(run(clip, overrides=overrides)), expected)
    assert run(clip, overrides=overrides, fps=4, max_frames=2)["frames/t"][:].tolist() == [0, 0.25]

    (tmp_path / "ticks").write_text("0\n1\n2\n3\n4\n5")
    overrides = (f"input.timestamps={tmp_path / 'ticks'}", "input.timestamps_scale=0.5")
    assert run(clip, overrides=overrides)["frames/t"][-1] == 2.5


def test_the_stored_profile_makes_the_same_events_again(run, clip, tmp_path):
    first = run(clip, sensor="davis240", overrides=("model.theta_on=0.3",), seed=5)
    (tmp_path / "stored.yaml").write_bytes(first["metadata/profile"][()])
    again = run(clip, sensor=str(tmp_path / "stored.yaml"))
    assert_same_events(events_in(again), events_in(first))
    assert again["metadata/seed"][()] == 5
    assert json.loads(first["metadata/options"][()])["sensor"] == "davis240"


def test_a_still_scene_gives_a_valid_file_and_says_why_it_is_empty(run, tmp_path, caplog):
    file = run(save_frames(tmp_path / "frames", FRAMES[[0, 0, 0]]), fps=25)
    assert file["frames/first_event"][:].tolist() == [0, 0, 0]
    assert "gave no events" in caplog.text

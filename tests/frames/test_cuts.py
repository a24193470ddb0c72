import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.frames.cuts import CutFinder
from tests.batch.support import batch, rows
from tests.support import (
    PAPER,
    assert_same_events,
    clip_frames,
    clip_path,
    encode,
    noise_frames,
    read_frames,
)

BIKES = clip_frames("bikes.mp4")


def cuts_in(frames):
    finder = CutFinder()
    return [number for number, pixels in enumerate(frames) if finder.is_cut(pixels)]


@pytest.mark.parametrize("frames", [BIKES, BIKES[:, ::4, ::4] / np.float32(255)])
def test_the_cuts_of_a_real_clip(frames):
    assert cuts_in(frames) == [30, 76, 137, 187, 242]


@pytest.mark.parametrize("step", [10, 60, 150])
@pytest.mark.parametrize(
    "scene", [clip_frames("bigbuckbunny.mp4")[20], noise_frames(1, 500, 900)[0]]
)
def test_a_sudden_fast_pan_is_no_cut(scene, step):
    assert cuts_in([scene[200:440, left : left + 320] for left in (0, 0, 0, step, 2 * step)]) == []


def test_a_cut_from_black():
    assert cuts_in([BIKES[0] * 0] * 3 + [BIKES[0]]) == [3]


def test_a_flash_a_fade_and_steady_chaos_are_no_cuts():
    assert cuts_in([BIKES[0] // 3] * 3 + [BIKES[0]]) == []
    assert cuts_in([BIKES[0] * np.float32(n / 5000) for n in (0, 0, *range(20))]) == []
    assert cuts_in(noise_frames(10, 100, 100)) == []


@pytest.mark.parametrize("interpolate", ["off", 3])
@pytest.mark.parametrize("sensor", ["davis346", "esim"])
def test_a_reset_gives_each_shots_own_events(sensor, interpolate):
    frames, times = BIKES[25:35, ::4, ::4], np.arange(10) / 32
    options = {"sensor": sensor, "interpolate": interpolate}
    if sensor == "esim":
        options["overrides"] = {"esim.sigma_on": 0, "esim.sigma_off": 0, "model.gain": 5}
    events = fe.simulate(frames, times, scene_cuts="reset", **options)
    assert len(events[(events.t > times[4]) & (events.t <= times[5])]) == 0
    assert_same_events(events[events.t <= times[4]], fe.simulate(frames[:5], times[:5], **options))
    assert_same_events(
        events[events.t > times[5]], fe.simulate(frames[5:], times[5:], **options), 1e-9
    )


def test_warn_stores_the_cut_and_changes_no_event(tmp_path, run, caplog):
    video = encode(tmp_path / "a.mkv", BIKES[25:35, ::4, ::4])
    ignored = run(video, scene_cuts="ignore")
    assert not caplog.text and not ignored["frames/cut"][:].any()
    warned = run(video, scene_cuts="warn")
    assert "1 scene cut (at 0.200 s)" in caplog.text
    assert np.flatnonzero(warned["frames/cut"]).tolist() == [5]
    np.testing.assert_array_equal(warned["events/t"], ignored["events/t"])
    assert fe.convert(video, tmp_path / "a.txt", scene_cuts="warn", **PAPER).cuts == [0.2]
    assert "# cuts: [0.2]\n" in (tmp_path / "a.txt").read_text()
    assert len(fe.open_events(tmp_path / "a.txt")) == len(warned["events/t"])


@pytest.mark.parametrize("sensor", ["davis346", "realistic", "v2e"])
def test_every_sensor_resets_by_default(sensor):
    events = fe.simulate(BIKES[28:32, ::4, ::4], fps=25, sensor=sensor)
    assert len(events) and not len(events.between(0.0401, 0.08))


def test_a_batch_resets_by_default_and_says_so(tmp_path):
    batch(encode(tmp_path / "a.mkv", BIKES[28:32, ::4, ::4]), tmp_path / "out")
    assert rows(tmp_path / "out")["a.h5"]["corrections"] == {"cuts_reset": 1}
    assert not len(fe.open_events(tmp_path / "out/a.h5").interval(1))


@pytest.mark.parametrize("fit", ["stretch", "crop", "pad"])
def test_cuts_are_found_under_every_fit(fit):
    frames = read_frames(clip_path("bikes.mp4"), resize=(24, 64), fit=fit)
    assert [frame.number for frame in frames if frame.cut] == [30, 76, 137, 187, 242]
    assert not any(frame.repeat for frame in frames)


@pytest.mark.parametrize(
    "bars", [((22, 22), (0, 0)), ((200, 200), (0, 0)), ((0, 0), (90, 90)), ((0, 40), (30, 30))]
)
@pytest.mark.parametrize("subtitle_row", [None, -14, 120])
def test_bars_and_subtitles_hide_no_cut(bars, subtitle_row):
    frames = np.pad(BIKES[:, ::2, ::2], ((0, 0), *bars), constant_values=16)
    if subtitle_row:
        frames[:, subtitle_row:][:, :8, 80:240] = 255 * (noise_frames(1, 8, 160) > 128)
    assert cuts_in(frames) == [30, 76, 137, 187, 242]


def test_blank_frames():
    black, gray, white = (np.full_like(BIKES[0], level) for level in (0, 120, 255))
    assert cuts_in([black, black, white, white, white, gray, gray, gray, black]) == []
    assert cuts_in([*BIKES[:3], white, *BIKES[4:7]]) == []
    assert cuts_in([*BIKES[:3], black, *BIKES[4:7]]) == [3, 4]


def test_nothing_is_interpolated_across_a_cut():
    frames = [BIKES[29, ::4, ::4]] * 3 + [BIKES[30, ::4, ::4]]
    assert_same_events(fe.simulate(frames, fps=25, interpolate=4), fe.simulate(frames, fps=25))


def test_a_cut_in_the_first_interval():
    assert cuts_in([BIKES[0] * 0, *BIKES[:3]]) == cuts_in(BIKES[29:33]) == [1]
    assert cuts_in(BIKES[:3]) == cuts_in([BIKES[0] // 3, BIKES[0]]) == []

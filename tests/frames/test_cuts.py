import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.frames.cuts import CutFinder
from tests.support import assert_same_events, clip_frames, encode, noise_frames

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


def test_the_default_warns_stores_the_cut_and_changes_no_event(tmp_path, run, caplog):
    video = encode(tmp_path / "a.mkv", BIKES[25:35, ::4, ::4])
    ignored = run(video, scene_cuts="ignore")
    assert not caplog.text and not ignored["frames/cut"][:].any()
    warned = run(video)
    assert "1 scene cut (at 0.200 s)" in caplog.text
    assert np.flatnonzero(warned["frames/cut"]).tolist() == [5]
    np.testing.assert_array_equal(warned["events/t"], ignored["events/t"])
    assert fe.convert(video, tmp_path / "a.txt").cuts == [0.2]
    assert (tmp_path / "a.txt").read_text().endswith("# cuts: [0.2]\n")
    assert len(fe.open_events(tmp_path / "a.txt")) == len(warned["events/t"])


def test_nothing_is_interpolated_across_a_cut():
    frames = [BIKES[29, ::4, ::4]] * 3 + [BIKES[30, ::4, ::4]]
    assert_same_events(fe.simulate(frames, fps=25, interpolate=4), fe.simulate(frames, fps=25))


def test_a_cut_in_the_first_interval():
    assert cuts_in([BIKES[0] * 0, *BIKES[:3]]) == cuts_in(BIKES[29:33]) == [1]
    assert cuts_in(BIKES[:3]) == cuts_in([BIKES[0] // 3, BIKES[0]]) == []

"""--steady-exposure undoes changes of exposure, and leaves motion alone."""

import cv2
import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.frames.steadying import ExposureSteadier
from tests.compare.camera import texture
from tests.paired import read_recording
from tests.support import clip_frames


def exposed(picture, gains):
    return np.uint8([np.clip(np.rint(picture * gain), 0, 255) for gain in gains])


@pytest.mark.parametrize("gains", [1.1 ** np.arange(6), 0.9 ** np.arange(6), [1, 0.6, 1, 0.7]])
def test_a_still_scene_with_a_lamp_gives_no_events(gains):
    picture = 0.5 * texture(64) + 20
    picture[:16, :16] = 1000
    frames, options = exposed(picture, gains), {"fps": 30, "sensor": "davis346", "threshold": 0.1}
    assert len(fe.simulate(frames, scene_cuts="ignore", **options)) > 10_000
    assert len(fe.simulate(frames, scene_cuts="ignore", steady_exposure=True, **options)) == 0


def test_a_clip_with_steady_exposure_keeps_its_count():
    frames = clip_frames("bikes.mp4")[:60, ::4, ::4]
    plain, steadied = (fe.simulate(frames, fps=25, steady_exposure=on) for on in (False, True))
    assert len(steadied) == pytest.approx(len(plain), rel=0.03)


def test_one_frame_at_a_time_gives_the_same_events():
    frames = [np.roll(f, n, 1) for n, f in enumerate(exposed(texture(48) / 2, 1.1 ** np.arange(6)))]
    simulator = fe.Simulator(steady_exposure=True)
    steps = [simulator.step(frame, n / 30).t for n, frame in enumerate(frames)]
    whole = fe.simulate(frames, fps=30, steady_exposure=True)
    assert len(whole) > 100
    assert np.array_equal(np.concatenate([*steps, simulator.finish().t]), whole.t)


def test_a_cut_starts_anew():
    first, second = exposed(texture(32) / 2, [1, 1.5])
    steadier = ExposureSteadier()
    steadier(first, is_cut=False)
    np.testing.assert_allclose(steadier(second, is_cut=False), first / 255, atol=0.005)
    np.testing.assert_allclose(steadier(second, is_cut=True), second / 255)


def test_the_aquariums_still_part_falls_quiet(recordings):
    frames, times, _ = read_recording(recordings / "paired/bsergb_aquarium")
    lit = frames[0] > 20
    even = [cv2.blur(frame / np.median(frame[lit] / frames[0][lit]), (5, 5)) for frame in frames]
    is_still = cv2.dilate(np.ptp(even, axis=0), np.ones((7, 7), np.uint8)) <= 8
    plain, steadied = (fe.simulate(frames, times, steady_exposure=on) for on in (False, True))
    assert is_still[plain.y, plain.x].mean() > 0.4
    assert is_still[steadied.y, steadied.x].mean() <= 0.05

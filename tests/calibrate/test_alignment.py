import json

import cv2
import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.calibrate.alignment import search
from fracevent_cli.calibrate.alignment.aligning import AlignedRecording, Alignment, find_alignment
from fracevent_cli.calibrate.excerpts import compare_profiles
from fracevent_cli.compare.recording import Recording
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.sensors.loading import load_profile
from tests.compare.camera import texture, write_text
from tests.compare.streams import EPOCH
from tests.paired import read_recording
from tests.pictures.support import bluish, pictures_in, reddish
from tests.support import encode, fracevent

SIZE, COUNT = (64, 48), 16


def shaken(seed, path=None):
    """Frames of a pattern under a camera that wanders, or follows `path`."""
    steps = np.random.default_rng(seed).normal(0, 1.2, (COUNT, 2))
    path = steps.cumsum(axis=0) if path is None else path
    pattern = texture(200, seed)
    return np.uint8([cv2.getRectSubPix(pattern, SIZE, (100 + x, 100 + y)) for x, y in path])


def seen_by_a_camera(pictures, path, sensor="realistic"):
    times = EPOCH + np.arange(COUNT) / 25
    events = fe.simulate(pictures, times, sensor=sensor, threshold=(0.15, 0.18), threads=1)
    return write_text(path, events)


def moved(pictures, zoom, degrees, canvas):
    """The frames of another camera, and the homography to them."""
    middle = np.array(pictures[0].shape[::-1]) / 2
    homography = np.vstack([cv2.getRotationMatrix2D(middle, degrees, zoom), (2e-4, -1e-4, 1)])
    homography[:2, 2] += np.array(canvas) / 2 - middle + (3, -2)
    return np.array([cv2.warpPerspective(p, homography, canvas) for p in pictures]), homography


def largest_miss(found, hidden, points):
    points = np.array([points], float)
    return np.linalg.norm(cv2.perspectiveTransform(points, found @ hidden) - points, axis=2).max()


def alignment_of(pictures, times, events):
    np.savez(path := events.with_name("frames.npz"), frames=pictures, timestamps=times)
    return find_alignment(Recording(path, events, two_cameras=True))


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    return seen_by_a_camera(shaken(0), tmp_path_factory.mktemp("alignment") / "events.txt")


def test_a_video_that_starts_late_and_shows_a_part_is_aligned_and_fitted(events, tmp_path):
    pictures, hidden = moved(shaken(0)[4:], 2, -5, (100, 80))
    encode(tmp_path / "phone.mkv", pictures)
    flags = [
        "--align",
        "-o",
        "fit.yaml",
        "--evaluations",
        60,
        "--report",
        "fit.html",
        "--json",
        "--no-judge",
    ]
    result = fracevent("calibrate", "phone.mkv", "--events", events, *flags, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    done = json.loads(result.stdout)
    assert done["alignment"]["time_offset"] == pytest.approx(EPOCH + 4 / 25, abs=0.01, rel=0)
    corners = [(12, 8), (52, 8), (12, 40), (52, 40)]
    assert largest_miss(np.array(done["alignment"]["homography"]), hidden, corners) < 1
    assert done["alignment"]["shown"] < 0.7
    assert done["held_out"]["fitted"]["objective"] < done["held_out"]["start"]["objective"]
    overlays = pictures_in((tmp_path / "fit.html").read_text("utf-8"), "overlay")
    assert len(overlays) == 3
    assert min(reddish(overlays).sum(), bluish(overlays).sum()) > 50
    for overlay in overlays:  # the frame shows only the middle
        is_gray = np.ptp(overlay, axis=2) == 0
        assert np.ptp(overlay[12:36, 16:48][is_gray[12:36, 16:48]]) > 60
        assert (overlay[0][is_gray[0]] == 225).all()


def test_only_the_pixels_that_the_frames_show_are_scored(tmp_path):
    events = seen_by_a_camera(shaken(0), tmp_path / "events.txt", "davis346")
    np.savez(tmp_path / "a.npz", frames=shaken(0)[:, :, :32], timestamps=np.arange(COUNT) / 25)
    left = np.tile(np.arange(64) < 32, (48, 1))
    apart = Recording(tmp_path / "a.npz", events, two_cameras=True)
    recording = AlignedRecording(apart, Alignment(EPOCH, np.eye(3), 1, left))
    true = load_profile("davis346", ["model.theta_on=0.15", "model.theta_off=0.18"])
    [scores] = compare_profiles([("true", true)], recording, recording.windows(slice(None))).scores
    assert scores.real_counts.sum() > 1000 and scores.means()["spatial"] < 0.01


def test_among_too_many_offsets_the_activity_picks_those_to_try(events, monkeypatch):
    monkeypatch.setattr(search, "_MOST_OFFSETS", 6)
    pictures, hidden = moved(shaken(0), 0.7, 4, SIZE)  # with black margins
    found = alignment_of(pictures, 7 + np.arange(COUNT) / 25, events)
    assert found.time_offset == pytest.approx(EPOCH - 7, abs=0.01, rel=0)
    assert largest_miss(found.homography, hidden, [(0, 0), (63, 0), (0, 47), (63, 47)]) < 1


@pytest.mark.parametrize("pictures", [shaken(1), shaken(0)[[0] * 5]], ids=["other", "still"])
def test_unrelated_footage_is_refused(events, pictures):
    with pytest.raises(FraceventError, match="at no time and place"):
        alignment_of(pictures, np.arange(len(pictures)) / 25, events)


def test_a_steady_pan_is_refused_because_time_and_place_trade_off(tmp_path):
    pictures = shaken(0, np.outer(np.arange(COUNT), (1.0, 0)))
    events = seen_by_a_camera(pictures, tmp_path / "events.txt")
    with pytest.raises(FraceventError, match="steady or repeats"):
        alignment_of(pictures, np.arange(COUNT) / 25, events)


def test_a_real_recording_is_aligned(recordings, tmp_path):
    pictures, times, real = read_recording(recordings / "paired" / "edi_shake")
    np.savez(tmp_path / "events.npz", **real.columns())
    pictures, hidden = moved(pictures[:14], 0.7, 5, (168, 126))
    found = alignment_of(pictures, times[:14] - 1, tmp_path / "events.npz")
    assert found.time_offset == pytest.approx(1, abs=0.138 / 2)
    assert largest_miss(found.homography, hidden, [(0, 0), (239, 0), (0, 179), (239, 179)]) < 2

"""`--sensor realistic`, and the options that came with it."""

import logging

import numpy as np
import pytest

import fracevent_cli as fe
from tests.batch.support import batch
from tests.support import PAPER, assert_same_events, clip_frames, clip_path, encode, fracevent

SCENE = clip_frames("bigbuckbunny.mp4")[20, ::4, ::4]


def pan(shifts):
    return np.stack([SCENE[60:124, 100 + shift : 196 + shift] for shift in shifts])


def per_interval(events, fps):
    return np.bincount(np.ceil(events.t * fps - 1e-6).astype(int).clip(1) - 1)


def test_event_times_are_even_within_a_frame_and_the_start_is_steady():
    events = fe.simulate(clip_frames("bikes.mp4"), fps=25, sensor="realistic")
    phases = np.histogram((events.t * 25 - 1e-9) % 1, 10, (0, 1))[0]
    assert phases.max() < 1.2 * phases.min()
    first, *following = per_interval(events, 25)[:4]
    assert first == pytest.approx(np.mean(following), rel=0.15)


def test_no_interval_of_a_clip_with_repeats_drops_out(tmp_path, caplog):
    clip, options = clip_path("bigbuckbunny.mp4"), {"resize": (320, 180), "max_frames": 66}
    fe.convert(clip, tmp_path / "a.h5", sensor="realistic", **options)
    fe.convert(clip, tmp_path / "b.h5", sensor="realistic", repeats="warn", **options)
    assert "3 repeated frames (at 0.280, 1.280, 2.280 s)" in caplog.text
    lowest = []
    for name in ("a.h5", "b.h5"):
        counts = per_interval(fe.open_events(tmp_path / name).read(), 25)
        lowest.append(min(counts[1:-1] / np.minimum(counts[:-2], counts[2:])))
    assert lowest[0] > 0.4 > 0.2 > lowest[1]


def test_a_flag_beats_the_profile(tmp_path):
    video = encode(tmp_path / "a.mkv", pan([0, 2, 4, 4, 6]))
    flags = ["--interpolate", "off", "--scene-cuts", "warn", "--repeats", "warn"]
    fracevent("convert", video, "-o", "a.h5", *flags, "--no-deinterlace", cwd=tmp_path, check=True)
    stored = fe.open_events(tmp_path / "a.h5").metadata["profile"]["input"]
    given = {"interpolate": "off", "scene_cuts": "warn", "repeats": "warn", "deinterlace": False}
    assert stored.items() >= given.items()
    fe.convert(video, tmp_path / "c.h5", sensor="realistic")
    assert fe.open_events(tmp_path / "c.h5").metadata["options"]["scene_cuts"] == "reset"


@pytest.mark.parametrize(
    ("given", "both"), [(0.3, (0.3, 0.3)), ("0.2,0.4", (0.2, 0.4)), ((0.1, 0.5),) * 2]
)
def test_threshold_is_short_for_the_two_keys(given, both):
    overrides = dict(zip(("model.theta_on", "model.theta_off"), both, strict=True))
    frames = pan([0, 3, 6])
    expected = fe.simulate(frames, fps=25, overrides=overrides)
    assert_same_events(fe.simulate(frames, fps=25, threshold=given), expected)


@pytest.mark.parametrize("given", [0, -1, "0,3", "a", (1, 2, 3), float("nan")])
def test_a_bad_threshold(given):
    with pytest.raises(fe.FraceventError, match="--threshold"):
        fe.Simulator(threshold=given)


def test_the_new_flags_are_columns_of_a_list(tmp_path):
    encode(tmp_path / "a.mkv", frames := pan([0, 2, 4, 4, 6]))
    (tmp_path / "list.csv").write_text(
        'path,threshold,repeats,deinterlace\na.mkv,"0.1,0.2",keep,no\n'
    )
    batch(tmp_path / "list.csv", tmp_path / "out", sensor="realistic")
    expected = fe.simulate(frames, fps=25, sensor="realistic", threshold=(0.1, 0.2), repeats="keep")
    assert_same_events(fe.open_events(tmp_path / "out/a.h5").read(), expected)


@pytest.mark.parametrize(
    ("fit", "extent"),
    [(None, (20, 40)), ("stretch", (20, 40)), ("crop", (40, 40)), ("pad", (20, 20))],
)
def test_fit(tmp_path, caplog, fit, extent):
    caplog.set_level(logging.INFO)
    frames = np.full((2, 60, 120), 100, np.uint8)
    frames[1, 10:50, 40:80] = 200  # a square in the middle
    np.save(tmp_path / "a.npy", frames)
    fe.convert(tmp_path / "a.npy", tmp_path / "a.h5", fps=25, resize=(60, 60), fit=fit, **PAPER)
    events = (file := fe.open_events(tmp_path / "a.h5")).read()
    assert (np.ptp(events.x) + 1, np.ptp(events.y) + 1) == extent
    corner = np.array(file.metadata["source_to_output"]) @ [40, 10, 1]
    assert corner.tolist() == [events.x.min(), events.y.min()]
    assert ("--fit crop or --fit pad" in caplog.text) == (fit is None)


def test_each_conversion_beyond_the_sensors_rate_records_it(tmp_path):
    video = encode(tmp_path / "a.mkv", pan([0, 2, 4, 6]))
    for name in ("a.h5", "b.h5"):
        summary = fe.convert(video, tmp_path / name, overrides={"effects.max_rate": 1e3})
        [warning] = summary.warnings
        assert "1,000 events a second, so some are lost" in warning
        assert fe.open_events(tmp_path / name).metadata["warnings"] == [warning]
    assert not fe.convert(video, tmp_path / "c.h5").warnings

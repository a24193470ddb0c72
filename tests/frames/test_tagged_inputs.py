"""What a file states about its times and its light is applied, and open depths are refused."""

from fractions import Fraction

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.video.timing import Stopwatch, Timing
from tests.batch.support import batch, rows
from tests.support import (
    PAPER,
    assert_same_events,
    encode,
    ffmpeg,
    noise_frames,
    read_frames,
    save_frames,
)

FRAMES = noise_frames(12)
H264 = ["-c:v", "libx264", "-qp", 0, "-g", 4, "-pix_fmt", "yuvj420p"]


def captured_at(fps):
    return ["-metadata", f"com.android.capture.fps={fps}", "-movflags", "use_metadata_tags"]


def times(path, **options):
    return [frame.t for frame in read_frames(path, **options)]


def sample(path, index, **options):
    return fe.EventDataset.from_videos(path, frames=True, **PAPER | options)[index]


@pytest.mark.parametrize(
    ("name", "plays", "tag", "true"),
    [
        ("slow.mp4", "30000/1001", 240, 240),
        ("slow.mkv", 30, 120, 120),
        ("lapse.mp4", 30, 0.5, 0.5),
        ("real_time.mp4", 240, 240, 240),
        ("dim.mp4", 24, 30, 24),
    ],
)
def test_a_capture_rate_scales_the_times(tmp_path, name, plays, tag, true):
    path = encode(tmp_path / name, FRAMES, *H264, *captured_at(tag), rate=plays)
    assert times(path) == pytest.approx(np.arange(12) / true, abs=1e-12)
    late = sample(path, 9)
    assert np.diff(late["times"]) == pytest.approx(1 / true)
    np.testing.assert_allclose(np.squeeze(late["frames"]), FRAMES[9:11] / 255, atol=1e-6)


@pytest.mark.parametrize("rate", ["240", "30000/1001", "960", "2000"])
def test_whole_milliseconds_give_way_to_the_stated_rate(tmp_path, rate):
    path = encode(tmp_path / "a.mkv", FRAMES, rate=rate)
    assert times(path) == [float(k / Fraction(rate)) for k in range(12)]
    assert np.diff(sample(path, 7)["times"]) == pytest.approx(1 / Fraction(rate))


def test_the_stated_rate_survives_a_dropped_frame_but_not_a_time_off_its_grid():
    watch = Stopwatch(Timing(rounded_rate=Fraction(240)))
    elapsed = [watch.elapsed(Fraction(ms, 1000)) for ms in (0, 4, 8, 17, 23, 25)]
    assert elapsed == [0, 1 / 240, 2 / 240, 4 / 240, 0.023, 0.025]


def pq_signal(nits):
    power = (nits / 10_000) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375


@pytest.mark.parametrize(
    ("tag", "curve"),
    [
        ("smpte2084", lambda light: pq_signal(203 * light)),
        ("log100", lambda light: 1 + np.log10(light) / 2),
        ("log316", lambda light: 1 + np.log10(light) / 2.5),
    ],
)
def test_a_tagged_curve_gives_what_sdr_gives(tmp_path, tag, curve):
    light = 0.02 + 0.98 * FRAMES / 255
    signal = np.rint(curve(light) * 65535).astype(np.uint16)
    path = encode(tmp_path / "a.mkv", signal, "-vf", f"setparams=color_trc={tag}")
    sdr = 1.055 * light ** (1 / 2.4) - 0.055
    np.testing.assert_allclose([frame.pixels for frame in read_frames(path)], sdr, atol=2e-4)
    np.testing.assert_allclose(np.squeeze(sample(path, 5)["frames"]), sdr[5:7], atol=2e-4)
    for gamma in ("srgb", "pq") if tag == "smpte2084" else ("srgb",):
        np.testing.assert_allclose(read_frames(path, gamma=gamma)[0].pixels, light[0], atol=4e-4)


def test_boxes_follow_pixels_that_are_made_square(tmp_path):
    path = encode(tmp_path / "a.mkv", FRAMES, "-vf", "setsar=2")
    (tmp_path / "boxes.csv").write_text("frame,x,y,w,h\n0,3,2,4,5\n")
    first = sample(path, 0, boxes=tmp_path / "boxes.csv")
    assert first["frames"].shape[-2:] == (12, 32)
    assert first["boxes"][["x", "y", "w", "h"]].tolist() == [(6, 2, 8, 5)]


@pytest.mark.parametrize(
    ("values", "depth"), [(FRAMES * np.uint16(16), 12), (FRAMES * np.float32(0.99), 8)]
)
def test_an_open_depth_is_refused_by_every_route(tmp_path, values, depth):
    np.save(path := tmp_path / "a.npy", values)
    for route in (
        lambda **more: fe.simulate(values, fps=25, **PAPER, **more),
        lambda **more: fe.Simulator(**PAPER, **more).step(values[0], 0),
        lambda **more: fe.MovingPicture(values[0], **more),
        lambda **more: sample(path, 0, fps=25, **more),
    ):
        with pytest.raises(FraceventError, match=f"--bit-depth {depth}"):
            route()
        route(bit_depth=depth)
    assert f"--bit-depth {depth}" in batch(path, tmp_path / "out", fps=25).failures[0]["error"]


def test_a_dark_stretch_of_a_bright_clip_passes(tmp_path):
    frames = FRAMES * np.uint16([1] * 11 + [257])[:, None, None]
    folder = save_frames(tmp_path / "a", frames)
    assert len(read_frames(folder, fps=25, max_frames=3)) == 3
    assert sample(folder, 0, fps=25)["frames"].max() < 0.01


def test_times_a_second_or_more_apart_need_their_unit():
    ticks = np.arange(12) * 40
    simulator = fe.Simulator(**PAPER)
    simulator.step(FRAMES[0], 0)
    for route in (
        lambda: fe.simulate(FRAMES, ticks),
        lambda: fe.simulate(FRAMES, iter(range(12))),
        lambda: simulator.step(FRAMES[1], 40),
    ):
        with pytest.raises(FraceventError, match="time_unit="):
            route()
    expected = fe.simulate(FRAMES, ticks / 1000, **PAPER)
    assert_same_events(fe.simulate(FRAMES, ticks, time_unit="ms", **PAPER), expected)
    assert fe.simulate(FRAMES, ticks, time_unit="s", **PAPER).t.max() > 400
    assert fe.simulate(FRAMES, fps=0.5, **PAPER).t.max() > 20
    assert fe.simulate(FRAMES[:4], [0, 5, 5.04, 5.08], **PAPER).t.max() > 5.04


def test_batch_takes_videos_by_content_and_counts_the_rest(tmp_path):
    (tree := tmp_path / "in").mkdir()
    for name in ("a.mp4", "a.lrv", "b.f4v", "c"):
        encode(tree / name, FRAMES, *H264, "-f", "mp4")
    ffmpeg("-f", "lavfi", "-i", "anullsrc", "-t", 0.1, "-f", "mp4", tree / "sound.m4b")
    np.save(tree / "stack.npy", FRAMES)
    (tree / "notes.txt").write_text("G" * 500)
    report = batch(tree, tmp_path / "out")
    assert sorted(rows(tmp_path / "out")) == ["a.h5", "a.lrv.h5", "b.h5", "c.h5"]
    assert (report.converted, report.left_out) == (4, {".m4b": 1, ".npy": 1, ".txt": 1})

"""Interlaced video, with and without --deinterlace."""

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.opening import open_source
from fracevent_cli.frames.source import ReadSettings, Selection
from fracevent_cli.pipeline.options import ConvertOptions
from tests.batch.support import batch, rows
from tests.support import (
    PAPER,
    assert_same_events,
    clip_frames,
    convert,
    encode,
    ffmpeg,
    noise_frames,
)

LEVELS = np.arange(30, 222, 16, dtype=np.uint8)  # of twelve fields, each of one gray
AS_FIELDS = ["-flags", "+ilme+ildct", "-pix_fmt", "yuv420p"]


def woven(path, order="tff", *arguments):
    frames, first = np.empty((6, 48, 64), np.uint8), int(order == "bff")
    frames[:, first::2] = LEVELS[::2, None, None]
    frames[:, 1 - first :: 2] = LEVELS[1::2, None, None]
    return encode(path, frames, "-vf", f"setfield={order}", *arguments)


def read(path, deinterlace=True, **request):
    with open_source(path, ReadSettings(deinterlace=deinterlace, **request)) as source:
        found = [(moment.t, picture.values) for _, moment, picture in source.pictures]
    return [t for t, _ in found], np.array([values for _, values in found]), source


@pytest.mark.parametrize("order", ["tff", "bff"])
@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mpg", ["-c:v", "mpeg2video", "-q:v", 1, *AS_FIELDS]),
        ("a.mp4", ["-c:v", "libx264", "-qp", 1, *AS_FIELDS]),
        ("a.mkv", []),
        ("a.y4m", ["-c:v", "wrapped_avframe"]),
        ("only_the_stream.mkv", ["-c:v", "huffyuv", "-pix_fmt", "yuv422p"]),
        ("only_the_frames.nut", []),
    ],
)
def test_each_field_is_a_frame_at_its_own_time(tmp_path, caplog, name, codec, order):
    path = woven(tmp_path / name, order, *codec)
    times, frames, _ = read(path)
    np.testing.assert_allclose(times, np.arange(12) / 50)
    assert frames.shape == (12, 48, 64)
    assert np.abs(frames.astype(int) - LEVELS[:, None, None]).max() <= 3
    assert not caplog.text
    assert read(path, only_combed=True)[0] == times
    assert len(read(path, deinterlace=False)[0]) == 6


@pytest.mark.parametrize("height", [11, 12])
def test_a_field_keeps_its_rows_and_fills_those_between(tmp_path, height):
    stored = noise_frames(2, height)
    frames = read(encode(tmp_path / "a.mkv", stored, "-vf", "setfield=tff"))[1]
    for row in (0, 1):
        own = stored[0, row::2].astype(int)
        np.testing.assert_array_equal(frames[row, row::2], own)
        np.testing.assert_array_equal(frames[row, row + 1 : -1 : 2], (own[:-1] + own[1:] + 1) // 2)
        np.testing.assert_array_equal(frames[row, [0, -1]], own[[0, -1]])


@pytest.mark.parametrize("colour", [False, True])
def test_no_colour_comes_from_the_other_field(tmp_path, colour):
    def first_field(other):
        planes = np.full((2, 72, 64), 128, np.uint8)
        planes[:, 48:].reshape(2, 48, 32)[:, 1::2] = other
        tags = "setparams=colorspace=bt709:field_mode=tff"
        source = ["-f", "rawvideo", "-pix_fmt", "yuv420p", "-s", "64x48", "-i", "-", "-vf", tags]
        ffmpeg(*source, "-c:v", "ffv1", tmp_path / f"{other}.mkv", stdin=planes.tobytes())
        return read(tmp_path / f"{other}.mkv", colour=colour)[1][0]

    np.testing.assert_array_equal(first_field(40), first_field(220))


@pytest.mark.parametrize("degrees", [90, 180])
def test_fields_are_split_before_they_are_turned(tmp_path, degrees):
    level = encode(tmp_path / "a.mov", noise_frames(), "-vf", "setfield=tff")
    ffmpeg("-display_rotation", degrees, "-i", level, "-c", "copy", tmp_path / "b.mov")
    upright = np.rot90(read(level)[1], degrees // 90, (1, 2))
    np.testing.assert_array_equal(read(tmp_path / "b.mov")[1], upright)


def test_given_times_are_those_of_the_stored_frames(tmp_path):
    path = woven(tmp_path / "a.mkv")
    times, _, source = read(path, fps=10)
    np.testing.assert_allclose(times, np.arange(12) / 20)
    assert (source.expected_frames, source.expected_seconds) == (12, 0.55)
    np.savetxt(tmp_path / "t.txt", [0, 0.1, 0.2, 0.6, 0.7, 0.8])
    times, _, source = read(path, timestamps=tmp_path / "t.txt")
    np.testing.assert_allclose(times, np.r_[0:6, 12:18] / 20)
    assert source.expected_frames == 12


def test_a_selection_counts_fields(tmp_path):
    path = woven(tmp_path / "a.mkv")
    _, frames, source = read(path, selection=Selection(0.02, 0.1))
    assert (frames[:, 0, 0].tolist(), source.expected_frames) == (LEVELS[1:6].tolist(), 5)
    assert len(read(path, selection=Selection(max_frames=3))[0]) == 3


def test_only_the_marked_frames_of_a_mixed_video_are_split(tmp_path):
    codec = ["-c:v", "libx264", "-pix_fmt", "yuv420p", "-bf", 0]
    plain = encode(tmp_path / "a.h264", noise_frames(4, 48, 64), *codec)
    fields = woven(tmp_path / "b.h264", "tff", *codec, *AS_FIELDS)
    (tmp_path / "c.h264").write_bytes(plain.read_bytes() + fields.read_bytes() + plain.read_bytes())
    np.testing.assert_allclose(read(tmp_path / "c.h264", fps=1)[0], np.r_[0:4, 4:10:0.5, 10:14])


def test_progressive_video_is_untouched(tmp_path, caplog):
    caplog.set_level("INFO")
    tags = ["-pix_fmt", "yuv420p", "-colorspace", "bt709"]
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=64x48:d=0.2", *tags, path := tmp_path / "a.mp4")
    np.testing.assert_array_equal(read(path)[1], read(path, deinterlace=False)[1])
    for options, said in [({"sensor": "realistic"}, False), ({"deinterlace": True}, True)]:
        convert(path, tmp_path / "a.h5", ConvertOptions(**options), dry_run=True)
        assert ("not marked as interlaced" in caplog.text) == said


def test_damage_is_counted_in_stored_frames(tmp_path):
    path = encode(tmp_path / "a.mkv", noise_frames(30), "-vf", "setfield=tff")
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(FraceventError, match=r"after \d+ frames of two fields"):
        read(path)


def weave(frames):
    stored = frames[::2].copy()
    stored[:, 1::2] = frames[1::2, 1::2]
    return stored


def slow_pan():
    scene = clip_frames("bigbuckbunny.mp4")[20]
    return np.stack([scene[300:396, left : left + 128] for left in range(600, 612)])


def small_mover():
    frames = np.repeat(slow_pan()[:1], 12, axis=0)
    for number, frame in enumerate(frames):
        frame[42:56, 10 + 5 * number :][:, :10] = 255
    return frames


@pytest.mark.parametrize("scene", [slow_pan, small_mover, lambda: clip_frames("bikes.mp4")[90:102]])
def test_by_default_only_combed_frames_are_split(tmp_path, scene):
    marks = ["-vf", "setfield=tff", "-c:v", "mpeg2video", "-q:v", 3, *AS_FIELDS]
    (tmp_path / "clips").mkdir()
    encode(tmp_path / "clips/combed.mpg", weave(scene()), *marks)
    whole = encode(tmp_path / "clips/whole.mpg", scene(), *marks)
    batch(tmp_path / "clips", tmp_path / "out", resize=(32, 24))
    found = rows(tmp_path / "out")
    assert (found["combed.h5"]["frames"], found["combed.h5"]["corrections"]) == (
        12,
        {"frames_split": 6},
    )
    assert (found["whole.h5"]["frames"], found["whole.h5"]["corrections"]) == (12, {})
    assert len(read(whole)[0]) == 24  # as --deinterlace asks


def test_fine_stripes_and_a_thin_line_are_no_comb(tmp_path):
    blind = slow_pan()
    blind[:, 20:60:2] //= 2
    line = np.repeat(slow_pan()[:1] // 4, 12, axis=0).repeat(5, axis=1)
    for number, frame in enumerate(line):
        frame[22 + 2 * number :][:2] = 255
    for name, frames in {"blind": blind, "still": blind[[0] * 12], "line": line}.items():
        path = encode(tmp_path / f"{name}.mkv", frames, "-vf", "setfield=tff")
        np.testing.assert_array_equal(read(path, only_combed=True)[1], frames)


def test_a_progressive_picture_in_a_marked_stream_gives_its_own_events(tmp_path, caplog):
    marked = encode(tmp_path / "a.mkv", slow_pan(), "-vf", "setfield=tff")
    sample = fe.EventDataset.from_videos(marked, window=None, **PAPER)[0]
    assert_same_events(sample["events"], fe.simulate(slow_pan(), fps=25, **PAPER))
    fe.convert(marked, tmp_path / "a.h5", deinterlace=False, **PAPER)
    assert not caplog.text
    fe.convert(woven(tmp_path / "b.mkv"), tmp_path / "b.h5", deinterlace=False, **PAPER)
    assert caplog.text.count("--deinterlace") == 1

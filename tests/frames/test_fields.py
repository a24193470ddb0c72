"""Interlaced video, with and without --deinterlace."""

import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.opening import open_source
from fracevent_cli.frames.source import ReadSettings, Selection
from fracevent_cli.pipeline.options import ConvertOptions
from tests.support import convert, encode, ffmpeg, noise_frames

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
    assert len(read(path, deinterlace=False)[0]) == 6
    assert caplog.text.count("--deinterlace") == 1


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

import io
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.frames.ffmpeg import _read_frames, probe
from fracevent_cli.frames.ffmpeg_log import Complaint, DecodeError
from fracevent_cli.frames.source import Selection
from fracevent_cli.frames.video import open_video
from tests.support import clip_frames, clip_path, encode, ffmpeg, noise_frames


def read(path, fps=None, timestamps=None, **selection):
    return list(open_video(path, Selection(**selection), fps, timestamps, None).frames)


def times(frames):
    return [frame.t for frame in frames]


def test_pixels_are_ffmpegs_gray():
    frames = read(clip_path("bikes.mp4"))
    np.testing.assert_array_equal([frame.pixels for frame in frames], clip_frames("bikes.mp4"))
    assert times(frames) == [k / 25 for k in range(250)]


def test_uneven_times_count_from_a_first_frame_that_is_not_at_zero(tmp_path):
    timing = ["-vf", "settb=1/1000,setpts=5000+7*N*N", "-fps_mode", "passthrough"]
    path = encode(tmp_path / "vfr.mkv", noise_frames(), *timing, "-enc_time_base", "1/1000")
    frames = read(path)
    assert times(frames) == [7 * k * k / 1000 for k in range(6)]
    np.testing.assert_array_equal([frame.pixels for frame in frames], noise_frames())


@pytest.mark.parametrize("container", ["mp4", "ts", "avi"])
def test_ntsc_rate_with_b_frames(tmp_path, container):
    codec = ["-c:v", "libx264", "-bf", "2", "-pix_fmt", "yuv420p"]
    pictures = clip_frames("bikes.mp4")[:25, :64, :64]
    path = encode(tmp_path / f"ntsc.{container}", pictures, *codec, rate="30000/1001")
    assert times(read(path)) == [k * 1001 / 30000 for k in range(25)]


@pytest.mark.parametrize(
    ("name", "size", "dtype"),
    [
        ("pixel_rotated_vfr.mp4", (768, 1024), np.uint8),
        ("android_slowmo_vfr.mp4", (1280, 720), np.uint8),
        ("sef_slowmo_240fps.mp4", (320, 240), np.uint8),
        ("iphone_rotated_hlg10.mov", (720, 1280), np.uint16),
        ("android_hlg10.mp4", (1920, 1080), np.uint16),
        ("newtonscradle.gif", (200, 150), np.uint8),
    ],
)
def test_real_files_against_pyav(recordings, name, size, dtype):
    path = recordings / "video" / name
    with av.open(path) as container:
        stamps = [frame.pts * frame.time_base for frame in container.decode(video=0)]
    frames = read(path)
    assert times(frames) == [float(stamp - stamps[0]) for stamp in stamps]
    assert (frames[0].size, frames[0].pixels.dtype) == (size, dtype)


def test_all_sixteen_bits_arrive(tmp_path):
    deep = np.random.default_rng(0).integers(0, 2**16, (3, 11, 13), np.uint16)
    frames = read(encode(tmp_path / "deep.mkv", deep))
    np.testing.assert_array_equal([frame.pixels for frame in frames], deep, strict=True)


@pytest.mark.parametrize("name", ["é a.mkv", "%d.mkv", "a:b.mkv", "-x.mkv", "[error] a\nb.mkv"])
def test_any_name_is_a_local_file(clip, monkeypatch, name):
    monkeypatch.chdir(clip.parent)
    assert len(read(clip.rename(Path(name)))) == 6


@pytest.mark.parametrize(
    ("settings", "numbers", "rate"),
    [
        ({"start": 0.08, "end": 0.16}, [2, 3, 4], 25),
        ({"start": 0.05, "max_frames": 2}, [2, 3], 25),
        ({"fps": 10, "start": 0.3}, [3, 4, 5], 10),
    ],
)
def test_selection_never_shifts_times(clip, settings, numbers, rate):
    frames = read(clip, **settings)
    assert [frame.number for frame in frames] == numbers
    assert times(frames) == [number / rate for number in numbers]
    np.testing.assert_array_equal(frames[0].pixels, noise_frames()[numbers[0]])


def test_a_timestamps_file_needs_one_time_per_frame(clip, tmp_path):
    listing = tmp_path / "t.txt"
    np.savetxt(listing, np.arange(6) / 8 + 3)
    assert times(read(clip, timestamps=listing)) == [k / 8 + 3 for k in range(6)]
    for count in (4, 7):
        np.savetxt(listing, np.arange(count) / 8)
        with pytest.raises(FraceventError, match=f"has {count} times.*has 6 frames"):
            read(clip, timestamps=listing)


def test_repeated_times_are_refused_unless_restamped(tmp_path):
    path = encode(tmp_path / "twice.mkv", noise_frames(), "-bsf:v", "setts=ts=40*floor(N/2)")
    with pytest.raises(FraceventError, match=r"frame 1 is no later.*--fps"):
        read(path)
    assert len(read(path, fps=25)) == 6


@pytest.mark.parametrize("container", ["mp4", "mkv", "avi"])
def test_a_cut_off_download_is_an_error(tmp_path, container):
    path = tmp_path / f"cut.{container}"
    index_first = ["-movflags", "faststart"] if container == "mp4" else []
    ffmpeg("-i", clip_path("bikes.mp4"), "-c", "copy", *index_first, path)
    path.write_bytes(path.read_bytes()[:300_000])
    with pytest.raises(FraceventError, match=r"after about 1\d\d frames.*--max-frames"):
        read(path)
    assert len(read(path, max_frames=50)) == 50


def test_a_change_of_size_is_an_error(tmp_path):
    codec = ["-c:v", "mjpeg", "-pix_fmt", "yuvj420p"]
    parts = [encode(tmp_path / f"{n}.mjpeg", noise_frames(3, n, n), *codec) for n in (16, 32)]
    (tmp_path / "both.mjpeg").write_bytes(b"".join(part.read_bytes() for part in parts))
    with pytest.raises(FraceventError, match="the size changes from 16x16 to 32x32"):
        read(tmp_path / "both.mjpeg", fps=25)


def test_audio_is_not_video(tmp_path):
    ffmpeg("-f", "lavfi", "-i", "sine=d=0.1", tmp_path / "sound.mp4")
    with pytest.raises(FraceventError, match="no video stream"):
        read(tmp_path / "sound.mp4")


def test_damage_to_the_sound_is_no_obstacle(tmp_path):
    sources = ["-i", clip_path("bikes.mp4"), "-f", "lavfi", "-i", "sine=d=2"]
    ffmpeg(*sources, "-c:v", "copy", "-c:a", "aac", "-bsf:a", "noise=3", tmp_path / "a.mp4")
    assert probe(tmp_path / "a.mp4").opening_complaints
    assert len(read(tmp_path / "a.mp4")) == 250


def test_a_lossless_cut_at_an_open_gop(tmp_path):
    whole, cut = tmp_path / "whole.mp4", tmp_path / "cut.mp4"
    gop = ["-x264-params", "open-gop=1:keyint=12:scenecut=0:b-adapt=0"]
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=160x120:r=25:d=2", *gop, whole)
    ffmpeg("-ss", 0.7, "-i", whole, "-c", "copy", cut)
    np.testing.assert_array_equal(
        [frame.pixels for frame in read(cut)], [frame.pixels for frame in read(whole)[18:]]
    )


def test_damage_in_the_middle_is_an_error(tmp_path):
    content = bytearray(clip_path("bikes.mp4").read_bytes())
    content[127_000:130_000] = bytes(3000)
    (tmp_path / "a.mp4").write_bytes(content)
    with pytest.raises(FraceventError, match=r"after about \d\d frames"):
        read(tmp_path / "a.mp4")


def test_a_short_cut_off_file_is_always_noticed_and_its_start_can_be_read(tmp_path):
    path = encode(tmp_path / "cut.mkv", noise_frames(30))
    path.write_bytes(path.read_bytes()[:-2000])
    for _ in range(20):  # threads make the order of ffmpeg's messages vary
        with pytest.raises(FraceventError, match="File ended prematurely"):
            read(path)
    assert len(read(path, max_frames=5)) == 5


def test_stopping_short_of_reported_damage_gets_a_warning(caplog):
    news = [Size(1, 1), Complaint(True, "File ended prematurely"), Fraction(0), Fraction(1)]
    frames = _read_frames(Path("cut.mkv"), news, io.BytesIO(b"ab"), "gray")
    assert next(frames)[1].tobytes() == b"a"
    frames.close()
    assert "cut.mkv is damaged" in caplog.text


def test_a_bare_stream_never_gets_a_guessed_rate(tmp_path):
    path = encode(tmp_path / "a.mjpeg", noise_frames(), "-c:v", "mjpeg", rate=240)
    with pytest.raises(FraceventError, match=r"stores no frame times.*--fps"):
        read(path)
    stated = encode(tmp_path / "a.h264", noise_frames(), "-c:v", "libx264", rate=240)
    assert times(read(stated)) == times(read(path, fps=240)) == [k / 240 for k in range(6)]


def test_an_ffmpeg_that_reports_no_size_is_an_error_and_not_a_hang():
    with pytest.raises(DecodeError, match="frame sizes"):
        next(_read_frames(Path("a.mkv"), [Fraction(0)], io.BytesIO(b"a"), "gray"))

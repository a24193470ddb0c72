import io
import json
import socket
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.video.ffmpeg import VideoInput, _read_frames, probe
from fracevent_cli.frames.video.ffmpeg_log import DecodeError
from tests.support import clip_frames, clip_path, encode, ffmpeg, noise_frames
from tests.support import read_frames as read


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
    slowed = 8 if "slowmo" in name else 1  # shot at 240 fps, and played at 30
    assert times(frames) == [float((stamp - stamps[0]) / slowed) for stamp in stamps]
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
    assert probe(VideoInput(tmp_path / "a.mp4")).opening_complaints
    assert len(read(tmp_path / "a.mp4")) == 250


def test_a_lossless_cut_at_an_open_gop(tmp_path):
    whole, cut = tmp_path / "whole.mp4", tmp_path / "cut.mp4"
    gop = ["-x264-params", "open-gop=1:keyint=12:scenecut=0:b-adapt=0"]
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=160x120:r=25:d=2", *gop, whole)
    ffmpeg("-ss", 0.7, "-i", whole, "-c", "copy", cut)
    np.testing.assert_array_equal(
        [frame.pixels for frame in read(cut)], [frame.pixels for frame in read(whole)[18:]]
    )


def test_a_bare_stream_never_gets_a_guessed_rate(tmp_path):
    path = encode(tmp_path / "a.mjpeg", noise_frames(), "-c:v", "mjpeg", rate=240)
    with pytest.raises(FraceventError, match=r"stores no frame times.*--fps"):
        read(path)
    stated = encode(tmp_path / "a.h264", noise_frames(), "-c:v", "libx264", rate=240)
    assert times(read(stated)) == times(read(path, fps=240)) == [k / 240 for k in range(6)]


def test_an_ffmpeg_that_reports_no_size_is_an_error_and_not_a_hang():
    with pytest.raises(DecodeError, match="frame sizes"):
        next(_read_frames("a.mkv", [Fraction(0)], io.BytesIO(b"a"), "gray", None))


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_rotation_is_applied_said_and_stored(clip, tmp_path, run, caplog, degrees):
    caplog.set_level("INFO")
    ffmpeg("-display_rotation", -degrees, "-i", clip, "-c:v", "copy", tmp_path / "a.mov")
    upright = np.rot90(noise_frames(), -degrees // 90, (1, 2))
    np.testing.assert_array_equal([frame.pixels for frame in read(tmp_path / "a.mov")], upright)
    assert json.loads(run(tmp_path / "a.mov")["metadata/source"][()])["rotation"] == degrees
    assert f"8-bit, rotated {degrees} degrees clockwise" in caplog.text


@pytest.mark.parametrize("bits", [10, 12])
def test_every_level_of_deep_video_arrives(tmp_path, run, bits):
    levels = np.arange(2**bits, dtype="<u2").reshape(-1, 64)
    source = ["-f", "rawvideo", "-pix_fmt", f"gray{bits}le", "-s", f"64x{len(levels)}", "-i", "-"]
    codec = ["-c:v", "ffv1", "-vf", "setparams=color_trc=arib-std-b67"]
    ffmpeg(*source, *codec, tmp_path / "a.mkv", stdin=levels.tobytes() * 2)
    pixels = read(tmp_path / "a.mkv")[0].pixels
    np.testing.assert_allclose(pixels / 65535, levels / (2**bits - 1), atol=2**-bits / 4)
    source = json.loads(run(tmp_path / "a.mkv")["metadata/source"][()])
    assert (source["bit_depth"], source["transfer"]) == (bits, "HLG")


@pytest.mark.parametrize(
    ("name", "facts", "notice"),
    [
        ("iphone_rotated_hlg10.mov", (10, 90, "HLG"), "10-bit"),
        ("pixel_rotated_vfr.mp4", (8, 90, None), "rotated 90 degrees"),
        ("sef_slowmo_240fps.mp4", (8, 0, None), "capture rate of 240 fps"),
    ],
)
def test_what_real_files_state_is_said_and_stored(recordings, run, caplog, name, facts, notice):
    caplog.set_level("INFO")
    source = json.loads(run(recordings / "video" / name, max_frames=2)["metadata/source"][()])
    assert (source["bit_depth"], source["rotation"], source["transfer"]) == facts
    assert notice in caplog.text


@pytest.mark.parametrize(
    ("name", "fps", "count"),
    [("sef_slowmo_240fps.mp4", 240, 63), ("x4k_1000fps_car.mp4", 1000, 33)],
)
def test_slow_motion_gets_its_true_times(recordings, caplog, name, fps, count):
    assert times(read(recordings / "video" / name, fps=fps)) == [k / fps for k in range(count)]
    assert not caplog.text


def test_limited_and_full_range_agree(tmp_path):
    for span in ("tv", "pc"):
        layout = ["-vf", f"scale=out_range={span}", "-pix_fmt", "yuv444p", "-color_range", span]
        frames = read(encode(tmp_path / f"{span}.mkv", noise_frames(), *layout))
        assert np.abs(np.int16([frame.pixels for frame in frames]) - noise_frames()).max() <= 1


@pytest.mark.parametrize(("container", "marking"), [("mkv", "0"), ("mp4", "attached_pic")])
def test_cover_art_and_sound_before_an_odd_sized_picture(tmp_path, container, marking):
    pictures = noise_frames(6, 11, 13)
    Image.new("RGB", (32, 32)).save(tmp_path / "cover.png")
    inputs = ["-i", tmp_path / "cover.png", "-f", "lavfi", "-i", "sine=d=0.3"]
    inputs += ["-i", encode(tmp_path / "moving.mov", pictures)]
    mapping = ["-map", 0, "-map", 1, "-map", 2, "-c:v", "copy", "-disposition:0", marking]
    ffmpeg(*inputs, *mapping, tmp_path / f"a.{container}")
    frames = read(tmp_path / f"a.{container}")
    np.testing.assert_array_equal([frame.pixels for frame in frames], pictures)


def test_the_delays_of_a_gif_are_its_times(tmp_path):
    first, *rest = map(Image.fromarray, noise_frames(4))
    first.save(tmp_path / "a.gif", save_all=True, append_images=rest, duration=[10, 70, 30, 20])
    frames = read(tmp_path / "a.gif")
    assert times(frames) == [0, 0.01, 0.08, 0.11]
    np.testing.assert_array_equal([frame.pixels for frame in frames], noise_frames(4))


def test_a_single_frame_is_too_few(tmp_path):
    with pytest.raises(FraceventError, match="only one frame"):
        read(encode(tmp_path / "a.mkv", noise_frames(1)))


def test_a_playlist_reaches_no_server(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.ts"
        lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", "#EXTINF:1,", url, "#EXT-X-ENDLIST"]
        (tmp_path / "a.m3u8").write_text("\n".join(lines))
        with pytest.raises(FraceventError, match=r"a\.m3u8"):
            read(tmp_path / "a.m3u8")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()

"""A damaged video is an error, and what --allow-truncated keeps is the start of the clean copy."""

import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from tests.support import (
    assert_same_events,
    clip_frames,
    clip_path,
    encode,
    events_in,
    ffmpeg,
    noise_frames,
    read_frames,
)

H264 = ["-c:v", "libx264", "-pix_fmt", "yuv420p", "-qp", "10"]
CODECS = {
    "mp4": [*H264, "-movflags", "faststart"],
    "mkv": H264,
    "ts": H264,
    "m2ts": H264,
    "flv": H264,
    "avi": ["-c:v", "mjpeg"],
    "webm": ["-c:v", "libvpx", "-b:v", "1M"],
    "ogv": ["-c:v", "libtheora", "-q:v", "9"],
    "mpg": ["-c:v", "mpeg2video", "-q:v", "1"],
    "y4m": ["-c:v", "wrapped_avframe"],
    "gif": ["-c:v", "gif"],
    "mjpeg": ["-c:v", "mjpeg"],
}


def assert_starts_like(frames, clean):
    assert [frame.t for frame in frames] == [frame.t for frame in clean[: len(frames)]]
    for frame, expected in zip(frames, clean, strict=False):
        np.testing.assert_array_equal(frame.pixels, expected.pixels)


@pytest.mark.parametrize("container", CODECS)
def test_a_cut_off_download(tmp_path, container):
    path = encode(
        tmp_path / f"a.{container}", clip_frames("bikes.mp4")[:60, ::4, ::4], *CODECS[container]
    )
    rate = {"fps": 25} if container == "mjpeg" else {}
    clean, content = read_frames(path, **rate), path.read_bytes()
    assert len(clean) == 60
    for share in (0.71, 0.93):
        path.write_bytes(content[: int(share * len(content))])
        kept = read_frames(path, allow_truncated=True, **rate)
        assert 20 < len(kept) < 60
        assert_starts_like(kept, clean)
        with pytest.raises(FraceventError, match=f"after {len(kept)} frames.*--allow-truncated"):
            read_frames(path, **rate)
    assert len(read_frames(path, max_frames=len(kept), **rate)) == len(kept)


def with_sound(path, *arguments):
    picture, sound = "testsrc2=s=64x48:r=25:d=4", "sine=d=4:r=48000"
    ffmpeg("-f", "lavfi", "-i", picture, "-f", "lavfi", "-i", sound, *arguments, path)
    return path


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("a.wmv", []),
        ("a.mxf", []),
        ("a.mpg", []),
        ("a.dv", ["-s", "720x576", "-pix_fmt", "yuv420p", "-ac", "2", "-t", "0.44"]),
    ],
)
def test_a_cut_in_any_track_keeps_the_frames_before(tmp_path, name, arguments):
    path = with_sound(tmp_path / name, *arguments)
    clean, content = read_frames(path), path.read_bytes()
    for share in (0.5, 0.9):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(FraceventError, match=r"cut short.*--allow-truncated"):
            read_frames(path)
        kept = read_frames(path, allow_truncated=True)
        assert len(kept) > share / 2 * len(clean)
        assert_starts_like(kept, clean)


def test_a_transport_stream_that_is_cut_between_two_packets_of_sound(tmp_path):
    path = with_sound(tmp_path / "a.ts", *H264)
    clean, content = read_frames(path), path.read_bytes()
    starts = [n for n in range(0, len(content), 188) if content[n + 1 : n + 3] == b"\x41\x01"]
    path.write_bytes(content[: starts[len(starts) // 2] + 188])
    kept = read_frames(path, allow_truncated=True)
    assert 30 < len(kept) < 70
    assert_starts_like(kept, clean)


def test_an_mp4_that_is_cut_between_two_frames(tmp_path):
    path = encode(tmp_path / "a.mp4", noise_frames(30), *CODECS["mp4"])
    packets = ffmpeg("-i", path, "-c", "copy", "-f", "framecrc", "-").splitlines()[-10:]
    clean, lost = read_frames(path), sum(int(packet.split(b",")[4]) for packet in packets)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(FraceventError, match="ends too early"):
        read_frames(path)
    assert_starts_like(read_frames(path, allow_truncated=True), clean)


@pytest.mark.parametrize("container", ["mp4", "gif"])
def test_data_after_a_whole_video_is_no_damage(tmp_path, container):
    path = encode(tmp_path / f"a.{container}", noise_frames(), *CODECS[container])
    path.write_bytes(path.read_bytes() + b"appended by a phone or a web site" * 9)
    assert len(read_frames(path)) == 6


@pytest.mark.parametrize("container", ["mp4", "mkv", "ts"])
def test_damage_in_the_middle(tmp_path, container):
    path = encode(
        tmp_path / f"a.{container}", clip_frames("bikes.mp4")[:60, ::4, ::4], *CODECS[container]
    )
    clean, content = read_frames(path), bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 3000] = bytes(3000)
    path.write_bytes(content)
    kept = read_frames(path, allow_truncated=True)
    assert 15 < len(kept) < 50
    assert_starts_like(kept, clean)
    with pytest.raises(FraceventError, match=f"after {len(kept)} frames"):
        read_frames(path)


def test_a_short_cut_off_file_gives_the_same_answer_every_time(tmp_path):
    path = encode(tmp_path / "cut.mkv", noise_frames(30))
    path.write_bytes(path.read_bytes()[:-2000])
    messages = set()
    for _ in range(10):  # threads make the order of ffmpeg's messages vary
        with pytest.raises(FraceventError, match="File ended prematurely") as failure:
            read_frames(path)
        messages.add(str(failure.value))
    assert len(messages) == 1


def test_a_cut_off_mp4_keeps_the_same_frames_every_time(tmp_path):
    path = encode(tmp_path / "a.mp4", noise_frames(30), *CODECS["mp4"], "-bf", "0")
    path.write_bytes(path.read_bytes()[:-100])
    assert {len(read_frames(path, allow_truncated=True)) for _ in range(3)} == {28}


def test_the_good_part_has_the_clean_copys_events_and_a_mark(tmp_path, run, caplog):
    whole = encode(tmp_path / "whole.mkv", noise_frames(30))
    (tmp_path / "cut.mkv").write_bytes(whole.read_bytes()[:-2000])
    kept = run(tmp_path / "cut.mkv", allow_truncated=True)
    clean = run(whole, allow_truncated=True, max_frames=len(kept["frames/t"]))
    assert_same_events(events_in(kept), events_in(clean))
    assert (kept["metadata/truncated"][()], clean["metadata/truncated"][()]) == (True, False)
    assert "marked the output as truncated" in caplog.text


def test_an_mp4_without_its_index_has_no_good_part(tmp_path):
    (tmp_path / "a.mp4").write_bytes(clip_path("bikes.mp4").read_bytes()[:300_000])
    with pytest.raises(FraceventError, match="moov atom not found"):
        read_frames(tmp_path / "a.mp4", allow_truncated=True)

import numpy as np
import pytest

from fracevent_cli.frames.video.ffmpeg import VideoInput, decode_frames, probe
from fracevent_cli.frames.video.luma import LumaPlane
from tests.support import ffmpeg, read_frames


def coloured_noise(path, layout, tags, size="48x32"):
    """Lossless, with every value in every plane, also those outside the legal range."""
    planes = np.random.default_rng(0).integers(0, 256, 3 * 3 * 48 * 32, np.uint8).tobytes()
    source = ["-f", "rawvideo", "-pix_fmt", layout, "-s", size, "-i", "-", "-frames:v", 3]
    codec = ["-c:v", "ffv1"] if path.suffix == ".mkv" else ["-c:v", "libx264", "-qp", 0]
    codec += ["-color_range", "pc"] * ("range=pc" in tags)
    ffmpeg(*source, "-vf", f"setparams={tags}", *codec, path, stdin=planes)
    return path


def ffmpegs_gray(path):
    raw = ffmpeg("-i", path, "-fps_mode", "passthrough", "-f", "rawvideo", "-pix_fmt", "gray", "-")
    return np.frombuffer(raw, np.uint8)


def our_gray(path):
    return np.ravel([frame.pixels for frame in read_frames(path)])


def test_the_stretch_is_rounded_exactly():
    LumaPlane("yuv420p", 8, False).stretch(levels := np.arange(256, dtype=np.uint8))
    assert levels.tolist() == [min(max(round((y - 16) * 255 / 219), 0), 255) for y in range(256)]


@pytest.mark.parametrize(
    ("name", "layout", "tags", "size"),
    [
        ("untagged.mp4", "yuv420p", "range=unknown", "48x32"),
        ("odd.mkv", "yuv420p", "range=tv", "47x31"),
        ("pal.mkv", "yuv422p", "colorspace=bt470bg:field_mode=tff", "48x32"),
        ("ntsc.mp4", "yuv444p", "colorspace=smpte170m:color_trc=bt709", "48x32"),
        ("full.mkv", "yuv420p", "range=pc", "48x32"),
        ("jpeg.mp4", "yuvj420p", "range=pc", "48x32"),
    ],
)
def test_for_bt601_it_is_ffmpegs_gray(tmp_path, name, layout, tags, size):
    path = coloured_noise(tmp_path / name, layout, tags, size)
    assert probe(VideoInput(path)).luma
    np.testing.assert_array_equal(our_gray(path), ffmpegs_gray(path))


@pytest.mark.parametrize("matrix", ["bt709", "bt2020nc"])
@pytest.mark.parametrize("span", ["tv", "pc"])
@pytest.mark.parametrize(("layout", "bits"), [("yuv444p", 8), ("yuv444p10le", 10)])
def test_gray_is_the_luma_that_was_encoded_whatever_the_chroma(
    tmp_path, matrix, span, layout, bits
):
    dtype = np.uint8 if bits == 8 else np.uint16
    planes = np.random.default_rng(0).integers(0, 2**bits, (3, 3, 32, 48), dtype)
    tags = ["-color_range", span, "-colorspace", matrix]
    source = ["-f", "rawvideo", "-pix_fmt", layout, "-s", "48x32", *tags, "-i", "-"]
    ffmpeg(*source, "-c:v", "ffv1", *tags, path := tmp_path / "a.mkv", stdin=planes.tobytes())
    black, white = (16 << bits - 8, 235 << bits - 8) if span == "tv" else (0, 2**bits - 1)
    shares = np.clip((planes[:, 0].astype(int) - black) / (white - black), 0, 1)
    np.testing.assert_array_equal(our_gray(path), np.rint(shares.ravel() * np.iinfo(dtype).max))


def test_a_turned_video_takes_the_shortcut_upright(tmp_path):
    level = coloured_noise(tmp_path / "level.mp4", "yuv420p", "range=tv")
    ffmpeg("-display_rotation", 90, "-i", level, "-c", "copy", path := tmp_path / "turned.mp4")
    assert probe(VideoInput(path)).luma
    np.testing.assert_array_equal(our_gray(path), ffmpegs_gray(path))


def test_a_change_to_full_range_in_mid_stream_is_not_stretched_again(tmp_path):
    parts = [
        coloured_noise(tmp_path / f"{name}.h264", "yuv420p", f"range={name}:colorspace=smpte170m")
        for name in ("tv", "pc")
    ]
    (path := tmp_path / "joined.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    stream = probe(VideoInput(parts[0]))
    decoded = np.ravel([pixels for _, pixels in decode_frames(VideoInput(path), stream, "gray")])
    expected = np.concatenate([ffmpegs_gray(part) for part in parts])
    assert stream.luma
    np.testing.assert_allclose(decoded.astype(int), expected, atol=1)

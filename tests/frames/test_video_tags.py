"""What a video says about its shape, its turn and its curve."""

import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.intensity import linearise
from fracevent_cli.pipeline.options import ConvertOptions
from tests.support import convert, encode, ffmpeg, noise_frames, read_frames

H264 = ["-c:v", "libx264", "-qp", 0, "-pix_fmt", "yuv420p"]


def facts(path, **options):
    return convert(
        path, path.with_suffix(".h5"), ConvertOptions.parse(options), dry_run=True
    ).source


def pixels(path, **options):
    return np.array([frame.pixels for frame in read_frames(path, **options)])


def copied(path, name, *before, after=()):
    ffmpeg(*before, "-i", path, "-c", "copy", *after, path.with_name(name))
    return path.with_name(name)


@pytest.mark.parametrize(("degrees", "aspect"), [(0, 4 / 3), (90, 3 / 4), (180, 4 / 3)])
def test_a_circle_in_wide_pixels_comes_out_round(tmp_path, caplog, degrees, aspect):
    caplog.set_level("INFO")
    y, x = np.mgrid[-36:36, -48:48]
    circle = np.uint8([255 * (np.hypot(x * 4 / 3, y) < 20)] * 2)
    level = encode(tmp_path / "a.mp4", circle, *H264, "-vf", "setsar=4/3")
    path = copied(level, "b.mp4", "-display_rotation", degrees)
    assert facts(path)["pixel_aspect"] == aspect
    assert "made its pixels square" in caplog.text
    assert pixels(path)[0].shape == ((128, 72) if degrees == 90 else (72, 128))
    for options in ({}, {"resize": "sensor"}):
        inside = pixels(path, **options)[0] > 0.5
        assert inside.any(0).sum() == pytest.approx(inside.any(1).sum(), rel=0.05)


def test_the_containers_pixel_shape_beats_the_codecs(tmp_path):
    path = encode(tmp_path / "a.mp4", noise_frames(), *H264, "-vf", "setsar=1")
    assert facts(copied(path, "b.mkv", after=["-aspect", "8:3"]))["pixel_aspect"] == 2


@pytest.mark.parametrize("name", ["b.mov", "b.mkv"])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_the_stored_mirror_and_rotation_describe_the_frames(clip, name, degrees):
    path = copied(clip, name, "-display_rotation", degrees, "-display_hflip")
    stored = facts(path)
    assert stored["mirrored"]
    upright = np.rot90(noise_frames()[..., ::-1], -round(stored["rotation"] / 90), (1, 2))
    np.testing.assert_array_equal(pixels(path), upright)


def test_a_half_turn_is_no_mirror(clip):
    stored = facts(copied(clip, "b.mov", "-display_rotation", 180))
    assert (stored["rotation"], stored["mirrored"]) == (180, False)


def test_any_angle_is_turned_as_ffmpeg_shows_it(clip):
    path = copied(clip, "b.mov", "-display_rotation", 30)
    shown = ffmpeg("-i", path, "-f", "rawvideo", "-pix_fmt", "gray", "-")
    assert pixels(path).tobytes() == shown
    assert facts(path)["rotation"] == 330


@pytest.mark.parametrize("tag", [f"matrix_coefficients={n}" for n in (8, 10, 12, 14)])
def test_a_tag_that_the_scaler_refuses_is_no_damage(tmp_path, tag):
    plain = encode(tmp_path / "a.mp4", noise_frames(), *H264)
    tagged = copied(plain, "b.mp4", after=["-bsf:v", f"h264_metadata={tag}"])
    np.testing.assert_array_equal(pixels(tagged), pixels(plain))


def test_a_codec_that_ffmpeg_lacks_is_no_damage(tmp_path):
    path = encode(tmp_path / "a.avi", noise_frames())
    path.write_bytes(path.read_bytes().replace(b"FFV1", b"QQQQ"))
    with pytest.raises(FraceventError, match=r"cannot decode .*no decoder.*Re-encode"):
        read_frames(path)


def test_hdr_curves_give_the_published_values():
    # From the examples of colour-science for BT.2100 and ST 2084.
    light = linearise(np.float32([0, 0.212132034, 0.5, 1, 0.75]), "hlg")
    np.testing.assert_allclose(light[:4] / light[3], [0, 0.015, 1 / 12, 1], rtol=1e-5)
    assert light[4] == pytest.approx(1)
    nits = 203 * linearise(np.float32([0, 0.508078422, 0.652578598, 1]), "pq")
    np.testing.assert_allclose(nits, [0, 100, 400, 10_000], rtol=1e-5)
    assert light.dtype == nits.dtype == np.float32

import numpy as np
import pytest
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.images import read_gray
from tests.support import ffmpeg, noise_frames

GRAY = noise_frames()[0]


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGB", "RGBA"])
def test_gray_in_any_mode(tmp_path, mode):
    Image.fromarray(GRAY).convert(mode).save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_gray(tmp_path / "a.png"), GRAY, strict=True)


@pytest.mark.parametrize(
    ("pixels", "suffix"),
    [
        (GRAY // 255, "png"),
        *((GRAY * np.uint16(250), suffix) for suffix in ("png", "tif", "pgm")),
        (GRAY / np.float32(100), "tif"),
    ],
)
def test_depth_is_the_files_own(tmp_path, pixels, suffix):
    Image.fromarray(pixels).save(tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(read_gray(tmp_path / f"a.{suffix}"), pixels, strict=True)


@pytest.mark.parametrize("suffix", ["png", "tif", "ppm", "jp2"])
@pytest.mark.parametrize(("dtype", "layout"), [(np.uint8, "rgb24"), (np.uint16, "rgb48le")])
def test_colour_is_weighted_and_rounded_at_its_own_depth(tmp_path, dtype, layout, suffix):
    rgb = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (64, 64, 3), dtype)
    path = tmp_path / f"a.{suffix}"
    lossless = ["-c:v", "jpeg2000", "-pred", "dwt53"] if suffix == "jp2" else []
    ffmpeg(
        "-f",
        "rawvideo",
        "-pix_fmt",
        layout,
        "-s",
        "64x64",
        "-i",
        "-",
        *lossless,
        path,
        stdin=rgb.tobytes(),
    )
    gray = read_gray(path)
    assert gray.dtype == dtype
    assert np.abs(gray - rgb @ [0.299, 0.587, 0.114]).max() <= 0.5 + 1e-9


@pytest.mark.parametrize("value", [np.nan, np.inf, -0.1])
def test_impossible_intensities_are_refused(tmp_path, value):
    Image.fromarray(np.float32([[0.5, value]])).save(tmp_path / "a.tif")
    with pytest.raises(FraceventError, match=r"a\.tif: it holds NaN, infinite or negative"):
        read_gray(tmp_path / "a.tif")


def test_further_pages_are_not_dropped_silently(tmp_path):
    page = Image.fromarray(GRAY)
    page.save(tmp_path / "a.tif", save_all=True, append_images=[page])
    with pytest.raises(FraceventError, match="several pictures"):
        read_gray(tmp_path / "a.tif")

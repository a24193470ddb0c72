import shutil

import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from tests.support import ffmpeg, noise_frames, read_frames

GRAY = noise_frames()[0]
DEEP = GRAY * np.uint16(250)
BRIGHT = GRAY / np.float32(64)  # exact in half precision too


def read_gray(path, **options):
    """The picture as a frame of its folder, which needs a second one."""
    shutil.copy(path, path.with_stem("z"))
    return read_frames(path.parent, fps=1, **options)[0].pixels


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


@pytest.mark.parametrize("suffix", ["bmp", "gif", "tga", "pcx", "webp", "sgi", "jp2", "qoi"])
def test_other_formats_that_pillow_reads(tmp_path, suffix):
    picture = Image.fromarray(GRAY).convert("RGB" if suffix == "qoi" else "L")
    picture.save(tmp_path / f"a.{suffix}", lossless=True)
    np.testing.assert_array_equal(read_gray(tmp_path / f"a.{suffix}"), GRAY, strict=True)


@pytest.mark.parametrize(
    ("name", "layout", "codec"),
    [
        ("a.png", "ya16be", []),
        ("a%d.png", "rgba64be", []),
        ("a.sgi", "gray16be", []),
        ("a.tif", "gray16le", ["-compression_algo", "lzw"]),
        ("a.tif", "rgb48le", ["-compression_algo", "lzw"]),
    ],
)
def test_sixteen_bits_that_pillow_would_cut_or_tifffile_cannot_unpack(
    tmp_path, name, layout, codec
):
    stored = {"ya": 2, "rgba": 4, "rgb": 3, "gray": 1}[layout[:-4]]
    raw = np.repeat(DEEP[..., None], stored, 2).astype(">u2" if "be" in layout else "<u2")
    source = ["-f", "rawvideo", "-pix_fmt", layout, "-s", "16x12", "-i", "-"]
    ffmpeg(*source, *codec, "-update", 1, tmp_path / name, stdin=raw.tobytes())
    np.testing.assert_array_equal(read_gray(tmp_path / name), DEEP, strict=True)


@pytest.mark.parametrize(
    ("stored", "settings", "expected"),
    [
        (BRIGHT.astype("f2"), {}, BRIGHT),
        (BRIGHT.astype("f8"), {"compression": "zlib"}, BRIGHT),
        (np.dstack([BRIGHT] * 3), {"photometric": "rgb"}, BRIGHT),
        (np.stack([DEEP] * 3), {"photometric": "rgb", "planarconfig": "separate"}, DEEP),
        (DEEP, {"byteorder": ">", "bigtiff": True}, DEEP),
        (~DEEP, {"photometric": "miniswhite"}, DEEP),
        (~GRAY, {"photometric": "miniswhite"}, GRAY),
        (GRAY[::-1, ::-1], {"extratags": [(274, "H", 1, 3)]}, GRAY),
    ],
)
def test_tiff_in_any_sample_type(tmp_path, stored, settings, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, **settings)
    np.testing.assert_array_equal(read_gray(tmp_path / "a.tif"), expected, strict=True)


def test_a_tiff_of_packed_twelve_bits_is_scaled_by_twelve(tmp_path):
    values = GRAY * np.uint16(16)
    bits = np.unpackbits(values.astype(">u2").view("u1")).reshape(-1, 16)[:, 4:]
    tifffile.imwrite(tmp_path / "a.tif", np.packbits(bits).reshape(12, 24), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags["ImageWidth"].overwrite(16)
        file.pages[0].tags["BitsPerSample"].overwrite(12)
    np.testing.assert_allclose(read_gray(tmp_path / "a.tif"), values / 4095, rtol=1e-7)


@pytest.mark.parametrize("dtype", ["f2", "f4"])
@pytest.mark.parametrize("names", ["Y", "R G B A", "V.Combined.R V.Combined.G V.Combined.B V.N.R"])
def test_exr_is_not_clipped(tmp_path, names, dtype):
    channels = {name: BRIGHT.astype(dtype) for name in names.split()}
    OpenEXR.File({}, channels).write(str(tmp_path / "a.exr"))
    np.testing.assert_array_equal(read_gray(tmp_path / "a.exr"), BRIGHT, strict=True)


def test_exr_from_another_writer(tmp_path):
    source = ["-f", "rawvideo", "-pix_fmt", "grayf32le", "-s", "16x12", "-i", "-"]
    ffmpeg(*source, tmp_path / "a.exr", stdin=BRIGHT.tobytes())
    np.testing.assert_array_equal(read_gray(tmp_path / "a.exr"), BRIGHT, strict=True)


def test_an_exr_that_stores_only_a_box_keeps_its_place(tmp_path):
    corners = {"displayWindow": [(0, 0), (19, 15)], "dataWindow": [(3, 1), (18, 12)]}
    header = {name: tuple(np.int32(box)) for name, box in corners.items()}
    OpenEXR.File(header, {"Y": BRIGHT}).write(str(tmp_path / "a.exr"))
    np.testing.assert_array_equal(read_gray(tmp_path / "a.exr"), np.pad(BRIGHT, ((1, 3), (3, 1))))


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp", "exr"])
def test_a_cut_off_picture_is_named(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix == "exr":
        OpenEXR.File({}, {"Y": BRIGHT}).write(str(path))
    else:
        Image.fromarray(GRAY).save(path)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(FraceventError, match=rf"cannot read frame .*a\.{suffix}"):
        read_gray(path)


def test_signed_integers_need_their_depth(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", GRAY.astype("i4"))
    with pytest.raises(FraceventError, match=r"a\.tif: .*--bit-depth"):
        read_gray(tmp_path / "a.tif")
    np.testing.assert_array_equal(read_gray(tmp_path / "a.tif", bit_depth=8), GRAY, strict=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("suffix", "settings"), [("png", {}), ("bmp", {}), ("tif", {"compression": "tiff_lzw"})]
)
def test_the_hosts_pillow_limit_is_neither_changed_nor_applied(
    tmp_path, monkeypatch, suffix, settings
):
    Image.fromarray(GRAY).save(tmp_path / f"a.{suffix}", **settings)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    np.testing.assert_array_equal(read_gray(tmp_path / f"a.{suffix}"), GRAY, strict=True)
    assert Image.MAX_IMAGE_PIXELS == 10

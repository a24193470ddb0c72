"""Frames and times as people store them, and files that change while they are read."""

import os
import shutil

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.opening import open_source
from fracevent_cli.frames.source import DamagedInput, ReadSettings
from fracevent_cli.frames.stills.images import read_picture
from tests.support import encode, ffmpeg, noise_frames, read_frames, save_frames

TURNS = [None, "FLIP_LEFT_RIGHT", "ROTATE_180", "FLIP_TOP_BOTTOM"]
TURNS += ["TRANSPOSE", "ROTATE_270", "TRANSVERSE", "ROTATE_90"]


def upright(values, orientation):
    turn = TURNS[orientation - 1]
    image = Image.fromarray(values)
    return np.asarray(image.transpose(Image.Transpose[turn]) if turn else image)


def pixels(path, **options):
    return [frame.pixels for frame in read_frames(path, **options)]


def times(path, **options):
    return [frame.t for frame in read_frames(path, **options)]


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "tiff_adobe_deflate", "packbits"])
@pytest.mark.parametrize("mode", ["L", "I;16", "F", "RGB", "P"])
def test_tiffs_are_upright_in_every_orientation(tmp_path, mode, compression):
    stored = noise_frames(3).astype({"I;16": np.uint16, "F": np.float32}.get(mode, np.uint8))
    stored = stored / np.float32(255) if mode == "F" else stored
    depth = {"bit_depth": 16} if mode == "I;16" else {}
    for orientation in range(1, 9):
        first, *rest = pages = [Image.fromarray(values).convert(mode) for values in stored]
        saving = {"compression": compression, "tiffinfo": {274: orientation}}
        for number, page in enumerate(pages):
            page.save(tmp_path / f"{number}.tif", **saving)
        first.save(tmp_path / ".stack.tif", save_all=True, append_images=rest, **saving)
        for path in (tmp_path, tmp_path / ".stack.tif"):
            expected = [upright(values, orientation) for values in stored]
            np.testing.assert_array_equal(pixels(path, fps=1, **depth), expected)


@pytest.mark.parametrize("orientation", [2, 5, 6])
def test_a_deep_colour_tiff_that_only_ffmpeg_unpacks_is_upright(tmp_path, orientation):
    gray = noise_frames(1)[0].astype(np.uint16) * 256 + 3
    source = ["-f", "rawvideo", "-pix_fmt", "rgb48le", "-s", "16x12", "-i", "-"]
    path = tmp_path / "a.tif"
    ffmpeg(*source, "-compression_algo", "lzw", path, stdin=gray.repeat(3).tobytes())
    with tifffile.TiffFile(path) as file:
        place = file.pages.first.tags["SamplesPerPixel"].offset  # make room, in the tags' order
        end = file.pages.first.tags["ResolutionUnit"].offset
    content = path.read_bytes()
    tag = np.array([274, 3, 1, 0, orientation, 0], "<u2").tobytes()
    path.write_bytes(content[:place] + tag + content[place:end] + content[end + 12 :])
    np.testing.assert_array_equal(read_picture(path).values[..., 0], upright(gray, orientation))


@pytest.mark.parametrize("name", ["timestamp.txt", "frame_times.csv", "ts.txt", "Timestamp.TXT"])
def test_a_list_that_is_named_as_times_beats_the_file_names(tmp_path, name):
    save_frames(tmp_path, noise_frames(3), "{:06}.png")
    (tmp_path / name).write_text("2500000\n2520000\n2540000\n")
    assert times(tmp_path, time_unit="us") == [2.5, 2.52, 2.54]


@pytest.mark.parametrize("name", ["cam0_stamps.txt", "triggers.csv"])
def test_file_names_are_no_times_beside_a_likely_list(tmp_path, name):
    save_frames(tmp_path, noise_frames(3), "{:06}.png")
    (tmp_path / "notes.txt").write_text("Shot on the roof.\n")
    assert times(tmp_path, time_unit="ms") == [0, 0.001, 0.002]
    (tmp_path / name).write_text("2500\n2520\n2540\n")
    with pytest.raises(FraceventError, match=f"--timestamps .*{name}"):
        times(tmp_path, time_unit="ms")


@pytest.mark.parametrize("comma", [", ", ","])
@pytest.mark.parametrize(
    "heading", ["# exposure_start_timestamp_us, exposure_end_timestamp_us\n", ""]
)
def test_dsecs_exposures_give_their_middles(tmp_path, heading, comma):
    folder = save_frames(tmp_path / "left" / "rectified", noise_frames(2))
    rows = f"51805200087{comma}51805201557\n51805250080{comma}51805251539\n"
    (tmp_path / "left" / "exposure_timestamps.txt").write_text(heading + rows)
    assert times(folder) == [51805.200822, 51805.2508095]


@pytest.mark.parametrize("name", ["frames/{}", "frame_{}", "{}/image", "cam0/{:04}"])
@pytest.mark.parametrize("channels", [None, -1, 0])
def test_hdf5_with_one_dataset_for_each_frame(tmp_path, name, channels):
    frames = noise_frames(12)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for number, values in enumerate(frames):
            file[name.format(number)] = (
                values if channels is None else np.stack([values] * 3, channels)
            )
            file[name.format(number)].attrs["timestamp_ms"] = 40 * number
    np.testing.assert_array_equal(pixels(tmp_path / "a.h5"), frames)
    assert times(tmp_path / "a.h5") == [k / 25 for k in range(12)]


def test_two_series_of_frames_need_a_choice(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["timestamps"] = [0.1, 0.2, 0.3]
        for number, values in enumerate(noise_frames(3)):
            file[f"left/{number}"], file[f"right/{number}"] = values, ~values
    with pytest.raises(FraceventError, match=r"left, right.*--array"):
        pixels(tmp_path / "a.h5")
    np.testing.assert_array_equal(pixels(tmp_path / "a.h5", array="right"), ~noise_frames(3))


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_packed_frames_are_to_be_unpacked(tmp_path, kind):
    path = shutil.make_archive(tmp_path / "a", kind, save_frames(tmp_path / "f", noise_frames()))
    with pytest.raises(FraceventError, match=r"archive of other files\. Unpack it"):
        read_frames(tmp_path / path, fps=25)


@pytest.mark.parametrize("name", ["a.raw", "a.yuv", "a.gray"])
def test_bare_pixels_are_not_called_damaged(tmp_path, name):
    noise_frames().tofile(tmp_path / name)
    with pytest.raises(FraceventError, match=r"has no header.*-video_size"):
        read_frames(tmp_path / name, fps=25)


@pytest.mark.parametrize("name", ["a.y4m", "a.nut", "a.h5", "a.npy", "fortran.npy", "a.tif"])
def test_a_file_that_shrinks_while_it_is_read(tmp_path, name):
    frames, path = noise_frames(100, 240, 320), tmp_path / name
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file["frames"] = frames
    elif path.suffix == ".npy":
        np.save(path, np.asfortranarray(frames) if "fortran" in name else frames)
    elif name == "a.tif":
        tifffile.imwrite(path, frames)
    else:
        encode(path, frames, "-c:v", "wrapped_avframe" if name == "a.y4m" else "rawvideo")
    with open_source(path, ReadSettings(fps=25)) as source:
        next(source.pictures)
        os.truncate(path, path.stat().st_size * 3 // 4)
        with pytest.raises(DamagedInput, match=r"cut short .* while it was read"):
            list(source.pictures)

import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.opening import open_source
from fracevent_cli.frames.source import ReadSettings
from tests.support import noise_frames, read_frames

FRAMES = noise_frames()
TIMES = [0.5, 0.51, 0.53, 0.56, 0.6, 0.65]


def save_h5(path, settings=None, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **(settings or {}))


def save_pages(path, frames, **settings):
    first, *rest = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=rest, **settings)


SAVERS = {
    "plain.npy": np.save,
    "fortran.npy": lambda path, frames: np.save(path, np.asfortranarray(frames)),
    "colour.npy": lambda path, frames: np.save(path, np.stack([frames] * 3, -1)),
    "channels first.npy": lambda path, frames: np.save(path, np.stack([frames] * 3, 1)),
    "plain.npz": lambda path, frames: np.savez(path, frames),
    "packed.npz": lambda path, frames: np.savez_compressed(path, frames=frames, flow=frames[:2]),
    "fortran.npz": lambda path, frames: np.savez(path, np.asfortranarray(frames)),
    "plain.h5": lambda path, frames: save_h5(path, **{"camera/video": frames}),
    "packed.h5": lambda path, frames: save_h5(
        path, {"chunks": (4, 8, 8), "compression": "gzip"}, frames=frames
    ),
    "tifffile.tif": tifffile.imwrite,
    "imagej.tif": lambda path, frames: tifffile.imwrite(path, frames, imagej=True),
    "one page listed.tif": lambda path, frames: tifffile.imwrite(path, frames, truncate=True),
    "pillow.tif": save_pages,
    "lzw.tif": lambda path, frames: save_pages(path, frames, compression="tiff_lzw"),
}


def pixels_of(frames):
    return np.array([frame.pixels for frame in frames])


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("frames", [FRAMES, FRAMES * np.uint16(250), FRAMES / np.float32(100)])
def test_a_stack(tmp_path, name, frames):
    SAVERS[name](tmp_path / name, frames)
    np.testing.assert_array_equal(
        pixels_of(read_frames(tmp_path / name, fps=4)), frames, strict=True
    )
    np.testing.assert_array_equal(
        pixels_of(read_frames(tmp_path / name, fps=4, start=1)), frames[4:]
    )
    with pytest.raises(FraceventError, match="--fps N or --timestamps FILE"):
        read_frames(tmp_path / name)


@pytest.mark.parametrize("name", ["plain.npy", "packed.npz", "plain.h5", "tifffile.tif"])
def test_a_stack_is_streamed(tmp_path, name):
    SAVERS[name](tmp_path / name, np.zeros((200, 500, 500), np.uint8))
    tracemalloc.start()
    with open_source(tmp_path / name, ReadSettings(fps=1)) as source:
        assert sum(1 for _ in source.pictures) == 200
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.parametrize(("name", "save"), [("a.npz", np.savez), ("a.h5", save_h5)])
def test_an_archive_brings_its_times(tmp_path, name, save):
    save(tmp_path / name, frames=FRAMES, timestamps=TIMES)
    assert [frame.t for frame in read_frames(tmp_path / name)] == TIMES
    assert read_frames(tmp_path / name, fps=2)[1].t == 0.5
    save(tmp_path / name, frames=FRAMES, timestamps=TIMES[:4])
    with pytest.raises(FraceventError, match=r"has 4 times, but .* has 6 frames"):
        read_frames(tmp_path / name)


def test_several_stacks_are_a_choice(tmp_path):
    save_h5(tmp_path / "a.h5", **{"left/raw": FRAMES, "right/raw": ~FRAMES, "right/raw_ts": TIMES})
    with pytest.raises(FraceventError, match=r"left/raw, right/raw. Pick one with --array"):
        read_frames(tmp_path / "a.h5")
    frames = read_frames(tmp_path / "a.h5", array="/right/raw")
    np.testing.assert_array_equal(pixels_of(frames), ~FRAMES)
    assert [frame.t for frame in frames] == TIMES


def test_a_folder_of_arrays(tmp_path):
    for number, pixels in enumerate(FRAMES):
        np.save(tmp_path / f"{number}.npy", pixels)
    np.save(tmp_path / "timestamps.npy", TIMES)
    frames = read_frames(tmp_path)
    np.testing.assert_array_equal(pixels_of(frames), FRAMES)
    assert [frame.t for frame in frames] == TIMES


@pytest.mark.parametrize(
    "name", ["plain.npy", "tifffile.tif", "imagej.tif", "pillow.tif", "lzw.tif"]
)
def test_a_cut_off_stack(tmp_path, name):
    frames = noise_frames(20, 60, 60)
    SAVERS[name](tmp_path / name, frames)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) * 5 // 8])
    with pytest.raises(FraceventError, match=r"frame 1\d of .*--allow-truncated"):
        read_frames(tmp_path / name, fps=1)
    kept = pixels_of(read_frames(tmp_path / name, fps=1, allow_truncated=True))
    np.testing.assert_array_equal(kept, frames[: len(kept)])


@pytest.mark.parametrize("name", ["plain.npz", "plain.h5"])
def test_a_cut_off_archive(tmp_path, name):
    SAVERS[name](tmp_path / name, FRAMES)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-200])
    with pytest.raises(FraceventError, match=f"cannot read .*{name}"):
        read_frames(tmp_path / name, fps=1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros((40, 30, 3), np.uint8), "only one frame"),
        (np.zeros((40, 30), np.uint8), "only one frame"),
        (np.zeros(40), "no array of frames"),
        (np.zeros((3, 8, 8, 7), np.uint8), r"shape is \(8, 8, 7\)"),
        (np.zeros((3, 8, 8), complex), "complex128"),
        (np.zeros((3, 8, 8), object), "pickled"),
        (np.zeros((3, 8, 8), int), "--bit-depth"),
        (np.array([3, 1, -1.0])[:, None, None] * np.ones((8, 8)), "frame 2 of .*negative"),
    ],
)
def test_what_is_no_stack_of_frames(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(FraceventError, match=message):
        read_frames(tmp_path / "a.npy", fps=1)


def test_interleaved_channels_are_not_taken_for_time(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES.reshape(3, 2, 12, 16), imagej=True)
    with pytest.raises(FraceventError, match="3 by 2 times, slices or channels"):
        read_frames(tmp_path / "a.tif", fps=1)


def test_a_real_multi_page_tiff(recordings):
    path = recordings / "video" / "calcium_imaging_16bit.tif"
    pixels = pixels_of(read_frames(path, fps=30, bit_depth=16))
    assert (pixels.shape, pixels.min(), pixels.max()) == ((1000, 30, 40), 38, 16268)


@pytest.mark.parametrize(
    ("name", "attributes"),
    [("timestamps", {"units": "ms"}), ("t", {"unit": np.bytes_("ms")}), ("timestamps_ms", {})],
)
def test_a_stack_states_the_unit_of_its_times(tmp_path, name, attributes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["camera/frames"], file[f"camera/{name}"] = noise_frames(3), [0, 0.5, 1]
        file[f"camera/{name}"].attrs.update(attributes)
    assert [frame.t for frame in read_frames(tmp_path / "a.h5")] == [0, 0.0005, 0.001]

import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.footage import open_footage
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from tests.support import (
    assert_same_events,
    encode,
    events_in,
    noise_frames,
    read_frames,
    save_frames,
)

FRAMES = noise_frames()


def open_first_frames(path, **options):
    with open_footage(path, resolve(ConvertOptions.parse(options)).footage):
        pass


def test_one_picture_gives_the_same_events_at_any_depth(tmp_path, run):
    frames = noise_frames(6, 300, 400)  # enough events for a last bit to move one
    expected = events_in(run(save_frames(tmp_path / "8", frames), fps=25))
    deep = save_frames(tmp_path / "16", frames * np.uint16(257))
    floats = save_frames(tmp_path / "f", frames / np.float32(255), "{}.tif")
    for folder in (deep, floats):
        assert_same_events(events_in(run(folder, fps=25)), expected)


@pytest.mark.parametrize("kind", ["folder", "video"])
def test_twelve_bits_stored_in_sixteen(tmp_path, run, caplog, kind):
    values = FRAMES * np.uint16(16)
    path = (
        save_frames(tmp_path / "a", values)
        if kind == "folder"
        else encode(tmp_path / "a.mkv", values)
    )
    np.testing.assert_allclose(
        read_frames(path, fps=1, bit_depth=12)[0].pixels, values[0] / 4095, rtol=1e-7
    )
    run(path, fps=1, bit_depth=12)
    assert not caplog.text
    with pytest.raises(FraceventError, match="add --bit-depth 12"):
        open_first_frames(path, fps=1)
    with pytest.raises(FraceventError, match=r"frame .*which 10 bits cannot"):
        run(path, fps=1, bit_depth=10)


def test_a_real_twelve_bit_camera(recordings, run):
    folder = recordings / "video" / "photron_30000fps_png16"
    frames = read_frames(folder, bit_depth=12)
    assert max(frame.pixels.max() for frame in frames) == 1
    np.testing.assert_allclose(np.diff([frame.t for frame in frames]), 1 / 30000, atol=1e-9)
    with pytest.raises(FraceventError, match="reach only 4095"):
        run(folder)


def test_a_clip_that_only_begins_in_the_dark_gets_no_notice(tmp_path, run, caplog):
    run(save_frames(tmp_path / "a", FRAMES * np.uint16([1, 1, 1, 1, 1, 257])[:, None, None]), fps=1)
    assert not caplog.text


def test_floats_that_count_gray_levels_are_refused(tmp_path, run):
    np.save(tmp_path / "a.npy", FRAMES.astype(float))
    np.save(tmp_path / "b.npy", FRAMES)
    scaled = run(tmp_path / "a.npy", fps=25, bit_depth=8)
    assert_same_events(events_in(scaled), events_in(run(tmp_path / "b.npy", fps=25)))
    with pytest.raises(FraceventError, match="add --bit-depth 8"):
        run(tmp_path / "a.npy", fps=25)
    assert read_frames(tmp_path / "a.npy", fps=25, bit_depth=1)[0].pixels.max() == FRAMES[0].max()


@pytest.mark.parametrize("scale", [np.uint8(1), np.uint16(257), np.float32(1 / 255)])
@pytest.mark.parametrize(
    ("gamma", "linear"),
    [("srgb", [0, 0.0030353, 0.2158605, 1]), (2.0, [0, 0.0015379, 0.2519646, 1])],
)
def test_gamma(tmp_path, scale, gamma, linear):
    np.save(tmp_path / "a.npy", np.uint8([[[0, 10, 128, 255]]] * 2) * scale)
    pixels = read_frames(tmp_path / "a.npy", fps=1, gamma=gamma)[0].pixels
    np.testing.assert_allclose(pixels[0], linear, atol=2e-7)

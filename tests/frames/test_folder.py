from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from tests.support import noise_frames, save_frames
from tests.support import read_frames as read

PICTURES = noise_frames(12)


def assert_frames(frames, numbers, times):
    np.testing.assert_array_equal([frame.pixels for frame in frames], PICTURES[numbers])
    assert [frame.t for frame in frames] == times


@pytest.mark.parametrize("name", ["{}.png", "frame{}.PNG", "{:04}.bmp", "take2_{}.tif"])
def test_natural_order_among_clutter(tmp_path, name):
    save_frames(tmp_path, PICTURES, name)
    for clutter in ("Thumbs.db", ".DS_Store", "._0.png", "notes.txt", "info.txt", "events.h5"):
        (tmp_path / clutter).write_text("not a frame")
    assert_frames(read(tmp_path, fps=50), list(range(12)), [k / 50 for k in range(12)])


def test_a_list_with_names_picks_and_orders(tmp_path):
    save_frames(tmp_path / "images", PICTURES)
    (tmp_path / "images.txt").write_text("0.5 images/7.png\n0.75 images/2.png\n1 images/9.png")
    for folder in (tmp_path, tmp_path / "images"):
        assert_frames(read(folder), [7, 2, 9], [0.5, 0.75, 1.0])
    assert_frames(read(tmp_path, fps=10), [7, 2, 9], [0, 0.1, 0.2])
    assert_frames(read(tmp_path, start=0.25), [2, 9], [0.75, 1.0])


def test_frames_outside_the_selection_are_not_read(tmp_path):
    save_frames(tmp_path, PICTURES)
    (tmp_path / "0.png").write_text("damaged")
    assert_frames(read(tmp_path, fps=10, start=0.1, max_frames=2), [1, 2], [0.1, 0.2])
    with pytest.raises(FraceventError, match=r"0\.png: it is not a picture"):
        read(tmp_path, fps=10)


def test_fps_gets_past_a_list_that_cannot_be_read(tmp_path, caplog, run):
    save_frames(tmp_path, PICTURES[:2])
    (tmp_path / "times.txt").write_text("noon\nlater")
    assert_frames(read(tmp_path, fps=10), [0, 1], [0, 0.1])
    caplog.set_level("INFO")
    run(tmp_path, fps=10)
    assert "times.txt" in caplog.text


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "--fps N or --timestamps FILE"),
        ({"times.txt": "0.1\n0.2"}, "has 2 times, but .* has 12 frames"),
        ({"times.txt": "0.1 1.png\n0.2 99.png"}, r"99\.png, which does not exist"),
        ({"times.txt": "0.1", "images.txt": "0.2"}, "Pick one with --timestamps"),
    ],
)
def test_times_are_never_guessed(tmp_path, files, message):
    save_frames(tmp_path, PICTURES)
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(FraceventError, match=message):
        read(tmp_path)


def test_a_frame_of_another_size_is_named(tmp_path):
    save_frames(tmp_path, PICTURES)
    Image.new("L", (5, 5)).save(tmp_path / "3.png")
    with pytest.raises(FraceventError, match=r"3\.png is 5x5.*16x12"):
        read(tmp_path, fps=10)


def test_decimal_names_are_ordered_by_value_unless_they_could_be_two_numbers(tmp_path):
    for picture, stem in zip(PICTURES, ("0", "0.25", "0.5"), strict=False):
        save_frames(tmp_path / "bare", [picture], f"{stem}.png")
        save_frames(tmp_path / "prefixed", [picture], f"t_{stem}.png")
    assert_frames(read(tmp_path / "bare", fps=4), [0, 1, 2], [0, 0.25, 0.5])
    with pytest.raises(FraceventError, match=r"t_0\.25\.png and t_0\.5\.png could come first"):
        read(tmp_path / "prefixed", fps=4)


def test_a_dataset_is_found_past_a_cover_and_from_inside(tmp_path, monkeypatch):
    save_frames(tmp_path / "images", PICTURES[:2])
    save_frames(tmp_path, PICTURES[5:6], "cover.png")
    (tmp_path / "times.txt").write_text("0.1\n0.2")
    monkeypatch.chdir(tmp_path / "images")
    for folder in (tmp_path, Path()):
        assert_frames(read(folder), [0, 1], [0.1, 0.2])


def test_listed_names_are_found_in_the_picture_folder_that_they_leave_out(tmp_path):
    save_frames(tmp_path / "imgs", PICTURES)
    (tmp_path / "times.txt").write_text("0.5 elsewhere/7.png\n0.75 2.png")
    assert_frames(read(tmp_path), [7, 2], [0.5, 0.75])


@pytest.mark.parametrize("name", ["{}.png", "shot-2_{:04}.png"])
def test_frames_before_a_trigger_come_first(tmp_path, caplog, name):
    for number, pixels in enumerate(pictures := noise_frames(5), start=-3):
        Image.fromarray(pixels).save(tmp_path / name.format(number))
    frames = read(tmp_path, fps=1000)
    np.testing.assert_array_equal([frame.pixels for frame in frames], pictures)
    assert not caplog.text

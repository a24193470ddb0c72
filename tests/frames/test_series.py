"""Several series in one folder, and gaps in their numbers, through the routes that read folders."""

import h5py
import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.stills.series import find_series, matching
from tests.batch.support import batch, rows
from tests.support import PAPER, noise_frames, read_frames, save_frames

FRAMES, OTHERS = noise_frames(), noise_frames(seed=1)


def pixels(path, **options):
    return np.array([frame.pixels for frame in read_frames(path, fps=10, **options)])


def numbered(folder, numbers):
    folder.mkdir()
    for number, frame in zip(numbers, FRAMES, strict=False):
        Image.fromarray(frame).save(folder / f"f_{number:02}.png")
    return folder


@pytest.mark.parametrize(
    ("names", "globs"),
    [
        ("left_0.png left_1.png right_0.png right_1.png", ["left_*.png", "right_*.png"]),
        ("0.jpg 1.jpg 0.png 1.png", ["*.jpg", "*.png"]),
        ("9.png 10.png 9_mask.png 10_mask.png", ["#.png", "*_mask.png"]),
        ("cam0_1.png cam0_2.png cam1_1.png cam1_2.png", ["cam0_*.png", "cam1_*.png"]),
        ("1_cam0.png 2_cam0.png 1_cam1.png 2_cam1.png", ["*_cam0.png", "*_cam1.png"]),
        ("00_10.png 00_11.png 01_10.png 01_11.png", ["00_*.png", "01_*.png"]),
        ("a[1]-1.png a[1]-2.png b-1.png b-2.png", ["a[[]1]-*.png", "b-*.png"]),
        ("0.png 1.jpg 2.PNG", ["*.*"]),
        ("img-1.png img0.png img1.png", ["img*.png"]),
        ("0_500.png 1_100.png 2_500.png", ["*_*.png"]),
        ("12-00-58.png 12-00-59.png 12-01-00.png", ["12-*-*.png"]),
        ("0.png 1.png cover.jpg", ["*.png"]),
    ],
)
def test_names_fall_into_series_that_their_globs_pick(tmp_path, names, globs):
    pictures = [tmp_path / name for name in names.split()]
    found = find_series(pictures)
    assert [series.glob_among(pictures) for series in found] == globs
    for series, glob in zip(found, globs, strict=True):
        assert sorted(matching(pictures, glob)) == sorted(series.pictures)


def test_two_series_are_refused_until_one_is_picked(tmp_path):
    folder = save_frames(save_frames(tmp_path / "rig", FRAMES, "l_{}.png"), OTHERS, "r_{}.png")
    with pytest.raises(FraceventError, match=r"'l_\*.png', 'r_\*.png'.*--series"):
        fe.convert(folder, tmp_path / "a.h5", fps=10)
    np.testing.assert_array_equal(pixels(folder, series="r_*"), OTHERS)
    with pytest.raises(FraceventError, match="no picture that matches"):
        pixels(folder, series="x*")
    dataset = fe.EventDataset.from_videos(folder, fps=10, series="r_*", frames=True, **PAPER)
    np.testing.assert_allclose(np.squeeze(dataset[0]["frames"]), OTHERS[:2] / 255, atol=1e-6)


def test_a_stray_picture_is_left_out_and_stated(tmp_path):
    folder = save_frames(save_frames(tmp_path / "a", FRAMES), OTHERS[:1], "cover.png")
    np.testing.assert_array_equal(pixels(folder), FRAMES)
    summary = fe.convert(folder, tmp_path / "a.h5", fps=10, **PAPER)
    assert summary.corrections["strays_left_out"] == 1


def test_batch_makes_a_clip_of_each_series_of_footage(tmp_path):
    tree, masks = tmp_path / "in", FRAMES // 128
    for pair in range(2):
        save_frames(tree / "kitti", FRAMES[2 * pair :][:2], f"00000{pair}_1{{}}.png")
    for name in ("rgba", "normal", "segmentation", "depth", "forward_flow"):
        save_frames(tree / "kubric", FRAMES if name == "rgba" else OTHERS, name + "_{}.png")
    save_frames(save_frames(tree / "voc", FRAMES, "{}.jpg"), masks)
    report = batch(tree, tmp_path / "out", fps=10)
    made = {name: row["options"]["series"] for name, row in rows(tmp_path / "out").items()}
    assert made == {
        "kitti/000000.h5": "000000_*.png",
        "kitti/000001.h5": "000001_*.png",
        "kubric.h5": "rgba_*.png",
        "voc.h5": "*.jpg",
    }
    assert (report.converted, report.left_out) == (4, {".png": 30})
    second_pair = fe.EventDataset.from_batch(tmp_path / "out", frames=True)[1]
    np.testing.assert_allclose(np.squeeze(second_pair["frames"]), FRAMES[2:4] / 255, atol=1e-6)
    assert batch(tree, tmp_path / "out", fps=10).skipped == 4


@pytest.mark.parametrize("kind", ["folder", "archive"])
def test_a_gap_is_refused_until_its_meaning_is_given(tmp_path, kind):
    numbers = [8, 9, 12, 13]
    if kind == "folder":
        path = numbered(tmp_path / "a", numbers)
    else:
        with h5py.File(path := tmp_path / "a.h5", "w") as file:
            file.update({f"f_{n:02}": frame for n, frame in zip(numbers, FRAMES, strict=False)})
    with pytest.raises(FraceventError, match=r"between f_09\S* and f_12.*--gaps numbered"):
        fe.EventDataset.from_videos(path, fps=10)
    for gaps, times in (("numbered", [0, 0.1, 0.4, 0.5]), ("even", [0, 0.1, 0.2, 0.3])):
        assert [frame.t for frame in read_frames(path, fps=10, gaps=gaps)] == times
        dataset = fe.EventDataset.from_videos(path, fps=10, gaps=gaps, **PAPER)
        assert np.diff(dataset[1]["times"]) == pytest.approx(times[2] - times[1])


def test_an_even_stride_passes_and_is_stated(tmp_path):
    summary = fe.convert(numbered(tmp_path / "a", [0, 5, 10]), tmp_path / "a.h5", fps=10, **PAPER)
    assert (summary.duration, summary.corrections["stride"]) == (0.2, 5)

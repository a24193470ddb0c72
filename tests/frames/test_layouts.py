"""Datasets as they are published need no flags."""

import json

import numpy as np
import pytest
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from tests.support import encode, noise_frames, read_frames, save_frames

PICTURES = noise_frames(3)
NS = [1403636579763555584, 1403636579813555456, 1403636579863555584]
EPOCH = [1403636579.763555584, 1403636579.813555456, 1403636579.863555584]
TUM = ["1305031102.175304", "1305031102.211214", "1305031102.243211"]
DSEC = "49599300523\n49599350523\n49599400525"
DSEC_TIMES = [49599.300523, 49599.350523, 49599.400525]


def lines(pattern, *columns):
    return "".join(pattern.format(*row) for row in zip(*columns, strict=True))


# The pictures' names, the other files, the folders that a user may name, and the times.
LAYOUTS = {
    "vid2e upsampled": (
        [f"imgs/{n:08}.png" for n in range(3)],
        {"timestamps.txt": "0.0\n0.02\n0.025"},
        [".", "imgs"],
        [0, 0.02, 0.025],
    ),
    "vid2e original": (
        [f"imgs/{n}.png" for n in range(3)],
        {"fps.txt": "25\n", "info.txt": "Shot on 3 May."},
        [".", "imgs"],
        [0, 0.04, 0.08],
    ),
    "DVS-Voltmeter": (
        [f"{n:03}.png" for n in range(3)],
        {
            "info.txt": lines(
                "./data/interp/office/{:03}.png {:012}\n", range(3), [13767, 18000, 22579]
            )
        },
        ["."],
        [0.013767, 0.018, 0.022579],
    ),
    "ESIM": (
        ["c.png", "b.png", "a.png"],
        {"images.csv": "1,c.png\n1000001,b.png\n2000001,a.png"},
        ["."],
        [1e-9, 0.001000001, 0.002000001],
    ),
    "EuRoC": (
        [f"mav0/cam0/data/{t}.png" for t in NS],
        {
            "mav0/cam0/data.csv": "#timestamp [ns],filename\r\n" + lines("{0},{0}.png\r\n", NS),
            "mav0/imu0/data.csv": "#timestamp [ns],w\n1,2",
        },
        [".", "mav0", "mav0/cam0", "mav0/cam0/data"],
        EPOCH,
    ),
    "TUM RGB-D": (
        [f"rgb/{t}.png" for t in TUM],
        {
            "rgb.txt": "# color images\n# timestamp filename\n" + lines("{0} rgb/{0}.png\n", TUM),
            "depth.txt": "1305031102.160407 depth/1305031102.160407.png",
        },
        [".", "rgb"],
        [float(t) for t in TUM],
    ),
    "KITTI raw": (
        [f"image_02/data/{n:010}.png" for n in range(3)],
        {
            "image_02/timestamps.txt": lines(
                "2011-09-26 13:02:2{}\n", ["5.964389445", "6.0", "6.25"]
            )
        },
        [".", "image_02", "image_02/data"],
        [1317042145.964389445, 1317042146, 1317042146.25],
    ),
    "KITTI odometry": (
        [f"image_0/{n:06}.png" for n in range(3)],
        {"times.txt": "0.000000e+00\n1.037359e-01\n2.073381e-01\n"},
        [".", "image_0"],
        [0, 0.1037359, 0.2073381],
    ),
    "DSEC": (
        [f"images/left/rectified/{n:06}.png" for n in range(3)],
        {"images/timestamps.txt": DSEC, "images/left/exposure_timestamps.txt": "# a, b\n1, 2"},
        [".", "images", "images/left", "images/left/rectified"],
        DSEC_TIMES,
    ),
    "DSEC as downloaded": (
        [f"thun_00_a_images_rectified_left/{n:06}.png" for n in range(3)],
        {"thun_00_a_image_timestamps.txt": DSEC, "thun_01_a_image_timestamps.txt": "1\n2"},
        ["thun_00_a_images_rectified_left"],
        DSEC_TIMES,
    ),
    "names in nanoseconds": ([f"{t}.png" for t in NS], {}, ["."], EPOCH),
    "names after a prefix": ([f"cam0_{t}.png" for t in NS], {}, ["."], EPOCH),
    "names in seconds": ([f"{t}.png" for t in TUM], {}, ["."], [float(t) for t in TUM]),
    "names without suffixes": (
        ["c.png", "a.png", "b.png"],
        {"timestamps.csv": "file,time\nc,0.1\na,0.2\nb,0.3"},
        ["."],
        [0.1, 0.2, 0.3],
    ),
}


def build(root, names, files):
    for name in (*names, *files):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
    for name, pixels in zip(names, PICTURES, strict=True):
        Image.fromarray(pixels).save(root / name)
    for name, text in files.items():
        (root / name).write_text(text)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(tmp_path, caplog, layout):
    names, files, folders, times = LAYOUTS[layout]
    build(tmp_path, names, files)
    for folder in folders:
        frames = read_frames(tmp_path / folder)
        assert [frame.t for frame in frames] == times
        np.testing.assert_array_equal([frame.pixels for frame in frames], PICTURES)
    assert not caplog.text


@pytest.mark.parametrize(
    ("layout", "origin", "unit"),
    [("EuRoC", "data.csv (ns)", "ns"), ("names in seconds", "the file names (s)", "s")],
)
def test_what_was_inferred_is_said_and_stored(tmp_path, run, caplog, layout, origin, unit):
    caplog.set_level("INFO")
    build(tmp_path, *LAYOUTS[layout][:2])
    source = json.loads(run(tmp_path)["metadata/source"][()])
    assert source["times_from"].endswith(origin)
    assert (source["time_unit"], source["bit_depth"]) == (unit, 8)
    said = caplog.text.replace(f"{tmp_path}/", "")  # the file stores no absolute path
    assert f"16x12, 8-bit. Frame times come from {source['times_from']}." in said


def test_a_vid2e_video_takes_the_rate_beside_it(tmp_path):
    video = encode(tmp_path / "a.mkv", PICTURES)
    (tmp_path / "fps.txt").write_text("240")
    assert [frame.t for frame in read_frames(tmp_path)] == [0, 1 / 240, 2 / 240]
    assert [frame.t for frame in read_frames(video)] == [0, 1 / 240, 2 / 240]
    encode(tmp_path / "b.mkv", PICTURES)
    with pytest.raises(FraceventError, match=r"one of several videos\. Add --fps"):
        read_frames(video)
    (tmp_path / "fps.txt").write_text("25")
    assert [frame.t for frame in read_frames(video)] == [0, 0.04, 0.08]


def test_two_cameras_are_a_choice(tmp_path):
    build(tmp_path, *LAYOUTS["KITTI odometry"][:2])
    save_frames(tmp_path / "image_1", PICTURES)
    with pytest.raises(FraceventError, match=r"several cameras.*image_0, .*image_1"):
        read_frames(tmp_path)


def test_a_layouts_unit_is_not_forced_on_other_numbers(tmp_path):
    build(tmp_path, ["a.png", "b.png", "c.png"], {"images.csv": "0,a.png\n40,b.png\n80,c.png"})
    with pytest.raises(FraceventError, match="--time-unit"):
        read_frames(tmp_path)


@pytest.mark.parametrize("first", [0, 1_500_000_000])
def test_counting_names_are_no_times_unless_a_unit_says_so(tmp_path, first):
    build(tmp_path, [f"{first + n}.png" for n in range(3)], {})
    with pytest.raises(FraceventError, match="--fps N or --timestamps FILE"):
        read_frames(tmp_path)
    assert [frame.elapsed for frame in read_frames(tmp_path, time_unit="ms")] == [0, 0.001, 0.002]


def test_the_frames_before_an_unreadable_one_can_be_kept(tmp_path, run):
    folder = save_frames(tmp_path / "frames", noise_frames(6, 200, 200))
    (folder / "4.png").write_bytes(b"")
    with pytest.raises(FraceventError, match=r"4\.png.*--allow-truncated"):
        run(folder, fps=10)
    file = run(folder, fps=10, allow_truncated=True)
    assert file["frames/number"][:].tolist() == [0, 1, 2, 3]
    assert file["metadata/truncated"][()]

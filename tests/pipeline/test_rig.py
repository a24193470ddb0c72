"""`--rig`: calibration that follows the picture, and several cameras in one recording."""

import json

import cv2
import dv_processing
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial.transform import Rotation

import fracevent_cli as fe
from fracevent_cli.formats.rosbag import RosbagWriter
from fracevent_cli.pipeline.recode import recode
from fracevent_cli.pipeline.targets import plan_targets
from tests.formats.test_streams import bag_messages, frames_only_bag
from tests.support import encode, ffmpeg, fracevent, noise_frames

PLAIN = {"sensor": "davis346", "rig": True}
WIDTH, HEIGHT = 96, 64
MATRIX = np.array([[80, 0, 50.0], [0, 70, 29], [0, 0, 1]])
DISTORTION = [-0.2, 0.05, 0.09, -0.06]
TO_BODY = np.eye(4)
TO_BODY[:3] = np.c_[Rotation.from_rotvec([0.3, -1, 2]).as_matrix(), [0.1, 0.2, -0.3]]
START = 1_403_715_277_000_000_000  # ns


def euroc(root, cameras, orientation=1, delays=(0, 0)):
    """Frames come every 50 ms. The IMU and the poses begin 20 ms earlier, and end later."""
    exif = Image.Exif()
    exif[0x0112] = orientation
    for number, pictures in enumerate(cameras):
        (folder := root / f"mav0/cam{number}/data").mkdir(parents=True)
        times = START + delays[number] + 50_000_000 * np.arange(len(pictures))
        for t, picture in zip(times, pictures, strict=True):
            Image.fromarray(picture).save(folder / f"{t}.png", exif=exif)
        rows = "".join(f"{t},{t}.png\n" for t in times)
        folder.with_name("data.csv").write_text("#timestamp [ns],filename\n" + rows)
        sensor = {
            "T_BS": {"data": TO_BODY.ravel().tolist()},
            "resolution": [*pictures[0].shape[::-1]],
            "camera_model": "pinhole",
            "intrinsics": [80, 70, 50, 29],
            "distortion_model": "radial-tangential",
            "distortion_coefficients": DISTORTION,
        }
        folder.with_name("sensor.yaml").write_text("%YAML:1.0\n" + yaml.dump(sensor))
    for name, cells in (("imu0", "1,2,3,4,5,6.5"), ("mocap0", "1,2,3,0.8,0,0.6,0")):
        (root / "mav0" / name).mkdir()
        rows = "".join(f"{START + 5_000_000 * k},{cells}\n" for k in range(-4, 60))
        (root / "mav0" / name / "data.csv").write_text("#timestamp [ns],a,b,c,d,e,f\n" + rows)
    return root


def projected(point, matrix, distortion):
    zero = np.zeros(3)
    return cv2.projectPoints(point, zero, zero, np.array(matrix), np.array(distortion))[0].ravel()


def mark_at(x, y):
    down, across = np.mgrid[:HEIGHT, :WIDTH]
    return np.uint8(np.rint(250 * np.exp(-((across - x) ** 2 + (down - y) ** 2) / 8)))


def assert_projects_onto_its_mark(output, point_in_body):
    file = fe.open_events(output)
    lens, picture = file.calibration, next(file.frames()).pixels.astype(float)
    point = np.linalg.solve(lens["camera_to_body"] or np.eye(4), [*point_in_body, 1])[:3]
    down, across = np.indices(picture.shape)
    mark = np.array([(picture * across).sum(), (picture * down).sum()]) / picture.sum()
    assert np.hypot(*(projected(point, lens["matrix"], lens["distortion"]) - mark)) < 0.1


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    point=st.tuples(st.floats(-0.1, 0.1), st.floats(-0.1, 0.1), st.just(1.0)),
    orientation=st.integers(1, 8),
    margins=st.tuples(*[st.integers(0, 6)] * 4),
    size=st.none() | st.tuples(st.integers(50, 70), st.integers(50, 70)),
    fit=st.sampled_from(["stretch", "crop", "pad"]),
    border=st.integers(0, 3),
)
def test_a_point_projects_onto_its_mark(
    tmp_path_factory, point, orientation, margins, size, fit, border
):
    folder, point = tmp_path_factory.mktemp("rig"), np.array(point)
    euroc(folder, [[mark_at(*projected(point, MATRIX, DISTORTION))] * 2], orientation)
    width, height = (HEIGHT, WIDTH) if orientation > 4 else (WIDTH, HEIGHT)
    left, top, right, bottom = margins
    options = {"crop": (left, top, width - left - right, height - top - bottom)}
    options |= {"resize": size, "fit": size and fit, "overrides": {"setup.border": border}}
    fe.convert(folder, folder / "a.h5", with_frames="gray", **PLAIN, **options)
    assert_projects_onto_its_mark(folder / "a.h5", (TO_BODY @ [*point, 1])[:3])


def test_the_calibration_beside_a_video_turns_with_it(tmp_path):
    point = np.array([0.3, -0.2, 1])
    encode(tmp_path / "a.avi", np.array([mark_at(*projected(point, MATRIX, DISTORTION))] * 3))
    (folder := tmp_path / "clip").mkdir()
    lossless = ["-c:v", "libx264", "-qp", 0, "-color_range", "pc"]
    ffmpeg("-i", tmp_path / "a.avi", *lossless, tmp_path / "a.mp4")
    ffmpeg("-display_rotation", 90, "-i", tmp_path / "a.mp4", "-c", "copy", folder / "a.mp4")
    (folder / "calib.txt").write_text(f"80 70 50 29 {' '.join(map(str, DISTORTION))} 0\n")
    summary = fe.convert(folder / "a.mp4", tmp_path / "a.h5", with_frames="gray", **PLAIN)
    assert (summary.width, summary.height) == (HEIGHT, WIDTH)
    assert_projects_onto_its_mark(tmp_path / "a.h5", point)


@pytest.mark.parametrize("output", ["a.bag", "ros2"])
def test_a_real_stereo_rig_becomes_one_bag(recordings, tmp_path, output):
    source, name = recordings / "rig/euroc_v1_01", "rosbag2" if output == "ros2" else None
    options = PLAIN | {"with_frames": "gray", "resize": (188, 120), "threshold": 0.05}
    summary = fe.convert(source, tmp_path / output, format=name, **options)
    assert (summary.streams, summary.warnings) == ({"frames": 24, "imu": 151}, [])
    topics = bag_messages(tmp_path / output)
    of_each = {f"/cam{n}/{t}" for n in (0, 1) for t in ("events", "image_raw", "camera_info")}
    assert topics.keys() == of_each | {"/imu0", "/tf_static", "/fracevent/metadata"}
    assert sum(len(m.events) for n in (0, 1) for m in topics[f"/cam{n}/events"]) == summary.events
    info = topics["/cam1/camera_info"][0]
    expected = [457.587 / 4, 0, 380.499 / 4 - 0.5, 0, 456.134 / 4, 255.738 / 4 - 0.5, 0, 0, 1]
    np.testing.assert_allclose(info.k if name else info.K, expected)
    link = topics["/tf_static"][0].transforms[1]
    turn, shift = link.transform.rotation, link.transform.translation
    sensor = yaml.safe_load((source / "mav0/cam1/sensor.yaml").read_text().partition("\n")[2])
    matrix = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w]).as_matrix()
    found = np.c_[matrix, [shift.x, shift.y, shift.z]].ravel()
    np.testing.assert_allclose(found, sensor["T_BS"]["data"][:12], atol=1e-9)
    imu = topics["/imu0"][0]
    assert (imu.angular_velocity.x, imu.linear_acceleration.x) == pytest.approx(
        (0.01256637, 8.760607)
    )
    assert abs(imu.header.stamp.nanosec - 312143104) < 240

    native = fe.open_events(tmp_path / output, camera="cam1")._reader.streams.calibration
    np.testing.assert_allclose(np.ravel(native.camera_to_body), sensor["T_BS"]["data"], atol=1e-9)


@pytest.mark.parametrize("output", ["a.h5", "a.aedat4", "a.bag", "folder"])
def test_the_event_camera_datasets_poses_and_lens(recordings, tmp_path, output):
    source, name = recordings / "paired/ecd_slider_depth", "ecd" if output == "folder" else None
    fe.convert(source, tmp_path / output, format=name, end=0.5, crop=(10, 20, 40, 30), **PLAIN)
    file, poses = fe.open_events(tmp_path / output), np.loadtxt(source / "groundtruth.txt")
    poses = poses[poses[:, 0] <= 0.4653]  # the last frame before the end
    found = np.c_[file.poses["t"], file.poses["position"], file.poses["orientation"]]
    np.testing.assert_allclose(found, poses, atol=1e-6)
    assert np.array(file.calibration["matrix"])[:2, 2] == pytest.approx([119.924663, 79.186430])


def test_messages_are_written_in_the_order_of_time(tmp_path, monkeypatch):
    monkeypatch.setattr("fracevent_cli.pipeline.cameras._MOST_WAITING_FRAMES", 20)
    still = [*noise_frames(3), *[noise_frames(1)[0]] * 147]
    source, times = euroc(tmp_path, [noise_frames(150), still], delays=(0, 7_000_000)), []
    new_bag = RosbagWriter._new_bag

    def watched_bag(self):
        write = (bag := new_bag(self)).write
        bag.write = lambda connection, t, data: (times.append(t), write(connection, t, data))
        return bag

    monkeypatch.setattr(RosbagWriter, "_new_bag", watched_bag)
    fe.convert(source, tmp_path / "a.bag", with_frames="gray", time_origin="zero", **PLAIN)
    assert len(times) > 1000 and times == sorted(times)
    second = fe.open_events(tmp_path / "a.bag", camera="cam1")
    assert next(second.frames()).t == pytest.approx(0.007, abs=1e-6)
    np.testing.assert_allclose(second.imu["t"], np.arange(60) * 0.005, atol=1e-6)
    assert second.poses["orientation"][0].tolist() == [0, 0.6, 0, 0.8]


def test_each_camera_has_its_own_flaws_and_all_go_through_recode(tmp_path):
    source = euroc(tmp_path, [noise_frames()] * 2)
    options = PLAIN | {"overrides": {"effects.mismatch": 0.2}, "with_frames": "gray"}
    summary = fe.convert(source, tmp_path / "a.bag", **options)
    copy = recode(tmp_path / "a.bag", plan_targets([tmp_path / "a.aedat4"]))
    assert (copy.events, copy.streams, copy.left_out) == (summary.events, summary.streams, {})
    files = [fe.open_events(tmp_path / "a.aedat4", camera=name) for name in ("cam0", "cam1")]
    left, right = (file.read().count_image() for file in files)
    assert (left != right).mean() > 0.3 and left.sum() == pytest.approx(right.sum(), rel=0.1)
    stereo = dv_processing.io.StereoCameraRecording(str(tmp_path / "a.aedat4"), "cam0", "cam1")
    assert sum(map(len, iter(stereo.getRightReader().getNextEventBatch, None))) == right.sum()
    assert len([*iter(stereo.getRightReader().getNextFrame, None)]) == 6
    info = json.loads(fracevent("info", "a.aedat4", "--json", cwd=tmp_path).stdout)
    assert (info["events"], info["streams"]) == (summary.events, summary.streams)
    assert [*info["cameras"].values()] == [left.sum(), right.sum()]
    # Our recording is a rig in its turn.
    again = fe.convert(tmp_path / "a.aedat4", tmp_path / "b.bag", **options)
    assert again.streams == summary.streams


def test_tum_vi_keeps_its_calibration_in_kalibrs_file(tmp_path):
    source = euroc(tmp_path, [noise_frames()])
    (source / "mav0/cam0/sensor.yaml").unlink()
    camera = {"T_cam_imu": np.linalg.inv(TO_BODY).tolist(), "camera_model": "pinhole"}
    camera |= {"distortion_coeffs": DISTORTION, "distortion_model": "equidistant"}
    camera |= {"intrinsics": [8, 7, 5, 2], "resolution": [16, 12]}
    (source / "dso").mkdir()
    (source / "dso/camchain.yaml").write_text(yaml.dump({"cam0": camera}))
    fe.convert(source, tmp_path / "a.h5", **PLAIN)
    lens = fe.open_events(tmp_path / "a.h5").calibration
    assert (lens["distortion_model"], lens["distortion"]) == ("equidistant", DISTORTION)
    np.testing.assert_allclose(lens["camera_to_body"], TO_BODY, atol=1e-12)
    with pytest.raises(fe.FraceventError, match="cannot hold equidistant distortion"):
        fe.convert(source, tmp_path / "folder", format="ecd", **PLAIN)


def test_a_bag_of_two_ordinary_cameras(tmp_path):
    cameras = {f"/{side}/image_raw": noise_frames(seed=len(side)) for side in ("left", "right")}
    bag = frames_only_bag(tmp_path / "bag", cameras)
    with pytest.raises(fe.FraceventError, match="several cameras"):
        fe.convert(bag, tmp_path / "a.bag")
    fe.convert(bag, tmp_path / "a.bag", with_frames="gray", **PLAIN)
    frames = fe.open_events(tmp_path / "a.bag", camera="cam1").frames()
    np.testing.assert_array_equal([frame.pixels for frame in frames], cameras["/right/image_raw"])


def test_a_format_without_triggers_still_takes_a_daviss_rig(recordings, tmp_path):
    source = recordings / "native/davis346.aedat4"
    summary = fe.convert(source, tmp_path / "a", format="ecd", crop=(0, 0, 16, 16), **PLAIN)
    assert summary.streams == {"imu": len(np.loadtxt(tmp_path / "a/imu.txt"))} == {"imu": 2363}
    assert "no room for the triggers" in summary.warnings[0]


def test_a_batch_makes_one_recording_of_each_sequence(tmp_path):
    for name in ("a", "b"):
        euroc(tmp_path / "data" / name, [noise_frames()] * 2)
    flags = ["data", "-o", "out", "--rig", "--format", "rosbag", "--sensor", "davis346"]
    fracevent("batch", *flags, cwd=tmp_path, check=True)
    assert sorted(path.name for path in (tmp_path / "out").rglob("*.bag")) == ["a.bag", "b.bag"]
    (tmp_path / "data/a/mav0/imu0/data.csv").write_text(f"{START},1,2,3,4,5,6.5\n")
    fracevent("batch", *flags, "--overwrite", cwd=tmp_path, check=True)
    assert len(fe.open_events(tmp_path / "out/a.bag", camera="cam1").imu) == 1


@pytest.mark.parametrize(
    ("output", "options", "damage", "message"),
    [
        ("a.h5", {}, None, "h5 cannot hold several cameras.*rosbag.*--camera"),
        ("a.npz", {"camera": "cam0"}, None, "npz cannot hold imu, poses"),
        ("a.bag", {"fps": 30}, None, "off the clock of its imu and poses"),
        ("a.bag", {}, ("cam1/sensor.yaml", "- 16", "- 32"), "its calibration is for 32x12"),
        (
            "a.bag",
            {},
            ("cam1/sensor.yaml", "intrinsics", "k"),
            "sensor.yaml: it lacks 'intrinsics'",
        ),
        ("a.bag", {}, ("cam1/sensor.yaml", "pinhole", "omni"), "no model omni"),
        ("a.bag", {}, ("imu0/data.csv", "5000000,1,2", "5000000,1,x"), "imu0/data.csv: "),
    ],
)
def test_refusals(tmp_path, output, options, damage, message):
    source = euroc(tmp_path / "in", [noise_frames()] * 2)
    if damage:
        file, old, new = source / "mav0" / damage[0], *damage[1:]
        file.write_text(file.read_text().replace(old, new, 1))
    with pytest.raises(fe.FraceventError, match=message):
        fe.convert(source, tmp_path / output, **PLAIN, **options)
    assert [*tmp_path.iterdir()] == [source]

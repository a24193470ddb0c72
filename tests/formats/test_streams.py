"""Frames, IMU samples, triggers and poses go through `recode`, and other readers get them."""

import json

import aedat
import dv_processing
import h5py
import numpy as np
import pytest
from PIL import Image
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

import fracevent_cli as fe
from fracevent_cli.core.types import Size
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.formats.registry import FORMATS
from fracevent_cli.formats.streams import STREAMS, Calibration, CameraFrame, sample_rows
from fracevent_cli.pipeline.interleaving import Piece, event_pieces, in_time_order, sample_pieces
from fracevent_cli.pipeline.recode import recode
from fracevent_cli.pipeline.targets import plan_targets
from tests.formats.samples import events_at
from tests.support import fracevent, noise_frames, open_outputs

SIZE = Size(10, 7)
RANDOM = np.random.default_rng(0)
TIMES = np.arange(1, 40) * 0.003
ROWS = {
    "imu": sample_rows(
        "imu", TIMES, acceleration=RANDOM.random((39, 3)), angular_velocity=RANDOM.random((39, 3))
    ),
    "triggers": sample_rows("triggers", TIMES, type=np.arange(39) % 10),
    "poses": sample_rows(
        "poses", TIMES, position=RANDOM.random((39, 3)), orientation=np.array([0, 0.6, 0, 0.8])
    ),
}
LENS = Calibration([[9.0, 0, 4.5], [0, 8, 3], [0, 0, 1]], "plumb_bob", [0.1, 0.2, 0.3, 0.4, 0.5])
WITH_FRAMES = [name for name, row in FORMATS.items() if "frames" in row.streams]


def frames_of(dtype, shape):
    pictures = np.random.default_rng(1).integers(0, np.iinfo(dtype).max, (3, 2, *shape), dtype)
    return [
        CameraFrame(0.04 * k + 0.01, blurred, (0.04 * k, 0.04 * k + 0.02), sharp)
        for k, (blurred, sharp) in enumerate(pictures)
    ]


def whole_recording(folder, name, frames):
    header = Header(SIZE, cameras=(LENS,), streams=frozenset(STREAMS), has_sharp_frames=True)
    events, index = events_at(np.arange(0, 120_000, 700), SIZE), FrameIndex()
    path = folder / (name + "".join(FORMATS[name].suffixes[:1]))
    samples = [sample_pieces(stream, [rows], (0, 1), 0) for stream, rows in ROWS.items()]
    with open_outputs(plan_targets([path], name)) as outputs:
        outputs.start(header)
        pictures = [Piece(frame.t, frame) for frame in frames]
        for piece in in_time_order(pictures, *samples, event_pieces([events])):
            outputs.add(piece)
        index.add_events(events)
        outputs.finish(index)
    return path


def bag_messages(path):
    """By topic, decoded with the definitions that the bag carries."""
    topics = {}
    with AnyReader([path]) as bag:
        for connection, _, data in bag.messages():
            topics.setdefault(connection.topic, []).append(
                bag.deserialize(data, connection.msgtype)
            )
    return topics


@pytest.mark.parametrize(("dtype", "shape"), [(np.uint8, (7, 10, 3)), (np.uint16, (7, 10))])
@pytest.mark.parametrize("name", WITH_FRAMES)
def test_every_stream_that_a_format_holds_comes_back(tmp_path, name, dtype, shape):
    frames = frames_of(np.uint8 if name == "event-utils" else dtype, shape)
    recode(whole_recording(tmp_path, name, frames), plan_targets([tmp_path / "copy.h5"]))
    copy = fe.open_events(tmp_path / "copy.h5")
    assert copy.streams == {s: 3 if s == "frames" else 39 for s in FORMATS[name].streams}
    assert (len(copy), copy.calibration) == (172, LENS._asdict())
    for found, frame in zip(copy.frames(), frames, strict=True):
        np.testing.assert_allclose([found.t, *found.exposure], [frame.t, *frame.exposure], 0, 1e-9)
        np.testing.assert_array_equal(found.pixels, frame.pixels, strict=True)
        np.testing.assert_array_equal(found.sharp, frame.sharp, strict=True)
    for stream in copy.streams.keys() - {"frames"}:
        for field in {*ROWS[stream].dtype.names} - {"temperature", "magnetic_field"}:
            np.testing.assert_allclose(getattr(copy, stream)[field], ROWS[stream][field], 1e-6)


def test_dv_processing_reads_colour_exposures_and_poses(tmp_path):
    frames = frames_of(np.uint8, (7, 10, 3))
    file = dv_processing.io.MonoCameraRecording(str(whole_recording(tmp_path, "aedat4", frames)))
    for number, frame in enumerate(frames):
        found = file.getNextFrame()
        assert (found.timestamp, found.exposure.total_seconds()) == (40_000 * number, 0.02)
        np.testing.assert_array_equal(found.image, frame.pixels[..., ::-1])
        np.testing.assert_array_equal(file.getNextFrame("sharp").image, frame.sharp[..., ::-1])
    pose = file.getNextPose()
    np.testing.assert_allclose(pose.translation, ROWS["poses"]["position"][0], 1e-6)
    np.testing.assert_allclose([pose.timestamp, *pose.rotation], [3000, 0.8, 0, 0.6, 0], 1e-6)


@pytest.mark.parametrize("name", ["rosbag", "rosbag2"])
def test_rosbags_reads_every_topic(tmp_path, name):
    frames = frames_of(np.uint8, (7, 10, 3))
    topics = bag_messages(whole_recording(tmp_path, name, frames))
    assert {topic: found[0].__msgtype__ for topic, found in topics.items()} == {
        "/dvs/events": "dvs_msgs/msg/EventArray",
        "/dvs/image_raw": "sensor_msgs/msg/Image",
        "/dvs/image_sharp": "sensor_msgs/msg/Image",
        "/dvs/exposure": "std_msgs/msg/Int32",
        "/dvs/camera_info": "sensor_msgs/msg/CameraInfo",
        "/dvs/imu": "sensor_msgs/msg/Imu",
        "/dvs/trigger": "sensor_msgs/msg/TimeReference",
        "/pose": "geometry_msgs/msg/PoseStamped",
        "/fracevent/metadata": "std_msgs/msg/String",
    }
    image, imu = topics["/dvs/image_raw"][1], topics["/dvs/imu"][5]
    assert (image.encoding, image.step, image.header.stamp.nanosec) == ("rgb8", 30, 50_000_000)
    assert image.data.tobytes() == frames[1].pixels.tobytes()
    assert imu.angular_velocity.y == ROWS["imu"]["angular_velocity"][5, 1]
    assert imu.linear_acceleration.z == ROWS["imu"]["acceleration"][5, 2]


def test_our_layouts_have_their_documented_names(tmp_path):
    frames = frames_of(np.uint8, (7, 10, 3))
    with h5py.File(whole_recording(tmp_path, "h5", frames)) as file:
        assert {name: data.shape for name, data in file["images"].items()} == {
            "data": (3, 7, 10, 3),
            "sharp": (3, 7, 10, 3),
            "t": (3,),
            "exposure": (3, 2),
        }
    folder = whole_recording(tmp_path, "ecd-folder", frames)
    t, name = (folder / "images.txt").read_text().splitlines()[1].split()
    assert (t, name) == ("0.050000000", "images/frame_00000001.png")
    np.testing.assert_array_equal(Image.open(folder / name), frames[1].pixels)
    assert np.loadtxt(folder / "calib.txt").tolist() == [9, 8, 4.5, 3, *LENS.distortion]
    np.testing.assert_array_equal(
        np.loadtxt(folder / "imu.txt")[:, 1:4], ROWS["imu"]["acceleration"]
    )


def test_a_folder_is_replaced_only_if_all_of_it_is_ours(tmp_path):
    source = whole_recording(tmp_path, "h5", frames_of(np.uint8, (7, 10)))
    targets = plan_targets([tmp_path / "out"], "ecd-folder")
    recode(source, targets)
    recode(source, targets, end=0.03, overwrite=True)
    assert [file.name for file in (tmp_path / "out/images").iterdir()] == ["frame_00000000.png"]
    (tmp_path / "out/images/frame_00000001.png").write_text("the user's")
    with pytest.raises(fe.FraceventError, match="holds other things"):
        recode(source, targets, overwrite=True)


def packets_by_aedat(path):
    found = {"frame": [], "imus": [], "triggers": []}
    for packet in aedat.Decoder(path):
        for kind in found.keys() & packet.keys():
            found[kind].append(packet[kind])
    return found["frame"], np.concatenate(found["imus"]), np.concatenate(found["triggers"])


@pytest.mark.parametrize("between", ["a.aedat4", "a.h5", "a.bag"])
def test_a_real_recording_keeps_its_streams(recordings, tmp_path, between):
    source = recordings / "native/davis346.aedat4"
    summary = recode(source, plan_targets([tmp_path / between]))
    assert (summary.streams, summary.left_out) == ({"frames": 59, "imu": 2363, "triggers": 236}, {})
    recode(tmp_path / between, plan_targets([tmp_path / "b.aedat4"]))
    (frames, imu, triggers), expected = map(packets_by_aedat, (tmp_path / "b.aedat4", source))
    for found, frame in zip(frames, expected[0], strict=True):
        for key in ("pixels", "exposure_begin_t", "exposure_end_t"):
            np.testing.assert_array_equal(found[key], frame[key])
    for field in imu.dtype.names:
        if (between, field) != ("a.bag", "temperature"):
            np.testing.assert_array_equal(imu[field], expected[1][field])
    np.testing.assert_array_equal(triggers, expected[2])
    file = dv_processing.io.MonoCameraRecording(str(tmp_path / "b.aedat4"))
    samples = [sample for batch in iter(file.getNextImuBatch, None) for sample in batch]
    assert [sample.gyroscopeZ for sample in samples] == expected[1]["gyroscope_z"].tolist()
    assert len([*iter(file.getNextFrame, None)]) == 59
    gravity = np.linalg.norm(fe.open_events(tmp_path / between).imu["acceleration"], axis=1)
    assert gravity.mean() == pytest.approx(9.8, abs=0.5)


def test_counting_from_zero_loses_no_sample(recordings, tmp_path):
    source = recordings / "native/davis346.aedat4"
    recode(source, plan_targets([tmp_path / "a.bag"]), from_zero=True)
    assert fe.open_events(tmp_path / "a.bag").streams == fe.open_events(source).streams


def test_recode_says_what_it_leaves_out_and_info_lists_the_rest(tmp_path):
    whole_recording(tmp_path, "h5", frames_of(np.uint8, (7, 10)))
    said = fracevent("recode", "h5.h5", "a.csv", "a.bag", cwd=tmp_path, check=True).stdout
    assert "a.bag: 172 events, 3 frames, 39 IMU samples, 39 triggers, 39 poses as" in said
    assert said.endswith("Left out of a.csv: frames, imu, triggers, poses, calibration.\n")
    info = json.loads(fracevent("info", "a.bag", "--json", cwd=tmp_path).stdout)
    assert info["streams"] == {"frames": 3, "imu": 39, "triggers": 39, "poses": 39}


def frames_only_bag(path, cameras):
    """`cameras` has each topic's pictures, which are 50 ms apart."""
    store = get_typestore(Stores.ROS2_JAZZY)
    kind, types = "sensor_msgs/msg/Image", store.types
    with Writer(path, version=8) as bag:
        for topic, pictures in cameras.items():
            connection = bag.add_connection(topic, kind, typestore=store)
            for number, picture in enumerate(pictures):
                stamp = types["builtin_interfaces/msg/Time"](1, number * 50_000_000)
                header, (height, width) = types["std_msgs/msg/Header"](stamp, ""), picture.shape
                image = types[kind](header, height, width, "mono8", 0, width, picture.ravel())
                bag.write(connection, 10**9 + stamp.nanosec, store.serialize_cdr(image, kind))
    return path


def test_a_bag_of_frames_converts_as_its_frames_do(tmp_path):
    pictures = noise_frames()
    bag = frames_only_bag(tmp_path / "bag", {"/camera/image_raw": pictures})
    expected = fe.simulate(pictures, timestamps=1 + np.arange(6) * 0.05, sensor="davis346")
    fracevent("batch", bag, "-o", "out", "--sensor", "davis346", cwd=tmp_path, check=True)
    assert len(fe.open_events(tmp_path / "out/bag.h5")) == len(expected)
    for source in (bag, next(bag.glob("*.db3"))):
        fe.convert(source, tmp_path / "a.h5", sensor="davis346", overwrite=True)
        events = fe.open_events(tmp_path / "a.h5").read()
        np.testing.assert_array_equal(events.x, expected.x)
        np.testing.assert_allclose(events.t, expected.t, 0, 1e-7)

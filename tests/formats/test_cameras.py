"""ROS messages of other drivers, DVS128 addresses and N-MNIST."""

import numpy as np
import pytest
import tonic.io
from rosbags import rosbag1, rosbag2, typesys

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.formats.ros_messages import decode_libcaer
from tests.formats.samples import assert_equal, events_at, read, read_file

DVS128 = Size(128, 128)
EVENTS = events_at(3_000_000 + 450 * np.arange(20), DVS128)
TICKS = np.rint(EVENTS.t * 1e6).astype(int)


@pytest.mark.parametrize("name", ["a.bag", "sqlite3", "mcap"])
@pytest.mark.parametrize("package", ["dvs_msgs", "prophesee_event_msgs"])
def test_bags_that_rosbags_serialised(tmp_path, name, package):
    is_ros1, path = name == "a.bag", tmp_path / name
    types = typesys.get_typestore(typesys.Stores["ROS1_NOETIC" if is_ros1 else "ROS2_HUMBLE"])
    for kind, text in {
        "Event": "uint16 x\nuint16 y\nbuiltin_interfaces/Time ts\nbool polarity",
        "EventArray": "std_msgs/Header header\nuint32 height\nuint32 width\nEvent[] events",
    }.items():
        types.register(typesys.get_types_from_msg(text, f"{package}/msg/{kind}"))
    make, time = types.types, types.types["builtin_interfaces/msg/Time"]
    events = [
        make[f"{package}/msg/Event"](int(x), int(y), time(3, int(t % 10**6 * 1000)), bool(p > 0))
        for x, y, t, p in zip(EVENTS.x, EVENTS.y, TICKS, EVENTS.p, strict=True)
    ]
    picture = np.arange(128 * 128).astype(np.uint8)
    messages = []
    for frame_id, rows in {"": slice(1), "c": slice(0), "left": slice(1, None)}.items():
        header = make["std_msgs/msg/Header"](*[0] * is_ros1, time(3, 0), frame_id)
        messages.append(make[f"{package}/msg/EventArray"](header, 128, 128, events[rows]))
    image = make["sensor_msgs/msg/Image"](header, 128, 128, "mono8", 0, 128, picture)
    plugin = None if is_ros1 else rosbag2.StoragePlugin[name.upper()]
    bag = (
        rosbag1.Writer(path) if is_ros1 else rosbag2.Writer(path, version=9, storage_plugin=plugin)
    )
    serialize = types.serialize_ros1 if is_ros1 else types.serialize_cdr
    with bag:
        for topic, sent in {"/dvs/events": messages, "dvs/image_raw": [image]}.items():
            connection = bag.add_connection(topic, sent[0].__msgtype__, typestore=types)
            for number, message in enumerate(sent, 1):
                bag.write(connection, number, serialize(message, connection.msgtype))
    for opened in [path, *path.glob(f"{name}.*")]:
        reader = open_reader(opened)
        assert_equal(read(reader), EVENTS)
        assert [(t, pixels.tobytes()) for t, pixels, *_ in reader.pictures()] == [
            (3, picture.tobytes())
        ]


@pytest.mark.parametrize(
    ("name", "counts"), [("ros2_sqlite", (343_474, 125_183)), ("ros2_mcap", (571_266, 211_043))]
)
def test_real_ros2_bags(recordings, name, counts):
    assert open_reader(recordings / "native" / name).survey()[:2] == counts


def test_libcaer_vectors_go_on_across_packets():
    words = np.uint16([0x0001, 0x1002, 0x2007, 0x3803, 0x4810, 0x5005, 0x5080])
    columns, state = decode_libcaer(words, None)
    assert np.array_equal(columns, [[7] * 4, [3, 16, 18, 31], [4098] * 4, [1] * 4])
    assert np.array_equal(decode_libcaer(np.uint16([0x5002]), state)[0], [[7], [33], [0], [1]])


@pytest.mark.parametrize("chip", ["DVS128", "Tmpdiff128", None])
def test_dvs128(tmp_path, chip):
    address = (127 - EVENTS.y) << 8 | (127 - EVENTS.x) << 1 | (EVENTS.p < 0)  # as in jAER
    records = np.insert(np.column_stack([address, TICKS]), 5, [1 << 15, TICKS[5]], 0)  # a sync
    line = f"# AEChip: ch.unizh.ini.jaer.chip.retina.{chip}\r\n" if chip else ""
    path = tmp_path / "a.aedat"
    path.write_bytes(f"#!AER-DAT2.0\r\n{line}".encode() + records.astype(">u4").tobytes())
    for wrong in () if chip else (None, Size(240, 180), Size(346, 260)):
        with pytest.raises(FraceventError, match=r"DVS128.* --size 128x128\.$"):
            open_reader(path, size=wrong)
    assert_equal(read_file(path, None, None if chip else DVS128), EVENTS)


def test_the_leak_events_of_a_real_dvs128_are_on(recordings):
    """A pixel that fires with no neighbour in space and time has leaked, and leaks are ON."""
    events = read_file(recordings / "native" / "dvs128_jaer.aedat")
    cells = np.column_stack([events.x // 8, events.y // 8, events.t // 0.1])
    _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    assert np.mean(events.p[counts[cell.ravel()] == 1] > 0) > 0.8
    assert (len(events), np.count_nonzero(events.p > 0)) == (126_164, 73_701)


def assert_as_in_tonic(path):
    events, theirs = read_file(path), tonic.io.read_mnist_file(path, tonic.io.events_struct)
    ours = [events.x, events.y, np.rint(events.t * 1e6), events.p > 0]
    assert np.array_equal(ours, [theirs[name] for name in "xytp"])


def test_real_nmnist(recordings):
    for path in sorted((recordings / "nmnist" / "events").glob("*/*.bin"))[::20]:
        assert_as_in_tonic(path)


def test_nmnist_with_an_overflow_and_other_bytes(tmp_path):
    path = tmp_path / "a.bin"
    path.write_bytes(bytes([35, 10, 128, 0, 7, 0, 240, 0, 0, 8, 3, 4, 0, 0, 9]))
    assert_as_in_tonic(path)
    path.write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(FraceventError, match="not an event file"):
        open_reader(path)

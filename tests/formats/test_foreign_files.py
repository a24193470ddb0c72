"""Files that cameras and other programs wrote."""

import json
import sys

import aedat
import faery
import h5py
import hdf5plugin
import numpy as np
import pytest
from PIL import Image
from rosbags import rosbag1, typesys

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.frames.recordings import recorded_frames
from tests.formats.samples import (
    HEADER,
    SIZE,
    assert_equal,
    dense_events,
    events_at,
    frames_at,
    read,
    read_file,
    write_file,
)

EVENTS = dense_events(500)
TICKS = np.rint(EVENTS.t * 1e6).astype(np.int64)
FRAMES = frames_at([0.25, 0.5])

# The format, the size and whether it is stated, the events and those ON, the first and last µs.
RECORDINGS = {
    "native/davis240c_IMU_translBoxes.aedat": (
        "aedat2 240x180 True 162771 82944 294976755 297049406"
    ),
    "native/davis346.aedat4": "aedat4 346x260 True 78830 41257 1589163147368868 1589163149728813",
    "native/evt2.raw": "evt2 640x480 False 521252 185861 913716224 913812095",
    "native/evt3.raw": "evt3 1280x720 True 1218618 553295 11200224 21968221",
    "native/gen4.dat": "dat 1280x720 True 1218618 553295 5856 10773853",
    "native/ncars.dat": "dat 78x42 False 2009 1350 0 99952",
    "native/dvs.es": "es 320x240 True 473225 270001 0 999000",
    "native/ros1_event_array_msgs_evt3.bag": "rosbag 640x480 True 343474 125183 7139845 9218023",
    "paired/ecd_slider_depth/events.txt.gz": "ecd 240x180 False 1078541 447783 3811 3404080",
}


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recording_has_its_known_count_and_times(recordings, name):
    reader = open_reader(recordings / name)
    facts = [reader.format, reader.size, reader.size_is_stated, reader.count()]
    facts += [reader.survey().on_events, *(round(t * 1e6) for t in reader.span())]
    assert " ".join(map(str, facts)) == RECORDINGS[name]
    assert reader.header is None
    events = read(reader)
    middle = events.t[len(events) * 3 // 4]
    for seeking in (reader, open_reader(recordings / name)):
        assert_equal(read(seeking, middle), events[events.t >= middle])


@pytest.mark.parametrize("name", ["davis346.aedat4", "evt2.raw", "evt3.raw", "gen4.dat", "dvs.es"])
def test_a_recording_reads_as_in_faery(recordings, name):
    events = read_file(recordings / "native" / name)
    theirs = faery.events_stream_from_file(recordings / "native" / name).to_array()
    ours = {"x": events.x, "y": events.y, "t": np.rint(events.t * 1e6), "on": events.p > 0}
    for field, column in ours.items():
        np.testing.assert_array_equal(column, theirs[field])


def test_aedat4_has_the_frames_and_events_of_its_export(recordings):
    reader, export = open_reader(recordings / "native/davis346.aedat4"), "paired/aedat_davis346"
    assert_equal(read(reader), read_file(recordings / export / "events.txt.gz"))
    lines = (recordings / export / "images.txt").read_text().splitlines()
    for frame, (t, name) in zip(recorded_frames(reader), map(str.split, lines), strict=True):
        assert frame.t == pytest.approx(float(t), rel=0, abs=1e-6)
        np.testing.assert_array_equal(frame.pixels, Image.open(recordings / export / name))
    index = reader.frame_index()
    assert np.array_equal(index["first_event"], np.searchsorted(read(reader).t, index["t"]))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.aedat4", {"compression": ("zstd", 3)}),
        ("a.aedat4", {"compression": ("lz4", 1)}),
        ("a.raw", {"version": "evt2"}),
        ("a.raw", {"version": "evt3"}),
        ("a.dat", {}),
        ("a.es", {"zero_t0": False}),
    ],
)
def test_files_by_faery(tmp_path, name, settings):
    array = np.zeros(len(EVENTS), faery.EVENTS_DTYPE)
    array["x"], array["y"], array["t"], array["on"] = EVENTS.x, EVENTS.y, TICKS, EVENTS.p > 0
    faery.events_stream_from_array(array, SIZE).to_file(tmp_path / name, **settings)
    assert_equal(read_file((tmp_path / name).rename(tmp_path / "no-suffix")), EVENTS)


def test_an_aedat4_recording_that_was_never_closed(tmp_path):
    path = write_file(tmp_path, "aedat4", EVENTS)
    data = bytearray(path.read_bytes())
    table_at = int.from_bytes(data[54:62], "little")
    data[54:62] = b"\xff" * 8
    path.write_bytes(data[:table_at])
    assert sum(len(packet["events"]) for packet in aedat.Decoder(path)) == len(EVENTS)
    assert_equal(read(open_reader(path), 0.0), EVENTS)


@pytest.mark.parametrize("suffix", ["h5", "npz"])
def test_files_by_the_reference_code(tmp_path, suffix):
    config, path = HEADER.entries()["config"], tmp_path / f"a.{suffix}"
    metadata = {"width": np.int32(346), "height": np.int32(260), "config": config}
    if suffix == "npz":
        np.savez_compressed(path, **EVENTS.columns(), **metadata)
    else:
        with h5py.File(path, "w") as file:
            file.update({f"events/{name}": values for name, values in EVENTS.columns().items()})
            metadata |= {"event_count": len(EVENTS), "sorted_by_time": True}
            file.update({f"metadata/{name}": value for name, value in metadata.items()})
    reader = open_reader(path)
    assert (reader.size, reader.header.profile) == (SIZE, json.loads(config))
    assert (reader.frame_index(), reader.has_pictures) == (None, False)
    assert_equal(read(reader), EVENTS)


PICTURES = np.stack([frame.pixels for frame in FRAMES])
WITH_PICTURES = {
    "mvsec": {
        "davis/left/events": np.column_stack([EVENTS.x, EVENTS.y, EVENTS.t, EVENTS.p]),
        "davis/left/image_raw": PICTURES,
        "davis/left/image_raw_ts": [0.25, 0.5],
    },
    "v2e": {
        "events": np.column_stack([TICKS, EVENTS.x, EVENTS.y, EVENTS.p > 0]).astype(np.uint32),
        "frame": PICTURES,
        "frame_ts": np.uint32([250_000, 500_000]),
    },
}


def check_events_and_pictures(reader):
    assert (reader.size, reader.size_is_stated) == (SIZE, True)
    assert_equal(read(reader), EVENTS)
    frames = list(recorded_frames(reader))
    assert [(f.t, f.elapsed, f.number) for f in frames] == [(0.25, 0, 0), (0.5, 0.25, 1)]
    np.testing.assert_array_equal([frame.pixels for frame in frames], PICTURES, strict=True)
    assert np.array_equal(reader.frame_index()["first_event"], EVENTS.t.searchsorted([0.25, 0.5]))


@pytest.mark.parametrize("name", WITH_PICTURES)
def test_hdf5_with_a_stack_of_frames(tmp_path, name):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update(WITH_PICTURES[name])
    reader = open_reader(tmp_path / "a.hdf5")
    assert reader.format == name
    check_events_and_pictures(reader)


def test_a_bag_with_frames_and_a_rendering(tmp_path):
    types = typesys.get_typestore(typesys.Stores.ROS1_NOETIC)
    make = types.types
    with (
        rosbag1.Reader(write_file(tmp_path, "rosbag", EVENTS)) as source,
        rosbag1.Writer(tmp_path / "both.bag") as bag,
    ):
        old = source.connections[0]
        new = bag.add_connection(old.topic, old.msgtype, msgdef=old.msgdef.data, md5sum=old.digest)
        for _, t, data in source.messages([old]):
            bag.write(new, t, data)
        for topic, pictures in {"/dvs/image_raw": PICTURES, "/a_rendering": 0 * PICTURES}.items():
            images = bag.add_connection(topic, "sensor_msgs/msg/Image", typestore=types)
            for t, pixels in zip((250_000_000, 500_000_000), pictures, strict=True):
                header = make["std_msgs/msg/Header"](
                    0, make["builtin_interfaces/msg/Time"](0, t), "c"
                )
                colour = np.repeat(pixels.ravel(), 3)
                image = make[images.msgtype](header, 260, 346, "bgr8", 0, 3 * 346, colour)
                bag.write(images, t, types.serialize_ros1(image, images.msgtype))
    check_events_and_pictures(open_reader(tmp_path / "both.bag"))


def test_dsec_with_blosc_needs_its_extra(tmp_path, monkeypatch):
    path = tmp_path / "events.h5"
    with h5py.File(path, "w") as file:
        columns = EVENTS.columns() | {"t": np.uint32(TICKS), "p": np.uint8(EVENTS.p > 0)}
        for name, values in columns.items():
            file.create_dataset(f"events/{name}", data=values, **hdf5plugin.Blosc("zstd"))
        file["t_offset"] = 49_599_300_523
    assert_equal(read_file(path), events_at(TICKS + 49_599_300_523))
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda _: False)  # as before that import
    with pytest.raises(FraceventError, match=r'pip install "\.\[hdf5-filters\]"'):
        read_file(path)


def test_a_missing_extra_names_the_pip_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rosbags.typesys", None)
    with pytest.raises(FraceventError, match=r'pip install "\.\[rosbag\]"'):
        write_file(tmp_path, "rosbag", EVENTS)
    assert not list(tmp_path.iterdir())


def test_text_by_v2e_and_dvs_voltmeter(tmp_path):
    path = tmp_path / "a.txt"
    path.write_bytes(b"#!events.txt\r\n# more\r\n5e-05 3 4 1 0\r\n0.25 5 6 0 1")
    assert [c.tolist() for c in read_file(path).columns().values()] == [
        [3, 5],
        [4, 6],
        [5e-5, 0.25],
        [1, -1],
    ]
    path.write_text("50 3 4 1\n250000 5 6 0\n")
    with pytest.raises(FraceventError, match=r"unit is unknown.*--input-format voltmeter"):
        open_reader(path)
    assert read_file(path, "voltmeter").t.tolist() == [5e-5, 0.25]

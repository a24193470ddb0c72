"""ROS 1 and ROS 2 bags. We write `dvs_msgs/EventArray`, and `rosbags` does the container."""

import contextlib
import functools
import heapq
import itertools
import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import yaml

from fracevent_cli.core.errors import import_extra
from fracevent_cli.core.ticks import NANOSECONDS, to_tick, to_ticks, windows
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats import ros_messages as ros
from fracevent_cli.formats import ros_streams
from fracevent_cli.formats.contents import FrameIndex, Header, Writer, metadata_line
from fracevent_cli.formats.reader import Unreadable, explaining
from fracevent_cli.formats.ros_streams import (
    BagStreams,
    MessagePacker,
    messages_on,
    nearest_topic,
    shared_length,
    type_store,
)
from fracevent_cli.formats.seeking import STRIDE, SequentialReader
from fracevent_cli.formats.streams import RUN_NANOSECONDS, CameraFrame, Samples, camera_names

_IMAGES = (ros.IMAGE, ros.COMPRESSED_IMAGE)
_EARLIEST_RECORD = 1  # ROS takes a time of 0 for "none"


_Position = tuple[int, int, Any]  # a record's time, the messages read at it, the decoder's state


def _import_rosbags(module: str) -> ModuleType:
    return import_extra(f"rosbags.{module}", "rosbag", "A ROS bag")


class RosbagWriter(Writer):
    """Each stream's messages may come in runs. They wait here until no earlier run can follow."""

    _is_ros2 = False

    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._packer = MessagePacker(self._is_ros2)
        self._cameras = camera_names(len(header.cameras))
        self._bag = self._new_bag()
        self._bag.open()
        self._connections: dict[str, Any] = {}
        for camera in self._cameras:
            self._connection(f"/{camera}/events", ros.EVENT_ARRAY)
        self._connection(ros.METADATA_TOPIC, ros.STRING)
        self._waiting: list[tuple[int, int, Any, bytes]] = []  # a heap, by time and then by arrival
        self._arrivals = itertools.count()
        self._sequences = [0] * len(self._cameras)
        self._now: int | None = None  # the time of the latest message

    def write(self, events: Events) -> None:
        self.write_from(0, events)

    def write_from(self, camera: int, events: Events) -> None:
        ticks = to_ticks(events.t, NANOSECONDS)
        for rows in windows(ticks, RUN_NANOSECONDS, STRIDE):
            self._begin_run(float(events.t[rows.start]))
            self._add_array(camera, events[rows], ticks[rows], float(events.t[rows.stop - 1]))

    def add_picture(self, frame: CameraFrame, camera: int) -> None:
        self._begin_run(frame.t)
        name, packer, t = self._cameras[camera], self._packer, frame.t
        self._add(f"/{name}/image_raw", ros.IMAGE, t, packer.image(t, name, frame.pixels))
        if frame.sharp is not None:
            sharp = packer.image(t, name, frame.sharp)
            self._add(f"/{name}/{ros_streams.SHARP_TOPIC}", ros.IMAGE, t, sharp)
        if frame.exposure:
            length = packer.exposure(*frame.exposure)
            self._add(f"/{name}/{ros_streams.EXPOSURE_TOPIC}", ros_streams.EXPOSURE, t, length)
        self._add_camera_info(camera, t)

    def add_samples(self, samples: Samples) -> None:
        imu = "/imu0" if len(self._cameras) > 1 else "/dvs/imu"
        topics = {"imu": imu, "triggers": f"/{self._cameras[0]}/trigger", "poses": "/pose"}
        topic, kind = topics[samples.stream], ros_streams.SAMPLE_MESSAGES[samples.stream]
        self._begin_run(float(samples.rows["t"][0]))
        for row in samples.rows:
            self._add(topic, kind, float(row["t"]), self._packer.sample(samples.stream, row))

    def finish(self, index: FrameIndex) -> None:
        self._begin_run(0)
        for camera, sequence in enumerate(self._sequences):
            if not sequence:  # only a message can state the size
                self._add_array(camera, Events.allocate(0), np.empty(0, np.int64), None)
        text = metadata_line(self._header, index).encode("ascii")
        self._add(ros.METADATA_TOPIC, ros.STRING, None, ros.pack_string(text, self._is_ros2))
        self._record_up_to(self._now or 0)
        self._bag.close()

    def close(self) -> None:
        if self._bag.bio is not None:
            self._bag.bio.close()

    def _new_bag(self) -> Any:
        self._path.unlink(missing_ok=True)  # the library only creates new files
        return _import_rosbags("rosbag1").Writer(self._path)

    def _begin_run(self, t: float) -> None:
        """No message that is still to come lies in an earlier run than `t`."""
        if self._now is None:
            self._now = 0
            self._add_calibration(t)
        self._record_up_to(to_tick(t, NANOSECONDS) // RUN_NANOSECONDS * RUN_NANOSECONDS)

    def _add_calibration(self, t: float) -> None:
        lenses = zip(self._cameras, self._header.cameras, strict=True)
        if data := self._packer.transforms(t, {name: lens for name, lens in lenses if lens}):
            self._add(ros_streams.TRANSFORM_TOPIC, ros_streams.TRANSFORMS, t, data)
        if "frames" not in self._header.streams:  # otherwise each frame brings it
            for camera in range(len(self._cameras)):
                self._add_camera_info(camera, t)

    def _add_camera_info(self, camera: int, t: float) -> None:
        if lens := self._header.cameras[camera]:
            name = self._cameras[camera]
            data = self._packer.camera_info(t, name, self._header.size, lens)
            self._add(f"/{name}/camera_info", ros_streams.CAMERA_INFO, t, data)

    def _add_array(self, camera: int, events: Events, ticks: Array, t: float | None) -> None:
        size, sequence = self._header.size, self._sequences[camera]
        data = ros.pack_events(events, ticks, size, sequence, self._is_ros2)
        self._add(f"/{self._cameras[camera]}/events", ros.EVENT_ARRAY, t, data)
        self._sequences[camera] += 1

    def _add(self, topic: str, kind: str, t: float | None, data: bytes) -> None:
        """Without a time, the message follows all others."""
        latest = self._now or 0
        tick = latest if t is None else to_tick(t, NANOSECONDS)
        self._now = max(latest, tick)
        message = tick, next(self._arrivals), self._connection(topic, kind), data
        heapq.heappush(self._waiting, message)

    def _record_up_to(self, last: int) -> None:
        while self._waiting and self._waiting[0][0] <= last:
            tick, _, connection, data = heapq.heappop(self._waiting)
            self._bag.write(connection, max(tick, _EARLIEST_RECORD), data)

    def _connection(self, topic: str, kind: str) -> Any:
        if topic not in self._connections:
            # A node that starts late must still get the fixed transforms.
            latched = self._latched() if kind == ros_streams.TRANSFORMS else {}
            self._connections[topic] = self._bag.add_connection(
                topic, kind, typestore=type_store(self._is_ros2), **latched
            )
        return self._connections[topic]

    def _latched(self) -> dict[str, Any]:
        return {"latching": 1}


class Rosbag2Writer(RosbagWriter):
    _is_ros2 = True

    def finish(self, index: FrameIndex) -> None:
        super().finish(index)
        for file in [*self._bag.path.iterdir()]:
            file.rename(self._path / file.name)
        self._bag.path.rmdir()

    def close(self) -> None:
        if self._bag.storage is not None:
            self._bag.storage.bio.close()

    def _latched(self) -> dict[str, Any]:
        qos = _import_rosbags("interfaces")
        default = qos.QosTime(0, 0)
        profile = qos.Qos(
            *(qos.QosHistory.KEEP_LAST, 1, qos.QosReliability.RELIABLE),
            *(qos.QosDurability.TRANSIENT_LOCAL, default, default),
            *(qos.QosLiveliness.SYSTEM_DEFAULT, default, False),
        )
        return {"offered_qos_profiles": [profile]}

    def _new_bag(self) -> Any:
        # The library makes a folder of its own, and names the data file after it.
        rosbag2 = _import_rosbags("rosbag2")
        mcap = rosbag2.StoragePlugin.MCAP
        return rosbag2.Writer(self._path / "eventdata", version=8, storage_plugin=mcap)


class RosbagReader(SequentialReader):
    def _open(self) -> None:
        self._is_ros2 = self.format == "rosbag2"
        self._bag = _opener(self._path, self._is_ros2)
        known = (*ros.PLAIN_ARRAYS, *ros.ENCODED_ARRAYS)
        with self._bag() as bag:
            types = {c.topic: c.msgtype for c in bag.connections if c.msgcount}
            topics = sorted(topic for topic in types if types[topic] in known)
            if not topics:
                raise Unreadable(
                    "it has no topic of events", f"Give a bag with one of {', '.join(known)}."
                )
            self._topic = topics[self._pick_camera(topics)]
            self._is_encoded = types[self._topic] in ros.ENCODED_ARRAYS
            if any(size := self._first(bag, self._topic).size):  # some drivers leave it at 0
                self._state_size(*size)
            if types.get(ros.METADATA_TOPIC) == ros.STRING:
                _, data = next(messages_on(bag, ros.METADATA_TOPIC))
                self._state_metadata(json.loads(ros.MessageCursor(data, self._is_ros2).text()))
            matching = [
                topic
                for topic in _frame_topics(bag)
                if _first_frame_size(bag, topic, self._is_ros2) == self._size
                # Frames that lie closer to another topic of events are that camera's.
                and shared_length(topic, self._topic)
                == max(shared_length(topic, t) for t in topics)
            ]
            images = nearest_topic(matching, self._topic)
            self.streams = BagStreams(self._bag, bag, self._is_ros2, self._topic, images)

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        resumed_at, skipped, state = position or (0, 0, None)
        now, seen = resumed_at, 0
        with self._bag() as bag:
            for recorded, data in messages_on(bag, self._topic, resumed_at):
                seen = seen + 1 if recorded == now else 1
                now = recorded
                if now == resumed_at and seen <= skipped:
                    continue
                message = ros.Message(data, self._is_ros2)
                if self._is_encoded:
                    events, state = ros.decode_packet(message, state)
                else:
                    events = message.events()
                yield events, (now, seen, state)

    def _first(self, bag: Any, topic: str) -> ros.Message:
        return ros.Message(next(messages_on(bag, topic))[1], self._is_ros2)


def bag_cameras(path: Path, format: str) -> dict[str, BagStreams]:
    """By the topic of its frames, each camera of a bag that has no events. Empty if it has some."""
    is_ros2 = format == "rosbag2"
    with explaining(str(path)), (opener := _opener(path.absolute(), is_ros2))() as bag:
        kinds = {connection.msgtype for connection in bag.connections if connection.msgcount}
        if kinds & {*ros.PLAIN_ARRAYS, *ros.ENCODED_ARRAYS}:
            return {}
        if not (topics := _frame_topics(bag)):
            raise Unreadable("it has no topic of frames", f"Give a bag with {ros.IMAGE}.")
        return {topic: BagStreams(opener, bag, is_ros2, topic, topic) for topic in topics}


def _frame_topics(bag: Any) -> list[str]:
    topics = {c.topic for c in bag.connections if c.msgcount and c.msgtype in _IMAGES}
    copies = {f"{topic}/compressed" for topic in topics}  # of frames that are there in full
    return sorted(t for t in topics - copies if not t.endswith(f"/{ros_streams.SHARP_TOPIC}"))


def _first_frame_size(bag: Any, topic: str, is_ros2: bool) -> tuple[int, ...]:
    kind, (_, data) = bag.topics[topic].msgtype, next(messages_on(bag, topic))
    if kind == ros.IMAGE:  # its size shows even if its encoding is not one that is read
        return ros.Message(data, is_ros2).size
    with contextlib.suppress(ValueError):  # such as compressed depth
        return ros.decode_picture(kind, data, is_ros2)[1].shape[1::-1]
    return ()


def _opener(path: Path, is_ros2: bool) -> Callable[[], AbstractContextManager[Any]]:
    return functools.partial(_open_bag, _storage_of(path) if is_ros2 else path, is_ros2)


def _open_bag(storage: Path, is_ros2: bool) -> AbstractContextManager[Any]:
    module = _import_rosbags("rosbag2" if is_ros2 else "rosbag1")
    bag: AbstractContextManager[Any] = module.Reader(storage)
    return bag


def _storage_of(path: Path) -> Path:
    """What to open. Some recorders name no storage type, but the one file's suffix tells it."""
    if not path.is_dir():
        if path.suffix not in (".mcap", ".db3"):
            raise Unreadable(
                "it is not named as a ROS 2 bag", "If it is one, name it .mcap or .db3."
            )
        return path
    about = yaml.safe_load((path / "metadata.yaml").read_bytes())
    if not (isinstance(about, dict) and (about := about.get("rosbag2_bagfile_information"))):
        raise Unreadable("its metadata.yaml is not that of a ROS 2 bag", "Name an event file.")
    if about.get("storage_identifier"):
        return path
    if len(files := about["relative_file_paths"]) != 1:
        raise Unreadable("its metadata.yaml names no storage type", "Run ros2 bag reindex on it.")
    return path / Path(files[0]).name

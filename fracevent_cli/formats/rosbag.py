"""ROS 1 and ROS 2 bags. We write `dvs_msgs/EventArray`, and `rosbags` does the container."""

import json
import posixpath
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import yaml

from fracevent_cli.core.errors import import_extra
from fracevent_cli.core.ticks import NANOSECONDS, to_ticks, windows
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats import ros_messages as ros
from fracevent_cli.formats.contents import FrameIndex, Header, Writer, metadata_line
from fracevent_cli.formats.reader import TimedPictures, Unreadable
from fracevent_cli.formats.seeking import STRIDE, SequentialReader

_DEFINITIONS = {
    "dvs_msgs/msg/Event": "uint16 x\nuint16 y\n{time} ts\nbool polarity",
    ros.EVENT_ARRAY: "{header} header\nuint32 height\nuint32 width\nEvent[] events",
}
_ROS1_TYPES = {"time": "time", "header": "Header"}
_ROS2_TYPES = {"time": "builtin_interfaces/Time", "header": "std_msgs/Header"}
_MESSAGE_TICKS = NANOSECONDS // 100
_EARLIEST_RECORD = 1  # ROS takes a time of 0 for "none"


_Position = tuple[int, int, Any]  # a record's time, the messages read at it, the decoder's state


def _import_rosbags(module: str) -> ModuleType:
    return import_extra(f"rosbags.{module}", "rosbag", "A ROS bag")


class RosbagWriter(Writer):
    _is_ros2 = False

    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        typesys = _import_rosbags("typesys")
        types = typesys.get_typestore(
            typesys.Stores["ROS2_JAZZY" if self._is_ros2 else "ROS1_NOETIC"]
        )
        for name, definition in _DEFINITIONS.items():
            text = definition.format_map(_ROS2_TYPES if self._is_ros2 else _ROS1_TYPES)
            types.register(typesys.get_types_from_msg(text, name))
        self._bag = self._new_bag()
        self._bag.open()
        self._events = self._bag.add_connection(ros.EVENT_TOPIC, ros.EVENT_ARRAY, typestore=types)
        self._metadata = self._bag.add_connection(ros.METADATA_TOPIC, ros.STRING, typestore=types)
        self._sequence = self._now = 0

    def write(self, events: Events) -> None:
        ticks = to_ticks(events.t, NANOSECONDS)
        for rows in windows(ticks, _MESSAGE_TICKS, STRIDE):
            self._now = int(ticks[rows.stop - 1])
            self._write_array(events[rows], ticks[rows])

    def finish(self, index: FrameIndex) -> None:
        if not self._sequence:  # only a message can state the size
            self._write_array(Events.allocate(0), np.empty(0, np.int64))
        text = metadata_line(self._header, index).encode("ascii")
        self._record(self._metadata, ros.pack_string(text, self._is_ros2))
        self._bag.close()

    def close(self) -> None:
        if self._bag.bio is not None:
            self._bag.bio.close()

    def _new_bag(self) -> Any:
        self._path.unlink(missing_ok=True)  # the library only creates new files
        return _import_rosbags("rosbag1").Writer(self._path)

    def _write_array(self, events: Events, ticks: Array) -> None:
        data = ros.pack_events(events, ticks, self._header.size, self._sequence, self._is_ros2)
        self._record(self._events, data)
        self._sequence += 1

    def _record(self, connection: Any, data: bytes) -> None:
        self._bag.write(connection, max(self._now, _EARLIEST_RECORD), data)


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

    def _new_bag(self) -> Any:
        # The library makes a folder of its own, and names the data file after it.
        rosbag2 = _import_rosbags("rosbag2")
        mcap = rosbag2.StoragePlugin.MCAP
        return rosbag2.Writer(self._path / "eventdata", version=8, storage_plugin=mcap)


def _shared_length(*topics: str) -> int:
    return len(posixpath.commonpath([topic.strip("/") for topic in topics]))  # some are relative


class RosbagReader(SequentialReader):
    def _open(self) -> None:
        self._is_ros2 = self.format == "rosbag2"
        self._storage = _storage_of(self._path) if self._is_ros2 else self._path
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
                _, data = next(_messages(bag, ros.METADATA_TOPIC))
                self._state_metadata(json.loads(ros.MessageCursor(data, self._is_ros2).text()))
            images = [t for t in sorted(types) if types[t] == ros.IMAGE]
            matching = [t for t in images if self._first(bag, t).size == self._size]
        # Frames that lie closer to another topic of events are that camera's.
        matching = [
            image
            for image in matching
            if _shared_length(image, self._topic) == max(_shared_length(image, t) for t in topics)
        ]
        self._image_topic = max(matching, key=self._closeness_to_events, default="")
        self.has_pictures = bool(matching)

    def _closeness_to_events(self, topic: str) -> tuple[int, bool]:
        """Rank a topic of frames by how close its name is to that of the events' topic."""
        return _shared_length(topic, self._topic), topic.endswith("image_raw")

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        resumed_at, skipped, state = position or (0, 0, None)
        now, seen = resumed_at, 0
        with self._bag() as bag:
            for recorded, data in _messages(bag, self._topic, resumed_at):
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

    def _pictures(self) -> TimedPictures:
        if self.has_pictures:
            with self._bag() as bag:
                for _, data in _messages(bag, self._image_topic):
                    yield ros.decode_picture(ros.Message(data, self._is_ros2))

    def _first(self, bag: Any, topic: str) -> ros.Message:
        return ros.Message(next(_messages(bag, topic))[1], self._is_ros2)

    def _bag(self) -> AbstractContextManager[Any]:
        module = _import_rosbags("rosbag2" if self._is_ros2 else "rosbag1")
        bag: AbstractContextManager[Any] = module.Reader(self._storage)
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


def _messages(bag: Any, topic: str, start: int = 0) -> Iterator[tuple[int, bytes]]:
    connections = [connection for connection in bag.connections if connection.topic == topic]
    return ((recorded, data) for _, recorded, data in bag.messages(connections, start))

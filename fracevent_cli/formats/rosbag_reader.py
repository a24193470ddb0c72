"""Reads ROS 1 and ROS 2 bags. `rosbags` does the container."""

import json
import logging
import posixpath
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import yaml

from fracevent_cli.core.types import Events
from fracevent_cli.formats import ros_messages as ros
from fracevent_cli.formats.reader import Pictures, Unreadable
from fracevent_cli.formats.rosbag import import_rosbags
from fracevent_cli.formats.seeking import SequentialReader

log = logging.getLogger(__name__)

_Position = tuple[int, int, Any]  # a record's time, the messages read at it, the decoder's state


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
            self._topic, self._is_encoded = topics[0], types[topics[0]] in ros.ENCODED_ARRAYS
            if len(topics) > 1:
                log.warning(f"{self.name} has several topics of events. Reading {self._topic}.")
            if any(size := self._first(bag, self._topic).size):  # some drivers leave it at 0
                self._state_size(*size)
            if types.get(ros.METADATA_TOPIC) == ros.STRING:
                _, data = next(_messages(bag, ros.METADATA_TOPIC))
                self._state_metadata(json.loads(ros.MessageCursor(data, self._is_ros2).text()))
            images = [t for t in sorted(types) if types[t] == ros.IMAGE]
            matching = [t for t in images if self._first(bag, t).size == self._size]
        self._image_topic = max(matching, key=self._kinship, default="")
        self.has_pictures = bool(matching)

    def _kinship(self, topic: str) -> tuple[int, bool]:
        """Rank a topic of frames by how close its name is to that of the events' topic."""
        names = [name.strip("/") for name in (topic, self._topic)]  # one may be relative
        return len(posixpath.commonpath(names)), topic.endswith("image_raw")

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        resumed_at, skipped, state = position or (0, 0, None)
        now, seen = resumed_at, 0
        with self._bag() as bag:
            for recorded, data in _messages(bag, self._topic, resumed_at):
                now, seen = recorded, seen + 1 if recorded == now else 1
                if now == resumed_at and seen <= skipped:
                    continue
                message = ros.Message(data, self._is_ros2)
                if self._is_encoded:
                    events, state = ros.decode_packet(message, state)
                else:
                    events = message.events()
                yield events, (now, seen, state)

    def _pictures(self) -> Pictures:
        if self.has_pictures:
            with self._bag() as bag:
                for _, data in _messages(bag, self._image_topic):
                    yield ros.decode_picture(ros.Message(data, self._is_ros2))

    def _first(self, bag: Any, topic: str) -> ros.Message:
        return ros.Message(next(_messages(bag, topic))[1], self._is_ros2)

    def _bag(self) -> AbstractContextManager[Any]:
        module = import_rosbags("rosbag2" if self._is_ros2 else "rosbag1")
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

"""Writes ROS 1 and ROS 2 bags of `dvs_msgs/EventArray`. `rosbags` does the container."""

from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from fracevent_cli.core.extras import import_extra
from fracevent_cli.core.ticks import NANOSECONDS, to_ticks, windows
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats import ros_messages as ros
from fracevent_cli.formats.contents import FrameIndex, Header, Writer, metadata_line
from fracevent_cli.formats.seeking import STRIDE

_DEFINITIONS = {
    "dvs_msgs/msg/Event": "uint16 x\nuint16 y\n{time} ts\nbool polarity",
    ros.EVENT_ARRAY: "{header} header\nuint32 height\nuint32 width\nEvent[] events",
}
_ROS1_TYPES = {"time": "time", "header": "Header"}
_ROS2_TYPES = {"time": "builtin_interfaces/Time", "header": "std_msgs/Header"}
_MESSAGE_TICKS = NANOSECONDS // 100
_EARLIEST_RECORD = 1  # ROS takes a time of 0 for "none"


def import_rosbags(module: str) -> ModuleType:
    return import_extra(f"rosbags.{module}", "rosbag", "A ROS bag")


class RosbagWriter(Writer):
    _is_ros2 = False

    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        typesys = import_rosbags("typesys")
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
        return import_rosbags("rosbag1").Writer(self._path)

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
        rosbag2 = import_rosbags("rosbag2")
        mcap = rosbag2.StoragePlugin.MCAP
        return rosbag2.Writer(self._path / "eventdata", version=8, storage_plugin=mcap)

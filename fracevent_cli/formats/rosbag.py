"""ROS 1 bags. `rosbags` does the container; the messages are packed here, a whole array at once."""

import contextlib
import json
import logging
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from fracevent_cli.core.extras import import_extra
from fracevent_cli.core.ticks import MICROSECONDS, NANOSECONDS, to_seconds, to_ticks, windows
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.contents import FrameIndex, Header, Writer, metadata_line
from fracevent_cli.formats.reader import Pictures, Unreadable, as_events
from fracevent_cli.formats.seeking import STRIDE, SequentialReader

log = logging.getLogger(__name__)

_EVENT_TOPIC, _METADATA_TOPIC = "/dvs/events", "/fracevent/metadata"
_EVENT_ARRAY, _STRING = "dvs_msgs/msg/EventArray", "std_msgs/msg/String"
_IMAGE = "sensor_msgs/msg/Image"
_ENCODED_ARRAYS = ("event_array_msgs/msg/EventArray", "event_camera_msgs/msg/EventPacket")
_DEFINITIONS = {
    "dvs_msgs/msg/Event": "uint16 x\nuint16 y\ntime ts\nbool polarity",
    _EVENT_ARRAY: "Header header\nuint32 height\nuint32 width\nEvent[] events",
}
_EVENT = np.dtype([("x", "<u2"), ("y", "<u2"), ("s", "<u4"), ("ns", "<u4"), ("p", "u1")])
_MESSAGE_TICKS = NANOSECONDS // 100
_EARLIEST_RECORD = 1  # ROS takes a time of 0 for "none"
# Each encoding's type, its channels, and where gray, or red, green and blue, are among them.
_IMAGE_ENCODINGS: dict[bytes, tuple[str, int, Any]] = {
    b"mono8": ("u1", 1, 0),
    b"8UC1": ("u1", 1, 0),
    b"mono16": ("u2", 1, 0),
    b"rgb8": ("u1", 3, [0, 1, 2]),
    b"bgr8": ("u1", 3, [2, 1, 0]),
    b"rgba8": ("u1", 4, [0, 1, 2]),
    b"bgra8": ("u1", 4, [2, 1, 0]),
}

_Position = tuple[int, int, Any]  # a record's time, the messages read at it, the decoder's state


def _rosbags(module: str) -> ModuleType:
    return import_extra(f"rosbags.{module}", "rosbag", "A ROS bag")


class RosbagWriter(Writer):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        typesys = _rosbags("typesys")
        types = typesys.get_typestore(typesys.Stores.ROS1_NOETIC)
        for name, definition in _DEFINITIONS.items():
            types.register(typesys.get_types_from_msg(definition, name))
        path.unlink(missing_ok=True)  # the library only creates new files
        self._bag = _rosbags("rosbag1").Writer(path)
        self._bag.open()
        self._events = self._bag.add_connection(_EVENT_TOPIC, _EVENT_ARRAY, typestore=types)
        self._metadata = self._bag.add_connection(_METADATA_TOPIC, _STRING, typestore=types)
        self._sequence = self._now = 0

    def write(self, events: Events) -> None:
        ticks = to_ticks(events.t, NANOSECONDS)
        records = np.empty(len(events), _EVENT)
        records["x"], records["y"], records["p"] = events.x, events.y, events.p > 0
        records["s"], records["ns"] = np.divmod(ticks, NANOSECONDS)
        for rows in windows(ticks, _MESSAGE_TICKS, STRIDE):
            self._now = int(ticks[rows.stop - 1])  # as ESIM stamps its messages
            self._write_array(records[rows])

    def finish(self, index: FrameIndex) -> None:
        if not self._sequence:  # only a message can state the size
            self._write_array(np.empty(0, _EVENT))
        text = metadata_line(self._header, index).encode("ascii")
        self._record(self._metadata, struct.pack("<I", len(text)) + text)
        self._bag.close()

    def close(self) -> None:
        if self._bag.bio is not None:
            self._bag.bio.close()

    def _write_array(self, records: Array) -> None:
        width, height = self._header.size
        stamp = divmod(self._now, NANOSECONDS)
        opening = struct.pack("<7I", self._sequence, *stamp, 0, height, width, len(records))
        self._record(self._events, opening + records.tobytes())
        self._sequence += 1

    def _record(self, connection: Any, data: bytes) -> None:
        self._bag.write(connection, max(self._now, _EARLIEST_RECORD), data)


class _Message:
    """Event arrays and images all begin with a header, a height and a width."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0
        _, seconds, nanoseconds = self.numbers("3I")
        self.t = seconds + nanoseconds / NANOSECONDS
        self.array(np.uint8)  # the name of the coordinate frame
        height, width = self.numbers("2I")
        self.size = Size(width, height)

    def numbers(self, codes: str) -> tuple[int, ...]:
        values = struct.unpack_from(f"<{codes}", self._data, self._at)
        self._at += struct.calcsize(f"<{codes}")
        return values

    def array(self, dtype: Any) -> Array:
        (count,) = self.numbers("I")
        values = np.frombuffer(self._data, dtype, count, self._at)
        self._at += values.nbytes
        return values


class RosbagReader(SequentialReader):
    def _open(self) -> None:
        with self._bag() as bag:
            types = {c.topic: c.msgtype for c in bag.connections if c.msgcount}
            topics = sorted(t for t in types if types[t] in (_EVENT_ARRAY, *_ENCODED_ARRAYS))
            if not topics:
                raise Unreadable("it has no topic of events", f"Give a bag with {_EVENT_ARRAY}.")
            self._topic, self._is_encoded = topics[0], types[topics[0]] != _EVENT_ARRAY
            if len(topics) > 1:
                log.warning(f"{self.name} has several topics of events. Reading {self._topic}.")
            if any(size := _first_message(bag, self._topic).size):  # some drivers leave it at 0
                self._state_size(*size)
            if types.get(_METADATA_TOPIC) == _STRING:
                self._state_metadata(json.loads(next(_messages(bag, _METADATA_TOPIC))[1][4:]))
            images = [t for t in sorted(types) if types[t] == _IMAGE]
            matching = [t for t in images if _first_message(bag, t).size == self._size]
        self._image_topic = max(matching, key=self._kinship, default="")
        self.has_pictures = bool(matching)

    def _kinship(self, topic: str) -> tuple[int, bool]:
        """Rank a topic of frames by how close its name is to that of the events' topic."""
        return len(os.path.commonpath([topic, self._topic])), topic.endswith("image_raw")

    def _decode(self, position: _Position | None) -> Iterator[tuple[Events, _Position]]:
        resumed_at, skipped, state = position or (0, 0, None)
        now, seen = resumed_at, 0
        with self._bag() as bag:
            for recorded, data in _messages(bag, self._topic, resumed_at):
                now, seen = recorded, seen + 1 if recorded == now else 1
                if now == resumed_at and seen <= skipped:
                    continue
                if self._is_encoded:
                    events, state = _decode_evt3(_Message(data), state)
                else:
                    found = _Message(data).array(_EVENT)
                    ticks = found["s"].astype(np.int64) * NANOSECONDS + found["ns"]
                    t = to_seconds(ticks, NANOSECONDS)
                    events = as_events(found["x"].copy(), found["y"].copy(), t, found["p"])
                yield events, (now, seen, state)

    def _pictures(self) -> Pictures:
        if self.has_pictures:
            with self._bag() as bag:
                for _, data in _messages(bag, self._image_topic):
                    yield _picture(_Message(data))

    def _bag(self) -> contextlib.AbstractContextManager[Any]:
        bag: contextlib.AbstractContextManager[Any] = _rosbags("rosbag1").Reader(self._path)
        return bag


def _messages(bag: Any, topic: str, start: int = 0) -> Iterator[tuple[int, bytes]]:
    connections = [connection for connection in bag.connections if connection.topic == topic]
    return ((recorded, data) for _, recorded, data in bag.messages(connections, start))


def _first_message(bag: Any, topic: str) -> _Message:
    return _Message(next(_messages(bag, topic))[1])


def _decode_evt3(message: _Message, state: Any) -> tuple[Events, Any]:
    from fracevent_cli.formats import evt3  # only these bags need Numba

    message.numbers("2Q")  # a sequence number, and a time base that EVT3 does not use
    encoding = message.array(np.uint8).tobytes().decode()
    (is_big_endian,) = message.numbers("B")
    if encoding != "evt3" or is_big_endian:
        raise Unreadable(
            f"its events are encoded as {encoding}, not as little-endian evt3",
            f"Republish them as {_EVENT_ARRAY}.",
        )
    words = np.frombuffer(message.array(np.uint8).tobytes(), evt3.WORD)
    (x, y, ticks, p), state = evt3.decode(words, state or evt3.FIRST_STATE)
    return as_events(x, y, to_seconds(ticks, MICROSECONDS), p), state


def _picture(message: _Message) -> tuple[float, Array]:
    encoding = message.array(np.uint8).tobytes()
    if encoding not in _IMAGE_ENCODINGS:
        raise Unreadable(
            f"its images are encoded as {encoding.decode()}", "Republish them as mono8."
        )
    kind, channels, wanted = _IMAGE_ENCODINGS[encoding]
    is_big_endian, row_bytes = message.numbers("BI")
    width, height = message.size
    stored = np.dtype(kind).newbyteorder(">" if is_big_endian else "<")
    rows = message.array(np.uint8).reshape(height, row_bytes)[
        :, : width * channels * stored.itemsize
    ]
    return message.t, rows.view(stored).reshape(height, width, channels)[..., wanted].astype(kind)

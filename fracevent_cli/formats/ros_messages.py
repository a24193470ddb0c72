"""ROS messages of events and images, packed and unpacked a whole array at once.

ROS 1 stores the fields without gaps. ROS 2 uses CDR, which aligns each number to its own size.
"""

import struct
from typing import Any

import numpy as np

from fracevent_cli.core.ticks import MICROSECONDS, NANOSECONDS, to_seconds
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.reader import Unreadable, as_events
from fracevent_cli.formats.streams import decode_image_file

METADATA_TOPIC = "/fracevent/metadata"
EVENT_ARRAY, STRING, IMAGE = (
    "dvs_msgs/msg/EventArray",
    "std_msgs/msg/String",
    "sensor_msgs/msg/Image",
)
COMPRESSED_IMAGE = "sensor_msgs/msg/CompressedImage"
PLAIN_ARRAYS = (EVENT_ARRAY, "prophesee_event_msgs/msg/EventArray")  # they have the same fields
ENCODED_ARRAYS = ("event_array_msgs/msg/EventArray", "event_camera_msgs/msg/EventPacket")

_LITTLE_ENDIAN_CDR = b"\0\1\0\0"
_EVENT = np.dtype([("x", "<u2"), ("y", "<u2"), ("s", "<u4"), ("ns", "<u4"), ("p", "u1")])
# In CDR each event has two gaps. Only the first has none, because it begins at a multiple of 4.
_CDR_EVENT = np.dtype(
    {
        "names": ["x", "y", "s", "ns", "p"],
        "formats": ["<u2", "<u2", "<u4", "<u4", "u1"],
        "offsets": [1, 3, 7, 11, 15],
    }
)
# Each encoding's type, its channels, and where gray, or red, green and blue, are among them.
_IMAGE_ENCODINGS: dict[bytes, tuple[str, int, Any]] = {
    b"mono8": ("u1", 1, 0),
    b"8UC1": ("u1", 1, 0),
    b"mono16": ("u2", 1, 0),
    b"rgb16": ("u2", 3, [0, 1, 2]),
    b"rgb8": ("u1", 3, [0, 1, 2]),
    b"bgr8": ("u1", 3, [2, 1, 0]),
    b"rgba8": ("u1", 4, [0, 1, 2]),
    b"bgra8": ("u1", 4, [2, 1, 0]),
}


# The words of the encoding `libcaer_cmp`.
_TIME_HIGH, _TIME_LOW, _COLUMN, _ROW, _VECTOR_BASE, _VECTOR = range(6)
_BITS, _MASK, _SIDE_BITS, _SIDE_MASK, _VECTOR_BITS = 12, 0xFFF, 11, 0x7FF, 8

_LibcaerState = tuple[int, int]  # the column, and the base word of the next vector


def pack_events(events: Events, ticks: Array, size: Size, sequence: int, is_cdr: bool) -> bytes:
    """An `EventArray`, stamped with its last event as ESIM does. `ticks` are nanoseconds."""
    records = np.zeros(len(events), _CDR_EVENT if is_cdr else _EVENT)
    records["x"], records["y"], records["p"] = events.x, events.y, events.p > 0
    records["s"], records["ns"] = np.divmod(ticks, NANOSECONDS)
    stamp, data = divmod(int(ticks.max(initial=0)), NANOSECONDS), records.data.tobytes()
    sides = struct.pack("<3I", size.height, size.width, len(events))
    if not is_cdr:
        return struct.pack("<4I", sequence, *stamp, 0) + sides + data
    header = struct.pack("<3I4x", *stamp, 1)  # an empty name is one zero byte, and then a gap
    return _LITTLE_ENDIAN_CDR + header + sides + data[1:5] + data[7:]


def pack_string(text: bytes, is_cdr: bool) -> bytes:
    opening, text = (_LITTLE_ENDIAN_CDR, text + b"\0") if is_cdr else (b"", text)
    return opening + struct.pack("<I", len(text)) + text


class MessageCursor:
    """Takes the fields of a message in order."""

    def __init__(self, data: bytes, is_cdr: bool) -> None:
        if is_cdr and data[:2] != _LITTLE_ENDIAN_CDR[:2]:
            raise Unreadable("its messages are not little-endian CDR", "Record them again.")
        self._data = memoryview(data)[len(_LITTLE_ENDIAN_CDR) if is_cdr else 0 :]
        self._at, self._is_cdr = 0, is_cdr

    def numbers(self, codes: str) -> list[int]:
        values: list[int] = []
        for code in codes:
            length = struct.calcsize(f"<{code}")
            self._at += -self._at % length if self._is_cdr else 0
            values += struct.unpack_from(f"<{code}", self._data, self._at)
            self._at += length
        return values

    def array(self, dtype: Any) -> Array:
        (count,) = self.numbers("I")
        values = np.frombuffer(self._data, dtype, count, self._at)
        self._at += values.nbytes
        return values

    def text(self) -> bytes:
        return self.array(np.uint8).tobytes().rstrip(b"\0")

    def header(self) -> float:
        """Its time."""
        *_, seconds, nanoseconds = self.numbers("iI" if self._is_cdr else "III")
        self.text()  # the name of the coordinate frame
        return seconds + nanoseconds / NANOSECONDS


class Message(MessageCursor):
    """Event arrays and images all begin with a header, a height and a width."""

    def __init__(self, data: bytes, is_cdr: bool) -> None:
        super().__init__(data, is_cdr)
        self.t = self.header()
        height, width = self.numbers("II")
        self.size = Size(width, height)

    def events(self) -> Events:
        if self._is_cdr:
            (count,) = self.numbers("I")
            data = self._data[self._at :]
            found = np.frombuffer(b"".join([b"\0", data[:4], b"\0\0", data[4:]]), _CDR_EVENT, count)
        else:
            found = self.array(_EVENT)
        t = to_seconds(found["s"].astype(np.int64) * NANOSECONDS + found["ns"], NANOSECONDS)
        return as_events(found["x"].copy(), found["y"].copy(), t, found["p"])


def decode_packet(message: Message, state: Any) -> tuple[Events, Any]:
    _, time_base = message.numbers("QQ")  # after a sequence number
    encoding = message.text().decode()
    (is_big_endian,) = message.numbers("B")
    if encoding not in ("evt3", "libcaer_cmp") or is_big_endian:
        raise Unreadable(
            f"its events are encoded as {encoding}, not as little-endian evt3 or libcaer_cmp",
            f"Republish them as {EVENT_ARRAY}.",
        )
    words = np.frombuffer(message.array(np.uint8).tobytes(), "<u2")
    if encoding == "evt3":  # which does not use the time base
        from fracevent_cli.formats import evt3  # only these bags need Numba

        (x, y, ticks, p), state = evt3.decode_evt3(words, state)
        return as_events(x, y, to_seconds(ticks, MICROSECONDS), p), state
    (x, y, ticks, p), state = decode_libcaer(words, state)
    nanoseconds = time_base + ticks * (NANOSECONDS // MICROSECONDS)
    return as_events(x, y, to_seconds(nanoseconds, NANOSECONDS), p), state


def decode_picture(kind: str, data: bytes, is_cdr: bool) -> tuple[float, Array]:
    """The time and the pixels of a message of the type `kind`."""
    if kind == COMPRESSED_IMAGE:
        fields = MessageCursor(data, is_cdr)
        t, _, content = fields.header(), fields.text(), fields.array(np.uint8)
        return t, decode_image_file(content)
    message = Message(data, is_cdr)
    encoding = message.text()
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


def decode_libcaer(words: Array, state: _LibcaerState | None) -> tuple[list[Array], _LibcaerState]:
    """The columns x, y, microseconds and polarity, and the state for the next packet.

    `libcaer_cmp` is what the ROS driver of iniVation's cameras puts in its packets. It resembles
    EVT3 with x and y swapped, and its times count from the start of each packet.
    """
    column, base = state or (0, 0)
    kinds, payloads = words >> _BITS, (words & _MASK).astype(np.int64)
    if (kinds > _VECTOR).any():
        raise Unreadable("it is damaged: it has words of no libcaer_cmp type")

    def latest(kind: int, before: int, values: Array = payloads) -> Array:
        """At each word, the value of the last word of `kind`, or `before` if none came yet."""
        found: Array = np.append(before, values[kinds == kind])[np.cumsum(kinds == kind)]
        return found

    is_vector, is_single = kinds == _VECTOR, kinds == _ROW
    passed = np.cumsum(is_vector) * _VECTOR_BITS  # each vector moves the base on
    bases = latest(_VECTOR_BASE, base, payloads - passed) + passed
    masks = np.where(is_vector, payloads, is_single).astype(np.uint8)
    word, bit = np.nonzero(np.unpackbits(masks[:, None], axis=1, bitorder="little"))
    rows = np.where(is_single, payloads, bases - _VECTOR_BITS)[word]
    x = latest(_COLUMN, column) & _SIDE_MASK
    ticks = latest(_TIME_HIGH, 0) << _BITS | latest(_TIME_LOW, 0)
    columns = [x[word], (rows & _SIDE_MASK) + bit, ticks[word], rows >> _SIDE_BITS]
    return columns, (int(x[-1]), int(bases[-1])) if len(words) else (column, base)

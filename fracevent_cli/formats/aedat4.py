"""iniVation's AEDAT 4: an XML list of streams, FlatBuffers packets, and a table of the packets."""

import enum
import json
import math
import struct
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from fracevent_cli.core.errors import import_extra
from fracevent_cli.core.ticks import MICROSECONDS, to_seconds, windows
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.binary import METADATA_KEY, BinaryWriter
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.formats.reader import CUT_OFF, Chunks, TimedPictures, Unreadable, as_events
from fracevent_cli.formats.seeking import STRIDE, Checkpoint, SequentialReader

_MAGIC = b"#!AER-DAT4.0\r\n"
_EVENT = np.dtype({"names": list("txyp"), "formats": ["<i8", "<i2", "<i2", "u1"], "itemsize": 16})
_PACKET_HEADER = struct.Struct("<ii")  # stream, and the size of what follows
_PACKET_TICKS = 10_000  # DV's own interval
_NO_TABLE = -1
_LZ4, _ZSTD = (1, 2), (3, 4)


# The numbers of the fields in each kind of FlatBuffers table.
class _FileHeader(enum.IntEnum):
    COMPRESSION, TABLE_OFFSET, DESCRIPTION = range(3)


class _TableEntry(enum.IntEnum):
    OFFSET, PACKET_HEADER, COUNT, FIRST_TIME, LAST_TIME = range(5)


class _Frame(enum.IntEnum):
    TIME, EXPOSURE_START, EXPOSURE_END, OPENCV_TYPE, WIDTH, HEIGHT, PIXELS = 0, 3, 4, 5, 6, 7, 10


class _FlatTable(NamedTuple):
    """Reads as much of FlatBuffers as AEDAT 4 needs. The table begins at `data[at]`."""

    data: bytes
    at: int

    @staticmethod
    def root(data: bytes) -> "_FlatTable":
        """The root table of a buffer that begins with its size."""
        return _FlatTable(data, _follow(data, 4))

    def number(self, field: int, code: str, default: int = 0) -> int:
        at = self._locate(field)
        return default if at is None else _number(self.data, at, code)

    def vector(self, field: int, dtype: Any) -> Array:
        start, count = self._vector(field)
        return np.frombuffer(self.data, dtype, count, start)

    def tables(self, field: int) -> list["_FlatTable"]:
        start, count = self._vector(field)
        return [_FlatTable(self.data, _follow(self.data, start + 4 * i)) for i in range(count)]

    def _vector(self, field: int) -> tuple[int, int]:
        if (at := self._locate(field)) is None:
            return 0, 0
        start = _follow(self.data, at)
        return start + 4, _number(self.data, start, "I")

    def _locate(self, field: int) -> int | None:
        """A table points to a list of its fields' offsets, which omits those at their default."""
        offsets, slot = self.at - _number(self.data, self.at, "i"), 4 + 2 * field
        if slot >= _number(self.data, offsets, "H"):
            return None
        offset = _number(self.data, offsets + slot, "H")
        return self.at + offset if offset else None


def _number(data: bytes, at: int, code: str) -> int:
    return int(struct.unpack_from(f"<{code}", data, at)[0])


def _follow(data: bytes, at: int) -> int:
    return at + _number(data, at, "I")


def _vector_buffer(identifier: bytes, count: int, body: bytes) -> bytes:
    """A buffer, with its size first, whose root has one vector. `body` starts 8-byte aligned."""
    root = struct.pack("<I4s2x3HiII", 16, identifier, 6, 8, 4, 6, 4, count)
    return struct.pack("<I", len(root) + len(body)) + root + body


def _tables_body(rows: Array) -> bytes:
    """The `body` for a vector of tables, one per row, whose fields are the row's int64 values."""
    count, fields = rows.shape
    offsets = struct.pack(
        f"<{fields + 2}H", 4 + 2 * fields, 4 + 8 * fields, *range(4, 8 * fields, 8)
    )
    offsets += bytes(-(4 * count + len(offsets)) % 8)
    tables = np.zeros(count, [("gap", "<i4"), ("to_offsets", "<i4"), ("fields", "<i8", fields)])
    starts = 4 * count + len(offsets) + 4 + tables.itemsize * np.arange(count)
    tables["to_offsets"], tables["fields"] = starts - 4 * count, rows
    pointers = (starts - 4 * np.arange(count)).astype("<u4")
    return b"".join([pointers.tobytes(), offsets, tables.tobytes()])


class Aedat4Writer(BinaryWriter):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        self._table_at = _NO_TABLE
        self._table = array("q")
        super().__init__(path, header, compress)

    def finish(self, index: FrameIndex) -> None:
        self._table_at = self._file.tell()
        rows = np.array(self._table).reshape(-1, len(_TableEntry))
        self._file.write(_vector_buffer(b"FTAB", len(rows), _tables_body(rows)))
        super().finish(index)

    def _header_bytes(self, metadata: str) -> bytes:
        root = ElementTree.Element("dv", version="2.0")
        stream = _add_node(
            _add_node(root, "outInfo"),
            "0",
            compression="NONE",
            originalModuleName="fracevent",
            originalOutputName="events",
            typeDescription="Array of events (polarity ON/OFF).",
            typeIdentifier="EVTS",
        )
        width, height = self._header.size
        _add_node(stream, "info", sizeX=width, sizeY=height, source="fracevent", fracevent=metadata)
        text = ElementTree.tostring(root)
        # A FlatBuffer: the root and field offsets, no compression, and where text and table are.
        offsets = struct.pack("<I4s6x5H", 24, b"IOHE", 10, 24, 4, 12, 8)
        fields = struct.pack("<iiIq4xI", 10, 0, 16, self._table_at, len(text))
        buffer = offsets + fields + text + bytes(4 - len(text) % 4)
        return _MAGIC + struct.pack("<I", len(buffer)) + buffer

    def _encode(self, events: Events, ticks: Array) -> None:
        records = np.zeros(len(events), _EVENT)
        records["t"], records["x"], records["y"] = ticks, events.x, events.y
        records["p"] = events.p > 0
        for rows in windows(ticks, _PACKET_TICKS, STRIDE):
            count = rows.stop - rows.start
            packet = _vector_buffer(b"EVTS", count, records[rows].tobytes())
            self._file.write(_PACKET_HEADER.pack(0, len(packet)))
            first, last = ticks[rows.start], ticks[rows.stop - 1]
            self._table.extend((self._file.tell(), len(packet) << 32, count, first, last))
            self._file.write(packet)


def _add_node(parent: ElementTree.Element, name: str, **values: str | int) -> ElementTree.Element:
    node = ElementTree.SubElement(
        parent, "node", name=name, path=f"{parent.get('path', '/')}{name}/"
    )
    for key, value in values.items():
        kind = "int" if isinstance(value, int) else "string"
        ElementTree.SubElement(node, "attr", key=key, type=kind).text = str(value)
    return node


def _values(node: ElementTree.Element, path: str) -> dict[str, str]:
    return {attr.attrib["key"]: attr.text or "" for attr in node.iterfind(path)}


class Aedat4Reader(SequentialReader):
    def _open(self) -> None:
        length = self._path.stat().st_size
        with self._path.open("rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise Unreadable("it is not AEDAT 4", "Name another format.")
            prefix = file.read(4)
            header = _FlatTable.root(
                prefix + file.read(min(int.from_bytes(prefix, "little"), length))
            )
            self._start = file.tell()
        self._compression = header.number(_FileHeader.COMPRESSION, "i")
        self._table_at = header.number(_FileHeader.TABLE_OFFSET, "q", _NO_TABLE)
        self._end = length if self._table_at == _NO_TABLE else self._table_at
        if self._table_at >= length:
            raise Unreadable(f"{CUT_OFF}: it has {length:,} of more than {self._table_at:,} bytes")
        self._open_streams(
            ElementTree.fromstring(header.vector(_FileHeader.DESCRIPTION, np.uint8).tobytes())
        )
        self._has_read_table = self._table_at == _NO_TABLE

    def _open_streams(self, description: ElementTree.Element) -> None:
        streams: dict[str, dict[int, dict[str, str]]] = {"EVTS": {}, "FRME": {}}
        for node in description.iterfind("node/node"):
            of_its_type = streams.get(_values(node, "attr")["typeIdentifier"], {})
            of_its_type[int(node.attrib["name"])] = _values(node, "node[@name='info']/attr")
        if not streams["EVTS"]:
            raise Unreadable("it has no stream of events", "Give a recording with events.")
        cameras = sorted(streams["EVTS"].items())
        names = [f"{number}/{about.get('source', '')}" for number, about in cameras]
        self._event_stream, info = cameras[self._pick_camera(names)]
        self._state_size(int(info["sizeX"]), int(info["sizeY"]))
        self._state_metadata(json.loads(info.get(METADATA_KEY, "{}")))
        camera = info.get("source")
        of_camera = [n for n, about in streams["FRME"].items() if about.get("source") == camera]
        self._frame_stream = min(of_camera, default=-1)
        self.has_pictures = self._frame_stream >= 0 and any(self._packets(self._frame_stream))

    def _blocks(self, start: float, end: float) -> Chunks:
        if start > -math.inf and not self._has_read_table:
            self._checkpoints, self._has_read_table = self._table_checkpoints(), True
        yield from super()._blocks(start, end)

    def _decode(self, position: int | None) -> Iterator[tuple[Events, int]]:
        for data, offset in self._packets(self._event_stream, position):
            found = self._unpack(data, b"EVTS").vector(0, _EVENT)
            t = to_seconds(found["t"], MICROSECONDS)
            yield as_events(found["x"], found["y"], t, found["p"]), offset

    def _pictures(self) -> TimedPictures:
        if not self.has_pictures:
            return
        for data, _ in self._packets(self._frame_stream):
            frame = self._unpack(data, b"FRME")
            opened, closed = (
                frame.number(_Frame.EXPOSURE_START, "q"),
                frame.number(_Frame.EXPOSURE_END, "q"),
            )
            tick = (opened + closed) / 2 if opened and closed else frame.number(_Frame.TIME, "q")
            more_channels, depth = divmod(frame.number(_Frame.OPENCV_TYPE, "b"), 8)
            pixels = frame.vector(_Frame.PIXELS, np.uint8).view({0: "u1", 2: "<u2"}[depth])
            height, width = frame.number(_Frame.HEIGHT, "h"), frame.number(_Frame.WIDTH, "h")
            pixels = pixels.reshape(height, width, more_channels + 1)
            yield tick / MICROSECONDS, (pixels[..., 2::-1] if more_channels else pixels[..., 0])

    def _packets(self, stream: int, offset: int | None = None) -> Iterator[tuple[bytes, int]]:
        """The stream's packets as stored, each with the offset after it."""
        with self._path.open("rb") as file:
            offset = offset or self._start
            while offset < self._end:
                file.seek(offset)
                its_stream, size = _PACKET_HEADER.unpack(file.read(_PACKET_HEADER.size))
                offset += _PACKET_HEADER.size + size
                if size <= 0 or offset > self._end:
                    raise Unreadable(f"{CUT_OFF} or damaged at byte {file.tell():,}")
                if its_stream == stream:
                    yield file.read(size), offset

    def _table_checkpoints(self) -> list[Checkpoint]:
        with self._path.open("rb") as file:
            file.seek(self._table_at)
            table = self._unpack(file.read(), b"FTAB")
        points, count, last = [Checkpoint(-math.inf, 0, None)], 0, -math.inf
        for entry in table.tables(0):
            stream = entry.number(_TableEntry.PACKET_HEADER, "i")
            events = entry.number(_TableEntry.COUNT, "q")
            if stream != self._event_stream or not events:
                continue
            if count - points[-1].events >= STRIDE:
                offset = entry.number(_TableEntry.OFFSET, "q") - _PACKET_HEADER.size
                points.append(Checkpoint(last, count, offset))
            count += events
            last = entry.number(_TableEntry.LAST_TIME, "q") / MICROSECONDS
        return points

    def _unpack(self, data: bytes, identifier: bytes) -> _FlatTable:
        needed_by = f"The compression of {self.name}"
        if self._compression in _LZ4:
            data = import_extra("lz4.frame", "aedat4", needed_by).decompress(data)
        elif self._compression in _ZSTD:
            zstandard = import_extra("zstandard", "aedat4", needed_by)
            data = zstandard.ZstdDecompressor().decompressobj().decompress(data)
        if data[8:12] != identifier:
            raise Unreadable(f"it is damaged: a packet is not of the type {identifier.decode()}")
        return _FlatTable.root(data)

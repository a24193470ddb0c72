"""iniVation's AEDAT 4: an XML list of streams, FlatBuffers packets, and a table of the packets."""

import enum
import json
import math
import struct
from array import array
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fracevent_cli.core.errors import import_extra
from fracevent_cli.core.ticks import MICROSECONDS, to_seconds, to_ticks, windows
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats import aedat4_streams as packets
from fracevent_cli.formats.binary import METADATA_KEY, BinaryWriter
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.formats.flatbuffers import FlatTable, tables_buffer, vector_buffer
from fracevent_cli.formats.reader import CUT_OFF, Chunks, Unreadable, as_events
from fracevent_cli.formats.seeking import STRIDE, Checkpoint, SequentialReader, in_blocks
from fracevent_cli.formats.streams import (
    STREAMS,
    CameraFrame,
    Samples,
    StoredStreams,
    Stream,
    camera_names,
)

_MAGIC = b"#!AER-DAT4.0\r\n"
_EVENT = np.dtype({"names": list("txyp"), "formats": ["<i8", "<i2", "<i2", "u1"], "itemsize": 16})
_PACKET_HEADER = struct.Struct("<ii")  # stream, and the size of what follows
_PACKET_TICKS = 10_000  # DV's own interval
_NO_TABLE = -1
_LZ4, _ZSTD = (1, 2), (3, 4)
_SHARP = "sharp"  # our name for a second stream of frames
_IDENTIFIERS = {"events": b"EVTS", _SHARP: b"FRME"}
_IDENTIFIERS.update(packets.IDENTIFIERS.items())
_DESCRIPTIONS = {
    b"EVTS": "Array of events (polarity ON/OFF).",
    b"FRME": "Standard frame (8-bit image).",
    b"IMUS": "Inertial Measurement Unit data samples.",
    b"TRIG": "External triggers and special signals.",
    b"POSE": "Poses.",
}


# The numbers of the fields in each kind of FlatBuffers table.
class _FileHeader(enum.IntEnum):
    COMPRESSION, TABLE_OFFSET, DESCRIPTION = range(3)


class _TableEntry(enum.IntEnum):
    OFFSET, PACKET_HEADER, COUNT, FIRST_TIME, LAST_TIME = range(5)


class Aedat4Writer(BinaryWriter):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        self._table_at = _NO_TABLE
        self._table = array("q")
        of_each = ["events", *["frames"] * ("frames" in header.streams)]
        if header.has_sharp_frames:
            of_each.append(_SHARP)
        # A stream's place in this list of cameras and names is its number.
        self._streams = [(n, name) for n in range(len(header.cameras)) for name in of_each]
        self._streams += [(0, name) for name in STREAMS if name in header.streams - {"frames"}]
        super().__init__(path, header, compress)

    def add_picture(self, frame: CameraFrame, camera: int) -> None:
        self._write_packet(camera, "frames", *packets.pack_frame(frame))
        if frame.sharp is not None:
            sharp = CameraFrame(frame.t, frame.sharp)
            self._write_packet(camera, _SHARP, *packets.pack_frame(sharp))

    def add_samples(self, samples: Samples) -> None:
        for packet, ticks in packets.pack_samples(samples):
            self._write_packet(0, samples.stream, packet, ticks)

    def write_from(self, camera: int, events: Events) -> None:
        for rows in in_blocks(range(len(events))):
            self._encode(events[rows], to_ticks(events.t[rows], MICROSECONDS), camera)

    def finish(self, index: FrameIndex) -> None:
        self._table_at = self._file.tell()
        columns = np.array(self._table).reshape(-1, len(_TableEntry)).T
        self._file.write(tables_buffer(b"FTAB", [*columns]))
        super().finish(index)

    def _header_bytes(self, metadata: str) -> bytes:
        root = ElementTree.Element("dv", version="2.0")
        outputs, count = _add_node(root, "outInfo"), len(self._header.cameras)
        sources = camera_names(count) if count > 1 else ["fracevent"]
        for number, (camera, name) in enumerate(self._streams):
            stream = _add_node(
                outputs,
                str(number),
                compression="NONE",
                originalModuleName="fracevent",
                originalOutputName=name,
                typeDescription=_DESCRIPTIONS[_IDENTIFIERS[name]],
                typeIdentifier=_IDENTIFIERS[name].decode(),
            )
            info: dict[str, str | int] = {}
            if name in ("events", "frames", _SHARP):
                info["sizeX"], info["sizeY"] = self._header.size
            info["source"] = sources[camera]
            if number == 0:
                info[METADATA_KEY] = metadata
            _add_node(stream, "info", **info)
        text = ElementTree.tostring(root)
        # A FlatBuffer: the root and field offsets, no compression, and where text and table are.
        offsets = struct.pack("<I4s6x5H", 24, b"IOHE", 10, 24, 4, 12, 8)
        fields = struct.pack("<iiIq4xI", 10, 0, 16, self._table_at, len(text))
        buffer = offsets + fields + text + bytes(4 - len(text) % 4)
        return _MAGIC + struct.pack("<I", len(buffer)) + buffer

    def _encode(self, events: Events, ticks: Array, camera: int = 0) -> None:
        records = np.zeros(len(events), _EVENT)
        records["t"], records["x"], records["y"] = ticks, events.x, events.y
        records["p"] = events.p > 0
        for rows in windows(ticks, _PACKET_TICKS, STRIDE):
            packet = vector_buffer(b"EVTS", rows.stop - rows.start, records[rows].tobytes())
            self._write_packet(camera, "events", packet, ticks[rows])

    def _write_packet(self, camera: int, name: str, packet: bytes, ticks: Array) -> None:
        stream = self._streams.index((camera, name))
        self._file.write(_PACKET_HEADER.pack(stream, len(packet)))
        packet_header = len(packet) << 32 | stream
        self._table.extend((self._file.tell(), packet_header, len(ticks), ticks[0], ticks[-1]))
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
            header = FlatTable.root(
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
        streams = {
            int(node.attrib["name"]): _values(node, "attr")
            | _values(node, "node[@name='info']/attr")
            for node in description.iterfind("node/node")
        }
        of_events = sorted(n for n, about in streams.items() if about["typeIdentifier"] == "EVTS")
        if not of_events:
            raise Unreadable("it has no stream of events", "Give a recording with events.")
        names = [f"{number}/{streams[number].get('source', '')}" for number in of_events]
        self._event_stream = of_events[self._pick_camera(names)]
        info = streams[self._event_stream]
        self._state_size(int(info["sizeX"]), int(info["sizeY"]))
        self._state_metadata(json.loads(streams[of_events[0]].get(METADATA_KEY, "{}")))
        self.streams = _Aedat4Streams(self, streams, self._event_stream)

    def _blocks(self, start: float, end: float) -> Chunks:
        if start > -math.inf and not self._has_read_table:
            self._checkpoints, self._has_read_table = self._table_checkpoints(), True
        yield from super()._blocks(start, end)

    def _decode(self, position: int | None) -> Iterator[tuple[Events, int]]:
        for data, offset in self._packets(self._event_stream, position):
            found = self._unpack(data, b"EVTS").vector(0, _EVENT)
            t = to_seconds(found["t"], MICROSECONDS)
            yield as_events(found["x"], found["y"], t, found["p"]), offset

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

    def _unpack(self, data: bytes, identifier: bytes) -> FlatTable:
        needed_by = f"The compression of {self.name}"
        if self._compression in _LZ4:
            data = import_extra("lz4.frame", "aedat4", needed_by).decompress(data)
        elif self._compression in _ZSTD:
            zstandard = import_extra("zstandard", "aedat4", needed_by)
            data = zstandard.ZstdDecompressor().decompressobj().decompress(data)
        if data[8:12] != identifier:
            raise Unreadable(f"it is damaged: a packet is not of the type {identifier.decode()}")
        return FlatTable.root(data)


class _Aedat4Streams(StoredStreams):
    """`streams` describes each stream of the file, by its number."""

    def __init__(
        self, reader: Aedat4Reader, streams: dict[int, dict[str, str]], event_stream: int
    ) -> None:
        self._reader = reader
        self._numbers: dict[str, int] = {}
        camera = streams[event_stream].get("source")
        filled = [n for n in sorted(streams) if n != event_stream and any(reader._packets(n))]
        # The cameras of a rig share an IMU, so another camera's serves if this one has none.
        for number in sorted(filled, key=lambda n: streams[n].get("source") != camera):
            about = streams[number]
            name = _SHARP if about.get("originalOutputName") == _SHARP else _stream_of(about)
            if name and (about.get("source") == camera or name not in ("frames", _SHARP)):
                self._numbers.setdefault(name, number)
        self.held = frozenset(stream for stream in STREAMS if stream in self._numbers)
        self.others = tuple(
            f"{streams[n].get('originalOutputName')} of {streams[n].get('source')}"
            for n in filled
            if n not in self._numbers.values()
        )

    def frames(self) -> Iterator[CameraFrame]:
        sharp = map(packets.unpack_frame, self._tables(_SHARP)) if _SHARP in self._numbers else None
        for frame in map(packets.unpack_frame, self._tables("frames")):
            yield frame._replace(sharp=next(sharp).pixels) if sharp else frame

    def samples(self, stream: Stream) -> Iterator[Array]:
        return (packets.unpack_samples(stream, table) for table in self._tables(stream))

    def _tables(self, name: str) -> Iterator[FlatTable]:
        for data, _ in self._reader._packets(self._numbers[name]):
            yield self._reader._unpack(data, _IDENTIFIERS[name])


def _stream_of(about: dict[str, str]) -> Stream | None:
    identifier = about["typeIdentifier"].encode()
    return next((stream for stream, its in packets.IDENTIFIERS.items() if its == identifier), None)

"""Whether a file is cut short, for the containers where ffmpeg says nothing of it."""

import mmap
import struct
from collections.abc import Callable
from pathlib import Path

_TS_SYNC, _TS_PACKET = 0x47, 188
_OGG_HEADER, _OGG_LAST_PAGE = 27, 4
_MXF_FOOTER = bytes.fromhex("060e2b34 02050101 0d010201 0104")
_DV_FRAMES = (120_000, 144_000)  # bytes in NTSC and PAL; DVCPRO's are multiples


def is_cut_short(path: Path, container: str) -> bool:
    ends_well = _ENDINGS.get(container)
    if ends_well is None:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        try:
            return not ends_well(content)
        except (IndexError, OverflowError, struct.error):
            return True


def _avi(content: mmap.mmap) -> bool:
    end = 0
    while content[end : end + 4] == b"RIFF":  # a long file has several parts
        (size,) = struct.unpack_from("<I", content, end + 4)
        if size in (0, 2**32 - 1):  # written to a pipe, so never filled in
            return True
        end += 8 + size + size % 2
    return end <= len(content) + 1


def _mp4(content: mmap.mmap) -> bool:
    """ffmpeg notices only a cut inside a frame that it decodes."""
    end = 0
    while end + 16 <= len(content):
        size, kind, long_size = struct.unpack_from(">I4sQ", content, end)
        size = long_size if size == 1 else size
        if size < 8:  # to the end of the file, or no box at all
            return True
        end += size
        if end > len(content):
            return kind not in (b"mdat", b"moof")  # phones append data of their own
    return True


def _asf(content: mmap.mmap) -> bool:
    (header,) = struct.unpack_from("<Q", content, 16)
    (data,) = struct.unpack_from("<Q", content, header + 16)  # a live stream states almost 0
    return bool(header + data <= len(content))


def _mxf(content: mmap.mmap) -> bool:
    return content.rfind(_MXF_FOOTER) > 0


def _dv(content: mmap.mmap) -> bool:
    return any(len(content) % size == 0 for size in _DV_FRAMES)


def _transport_stream(content: mmap.mmap) -> bool:
    # Blu-ray puts 4 bytes before each packet, and broadcasts put 16 after it.
    return any(
        all(content[-last - n * step] == _TS_SYNC for n in range(3))
        for last, step in ((_TS_PACKET, 188), (_TS_PACKET, 192), (204, 204))
    )


def _ogg(content: mmap.mmap) -> bool:
    page = content.rfind(b"OggS\0")
    table = page + _OGG_HEADER
    body = table + content[table - 1]
    end = body + sum(content[table:body])
    return bool(content[page + 5] & _OGG_LAST_PAGE) and end <= len(content)


def _y4m(content: mmap.mmap) -> bool:
    first = content.find(b"FRAME\n")
    second = content.find(b"FRAME\n", first + 1)
    return second < 0 or (len(content) - first) % (second - first) == 0


def _flv(content: mmap.mmap) -> bool:
    size = int.from_bytes(content[-4:])  # a tag's size follows it, and includes its 11-byte header
    start = len(content) - 4 - size
    return start > 0 and int.from_bytes(content[start + 1 : start + 4]) == size - 11


def _gif(content: mmap.mmap) -> bool:
    """Walk the blocks from the start, because other data may follow the trailer."""
    place = 13 + _gif_palette_bytes(content[10])
    while content[place] in b"!,":  # an extension, or a picture
        place += 2 if content[place] in b"!" else 11 + _gif_palette_bytes(content[place + 9])
        while size := content[place]:
            place += 1 + size
        place += 1
    return content[place] in b";" or b"\0;" in content[-16:]  # some writers leave stray bytes


def _gif_palette_bytes(flags: int) -> int:
    return 6 << (flags & 7) if flags & 0x80 else 0


def _jpegs(content: mmap.mmap) -> bool:
    return content.rfind(b"\xff\xd9") > content.rfind(b"\xff\xd8\xff")


_ENDINGS: dict[str, Callable[[mmap.mmap], bool]] = {
    "avi": _avi,
    "mov,mp4,m4a,3gp,3g2,mj2": _mp4,
    "asf": _asf,
    "mxf": _mxf,
    "dv": _dv,
    "mpegts": _transport_stream,
    "ogg": _ogg,
    "yuv4mpegpipe": _y4m,
    "flv": _flv,
    "gif": _gif,
    "mjpeg": _jpegs,
    "jpeg_pipe": _jpegs,
}

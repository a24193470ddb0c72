"""Finds how many frames of a damaged video are sound, and whether a file is cut short.

While converting, ffmpeg's threads run ahead of each other, so a complaint does not tell where the
damage lies. A second pass with one decoding thread does, and the same on every run.
"""

import bisect
import mmap
import re
import struct
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, cast

from fracevent_cli.frames.video.ffmpeg import EVERY_FRAME_ONCE, VideoInput
from fracevent_cli.frames.video.ffmpeg_log import VideoStream, complaint_in

# These patterns omit the level tag, which a line loses when it lands inside another thread's line.
_PACKET = re.compile(r"demuxer -> .*type:video pkt_pts:(-?\d+|NOPTS) ")
_FRAME = re.compile(r"decoder -> pts:")
_STARTED, _FLUSHING = "Stream mapping:", "Decoder thread received EOF packet"
_PARSER = "[NULL @"  # it runs with the container, a varying number of frames ahead of the decoder
_USUAL_REORDERING = 2  # frames, for B-frames that refer to each other


_TS_SYNC, _TS_PACKET = 0x47, 188
_OGG_HEADER, _OGG_LAST_PAGE = 27, 4
_MXF_FOOTER = bytes.fromhex("060e2b34 02050101 0d010201 0104")
_DV_FRAMES = (120_000, 144_000)  # bytes in NTSC and PAL; DVCPRO's are multiples


def count_sound_frames(source: VideoInput, stream: VideoStream, cut_short: bool) -> int | None:
    """Count the frames before the damage. Returns None if this pass finds no damage."""
    output = ["-debug_ts", "-map", f"0:{stream.number}", *EVERY_FRAME_ONCE, "-f", "null", "-"]
    # Probing the streams also reads ahead, so it is skipped unless the container needs it.
    for opening in (("-nofind_stream_info",), ()):
        with source.ffmpeg(
            "verbose", ("-threads", "1", "-noautorotate", *opening), output
        ) as process:
            log = (line.decode(errors="replace") for line in cast(IO[bytes], process.stderr))
            if any(_STARTED in line for line in log):
                return _count(log, stream, cut_short)
    return None


def _count(log: Iterable[str], stream: VideoStream, cut_short: bool) -> int | None:
    frames, packets = 0, _Packets()
    bound = None  # the most frames that can be sound, once the container has failed
    for line in log:
        if _FRAME.search(line):
            frames += 1
        elif bound is None and (packet := _PACKET.search(line)):
            packets.add(packet[1])
        elif _FLUSHING in line and (cut_short or bound is not None):
            break  # frames may be missing between those that the decoder still holds
        elif (complaint := complaint_in(line, stream.container)) and complaint.is_damage:
            if not (complaint.from_container or line.startswith(_PARSER)):
                return frames if bound is None else min(frames, bound)
            bound = packets.whole_frames() if bound is None else bound
        if bound is not None and frames >= bound:
            break
    if bound is None and cut_short:
        bound = packets.whole_frames()
    return None if bound is None else min(frames, bound)


class _Packets:
    """Counts packets, and measures how far their decoding order departs from display order."""

    def __init__(self) -> None:
        self._count = self._reordering = 0
        self._recent: list[int] = []

    def add(self, time: str) -> None:
        self._count += 1
        if time == "NOPTS":
            self._reordering = max(self._reordering, _USUAL_REORDERING)
            return
        place = bisect.bisect(self._recent, int(time))
        self._reordering = max(self._reordering, len(self._recent) - place)
        self._recent.insert(place, int(time))
        del self._recent[:-32]

    def whole_frames(self) -> int:
        """Count the frames that no later packet can precede, less the last, which may be cut."""
        return max(self._count - 1 - self._reordering, 0)


def is_cut_short(path: Path, container: str) -> bool:
    """For the containers where ffmpeg says nothing of a cut, look at the file's structure."""
    ends_well = _ENDINGS.get(container)
    if ends_well is None:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        try:
            return not ends_well(content)
        except (IndexError, OverflowError, struct.error):
            return True


def _is_whole_avi(content: mmap.mmap) -> bool:
    end = 0
    while content[end : end + 4] == b"RIFF":  # a long file has several parts
        (size,) = struct.unpack_from("<I", content, end + 4)
        if size in (0, 2**32 - 1):  # written to a pipe, so never filled in
            return True
        end += 8 + size + size % 2
    return end <= len(content) + 1


def _is_whole_mp4(content: mmap.mmap) -> bool:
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


def _is_whole_asf(content: mmap.mmap) -> bool:
    (header,) = struct.unpack_from("<Q", content, 16)
    (data,) = struct.unpack_from("<Q", content, header + 16)  # a live stream states almost 0
    return bool(header + data <= len(content))


def _is_whole_mxf(content: mmap.mmap) -> bool:
    return content.rfind(_MXF_FOOTER) > 0


def _is_whole_dv(content: mmap.mmap) -> bool:
    return any(len(content) % size == 0 for size in _DV_FRAMES)


def _is_whole_transport_stream(content: mmap.mmap) -> bool:
    # Blu-ray puts 4 bytes before each packet, and broadcasts put 16 after it.
    return any(
        all(content[-last - n * step] == _TS_SYNC for n in range(3))
        for last, step in ((_TS_PACKET, 188), (_TS_PACKET, 192), (204, 204))
    )


def _is_whole_ogg(content: mmap.mmap) -> bool:
    page = content.rfind(b"OggS\0")
    table = page + _OGG_HEADER
    body = table + content[table - 1]
    end = body + sum(content[table:body])
    return bool(content[page + 5] & _OGG_LAST_PAGE) and end <= len(content)


def _is_whole_y4m(content: mmap.mmap) -> bool:
    first = content.find(b"FRAME\n")
    second = content.find(b"FRAME\n", first + 1)
    return second < 0 or (len(content) - first) % (second - first) == 0


def _is_whole_flv(content: mmap.mmap) -> bool:
    size = int.from_bytes(content[-4:])  # a tag's size follows it, and includes its 11-byte header
    start = len(content) - 4 - size
    return start > 0 and int.from_bytes(content[start + 1 : start + 4]) == size - 11


def _is_whole_gif(content: mmap.mmap) -> bool:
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


def _is_whole_jpegs(content: mmap.mmap) -> bool:
    return content.rfind(b"\xff\xd9") > content.rfind(b"\xff\xd8\xff")


# Each function tells whether a file of that container ends where it should.
_ENDINGS: dict[str, Callable[[mmap.mmap], bool]] = {
    "avi": _is_whole_avi,
    "mov,mp4,m4a,3gp,3g2,mj2": _is_whole_mp4,
    "asf": _is_whole_asf,
    "mxf": _is_whole_mxf,
    "dv": _is_whole_dv,
    "mpegts": _is_whole_transport_stream,
    "ogg": _is_whole_ogg,
    "yuv4mpegpipe": _is_whole_y4m,
    "flv": _is_whole_flv,
    "gif": _is_whole_gif,
    "mjpeg": _is_whole_jpegs,
    "jpeg_pipe": _is_whole_jpegs,
}

"""Lists a video's packets without decoding them, for the files where that list can be trusted."""

import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.frames.video.endings import is_cut_short
from fracevent_cli.frames.video.ffmpeg_log import VideoStream, complaint_in
from fracevent_cli.frames.video.process import Input

# In these, a packet has the same time whether ffmpeg reads up to it or seeks to it.
_CONTAINERS = re.compile(r"mov,|matroska|avi$|flv$|ivf$|mpegts$|mxf$|nut$|yuv4mpegpipe$")
# In these, a packet is one frame. VP8, for one, also has packets that show nothing.
_ONE_FOR_ONE = re.compile(
    r"(h264|hevc|av1|vp9|mpeg[124]\w*|prores|dnxhd|mjpeg|png|ffv1|ffvhuff|huffyuv|utvideo|rawvideo)\b"
)
_LARGEST_PLACEHOLDER = 19  # bytes; such an MPEG-4 packet may only say that nothing has changed
_LONGEST_BROADCAST_GAP = 10  # seconds; ffmpeg closes a longer one in a transport stream

# The muxer would mend a time that lies before its packet's time of decoding, so that is made up.
_OWN_TIMES = ("-bsf:v", "setts=pts=PTS:dts=N-2^40")
_TIME_BASE = re.compile(rb"^#tb 0: (\d+/[1-9]\d*)", re.MULTILINE)
_ROW = re.compile(rb"^0, *-?\d+, *(-?\d+), *-?\d+, *(\d+), 0x\w+(?:, F=0x(\w+))?", re.MULTILINE)
_KEY, _CORRUPT, _HIDDEN = 1, 2, 4  # flags; an edit list hides the packets that it trims
_NO_TIME = -(2**63)


class PacketList(NamedTuple):
    """Times count in `time_base` seconds."""

    time_base: Fraction
    shown: Array  # the time of each packet that is shown, ascending
    keys: Array  # the time of each keyframe, ascending
    are_frames: bool  # each of `shown` is exactly one frame


def list_packets(video: Input, stream: VideoStream) -> PacketList | None:
    """None if only a decoder that starts at the beginning can tell the frames and their times."""
    if not _CONTAINERS.match(stream.container) or is_cut_short(video.path, stream.container):
        return None
    listing = (
        "-map",
        f"0:{stream.number}",
        "-c",
        "copy",
        "-copyinkf",
        *_OWN_TIMES,
        "-f",
        "framecrc",
    )
    with video.ffmpeg("warning", ("-copyts",), (*listing, "-")) as process:
        table, log = process.communicate()
    lines = log.decode(errors="replace").splitlines()
    complaints = {*filter(None, (complaint_in(line, stream.container) for line in lines))}
    time_base, rows = _TIME_BASE.search(table), _ROW.findall(table)
    if process.returncode or complaints - {*stream.opening_complaints} or b"are unset" in log:
        return None
    if not (time_base and rows):
        return None
    numbers = [(int(at), int(size), int(flags or b"1", 16)) for at, size, flags in rows]
    return _checked(stream, Fraction(time_base[1].decode()), *np.array(numbers, np.int64).T)


def _checked(
    stream: VideoStream, time_base: Fraction, at: Array, sizes: Array, flags: Array
) -> PacketList | None:
    shown, is_key = np.sort(at[flags & _HIDDEN == 0]), flags & _KEY > 0
    if len(shown) < 2 or _NO_TIME in at or (flags & _CORRUPT).any():
        return None
    # Which frames come out of an incomplete first group depends on the decoder.
    if not is_key[0] or shown[0] < at[0] or not (gaps := np.diff(shown)).all():
        return None
    if stream.container == "mpegts" and gaps.max() * time_base > _LONGEST_BROADCAST_GAP:
        return None
    if (np.diff(keys := at[is_key]) <= 0).any():
        return None
    has_placeholders = stream.codec.startswith("mpeg4") and sizes.min() <= _LARGEST_PLACEHOLDER
    are_frames = bool(_ONE_FOR_ONE.match(stream.codec)) and not has_placeholders
    return PacketList(time_base, shown, keys, are_frames)

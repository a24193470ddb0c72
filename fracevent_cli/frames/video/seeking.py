"""Reads frames from the middle of a video. Each is checked against the list of its packets."""

import math
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.frames.source import Clock, FrameTime, Picture, ReadSettings
from fracevent_cli.frames.video.damage import is_cut_short
from fracevent_cli.frames.video.ffmpeg import (
    OWN_TIMES,
    TIME_BASE,
    DecodedFrame,
    DecodedFrames,
    FrameRange,
    VideoInput,
    decode_frames,
    pixel_format_of,
)
from fracevent_cli.frames.video.ffmpeg_log import DecodeError, FieldOrder, VideoStream, complaint_in
from fracevent_cli.frames.video.fields import FieldSplitter
from fracevent_cli.frames.video.timing import Stopwatch, Timing

# In these containers, a packet has the same time whether ffmpeg reads up to it or seeks to it.
_CONTAINERS = re.compile(r"mov,|matroska|avi$|flv$|ivf$|mpegts$|mxf$|nut$|yuv4mpegpipe$")
# In these codecs, a packet is one frame. VP8, for one, also has packets that show nothing.
_ONE_FOR_ONE = re.compile(
    r"(h264|hevc|av1|vp9|mpeg[124]\w*|prores|dnxhd|mjpeg|png|ffv1|ffvhuff|huffyuv|utvideo|rawvideo)\b"
)
_LARGEST_PLACEHOLDER = 19  # bytes; such an MPEG-4 packet may only say that nothing has changed
_LONGEST_BROADCAST_GAP = 10  # seconds; ffmpeg closes a longer one in a transport stream

_ROW = re.compile(rb"^0, *-?\d+, *(-?\d+), *-?\d+, *(\d+), 0x\w+(?:, F=0x(\w+))?", re.MULTILINE)
_KEY, _CORRUPT, _HIDDEN = 1, 2, 4  # flags; an edit list hides the packets that it trims
_NO_TIME = -(2**63)


_KEYFRAMES_TRIED = 2  # a keyframe that only begins a gradual refresh is no place to start
# Other containers seek by when a frame is decoded, which may be some frames before it is shown.
_SEEK_BY_SHOWING, _MOST_REORDERED = ("mov,", "matroska"), 16
_AROUND_FIELDS = 2  # frames; a second field's time depends on the intervals before and after


class PacketList(NamedTuple):
    """Times count in `time_base` seconds."""

    time_base: Fraction
    shown: Array  # the time of each packet that is shown, ascending
    keys: Array  # the time of each keyframe, ascending
    are_frames: bool  # each of `shown` is exactly one frame


def _list_packets(video: VideoInput, stream: VideoStream) -> PacketList | None:
    """None if only a decoder that starts at the beginning can tell the frames and their times."""
    if not _CONTAINERS.match(stream.container) or is_cut_short(video.path, stream.container):
        return None
    copying = ("-map", f"0:{stream.number}", "-c", "copy", "-copyinkf", *OWN_TIMES)
    with video.ffmpeg("warning", ("-copyts",), (*copying, "-f", "framecrc", "-")) as process:
        table, log = process.communicate()
    lines = log.decode(errors="replace").splitlines()
    complaints = {*filter(None, (complaint_in(line, stream.container) for line in lines))}
    time_base, rows = TIME_BASE.search(table), _ROW.findall(table)
    if process.returncode or complaints - {*stream.opening_complaints} or b"are unset" in log:
        return None
    if not (time_base and rows):
        return None
    numbers = [(int(at), int(size), int(flags or b"1", 16)) for at, size, flags in rows]
    return _trusted_list(stream, Fraction(time_base[1].decode()), *np.array(numbers, np.int64).T)


def _trusted_list(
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


def video_seeker(
    video: VideoInput,
    stream: VideoStream,
    settings: ReadSettings,
    clock: Clock,
    timing: Timing,
    seen_interlaced: bool,
) -> "VideoSeeker | None":
    if video.rest or not (packets := _list_packets(video, stream)):
        return None
    # Interlaced video may have a packet for each field.
    are_frames = (
        packets.are_frames and stream.scan is FieldOrder.PROGRESSIVE and not seen_interlaced
    )
    if clock.fps:
        times = np.arange(len(packets.shown))[:, None] / np.full(2, clock.fps)
    elif settings.timestamps:
        times = np.array(clock.moments)
    else:
        watch = Stopwatch(timing)
        elapsed = [watch.elapsed(ticks * packets.time_base) for ticks in packets.shown.tolist()]
        times = np.column_stack([elapsed, elapsed])
    # Given times go by a frame's number, which a packet's own time cannot confirm.
    if (clock.fps or settings.timestamps) and not (are_frames and len(times) == len(packets.shown)):
        return None
    # Only its frames say whether MPEG-2 is interlaced.
    may_split = settings.deinterlace and stream.codec.startswith("mpeg2video")
    return VideoSeeker(video.path, stream, settings, packets, times, are_frames and not may_split)


class VideoSeeker:
    def __init__(
        self,
        path: Path,
        stream: VideoStream,
        settings: ReadSettings,
        packets: PacketList,
        times: Array,
        is_complete: bool,
    ) -> None:
        self._path, self._stream, self._request = path, stream, settings
        self._packets, self._times = packets, times
        self.moments = times if is_complete else None

    def pictures(self, numbers: Array, elapsed: Array) -> Generator[Picture, None, None]:
        done = 0
        for earlier in range(_KEYFRAMES_TRIED):
            with closing(self._attempt(elapsed[done:], earlier)) as pictures:
                for picture in pictures:
                    yield picture
                    if (done := done + 1) == len(elapsed):
                        return

    def _attempt(self, wanted: Array, earlier: int) -> Generator[Picture, None, None]:
        """Decode from `earlier` keyframes before the nearest. Stop at a frame that is missing."""
        packets, settings, video = self._packets, self._request, VideoInput(self._path)
        first, last = self._times[:, 1].searchsorted(wanted[[0, -1]], "right") - 1
        if settings.deinterlace and self.moments is None:
            first, last = max(first - _AROUND_FIELDS, 0), last + _AROUND_FIELDS
        key = packets.keys.searchsorted(packets.shown[first], "right") - 1 - earlier
        if key < 0:
            return
        ticks = int(packets.keys[key]), int(packets.shown[first])
        part = FrameRange(self._seek_time(ticks[0]), *ticks, last - first + 1, settings.threads)
        pixel_format = pixel_format_of(self._stream, settings.colour)
        fields = FieldSplitter(video.name, self._stream, settings)
        decoded = decode_frames(
            video, self._stream, pixel_format, deinterlace=settings.deinterlace, part=part
        )
        with closing(decoded):
            frames = fields.frames(self._timed(decoded))
            for elapsed in wanted:
                found = ((at.elapsed, pixels) for at, pixels in frames if at.elapsed >= elapsed)
                at, pixels = next(found, (math.inf, np.empty(0)))
                if at != elapsed:
                    return
                yield Picture(pixels, curve=self._stream.transfer)

    def _seek_time(self, keyframe: int) -> float | None:
        """None near the file's start, which needs no seek. Not every container can seek there."""
        shown = self._packets.shown
        margin = 0 if self._stream.container.startswith(_SEEK_BY_SHOWING) else _MOST_REORDERED
        place = shown.searchsorted(keyframe, "right") - 1 - margin
        return float(int(shown[place]) * self._packets.time_base) if place > 0 else None

    def _timed(self, decoded: DecodedFrames) -> Iterator[tuple[FrameTime, DecodedFrame]]:
        shown = self._packets.shown
        try:
            for frame in decoded:
                ticks = frame[0].time / self._packets.time_base
                place = shown.searchsorted(math.floor(ticks))
                if place == len(shown) or int(shown[place]) != ticks:
                    return
                yield FrameTime(*self._times[place].tolist()), frame
        except DecodeError:  # reading from the start will say what is wrong, if anything is
            return

"""Reads frames from the middle of a video. Each is checked against the list of its packets."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.frames.source import Clock, FrameTime, Picture, ReadSettings
from fracevent_cli.frames.video.ffmpeg import Decoded, DecodedFrame, Part, decode, layout_of
from fracevent_cli.frames.video.ffmpeg_log import DecodeError, Scan, VideoStream
from fracevent_cli.frames.video.fields import Fields
from fracevent_cli.frames.video.packets import PacketList, list_packets
from fracevent_cli.frames.video.process import Input

_KEYFRAMES_TRIED = 2  # a keyframe that only begins a gradual refresh is no place to start
# Other containers seek by when a frame is decoded, which may be some frames before it is shown.
_SEEK_BY_SHOWING, _MOST_REORDERED = ("mov,", "matroska"), 16
_AROUND_FIELDS = 2  # frames; a second field's time depends on the intervals before and after


def video_seeker(
    video: Input, stream: VideoStream, request: ReadSettings, clock: Clock, seen_interlaced: bool
) -> "VideoSeeker | None":
    if video.rest or not (packets := list_packets(video, stream)):
        return None
    # Interlaced video may have a packet for each field.
    are_frames = packets.are_frames and stream.scan is Scan.PROGRESSIVE and not seen_interlaced
    if clock.fps:
        times = np.arange(len(packets.shown))[:, None] / np.full(2, clock.fps)
    elif request.timestamps:
        times = np.array(clock.moments)
    else:
        ticks, base = packets.shown - packets.shown[0], packets.time_base
        times = ticks[:, None] * float(base.numerator) / np.full(2, base.denominator)
    # Given times go by a frame's number, which a packet's own time cannot confirm.
    if (clock.fps or request.timestamps) and not (are_frames and len(times) == len(packets.shown)):
        return None
    # Only its frames say whether MPEG-2 is interlaced.
    may_split = request.deinterlace and stream.codec.startswith("mpeg2video")
    return VideoSeeker(video.path, stream, request, packets, times, are_frames and not may_split)


class VideoSeeker:
    def __init__(
        self,
        path: Path,
        stream: VideoStream,
        request: ReadSettings,
        packets: PacketList,
        times: Array,
        is_complete: bool,
    ) -> None:
        self._path, self._stream, self._request = path, stream, request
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
        """Start so many keyframes `earlier` than needed. It ends as soon as anything is amiss."""
        packets, request, video = self._packets, self._request, Input(self._path)
        first, last = self._times[:, 1].searchsorted(wanted[[0, -1]], "right") - 1
        if request.deinterlace and self.moments is None:
            first, last = max(first - _AROUND_FIELDS, 0), last + _AROUND_FIELDS
        key = packets.keys.searchsorted(packets.shown[first], "right") - 1 - earlier
        if key < 0:
            return
        ticks = int(packets.keys[key]), int(packets.shown[first])
        part = Part(self._seek_time(ticks[0]), *ticks, last - first + 1, request.threads)
        layout = layout_of(self._stream, request.colour)
        fields = Fields(video.name, self._stream, request.deinterlace)
        fields.found = True  # it was announced when the video was opened
        decoded = decode(video, self._stream, layout, deinterlace=request.deinterlace, part=part)
        with closing(decoded):
            frames = fields.frames(self._timed(decoded))
            for elapsed in wanted:
                found = ((at.elapsed, pixels) for at, pixels in frames if at.elapsed >= elapsed)
                at, pixels = next(found, (math.inf, np.empty(0)))
                if at != elapsed:
                    return
                yield Picture(pixels)

    def _seek_time(self, keyframe: int) -> float | None:
        """None near the file's start, which needs no seek. Not every container can seek there."""
        shown = self._packets.shown
        margin = 0 if self._stream.container.startswith(_SEEK_BY_SHOWING) else _MOST_REORDERED
        place = shown.searchsorted(keyframe, "right") - 1 - margin
        return float(int(shown[place]) * self._packets.time_base) if place > 0 else None

    def _timed(self, decoded: Decoded) -> Iterator[tuple[FrameTime, DecodedFrame]]:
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

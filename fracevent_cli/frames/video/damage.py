"""How many frames of a damaged video are sound.

While converting, ffmpeg's threads run ahead of each other, so a complaint does not tell where the
damage lies. A second pass with one decoding thread does, and the same on every run.
"""

import bisect
import re
from collections.abc import Iterable
from typing import IO, cast

from fracevent_cli.frames.video.ffmpeg import EVERY_FRAME_ONCE
from fracevent_cli.frames.video.ffmpeg_log import VideoStream, complaint_in
from fracevent_cli.frames.video.process import Input

# These patterns omit the level tag, which a line loses when it lands inside another thread's line.
_PACKET = re.compile(r"demuxer -> .*type:video pkt_pts:(-?\d+|NOPTS) ")
_FRAME = re.compile(r"decoder -> pts:")
_STARTED, _FLUSHING = "Stream mapping:", "Decoder thread received EOF packet"
_PARSER = "[NULL @"  # it runs with the container, a varying number of frames ahead of the decoder
_USUAL_REORDERING = 2  # frames, for B-frames that refer to each other


def count_sound_frames(source: Input, stream: VideoStream, cut_short: bool) -> int | None:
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
    bound = None  # set once the container has failed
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
        """Count the frames that no later packet can precede, without the last, maybe cut, one."""
        return max(self._count - 1 - self._reordering, 0)

"""Turns the times that a video stores into those at which its frames were shot."""

import itertools
import statistics
from fractions import Fraction
from typing import NamedTuple

from fracevent_cli.frames.findings import Correction
from fracevent_cli.frames.video.ffmpeg import VideoInput, packet_times
from fracevent_cli.frames.video.ffmpeg_log import VideoStream

_MILLISECOND = Fraction(1, 1000)
_SAMPLED_PACKETS = 64
# Phones tag ordinary video too, and in dim light it falls somewhat short of that rate.
_LEAST_RETIMING = 1.5
_JITTER = 0.05  # of an interval


class Timing(NamedTuple):
    speed: Fraction = Fraction(1)  # seconds of the scene in a second of playback
    rounded_rate: Fraction | None = None  # the stated rate, if whole milliseconds cannot hold it

    def corrections(self, stream: VideoStream) -> tuple[Correction, ...]:
        made = []
        if self.speed != 1 and stream.capture_fps:
            rate = float(stream.capture_fps)
            words = f"scaled the times to the tagged capture rate of {rate:g} fps"
            made.append(Correction("capture_fps", rate, words))
        if self.rounded_rate:
            rate = float(self.rounded_rate)
            words = f"evened out times in whole milliseconds where they fit {rate:g} fps"
            made.append(Correction("evened_to_fps", rate, words))
        return tuple(made)


def timing_of(video: VideoInput, stream: VideoStream) -> Timing:
    rate = stream.fps and _exact(stream.fps)
    rounded_rate = rate if rate and stream.counts_milliseconds and 1000 % rate else None
    if stream.capture_fps and (playback := _playback_rate(video, stream)):
        speed = playback / stream.capture_fps
        if max(speed, 1 / speed) > _LEAST_RETIMING:
            return Timing(speed, rounded_rate)
    return Timing(rounded_rate=rounded_rate)


def _playback_rate(video: VideoInput, stream: VideoStream) -> Fraction | None:
    """The rate of the usual interval. One long interval would spoil the mean that files state."""
    times = sorted(packet_times(video, stream, _SAMPLED_PACKETS))
    steps = [later - earlier for earlier, later in itertools.pairwise(times) if later > earlier]
    if not steps:
        return None
    usual, slack = statistics.median_low(steps), _MILLISECOND * stream.counts_milliseconds
    nominal = stream.nominal_fps and _exact(stream.nominal_fps)
    return nominal if nominal and abs(usual - 1 / nominal) < _JITTER * usual + slack else 1 / usual


def _exact(printed: float) -> Fraction:
    """ffmpeg prints two decimals, so that 30000/1001 appears as 29.97."""
    broadcast = Fraction(1000 * round(printed * 1.001), 1001)
    if not printed.is_integer() and round(float(broadcast), 2) == printed:
        return broadcast
    return Fraction(str(printed))


class Stopwatch:
    """Is given each frame's stored time in turn, and tells the seconds since the first frame."""

    def __init__(self, timing: Timing) -> None:
        self._speed, self._rate = timing
        self._first: Fraction | None = None
        self._slot = 0  # the last frame's number at the stated rate, with any that were dropped
        self._least_error = self._most_error = Fraction(0)

    def elapsed(self, stored: Fraction) -> float:
        if self._first is None:
            self._first = stored
            return 0.0
        return float(self._unrounded(stored - self._first) * self._speed)

    def _unrounded(self, time: Fraction) -> Fraction:
        """The stated rate holds for as long as rounding explains every time.

        The first time was rounded too, so the errors need only lie within one millisecond.
        """
        if self._rate is None:
            return time
        for slot in (self._slot + 1, max(round(time * self._rate), self._slot + 1)):
            error = time - slot / self._rate
            least, most = min(self._least_error, error), max(self._most_error, error)
            if most - least < _MILLISECOND:
                self._slot, self._least_error, self._most_error = slot, least, most
                return slot / self._rate
        self._rate = None
        return time

"""A video as a source."""

import logging
import math
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import cast

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.types import Array
from fracevent_cli.frames.source import Clock, DamagedInput, Moment, Picture, Request, Source
from fracevent_cli.frames.times.listing import TimeList
from fracevent_cli.frames.times.reading import read_time_list
from fracevent_cli.frames.video.damage import count_sound_frames
from fracevent_cli.frames.video.endings import is_cut_short
from fracevent_cli.frames.video.ffmpeg import Decoded, decode, probe
from fracevent_cli.frames.video.ffmpeg_log import Complaint, DecodeError, VideoStream
from fracevent_cli.frames.video.process import Input

log = logging.getLogger(__name__)

Timed = Iterator[tuple[Moment, Array]]

_FAST_FPS = 100  # beyond it, a millisecond is over a tenth of an interval


def open_video(video: Input, request: Request, stated_rate: Clock | None = None) -> Source:
    """A dataset's `stated_rate` overrides the video's times, and the request overrides both."""
    try:
        stream = probe(video)
    except DecodeError as error:
        cause = "the file is empty" if video.path.stat().st_size == 0 else reason(error)
        raise FraceventError(
            f"cannot read {video.name} as video: {cause}. "
            "Give a whole video file or a folder of frames."
        ) from error

    decoded = _sound_frames(video, stream, request)  # starts with the first frame asked for
    selection, count, seconds = request.selection, None, None
    listing = read_time_list(request.timestamps) if request.timestamps else None
    given = Clock.at_rate(request.fps) if request.fps else stated_rate
    if listing:
        clock = listing.clock(request.unit)
        timed = _at_listed_times(decoded, cast(list[Moment], clock.moments), listing, video)
        wanted = selection.among(clock.moments, len(listing.values))
        count, seconds = len(wanted), wanted[-1][1].elapsed - wanted[0][1].elapsed if wanted else 0
    elif given:
        clock, timed = given, zip(given.moments, (pixels for _, pixels in decoded), strict=False)
    else:
        clock, timed = Clock((), "the video"), _at_own_times(decoded, stream, video)
        _warn_of_slow_motion(stream, video)
        _warn_of_coarse_times(stream, video)
    if stream.duration and stream.fps and not listing:
        rate = clock.fps or stream.fps
        count = selection.estimate(stream.duration * stream.fps / rate, rate)
        seconds = max(count - 1, 0) / rate

    def pictures() -> Generator[tuple[int, Moment, Picture], None, None]:
        with closing(decoded):
            for number, moment, pixels in selection.apply(timed):
                yield number, moment, Picture(pixels)

    return Source(
        pictures(),
        lambda number: f"frame {number} of {video.name}",
        clock,
        count,
        seconds,
        [video.path],
        bit_depth=stream.bit_depth,
        rotation=stream.rotation,
        transfer=stream.transfer,
        stop=video.stop,
    )


def _warn_of_slow_motion(stream: VideoStream, video: Input) -> None:
    if stream.capture_fps and stream.fps and stream.capture_fps > 1.5 * stream.fps:
        log.warning(
            f"{video.name} is tagged as shot at {stream.capture_fps:g} fps, but plays at "
            f"{stream.fps:g}. For the true times, add --fps {stream.capture_fps:g}."
        )


def _warn_of_coarse_times(stream: VideoStream, video: Input) -> None:
    if stream.fps and stream.fps > _FAST_FPS and stream.counts_milliseconds and 1000 % stream.fps:
        log.warning(
            f"{video.name} stores times in whole milliseconds, which is coarse at {stream.fps:g} "
            "fps. If its rate is constant, give that with --fps."
        )


def _sound_frames(video: Input, stream: VideoStream, request: Request) -> Decoded:
    """The frames up to the first damage, and then `DamagedInput`."""
    count, sound, cause = 0, math.inf, ""
    cut_short = not video.rest and is_cut_short(video.path, stream.container)

    def note(complaint: Complaint) -> None:
        nonlocal sound, cause
        if not cause:
            cause = complaint.text
            # To learn the length, ffmpeg reads the end first, and may meet the cut in any track.
            at_end = cut_short or (complaint.from_container and not count)
            found = None if video.rest else count_sound_frames(video, stream, at_end)
            sound = count if found is None else found

    if cut_short:
        note(Complaint(True, "the file ends too early"))
    try:
        layout = (("gray", "gray16le"), ("rgb24", "rgb48le"))[request.colour][stream.bit_depth > 8]
        with closing(decode(video, stream, layout, note, request.ahead)) as decoded:
            for frame in decoded:
                if count >= sound:
                    break
                yield frame
                count += 1
    except DecodeError as error:
        if not cause:  # ffmpeg reported no damage, so the failure has another cause
            raise FraceventError(
                f"cannot decode {video.name} after {count} frames: {reason(error)}. "
                "Re-encode it, or stop before with --max-frames."
            ) from error
    if cause:
        raise DamagedInput(
            f"{video.name} is damaged or cut short after {count} frames: {cause.rstrip('.')}",
            "Fetch it again",
        )


def _at_own_times(decoded: Decoded, stream: VideoStream, video: Input) -> Timed:
    first = previous = None
    for number, (time, pixels) in enumerate(decoded):
        if previous is not None and (time <= previous or stream.may_be_guessed(time - previous)):
            repeated = f"frame {number} is no later than the frame before it"
            cause = repeated if time <= previous else "a bare stream stores no frame times"
            raise FraceventError(
                f"{video.name}: {cause}. Give the times with --fps or --timestamps."
            )
        first, previous = time if first is None else first, time
        yield Moment(float(time - first), float(time - first)), pixels


def _at_listed_times(
    decoded: Decoded, moments: list[Moment], listing: TimeList, video: Input
) -> Timed:
    count = 0
    for count, (_, pixels) in enumerate(decoded, start=1):
        if count <= len(moments):
            yield moments[count - 1], pixels
    listing.check_count(count, video.name)

"""A video as a source."""

import logging
import math
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import cast

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.frames.shrinking import watch_size
from fracevent_cli.frames.source import (
    Clock,
    DamagedInput,
    FrameTime,
    Picture,
    ReadSettings,
    Source,
)
from fracevent_cli.frames.times.reading import TimeList, read_time_list
from fracevent_cli.frames.video.damage import count_sound_frames
from fracevent_cli.frames.video.endings import is_cut_short
from fracevent_cli.frames.video.ffmpeg import Decoded, DecodedFrame, decode, layout_of, probe
from fracevent_cli.frames.video.ffmpeg_log import NO_DECODER, Complaint, DecodeError, VideoStream
from fracevent_cli.frames.video.fields import Fields, field_moments
from fracevent_cli.frames.video.process import Input
from fracevent_cli.frames.video.seeking import video_seeker

log = logging.getLogger(__name__)

Timed = Iterator[tuple[FrameTime, DecodedFrame]]

_BARE_PIXELS = {".raw", ".yuv", ".rgb", ".gray", ".y", ".bin"}
_FAST_FPS = 100  # beyond it, a millisecond is over a tenth of an interval


def open_video(video: Input, request: ReadSettings, stated_rate: Clock | None = None) -> Source:
    """A dataset's `stated_rate` overrides the video's times, and the request overrides both."""
    try:
        stream = probe(video)
    except DecodeError as error:
        raise _no_video(video, error) from error
    if video.rest and not stream.container.startswith("matroska"):
        stream = stream._replace(duration=None)  # it is only that of the saved start
    if stream.has_log_curve:
        log.warning(
            f"{video.name} is tagged with a logarithmic curve. It is not removed, so contrast "
            "differs from that of the scene."
        )

    decoded = _sound_frames(video, stream, request)  # starts with the first frame asked for
    selection, count, seconds = request.selection, None, None
    listing = read_time_list(request.timestamps) if request.timestamps else None
    given = Clock.at_rate(request.fps) if request.fps else stated_rate
    fields = Fields(video.name, stream, request.deinterlace)
    in_fields = stream.comes_in_fields(request.deinterlace)
    if listing:
        clock = listing.clock(request.unit)
        moments = cast(list[FrameTime], clock.moments)
        timed = _at_listed_times(decoded, moments, listing, video)
        expected = field_moments(moments) if in_fields else moments
        wanted = selection.among(expected, len(expected))
        count, seconds = len(wanted), wanted[-1][1].elapsed - wanted[0][1].elapsed if wanted else 0
    elif given:
        clock, timed = given, zip(given.moments, decoded, strict=False)
    else:
        clock, timed = Clock((), "the video"), _at_own_times(decoded, stream, video)
        _warn_of_slow_motion(stream, video)
        _warn_of_coarse_times(stream, video)
    if stream.duration and stream.fps and not listing:
        rate = clock.fps or stream.fps
        duration, rate = stream.duration * stream.fps / rate, rate * (2 if in_fields else 1)
        count = selection.estimate(duration, rate)
        seconds = max(count - 1, 0) / rate

    def pictures() -> Generator[tuple[int, FrameTime, Picture], None, None]:
        with closing(decoded):
            for number, moment, pixels in selection.apply(fields.frames(timed)):
                yield number, moment, Picture(pixels)

    return Source(
        pictures(),
        lambda number: f"frame {number} of {video.name}",
        clock,
        count,
        seconds,
        [video.path],
        bit_depth=stream.bit_depth,
        rotation=stream.orientation.rotation,
        mirrored=stream.orientation.mirrored,
        transfer=stream.transfer,
        pixel_aspect=stream.pixel_aspect,
        is_live=video.rest is not None,
        was_interlaced=lambda: in_fields or fields.found,
        position=fields.position,
        stop=video.stop,
        seeker=lambda: video_seeker(video, stream, request, clock, fields.found),
    )


def _no_video(video: Input, error: DecodeError) -> FraceventError:
    with video.path.open("rb") as file:
        head = file.read(2)
    if head == b"% " and video.path.suffix.lower() in (".raw", ".dat"):  # Prophesee's header
        return FraceventError(f"{video.name} holds events, not frames. Use fracevent recode.")
    if head and video.path.suffix.lower() in _BARE_PIXELS:
        return FraceventError(
            f"{video.name} has no header, so if it holds raw frames, their size and type are "
            "unknown. State them to ffmpeg, as in `ffmpeg -f rawvideo -pixel_format gray "
            "-video_size 640x480 -framerate 30 -i FILE -c:v ffv1 clip.mkv`, and convert that."
        )
    return FraceventError(
        f"cannot read {video.name} as video: {reason(error) if head else 'the file is empty'}. "
        "Give a whole video file or a folder of frames."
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


def _sound_frames(video: Input, stream: VideoStream, request: ReadSettings) -> Decoded:
    """The frames up to the first damage, and then `DamagedInput`."""
    count, sound, cause = 0, math.inf, ""
    check_size = watch_size(video.path)
    cut_short = not video.rest and is_cut_short(video.path, stream.container)

    def note(complaint: Complaint) -> None:
        nonlocal sound, cause
        check_size()
        if not cause:
            cause = complaint.text
            # To learn the length, ffmpeg reads the end first, and may meet the cut in any track.
            at_end = cut_short or (complaint.from_container and not count)
            found = None if video.rest else count_sound_frames(video, stream, at_end)
            sound = count if found is None else found

    if cut_short:
        note(Complaint(True, "the file ends too early"))
    try:
        layout = layout_of(stream, request.colour)
        decoded = decode(video, stream, layout, note, request.ahead, request.deinterlace)
        with closing(decoded):
            for frame in decoded:
                check_size()
                if count >= sound:
                    break
                yield frame
                count += 1
    except DecodeError as error:
        check_size()
        if not cause:  # ffmpeg reported no damage, so the failure has another cause
            way_out = "Re-encode it, or stop before with --max-frames."
            if NO_DECODER in str(error):
                way_out = "Re-encode it, or point IMAGEIO_FFMPEG_EXE at an ffmpeg with that codec."
            raise FraceventError(
                f"cannot decode {video.name} after {count} frames: {reason(error)}. {way_out}"
            ) from error
    check_size()
    if video.rest_error:
        raise video.rest_error
    if not cause and video.rest_is_saved and is_cut_short(video.path, stream.container):
        cause = "the stream ends too early"
    if cause:
        in_fields = stream.comes_in_fields(request.deinterlace)
        good = f"{count} frames{' of two fields' * in_fields}"
        raise DamagedInput(
            f"{video.name} is damaged or cut short after {good}: {cause.rstrip('.')}",
            "Fetch it again",
        )


def _at_own_times(decoded: Decoded, stream: VideoStream, video: Input) -> Timed:
    first = previous = None
    for number, frame in enumerate(decoded):
        time = frame[0].time
        if previous is not None and (time <= previous or stream.may_be_guessed(time - previous)):
            repeated = f"frame {number} is no later than the frame before it"
            cause = repeated if time <= previous else "a bare stream stores no frame times"
            raise FraceventError(
                f"{video.name}: {cause}. Give the times with --fps or --timestamps."
            )
        first, previous = time if first is None else first, time
        yield FrameTime(float(time - first), float(time - first)), frame


def _at_listed_times(
    decoded: Decoded, moments: list[FrameTime], listing: TimeList, video: Input
) -> Timed:
    count = 0
    for count, frame in enumerate(decoded, start=1):
        if count <= len(moments):
            yield moments[count - 1], frame
    listing.check_count(count, video.name)

"""A video as a source."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import cast

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.frames.source import (
    Clock,
    DamagedInput,
    FrameTime,
    Picture,
    ReadSettings,
    Source,
    watch_size,
)
from fracevent_cli.frames.times.reading import TimeList, read_time_list
from fracevent_cli.frames.video.damage import count_sound_frames, is_cut_short
from fracevent_cli.frames.video.ffmpeg import (
    DecodedFrame,
    DecodedFrames,
    VideoInput,
    decode_frames,
    pixel_format_of,
    probe,
)
from fracevent_cli.frames.video.ffmpeg_log import NO_DECODER, Complaint, DecodeError, VideoStream
from fracevent_cli.frames.video.fields import FieldSplitter, field_times
from fracevent_cli.frames.video.seeking import video_seeker
from fracevent_cli.frames.video.timing import Stopwatch, Timing, timing_of

_TimedFrames = Iterator[tuple[FrameTime, DecodedFrame]]

_BARE_PIXELS = {".raw", ".yuv", ".rgb", ".gray", ".y", ".bin"}


def open_video(
    video: VideoInput, settings: ReadSettings, stated_rate: Clock | None = None
) -> Source:
    """A dataset's `stated_rate` overrides the video's times, and the settings override both."""
    try:
        stream = probe(video)
    except DecodeError as error:
        raise _no_video(video, error) from error
    if video.rest and not stream.container.startswith("matroska"):
        stream = stream._replace(duration=None)  # ffmpeg has measured only the pipe's saved start

    decoded = _sound_frames(video, stream, settings)  # starts with the first frame asked for
    selection, count, seconds = settings.selection, None, None
    listing = read_time_list(settings.timestamps) if settings.timestamps else None
    given = Clock.at_rate(settings.fps) if settings.fps else stated_rate
    fields = FieldSplitter(video.name, stream, settings)
    in_fields = stream.comes_in_fields(settings.deinterlace)
    timing = Timing() if listing or given else timing_of(video, stream)
    if listing:
        clock = listing.clock(settings.unit)
        frame_times = cast(list[FrameTime], clock.moments)
        timed = _at_listed_times(decoded, frame_times, listing, video)
        expected = field_times(frame_times) if in_fields else frame_times
        wanted = selection.among(expected, len(expected))
        count = len(wanted)
        seconds = wanted[-1][1].elapsed - wanted[0][1].elapsed if wanted else 0
    elif given:
        clock, timed = given, zip(given.moments, decoded, strict=False)
    else:
        clock = Clock((), "the video", corrections=timing.corrections(stream))
        timed = _at_own_times(decoded, stream, video, Stopwatch(timing))
    if stream.duration and stream.fps and not listing:
        rate = clock.fps or stream.fps / timing.speed
        duration = stream.duration * stream.fps / rate
        if in_fields:
            rate *= 2
        count = selection.estimate(duration, rate)
        seconds = max(count - 1, 0) / rate

    def pictures() -> Generator[tuple[int, FrameTime, Picture], None, None]:
        with closing(decoded):
            for number, frame_time, pixels in selection.apply(fields.frames(timed)):
                yield number, frame_time, Picture(pixels, curve=stream.transfer)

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
        kept_combing=lambda: fields.kept_combing,
        corrections=fields.corrections,
        position=fields.position,
        stop=video.stop,
        seeker=lambda: video_seeker(video, stream, settings, clock, timing, fields.found),
    )


def _no_video(video: VideoInput, error: DecodeError) -> FraceventError:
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


def _sound_frames(video: VideoInput, stream: VideoStream, settings: ReadSettings) -> DecodedFrames:
    """The frames up to the first damage, and then `DamagedInput`."""
    count = 0
    sound_count, cause = math.inf, ""  # both are set at the first damage
    check_size = watch_size(video.path)
    cut_short = not video.rest and is_cut_short(video.path, stream.container)

    def on_damage(complaint: Complaint) -> None:
        nonlocal sound_count, cause
        check_size()
        if not cause:
            cause = complaint.text
            # To learn the length, ffmpeg reads the end first, and may meet the cut in any track.
            at_end = cut_short or (complaint.from_container and not count)
            found = None if video.rest else count_sound_frames(video, stream, at_end)
            sound_count = count if found is None else found

    if cut_short:
        on_damage(Complaint(True, "the file ends too early"))
    try:
        pixel_format = pixel_format_of(stream, settings.colour)
        decoded = decode_frames(
            video, stream, pixel_format, on_damage, settings.ahead, settings.deinterlace
        )
        with closing(decoded):
            for frame in decoded:
                check_size()
                if count >= sound_count:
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
        in_fields = stream.comes_in_fields(settings.deinterlace)
        good = f"{count} frames of two fields" if in_fields else f"{count} frames"
        raise DamagedInput(
            f"{video.name} is damaged or cut short after {good}: {cause.rstrip('.')}",
            "Fetch it again",
        )


def _at_own_times(
    decoded: DecodedFrames, stream: VideoStream, video: VideoInput, watch: Stopwatch
) -> _TimedFrames:
    last_stored, last_elapsed = None, -math.inf
    for number, frame in enumerate(decoded):
        stored = frame[0].time
        elapsed, cause = watch.elapsed(stored), None
        if elapsed <= last_elapsed:
            cause = f"frame {number} is no later than the frame before it"
        elif last_stored is not None and stream.may_be_guessed(stored - last_stored):
            cause = "a bare stream stores no frame times"
        if cause:
            raise FraceventError(
                f"{video.name}: {cause}. Give the times with --fps or --timestamps."
            )
        last_stored, last_elapsed = stored, elapsed
        yield FrameTime(elapsed, elapsed), frame


def _at_listed_times(
    decoded: DecodedFrames, frame_times: list[FrameTime], listing: TimeList, video: VideoInput
) -> _TimedFrames:
    count = 0
    for count, frame in enumerate(decoded, start=1):
        if count <= len(frame_times):
            yield frame_times[count - 1], frame
    listing.check_count(count, video.name)

"""Keeps ffmpeg from holding frames back while another program is still making them."""

from fracevent_cli.frames.video.ffmpeg import count_packets, video_streams
from fracevent_cli.frames.video.ffmpeg_log import DecodeError, VideoStream
from fracevent_cli.frames.video.process import Input

# These name their streams and times outright, so ffmpeg need not sample them.
_SELF_DESCRIBING = {"yuv4mpegpipe", "nut", "matroska,webm", "ivf"}
_SELF_DESCRIBING |= {"mjpeg", "mpjpeg", "jpeg_pipe", "png_pipe", "pgm_pipe", "ppm_pipe"}
_SAMPLED = {"mpegts", "flv", "h264", "hevc"}  # live too, once ffmpeg has seen their start
_NO_SAMPLING = ("-probesize", "32", "-analyzeduration", "1", "-fpsprobesize", "0")
_BACKLOG = 8  # frames; a sender that has so many ready at once is not waiting for our events


def can_start_early(head: Input) -> bool:
    """Whether the little that has arrived tells as much as a longer start would."""
    stream = _only_stream(head)
    return bool(stream and stream.is_described and count_packets(head, stream, 1))


def live_options(head: Input, rushed: bool) -> tuple[str, ...]:
    """ffmpeg's input options, or none if speed matters more. `rushed` if `head` came at once."""
    stream = _only_stream(head)
    if not stream or (rushed and count_packets(head, stream, _BACKLOG) == _BACKLOG):
        return ()
    options = ("-thread_type", "slice")  # each thread that takes whole frames delays them by one
    if stream.container in _SAMPLED:
        return options
    # Unsampled H.264 that does not state how far it reorders frames would lose one to learning it.
    may_reorder = stream.codec.startswith("h264") and "Baseline" not in stream.codec
    careful = ("-strict", "strict") if may_reorder else ()
    return (*options, *careful, *_NO_SAMPLING, "-f", stream.container.partition(",")[0])


def _only_stream(head: Input) -> VideoStream | None:
    try:
        stream, *others = video_streams(head)
    except DecodeError:
        return None
    return stream if not others and stream.container in _SELF_DESCRIBING | _SAMPLED else None

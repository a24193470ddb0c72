"""Asks ffmpeg what a file holds, and reads frames with their times from it."""

import sys
from collections.abc import Callable, Generator, Iterable
from fractions import Fraction
from io import BufferedReader
from typing import IO, cast

import numpy as np

from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.source import refuse_huge
from fracevent_cli.frames.video.ffmpeg_log import (
    ANNOUNCE_TIMES,
    DECODING_LEVEL,
    SIZE_FILTER,
    Complaint,
    DecodeError,
    VideoStream,
    parse_decoding,
    parse_overview,
)
from fracevent_cli.frames.video.luma import stretch
from fracevent_cli.frames.video.process import Input

Decoded = Generator[tuple[Fraction, Array], None, None]

EVERY_FRAME_ONCE = (
    # Otherwise ffmpeg drops and repeats frames to make the rate constant.
    *("-fps_mode", "passthrough", "-enc_time_base", "filter"),
    # The real times come through the log. The muxer gets frame numbers, which it always accepts.
    *("-bsf:v", "setts=ts=N"),
)
# Unbuffered, a frame is one write. The encoder only copies, so more threads would only cost.
_RAW_OUTPUT = ("-f", "rawvideo", "-avioflags", "direct", "-threads", "1")
_BYTES_AHEAD, _MOST_FRAMES_AHEAD, _USUAL_FRAMES_AHEAD = 64_000_000, 512, 8
_PIXEL_TYPES = {
    "gray": ("u1", ()),
    "gray16le": ("<u2", ()),
    "rgb24": ("u1", (3,)),
    "rgb48le": ("<u2", (3,)),
}


def probe(source: Input) -> VideoStream:
    """The first video stream that moves. Not every container marks its cover art as such."""
    with source.ffmpeg("info", (), ()) as process:
        streams = parse_overview(process.communicate()[1].decode(errors="replace"))
    moving = (stream for stream in streams if len(streams) == 1 or _has_two_packets(source, stream))
    return next(moving, streams[0])


def _has_two_packets(source: Input, stream: VideoStream) -> bool:
    listing = ("-map", f"0:{stream.number}", "-c", "copy", "-frames:v", "2", "-f", "framecrc", "-")
    with source.ffmpeg("quiet", (), listing) as process:
        return process.communicate()[0].count(b"\n0,") > 1


def decode(
    source: Input,
    stream: VideoStream,
    pixel_format: str,
    on_complaint: Callable[[Complaint], None] | None = None,
    ahead: bool = False,
) -> Decoded:
    """Each frame once, upright, with its presentation time in seconds.

    A complaint is a `DecodeError`, unless `on_complaint` is given to receive it.
    `ahead` lets ffmpeg decode ahead while the caller is busy, as with importing Numba.
    """
    shortcut = stream.luma_filters if pixel_format == "gray" else None
    arguments = ["-map", f"0:{stream.number}", *ANNOUNCE_TIMES, *EVERY_FRAME_ONCE]
    arguments += ["-vf", ",".join(filter(None, [SIZE_FILTER, shortcut]))]
    arguments += _queue_options(stream, pixel_format) if ahead else []
    arguments += [*_RAW_OUTPUT, "-pix_fmt", pixel_format, "-"]
    threads = ("-filter_threads", "1") if shortcut else ()  # those filters only copy
    with source.ffmpeg(DECODING_LEVEL, threads, arguments, whole=True) as process:
        output = cast(BufferedReader, process.stdout)
        # Unbounded, because ffmpeg stalls when nobody reads its log.
        log = Prefetch(parse_decoding(cast(IO[bytes], process.stderr), stream), sys.maxsize)
        try:
            for time, pixels in _read_frames(source.name, log, output, pixel_format, on_complaint):
                if shortcut:
                    stretch(pixels)
                yield time, pixels
            if output.read(1) or process.wait():
                raise DecodeError("ffmpeg ended abnormally")
        finally:
            process.kill()
            log.close()


def _queue_options(stream: VideoStream, layout: str) -> list[str]:
    """Queue frames inside ffmpeg, because a thread of ours would need the GIL to fetch them."""
    dtype, channels = _PIXEL_TYPES[layout]
    frame_bytes = (stream.pixels or _BYTES_AHEAD) * np.dtype((dtype, channels)).itemsize
    frames = min(_BYTES_AHEAD // frame_bytes, _MOST_FRAMES_AHEAD)
    return ["-thread_queue_size", str(frames)] if frames > _USUAL_FRAMES_AHEAD else []


def _read_frames(
    name: str,
    log: Iterable[Size | Fraction | Complaint],
    output: BufferedReader,
    layout: str,
    on_complaint: Callable[[Complaint], None] | None,
) -> Decoded:
    dtype, channels = _PIXEL_TYPES[layout]
    size: Size | None = None
    for item in log:
        if isinstance(item, Complaint):
            if on_complaint is None:
                raise DecodeError(item.text)
            on_complaint(item)
        elif isinstance(item, Size):
            if size and item != size:  # ffmpeg would rescale it without a word
                raise DecodeError(f"the size changes from {size} to {item}")
            refuse_huge(name, size := item)
        elif size is None:
            raise DecodeError("this ffmpeg does not report frame sizes; use imageio-ffmpeg's own")
        else:
            pixels = np.empty((size.height, size.width, *channels), dtype)
            if output.readinto(pixels.data) < pixels.nbytes:
                raise DecodeError("ffmpeg stopped in the middle of a frame")
            yield item, pixels

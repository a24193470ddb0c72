"""Asks ffmpeg what a file holds, and reads frames with their times from it."""

import sys
from collections.abc import Callable, Generator, Iterable
from fractions import Fraction
from io import BufferedReader
from typing import IO, cast

import numpy as np

from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.limits import refuse_huge
from fracevent_cli.frames.video.ffmpeg_log import (
    ANNOUNCE,
    DECODING_LEVEL,
    Complaint,
    DecodeError,
    Stream,
    parse_decoding,
    parse_overview,
)
from fracevent_cli.frames.video.process import Input

Decoded = Generator[tuple[Fraction, Array], None, None]

EVERY_FRAME_ONCE = (
    # Otherwise ffmpeg drops and repeats frames to make the rate constant.
    *("-fps_mode", "passthrough", "-enc_time_base", "filter"),
    # The times are announced apart. The muxer gets a plain count, which it never objects to.
    *("-bsf:v", "setts=ts=N"),
)
_PIXEL_TYPES = {
    "gray": ("u1", ()),
    "gray16le": ("<u2", ()),
    "rgb24": ("u1", (3,)),
    "rgb48le": ("<u2", (3,)),
}


def probe(source: Input) -> Stream:
    """The first video stream that moves. Not every container marks its cover art as such."""
    with source.ffmpeg("info", (), ()) as process:
        streams = parse_overview(process.communicate()[1].decode(errors="replace"))
    moving = (stream for stream in streams if len(streams) == 1 or _has_two_packets(source, stream))
    return next(moving, streams[0])


def _has_two_packets(source: Input, stream: Stream) -> bool:
    listing = ("-map", f"0:{stream.number}", "-c", "copy", "-frames:v", "2", "-f", "framecrc", "-")
    with source.ffmpeg("quiet", (), listing) as process:
        return process.communicate()[0].count(b"\n0,") > 1


def decode(
    source: Input,
    stream: Stream,
    pixel_format: str,
    on_complaint: Callable[[Complaint], None] | None = None,
) -> Decoded:
    """Each frame once, upright, with its presentation time in seconds.

    A complaint is a `DecodeError`, unless there is an `on_complaint` to hear it.
    """
    arguments = ["-map", f"0:{stream.number}", *ANNOUNCE, *EVERY_FRAME_ONCE]
    arguments += ["-f", "rawvideo", "-pix_fmt", pixel_format, "-"]
    with source.ffmpeg(DECODING_LEVEL, (), arguments, whole=True) as process:
        output = cast(BufferedReader, process.stdout)
        # Unbounded, because ffmpeg stalls when nobody reads its log.
        news = Prefetch(parse_decoding(cast(IO[bytes], process.stderr), stream), sys.maxsize)
        try:
            yield from _read_frames(source.name, news, output, pixel_format, on_complaint)
            if output.read(1) or process.wait():
                raise DecodeError("ffmpeg ended abnormally")
        finally:
            process.kill()
            news.close()


def _read_frames(
    name: str,
    news: Iterable[Size | Fraction | Complaint],
    output: BufferedReader,
    layout: str,
    on_complaint: Callable[[Complaint], None] | None,
) -> Decoded:
    dtype, channels = _PIXEL_TYPES[layout]
    size: Size | None = None
    for item in news:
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

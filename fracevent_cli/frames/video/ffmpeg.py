"""Asks ffmpeg what a file holds, and reads frames with their times from it."""

import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from fractions import Fraction
from io import BufferedReader
from typing import IO, NamedTuple, cast

import numpy as np

from fracevent_cli.core.ffmpeg import Process, raise_if_ffmpeg_is_at_fault, raise_if_killed
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.source import refuse_huge
from fracevent_cli.frames.video.ffmpeg_log import (
    ANNOUNCE_TIMES,
    DECODING_LEVEL,
    SCAN_FILTER,
    SIZE_FILTER,
    Complaint,
    DecodeError,
    Scan,
    VideoStream,
    parse_decoding,
    parse_overview,
)
from fracevent_cli.frames.video.orientation import Orientation, is_mirrored
from fracevent_cli.frames.video.process import Input


class FrameTag(NamedTuple):
    time: Fraction  # of presentation, in seconds
    scan: Scan


class Part(NamedTuple):
    """Some frames in a row. `keyframe` and `first` are times in the stream's own ticks."""

    seek: float | None  # seconds on the file's clock, no later than the keyframe
    keyframe: int
    first: int
    frames: int
    threads: int

    @property
    def input_options(self) -> list[str]:
        options = ["-copyts", "-threads", str(self.threads)]
        if self.seek is None:
            return options
        options += ["-noaccurate_seek", "-seek_timestamp", "1", "-ss", f"{self.seek + 1e-6:.6f}"]
        # A seek may land well before the keyframe. The decoder gets no packet until that one.
        return [*options, "-bsf:v", f"noise=drop='not(st(0,ld(0)+eq(pts,{self.keyframe})))'"]


DecodedFrame = tuple[FrameTag, Array]
Decoded = Generator[DecodedFrame, None, None]

# Otherwise ffmpeg drops and repeats frames to make the rate constant.
_PASS_THROUGH = ("-fps_mode", "passthrough", "-enc_time_base", "filter")
# The real times come through the log. The muxer gets frame numbers, which it always accepts.
EVERY_FRAME_ONCE = (*_PASS_THROUGH, "-bsf:v", "setts=ts=N")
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
    streams = video_streams(source)
    moving = (s for s in streams if len(streams) == 1 or count_packets(source, s, 2) > 1)
    stream = next(moving, streams[0])
    if stream.has_display_matrix and _has_mirror(source, stream):
        # ffmpeg states where the matrix turns the x axis, which a mirror has reversed.
        rotation = (stream.orientation.rotation + 180) % 360
        return stream._replace(orientation=Orientation(rotation, mirrored=True))
    return stream


def video_streams(source: Input) -> list[VideoStream]:
    with source.ffmpeg("info", (), ()) as process:
        report = process.communicate()[1].decode(errors="replace")
        raise_if_killed(process, f"read {source.name}")
    return parse_overview(report)


def count_packets(source: Input, stream: VideoStream, most: int) -> int:
    listing = ("-map", f"0:{stream.number}", "-c", "copy", "-frames:v", str(most), "-f", "framecrc")
    with source.ffmpeg("quiet", (), (*listing, "-")) as process:
        return process.communicate()[0].count(b"\n0,")


def _has_mirror(source: Input, stream: VideoStream) -> bool:
    """ffmpeg prints only the angle of a display matrix, but copies all of it into a MOV header."""
    output = ("-map", f"0:{stream.number}", "-frames:v", "1", "-f", "mov")
    for codec in (("-c", "copy"), ("-c", "png", "-s", "2x2")):  # MOV cannot hold every codec
        arguments = (*output, *codec, "-movflags", "empty_moov", "-")
        with source.ffmpeg("quiet", ("-noautorotate",), arguments) as process:
            if (mirrored := is_mirrored(process.communicate()[0])) is not None:
                return mirrored
    return False


def layout_of(stream: VideoStream, colour: bool) -> str:
    """The pixel format to decode to."""
    return (("gray", "gray16le"), ("rgb24", "rgb48le"))[colour][stream.bit_depth > 8]


def decode(
    source: Input,
    stream: VideoStream,
    pixel_format: str,
    on_complaint: Callable[[Complaint], None] | None = None,
    ahead: bool = False,
    deinterlace: bool = False,
    part: Part | None = None,
) -> Decoded:
    """Each frame once, upright unless the stream `is_split_as_stored`.

    A complaint is a `DecodeError`, unless `on_complaint` is given to receive it.
    `ahead` lets ffmpeg decode ahead while the caller is busy, as with importing Numba.
    `deinterlace` keeps the colours of two fields apart.
    With `part`, only those frames come, at their times on the file's own clock.
    """
    shortcut = stream.luma_filters if pixel_format == "gray" else None
    arguments = ["-map", f"0:{stream.number}", *ANNOUNCE_TIMES]
    # Numbering the frames holds one back until the next arrives.
    arguments += _PASS_THROUGH if source.live_options else EVERY_FRAME_ONCE
    filters = _filters(stream, pixel_format, shortcut, deinterlace)
    if part:
        filters.insert(0, f"trim=start_pts={part.first}")
        arguments += ["-frames:v", str(part.frames)]
    arguments += ["-vf", ",".join(filters)]
    arguments += _queue_options(stream, pixel_format) if ahead else []
    arguments += [*_RAW_OUTPUT, "-pix_fmt", pixel_format, "-"]
    before = [*part.input_options] if part else []
    if shortcut or (part and part.threads == 1):  # the shortcut's filters only copy
        before += ["-filter_threads", "1"]
    if stream.orientation.is_askew or stream.is_split_as_stored(deinterlace):
        before.append("-noautorotate")
    with source.ffmpeg(DECODING_LEVEL, before, arguments, whole=True) as process:
        output = cast(BufferedReader, process.stdout)
        # Unbounded, because ffmpeg stalls when nobody reads its log.
        log = Prefetch(parse_decoding(cast(IO[bytes], process.stderr), stream), sys.maxsize)
        try:
            frames = _read_frames(source.name, log, process, pixel_format, on_complaint)
            for stamp, pixels in frames:
                if shortcut:
                    from fracevent_cli.frames.video.full_range import stretch  # imports Numba

                    stretch(pixels)
                yield stamp, pixels
            if output.read(1):
                raise DecodeError("ffmpeg sent more than the frames that it announced")
            raise_if_killed(process, f"read {source.name}")
            if process.wait():
                raise DecodeError("ffmpeg ended abnormally")
        finally:
            process.kill()
            log.close()


def _filters(
    stream: VideoStream, layout: str, shortcut: str | None, deinterlace: bool
) -> list[str]:
    filters = [SCAN_FILTER]
    # The scaler refuses these tags, though it applies no curve, and luma needs no matrix.
    if stream.has_log_curve:
        filters.append("setparams=color_trc=unknown")
    if stream.has_rare_matrix and layout.startswith("gray"):
        filters.append("setparams=colorspace=unknown")
    if stream.orientation.is_askew:
        filters.append(stream.orientation.askew_filters())
    filters.append(SIZE_FILTER)
    if shortcut:
        filters.append(shortcut)
    elif deinterlace:  # -1 follows each frame's own mark
        by_frame = stream.scan_of_unmarked_frames is Scan.PROGRESSIVE
        filters.append(f"scale=interl={-1 if by_frame else 1}")
    return filters


def _queue_options(stream: VideoStream, layout: str) -> list[str]:
    """Queue frames inside ffmpeg, because a thread of ours would need the GIL to fetch them."""
    dtype, channels = _PIXEL_TYPES[layout]
    frame_bytes = (stream.pixels or _BYTES_AHEAD) * np.dtype((dtype, channels)).itemsize
    frames = min(_BYTES_AHEAD // frame_bytes, _MOST_FRAMES_AHEAD)
    return ["-thread_queue_size", str(frames)] if frames > _USUAL_FRAMES_AHEAD else []


def _read_frames(
    name: str,
    log: Iterable[Size | Scan | Fraction | Complaint],
    process: Process,
    layout: str,
    on_complaint: Callable[[Complaint], None] | None,
) -> Decoded:
    dtype, channels = _PIXEL_TYPES[layout]
    output = cast(BufferedReader, process.stdout)
    size: Size | None = None
    scans: deque[Scan] = deque()  # the filters run ahead of the output
    for item in log:
        if isinstance(item, Complaint):
            raise_if_ffmpeg_is_at_fault(item.text, f"read {name}")
            if on_complaint is None or not item.is_damage:
                raise DecodeError(item.text)
            on_complaint(item)
        elif isinstance(item, Scan):
            scans.append(item)
        elif isinstance(item, Size):
            if size and item != size:  # ffmpeg would rescale it without a word
                raise DecodeError(f"the size changes from {size} to {item}")
            refuse_huge(name, size := item)
        elif size is None:
            raise DecodeError("this ffmpeg does not report frame sizes; use imageio-ffmpeg's own")
        else:
            pixels = np.empty((size.height, size.width, *channels), dtype)
            if output.readinto(pixels.data) < pixels.nbytes:
                raise_if_killed(process, f"read {name}")
                raise DecodeError("ffmpeg stopped in the middle of a frame")
            yield FrameTag(item, scans.popleft() if scans else Scan.PROGRESSIVE), pixels

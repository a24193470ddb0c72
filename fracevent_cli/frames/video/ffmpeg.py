"""Gives a file or a pipe to ffmpeg, asks what it holds, and reads frames with their times."""

import contextlib
import itertools
import os
import re
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from fractions import Fraction
from io import BufferedReader
from pathlib import Path
from typing import IO, NamedTuple, cast

import numpy as np

from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ffmpeg import (
    Process,
    raise_if_ffmpeg_is_at_fault,
    raise_if_killed,
    require_recent_ffmpeg,
    run_ffmpeg,
)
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
    FieldOrder,
    VideoStream,
    parse_decoding,
    parse_overview,
)
from fracevent_cli.frames.video.luma import LumaPlane
from fracevent_cli.frames.video.orientation import Orientation, is_mirrored


class VideoInput:
    """A file, or the start of a stream whose `rest` can be read once."""

    def __init__(
        self, path: Path, name: str | None = None, rest: Iterator[bytes] | None = None
    ) -> None:
        self.path, self.name, self.rest = path, name or str(path), rest
        self.live_options: Sequence[str] = ()  # for ffmpeg, if no frame of `rest` may be held up
        self.rest_is_saved = False  # once `rest` has ended, and `path` holds all of it
        self.rest_error: FraceventError | None = None  # what broke `rest` off
        self._running: set[Process] = set()
        self._stopped = False

    @contextlib.contextmanager
    def ffmpeg(
        self, log_level: str, before: Sequence[str], after: Sequence[str], whole: bool = False
    ) -> Iterator[Process]:
        """Run ffmpeg with options `before` and `after` the input. `whole` also sends `rest`."""
        require_recent_ffmpeg(f"read {self.name}")
        with contextlib.ExitStack() as stack:
            url, stdin = f"file:{self.path}", cast(int | IO[bytes], subprocess.DEVNULL)
            if whole and self.rest:
                url, stdin = "pipe:0", self._feed(self.rest, stack)
                before = [*before, *self.live_options]
            elif "%" in url:  # in a picture's name, ffmpeg takes it for a pattern
                url, stdin = "fd:", stack.enter_context(self.path.open("rb"))
            # The whitelist keeps a name or a playlist from reaching anything but local files.
            arguments = ["-loglevel", f"repeat+level+{log_level}", "-protocol_whitelist"]
            arguments += [url.partition(":")[0], *before, "-i", url, *after]
            process = stack.enter_context(run_ffmpeg(arguments, stdin, f"read {self.name}"))
            if sys.platform == "linux":
                import fcntl

                # A pipe that holds a whole frame spares both processes most of their wake-ups.
                with contextlib.suppress(OSError):
                    fcntl.fcntl(cast(IO[bytes], process.stdout), fcntl.F_SETPIPE_SZ, 2**20)
            self._running.add(process)
            stack.callback(self._running.discard, process)
            if self._stopped:
                process.kill()
            yield process

    def stop(self) -> None:
        """Kill ffmpeg from any thread, so that a reader that waits on it sees the output end."""
        self._stopped = True
        for process in self._running.copy():
            process.kill()

    def _feed(self, rest: Iterator[bytes], stack: contextlib.ExitStack) -> int:
        """Return a pipe with the whole stream. Its thread may block, so it is never joined."""
        pieces = itertools.chain([self.path.read_bytes()], rest)
        outlet, inlet = os.pipe()
        stack.callback(os.close, outlet)

        def copy() -> None:
            with contextlib.suppress(BrokenPipeError), open(inlet, "wb") as pipe:
                try:
                    for piece in pieces:
                        pipe.write(piece)
                        pipe.flush()
                except FraceventError as error:
                    self.rest_error = error

        threading.Thread(target=copy, daemon=True).start()
        return outlet


class FrameTag(NamedTuple):
    time: Fraction  # of presentation, in seconds
    scan: FieldOrder


class FrameRange(NamedTuple):
    """Consecutive frames to decode. `keyframe` and `first` are times in the stream's own ticks."""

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
DecodedFrames = Generator[DecodedFrame, None, None]

# Otherwise ffmpeg drops and repeats frames to make the rate constant.
_PASS_THROUGH = ("-fps_mode", "passthrough", "-enc_time_base", "filter")
# The real times come through the log. The muxer gets frame numbers, which it always accepts.
EVERY_FRAME_ONCE = (*_PASS_THROUGH, "-bsf:v", "setts=ts=N")
# Unbuffered, a frame is one write. The encoder only copies, so more threads would only cost.
_RAW_OUTPUT = ("-f", "rawvideo", "-avioflags", "direct", "-threads", "1")
_BYTES_AHEAD, _MOST_FRAMES_AHEAD, _USUAL_FRAMES_AHEAD = 64_000_000, 512, 8
# The muxer would change a time that precedes its packet's decoding time, so that is set far back.
OWN_TIMES = ("-bsf:v", "setts=pts=PTS:dts=N-2^40")
TIME_BASE = re.compile(rb"^#tb 0: (\d+/[1-9]\d*)", re.MULTILINE)
_PACKET_TIME = re.compile(rb"^0, *-?\d+, *(-?\d+),", re.MULTILINE)
_PIXEL_TYPES = {
    "gray": ("u1", ()),
    "gray16le": ("<u2", ()),
    "rgb24": ("u1", (3,)),
    "rgb48le": ("<u2", (3,)),
}


def probe(source: VideoInput) -> VideoStream:
    """The first video stream that moves. Not every container marks its cover art as such."""
    streams = video_streams(source)
    moving = (s for s in streams if len(streams) == 1 or count_packets(source, s, 2) > 1)
    stream = next(moving, streams[0])
    if stream.has_display_matrix and _has_mirror(source, stream):
        # ffmpeg states where the matrix turns the x axis, which a mirror has reversed.
        rotation = (stream.orientation.rotation + 180) % 360
        return stream._replace(orientation=Orientation(rotation, mirrored=True))
    return stream


def video_streams(source: VideoInput) -> list[VideoStream]:
    with source.ffmpeg("info", (), ()) as process:
        report = process.communicate()[1].decode(errors="replace")
        raise_if_killed(process, f"read {source.name}")
    return parse_overview(report)


def count_packets(source: VideoInput, stream: VideoStream, most: int) -> int:
    return len(packet_times(source, stream, most))


def packet_times(source: VideoInput, stream: VideoStream, most: int) -> list[Fraction]:
    """When the first packets are shown, in seconds and in the order of the file."""
    copying = ("-map", f"0:{stream.number}", "-c", "copy", "-frames:v", str(most), *OWN_TIMES)
    with source.ffmpeg("quiet", (), (*copying, "-f", "framecrc", "-")) as process:
        table = process.communicate()[0]
    if not (base := TIME_BASE.search(table)):
        return []
    return [int(ticks) * Fraction(base[1].decode()) for ticks in _PACKET_TIME.findall(table)]


def _has_mirror(source: VideoInput, stream: VideoStream) -> bool:
    """ffmpeg prints only the angle of a display matrix, but copies all of it into a MOV header."""
    output = ("-map", f"0:{stream.number}", "-frames:v", "1", "-f", "mov")
    for codec in (("-c", "copy"), ("-c", "png", "-s", "2x2")):  # MOV cannot hold every codec
        arguments = (*output, *codec, "-movflags", "empty_moov", "-")
        with source.ffmpeg("quiet", ("-noautorotate",), arguments) as process:
            if (mirrored := is_mirrored(process.communicate()[0])) is not None:
                return mirrored
    return False


def pixel_format_of(stream: VideoStream, colour: bool) -> str:
    """The pixel format to decode to."""
    is_deep = stream.bit_depth > 8
    if colour:
        return "rgb48le" if is_deep else "rgb24"
    return "gray16le" if is_deep else "gray"


def decode_frames(
    source: VideoInput,
    stream: VideoStream,
    pixel_format: str,
    on_complaint: Callable[[Complaint], None] | None = None,
    ahead: bool = False,
    deinterlace: bool = False,
    part: FrameRange | None = None,
) -> DecodedFrames:
    """Yield each frame once. It is upright, unless the stream `is_split_as_stored`.

    A complaint is a `DecodeError`, unless `on_complaint` is given to receive it.
    `ahead` lets ffmpeg decode ahead while the caller is busy, as with importing Numba.
    `deinterlace` keeps the colours of two fields apart.
    With `part`, only those frames come, at their times on the file's own clock.
    """
    luma = stream.luma if pixel_format.startswith("gray") else None
    arguments = ["-map", f"0:{stream.number}", *ANNOUNCE_TIMES]
    # Numbering the frames holds one back until the next arrives.
    arguments += _PASS_THROUGH if source.live_options else EVERY_FRAME_ONCE
    filters = _filters(stream, pixel_format, luma, deinterlace)
    if part:
        filters.insert(0, f"trim=start_pts={part.first}")
        arguments += ["-frames:v", str(part.frames)]
    arguments += ["-vf", ",".join(filters)]
    arguments += _queue_options(stream, pixel_format) if ahead else []
    arguments += [*_RAW_OUTPUT, "-pix_fmt", luma.pixel_format if luma else pixel_format, "-"]
    # The stages after the decoder fill a core. With ffmpeg's own choice, one thread more than there
    # are cores, they push each other out of the caches.
    before = [*part.input_options] if part else ["-threads", str(max(default_threads() - 1, 1))]
    if luma or (part and part.threads == 1):  # luma's filters only copy
        before += ["-filter_threads", "1"]
    if stream.orientation.is_askew or stream.is_split_as_stored(deinterlace):
        before.append("-noautorotate")
    with source.ffmpeg(DECODING_LEVEL, before, arguments, whole=True) as process:
        output = cast(BufferedReader, process.stdout)
        # The queue is unbounded, because ffmpeg stalls when nobody reads its log.
        log = Prefetch(parse_decoding(cast(IO[bytes], process.stderr), stream), sys.maxsize)
        try:
            frames = _read_frames(source.name, log, output, pixel_format, on_complaint)
            for tag, pixels in frames:
                if luma:
                    luma.stretch(pixels)
                yield tag, pixels
            if output.read(1):
                raise DecodeError("ffmpeg sent more than the frames that it announced")
            raise_if_killed(process, f"read {source.name}")
            if process.wait():
                raise DecodeError("ffmpeg ended abnormally")
        except EOFError:
            raise_if_killed(process, f"read {source.name}")
            raise DecodeError("ffmpeg stopped in the middle of a frame") from None
        finally:
            process.kill()
            log.close()


def _filters(
    stream: VideoStream, pixel_format: str, luma: LumaPlane | None, deinterlace: bool
) -> list[str]:
    filters = [SCAN_FILTER]
    if stream.transfer:  # the scaler refuses some curves, though it applies none
        filters.append("setparams=color_trc=unknown")
    # With another matrix, the scaler would mix chroma into the gray, or refuse.
    if stream.has_other_matrix and pixel_format.startswith("gray"):
        filters.append("setparams=colorspace=unknown")
    if stream.orientation.is_askew:
        filters.append(stream.orientation.askew_filters())
    filters.append(SIZE_FILTER)
    if luma:
        filters.append(luma.filters)
    elif deinterlace:  # -1 follows each frame's own mark
        by_frame = stream.scan_of_unmarked_frames is FieldOrder.PROGRESSIVE
        filters.append(f"scale=interl={-1 if by_frame else 1}")
    return filters


def _queue_options(stream: VideoStream, pixel_format: str) -> list[str]:
    """Queue frames inside ffmpeg, because a thread of ours would need the GIL to fetch them."""
    dtype, channels = _PIXEL_TYPES[pixel_format]
    frame_bytes = (stream.pixels or _BYTES_AHEAD) * np.dtype((dtype, channels)).itemsize
    frames = min(_BYTES_AHEAD // frame_bytes, _MOST_FRAMES_AHEAD)
    return ["-thread_queue_size", str(frames)] if frames > _USUAL_FRAMES_AHEAD else []


def _read_frames(
    name: str,
    log: Iterable[Size | FieldOrder | Fraction | Complaint],
    output: BufferedReader,
    pixel_format: str,
    on_complaint: Callable[[Complaint], None] | None,
) -> DecodedFrames:
    dtype, channels = _PIXEL_TYPES[pixel_format]
    size: Size | None = None
    scans: deque[FieldOrder] = deque()  # the filters run ahead of the output
    for item in log:
        if isinstance(item, Complaint):
            raise_if_ffmpeg_is_at_fault(item.text, f"read {name}")
            if on_complaint is None or not item.is_damage:
                raise DecodeError(item.text)
            on_complaint(item)
        elif isinstance(item, FieldOrder):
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
                raise EOFError
            yield FrameTag(item, scans.popleft() if scans else FieldOrder.PROGRESSIVE), pixels

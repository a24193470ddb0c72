"""Video from standard input or a named pipe.

If another program is still making the frames, ffmpeg is kept from holding any back.
"""

import contextlib
import os
import queue
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.interruption import cleaning_up
from fracevent_cli.core.streams import STANDARD_INPUT, describe
from fracevent_cli.frames.video.ffmpeg import VideoInput, count_packets, video_streams
from fracevent_cli.frames.video.ffmpeg_log import DecodeError, VideoStream

_HEAD_BYTES = 2**23  # more than ffmpeg looks at to find the streams
_PATIENCE = 0.1  # seconds; a program that only copies a file sends the whole head sooner
_PIECES_AHEAD = 16
_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip")


# These name their streams and times outright, so ffmpeg need not sample them.
_SELF_DESCRIBING = {"yuv4mpegpipe", "nut", "matroska,webm", "ivf"}
_SELF_DESCRIBING |= {"mjpeg", "mpjpeg", "jpeg_pipe", "png_pipe", "pgm_pipe", "ppm_pipe"}
_SAMPLED = {"mpegts", "flv", "h264", "hevc"}  # live too, once ffmpeg has seen their start
_NO_SAMPLING = ("-probesize", "32", "-analyzeduration", "1", "-fpsprobesize", "0")
_BACKLOG = 8  # frames; a sender that has so many ready at once is not waiting for our events


def open_pipe(path: Path, save_whole: bool, resources: ExitStack) -> VideoInput:
    """Save the stream's start for probing. MP4 is saved whole, since its index may come last."""
    name = describe(path)
    flags = os.O_RDONLY | getattr(os, "O_BINARY", 0)
    descriptor = os.dup(0) if path == STANDARD_INPUT else os.open(path, flags)
    if os.isatty(descriptor):
        os.close(descriptor)
        raise FraceventError(f"{name} is a terminal. Pipe a video into it, or name a file.")
    pipe = resources.enter_context(contextlib.closing(_Pipe(descriptor, name)))
    try:
        folder = tempfile.TemporaryDirectory(prefix="fracevent-")
        resources.enter_context(cleaning_up(folder.cleanup))
        video = VideoInput(Path(folder.name, "in"), name)
        with video.path.open("w+b") as file:
            may_stream, came_at_once = not save_whole, True
            while not pipe.has_ended:
                wanted = _HEAD_BYTES - file.tell() if may_stream else _HEAD_BYTES
                file.writelines(pipe.burst(wanted))
                file.seek(4)  # which also flushes
                may_stream = may_stream and not pipe.has_ended and file.read(4) not in _MP4_BOXES
                is_full = file.seek(0, os.SEEK_END) >= _HEAD_BYTES
                if may_stream and (is_full or _can_start_early(video)):
                    video.live_options = _live_options(video, came_at_once and is_full)
                    video.rest = _rest(pipe, video)
                    break
                came_at_once = False
    except OSError as error:
        raise FraceventError(
            f"cannot save {name} to a temporary file: {reason(error)}. "
            "Point TMPDIR at a folder with room, or name the video's file."
        ) from error
    return video


def _rest(pipe: "_Pipe", video: VideoInput) -> Iterator[bytes]:
    """The head goes on growing, so that the end of a short stream is checked like a file's."""
    is_saved = True
    while piece := pipe.read():
        try:
            is_saved = is_saved and video.path.stat().st_size < _HEAD_BYTES
            if is_saved:
                with video.path.open("ab") as file:
                    file.write(piece)
        except OSError:
            is_saved = False
        yield piece
    video.rest_is_saved = is_saved


class _Pipe:
    """Reads in a thread, because not every system can wait on a pipe for a limited time."""

    def __init__(self, descriptor: int, name: str) -> None:
        self.has_ended, self._name = False, name
        self._is_closed = False
        self._pieces: queue.Queue[bytes | OSError] = queue.Queue(_PIECES_AHEAD)
        threading.Thread(target=self._fill, args=(descriptor,), daemon=True).start()

    def read(self, timeout: float | None = None) -> bytes:
        piece = self._pieces.get(timeout=timeout)
        if isinstance(piece, OSError):
            raise FraceventError(
                f"cannot read {self._name}: {reason(piece)}. Save the video to a file first."
            )
        self.has_ended = not piece
        return piece

    def burst(self, wanted_bytes: int) -> Iterator[bytes]:
        """Wait for a piece, and add those that follow it within a moment."""
        piece, deadline = self.read(), time.monotonic() + _PATIENCE
        with contextlib.suppress(queue.Empty):
            while piece:
                yield piece
                wanted_bytes -= len(piece)
                if wanted_bytes <= 0 or (left := deadline - time.monotonic()) <= 0:
                    return
                piece = self.read(left)

    def close(self) -> None:
        """Let the thread end after its current read, so that the sender learns of it."""
        self._is_closed = True
        with contextlib.suppress(queue.Empty):
            while self._pieces.get_nowait():
                pass

    def _fill(self, descriptor: int) -> None:
        """Unbuffered, because a thread that waits inside a buffer keeps Python from exiting."""
        try:
            while not self._is_closed and (piece := os.read(descriptor, 2**20)):
                self._pieces.put(piece)
            self._pieces.put(b"")
        except OSError as error:
            self._pieces.put(error)
        finally:
            os.close(descriptor)


def _can_start_early(head: VideoInput) -> bool:
    """Whether the little that has arrived tells as much as a longer start would."""
    stream = _only_stream(head)
    return bool(stream and stream.is_described and count_packets(head, stream, 1))


def _live_options(head: VideoInput, came_at_once: bool) -> tuple[str, ...]:
    """ffmpeg's input options for little delay. A sender with a backlog gets speed instead."""
    stream = _only_stream(head)
    if not stream or (came_at_once and count_packets(head, stream, _BACKLOG) == _BACKLOG):
        return ()
    options = ("-thread_type", "slice")  # each thread that takes whole frames delays them by one
    if stream.container in _SAMPLED:
        return options
    # Unsampled H.264 that does not state how far it reorders frames would lose one to learning it.
    may_reorder = stream.codec.startswith("h264") and "Baseline" not in stream.codec
    strictness = ("-strict", "strict") if may_reorder else ()
    return (*options, *strictness, *_NO_SAMPLING, "-f", stream.container.partition(",")[0])


def _only_stream(head: VideoInput) -> VideoStream | None:
    try:
        stream, *others = video_streams(head)
    except DecodeError:
        return None
    return stream if not others and stream.container in _SELF_DESCRIBING | _SAMPLED else None

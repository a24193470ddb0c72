"""Video from standard input or a named pipe."""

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
from fracevent_cli.frames.video.live import can_start_early, live_options
from fracevent_cli.frames.video.process import Input

_HEAD_BYTES = 2**23  # more than ffmpeg looks at to find the streams
_PATIENCE = 0.1  # seconds; a program that only copies a file sends the whole head sooner
_PIECES_AHEAD = 16
_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip")


def open_pipe(path: Path, save_whole: bool, resources: ExitStack) -> Input:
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
        video = Input(Path(folder.name, "in"), name)
        with video.path.open("w+b") as file:
            may_stream, rushed = not save_whole, True
            while not pipe.has_ended:
                wanted = _HEAD_BYTES - file.tell() if may_stream else _HEAD_BYTES
                file.writelines(pipe.burst(wanted))
                file.seek(4)  # which also flushes
                may_stream = may_stream and not pipe.has_ended and file.read(4) not in _MP4_BOXES
                is_full = file.seek(0, os.SEEK_END) >= _HEAD_BYTES
                if may_stream and (is_full or can_start_early(video)):
                    video.live_options = live_options(video, rushed and is_full)
                    video.rest = _rest(pipe, video)
                    break
                rushed = False
    except OSError as error:
        raise FraceventError(
            f"cannot save {name} to a temporary file: {reason(error)}. "
            "Point TMPDIR at a folder with room, or name the video's file."
        ) from error
    return video


def _rest(pipe: "_Pipe", video: Input) -> Iterator[bytes]:
    """The head goes on growing, so that the end of a short stream is checked like a file's."""
    is_saved = True
    while piece := pipe.read():
        try:
            if is_saved := is_saved and video.path.stat().st_size < _HEAD_BYTES:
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

"""Video from standard input or a named pipe."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.streams import STANDARD_INPUT, describe
from fracevent_cli.frames.video.process import Input

_HEAD_BYTES = 2**23  # more than ffmpeg looks at to find the streams
_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip")


def open_pipe(path: Path, save_whole: bool, resources: ExitStack) -> Input:
    """Save the stream's start for probing. MP4 is saved whole, since its index may come last."""
    name = describe(path)
    descriptor = os.dup(0) if path == STANDARD_INPUT else os.open(path, os.O_RDONLY)
    pieces = _read_pieces(descriptor)
    if os.isatty(descriptor):
        raise FraceventError(f"{name} is a terminal. Pipe a video into it, or name a file.")
    try:
        folder = resources.enter_context(tempfile.TemporaryDirectory(prefix="fracevent-"))
        saved = Path(folder, "in")
        with saved.open("w+b") as file:
            for piece in pieces:
                file.write(piece)
                if not save_whole and file.tell() >= _HEAD_BYTES:
                    file.seek(4)
                    if file.read(4) not in _MP4_BOXES:
                        return Input(saved, name, pieces)
                    save_whole = True
                    file.seek(0, os.SEEK_END)
    except OSError as error:
        raise FraceventError(
            f"cannot save {name} to a temporary file: {reason(error)}. "
            "Point TMPDIR at a folder with room, or name the video's file."
        ) from error
    return Input(saved, name)


def _read_pieces(descriptor: int) -> Iterator[bytes]:
    """Unbuffered, because a thread that waits inside a buffer keeps Python from exiting."""
    try:
        while piece := os.read(descriptor, 2**20):
            yield piece
    finally:
        os.close(descriptor)

"""Runs the ffmpeg that imageio-ffmpeg ships, to read or to write video."""

import contextlib
import os
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, cast

import imageio_ffmpeg

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.interruption import cleaning_up
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.types import Size

Process = subprocess.Popen[bytes]


@contextlib.contextmanager
def run_ffmpeg(arguments: Sequence[str], stdin: int | IO[bytes], purpose: str) -> Iterator[Process]:
    """Start ffmpeg with its output and log on pipes, and kill it when the block ends."""
    try:
        process = subprocess.Popen(
            [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-hide_banner", "-nostats", *arguments],
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={**os.environ, "AV_LOG_FORCE_NOCOLOR": "1"},
        )
    except (OSError, RuntimeError) as error:
        raise FraceventError(
            f"cannot run ffmpeg to {purpose}: {reason(error)}. "
            "Reinstall imageio-ffmpeg, or point IMAGEIO_FFMPEG_EXE at an ffmpeg."
        ) from error
    try:
        with cleaning_up(process.kill):
            yield process
    finally:
        process.wait()
        for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
            with contextlib.suppress(OSError):  # input that is still buffered cannot be sent now
                pipe.close()


def encode_video(
    path: Path, frames: Iterable[bytes], layout: str, size: Size, fps: int, output: Sequence[str]
) -> None:
    """Write raw frames of the pixel format `layout`. If ffmpeg fails, this raises `OSError`."""
    source = ["-f", "rawvideo", "-pix_fmt", layout, "-s", str(size), "-framerate", str(fps)]
    # The prefix `file:` keeps ffmpeg from taking a name for a URL.
    arguments = ["-loglevel", "error", *source, "-i", "pipe:0", *output, "-y", f"file:{path}"]
    with run_ffmpeg(arguments, subprocess.PIPE, "write a video") as process:
        pipe = cast(IO[bytes], process.stdin)
        # The queue is unbounded, because ffmpeg stalls when nobody reads its log.
        log = Prefetch((line for line in cast(IO[bytes], process.stderr)), sys.maxsize)
        try:
            all_sent = all(_send(pipe, frame) for frame in frames)
            with contextlib.suppress(OSError):
                pipe.close()
            if (status := process.wait()) or not all_sent:
                cause = re.sub(r"^(\[.*?\] )+", "", next(log, b"").decode(errors="replace")).strip()
                end = f"it was ended by signal {-status}" if status < 0 else f"exit status {status}"
                raise OSError(f"ffmpeg failed: {cause or end}")
        finally:
            process.kill()  # this ends the log, which its reading thread waits for
            log.close()


def _send(pipe: IO[bytes], frame: bytes) -> bool:
    try:
        pipe.write(frame)
    except OSError:  # ffmpeg has exited, and its log says why
        return False
    return True

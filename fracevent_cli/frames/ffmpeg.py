"""Runs the ffmpeg that imageio-ffmpeg ships, and reads frames with their times from it."""

import contextlib
import logging
import os
import subprocess
import sys
from collections.abc import Generator, Iterable
from fractions import Fraction
from io import BufferedReader
from pathlib import Path
from typing import IO, cast

import imageio_ffmpeg
import numpy as np

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.ffmpeg_log import (
    ANNOUNCE,
    DECODING_LEVEL,
    Complaint,
    DecodeError,
    Stream,
    parse_decoding,
    parse_overview,
)

log = logging.getLogger(__name__)

Decoded = Generator[tuple[Fraction, Array], None, None]

_PIXEL_TYPES = {"gray": ("u1", ()), "gray16le": ("<u2", ()), "rgb48le": ("<u2", (3,))}


def probe(path: Path) -> Stream:
    with _start(path, "info") as process:
        return parse_overview(process.communicate()[1].decode(errors="replace"))


def decode(path: Path, stream: Stream, pixel_format: str) -> Decoded:
    """Each frame once, upright, with its presentation time in seconds."""
    arguments = [
        *("-map", f"0:{stream.number}", *ANNOUNCE),
        # Otherwise ffmpeg drops and repeats frames to make the rate constant.
        *("-fps_mode", "passthrough", "-enc_time_base", "filter"),
        # The times are announced apart. The muxer gets a plain count, which it never objects to.
        *("-bsf:v", "setts=ts=N", "-f", "rawvideo", "-pix_fmt", pixel_format, "-"),
    ]
    with _start(path, DECODING_LEVEL, *arguments) as process:
        output = cast(BufferedReader, process.stdout)
        # Unbounded, because ffmpeg stalls when nobody reads its log.
        news = Prefetch(parse_decoding(cast(IO[bytes], process.stderr), stream), sys.maxsize)
        try:
            _widen(output)
            yield from _read_frames(path, news, output, pixel_format)
            if output.read(1) or process.wait():
                raise DecodeError("ffmpeg ended abnormally")
        finally:
            process.kill()
            news.close()


def _read_frames(
    path: Path, news: Iterable[Size | Fraction | Complaint], output: BufferedReader, layout: str
) -> Decoded:
    dtype, channels = _PIXEL_TYPES[layout]
    size: Size | None = None
    # The container is read far ahead, so the frames that follow its complaint are still sound.
    ahead = None
    for item in news:
        if isinstance(item, Complaint):
            if not item.from_container:
                raise DecodeError(ahead or item.text)
            ahead = ahead or item.text
        elif isinstance(item, Size):
            if size and item != size:  # ffmpeg would rescale it without a word
                raise DecodeError(f"the size changes from {size} to {item}")
            size = item
        elif size is None:
            raise DecodeError("this ffmpeg does not report frame sizes; use imageio-ffmpeg's own")
        else:
            pixels = np.empty((size.height, size.width, *channels), dtype)
            if output.readinto(pixels.data) < pixels.nbytes:
                raise DecodeError("ffmpeg stopped in the middle of a frame")
            try:
                yield item, pixels
            except GeneratorExit:
                if ahead:
                    log.warning(f"{path} is damaged in or after the part that was read: {ahead}")
                raise
    if ahead:
        raise DecodeError(ahead)


def _start(path: Path, log_level: str, *arguments: str) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(
            [
                imageio_ffmpeg.get_ffmpeg_exe(),
                *("-nostdin", "-hide_banner", "-nostats", "-loglevel", f"repeat+level+{log_level}"),
                # A name is a local file, whatever it looks like and whatever it points to.
                *("-protocol_whitelist", "file", "-i", f"file:{path}", *arguments),
            ],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={**os.environ, "AV_LOG_FORCE_NOCOLOR": "1"},
        )
    except (OSError, RuntimeError) as error:
        raise FraceventError(
            f"cannot run ffmpeg to read {path}: {reason(error)}. "
            "Reinstall imageio-ffmpeg, or point IMAGEIO_FFMPEG_EXE at an ffmpeg."
        ) from error


def _widen(pipe: IO[bytes]) -> None:
    """A pipe that holds a whole frame spares both processes most of their wake-ups."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 2**20)

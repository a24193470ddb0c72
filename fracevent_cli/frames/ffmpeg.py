"""Runs the ffmpeg that imageio-ffmpeg ships, and reads frames with their times from it."""

import contextlib
import os
import queue
import re
import subprocess
import sys
import threading
from collections.abc import Generator
from fractions import Fraction
from io import BufferedReader
from pathlib import Path
from typing import IO, NamedTuple, cast

import imageio_ffmpeg
import numpy as np

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.types import Array

_PIXEL_TYPES = {"gray": ("u1", ()), "gray16le": ("<u2", ()), "rgb48le": ("<u2", (3,))}

# Not anchored: ffmpeg's threads share the log, so a message can start in another's line.
_TIME_BASE = re.compile(r"config in time_base: (\d+/[1-9]\d*)")
_FRAME = re.compile(r"n: *\d+ pts: *(-?\d+|NOPTS) pts_time:.* s:(\d+)x(\d+) ")
_ERROR = re.compile(r"(?:\[[^]]* @ [^]]*\] )*\[(?:error|fatal|panic)\] (.*)")
_DAMAGE = re.compile(r"\[warning\] .*(corrupt (?:input packet|decoded frame)|Packet corrupt)")
_DURATION = re.compile(r"^\[info\]   Duration: (\d+):(\d+):([\d.]+)", re.MULTILINE)
_STREAM = re.compile(r"^\[info\] {3,5}Stream #0:(\d+)\S*: Video: (.*)", re.MULTILINE)
_FPS = re.compile(r", ([\d.]+)(k?) fps")
# Exactly the formats with more than 8 bits a channel name a byte order, but for packed RGB.
_DEEP_FORMAT = re.compile(r", (?!(?:rgb|bgr)(?:565|555|444))\w+(?:le|be)[(,]")


class DecodeError(Exception):
    """What ffmpeg complained of. Callers know the file and the way out."""


class Stream(NamedTuple):
    number: int
    pixel_format: str  # to decode it to
    duration: float | None
    fps: float | None


class _Announcement(NamedTuple):
    time: Fraction | None
    height: int
    width: int


def probe(path: Path) -> Stream:
    """The file's first video stream that is not cover art."""
    with _start(path) as process:
        report = process.communicate()[1].decode(errors="replace").replace("\r\n", "\n")
    streams = [match for match in _STREAM.finditer(report) if "(attached pic)" not in match[2]]
    if not streams:
        if "[info] Input #0" in report:
            raise DecodeError("it has no video stream")
        complaints = filter(None, map(_ERROR.match, report.splitlines()))
        raise DecodeError(next((match[1] for match in complaints), "ffmpeg failed"))
    number, details = streams[0].groups()
    clock, rate = _DURATION.search(report), _FPS.search(details)
    return Stream(
        int(number),
        "gray16le" if _DEEP_FORMAT.search(details) else "gray",
        int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3]) if clock else None,
        float(rate[1]) * (1000 if rate[2] else 1) if rate else None,
    )


def decode(
    path: Path, stream: int, pixel_format: str
) -> Generator[tuple[Fraction | None, Array], None, None]:
    """Each frame once, upright, with its presentation time in seconds."""
    dtype, channels = _PIXEL_TYPES[pixel_format]
    arguments = [
        *("-map", f"0:{stream}", "-map_metadata", "-1", "-vf", "showinfo=checksum=0"),
        # Otherwise ffmpeg drops and repeats frames to make the rate constant.
        *("-fps_mode", "passthrough", "-enc_time_base", "filter"),
        # The times come from the log. The muxer gets a plain count, which it never objects to.
        *("-bsf:v", "setts=ts=N", "-f", "rawvideo", "-pix_fmt", pixel_format, "-"),
    ]
    announcements: queue.SimpleQueue[_Announcement | DecodeError | None] = queue.SimpleQueue()
    with _start(path, *arguments) as process:
        output = cast(BufferedReader, process.stdout)
        listener = threading.Thread(target=_listen, args=(process.stderr, announcements))
        listener.start()
        try:
            _widen(output)
            while announcement := announcements.get():
                if isinstance(announcement, DecodeError):
                    raise announcement
                pixels = np.empty((announcement.height, announcement.width, *channels), dtype)
                if output.readinto(pixels.data) < pixels.nbytes:
                    raise DecodeError("ffmpeg stopped in the middle of a frame")
                yield announcement.time, pixels
            if output.read(1) or process.wait():
                raise DecodeError("ffmpeg ended abnormally")
        finally:
            process.kill()
            listener.join()


def _start(path: Path, *arguments: str) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(
            [
                imageio_ffmpeg.get_ffmpeg_exe(),
                *("-nostdin", "-hide_banner", "-nostats", "-loglevel", "repeat+level+info"),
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


def _listen(
    log: IO[bytes], announcements: queue.SimpleQueue[_Announcement | DecodeError | None]
) -> None:
    """Turn ffmpeg's log into announcements. A frame is logged before its pixels are written."""
    time_base, first_shape = None, None
    try:
        for raw in log:
            line = raw.decode(errors="replace")
            if match := _TIME_BASE.search(line):
                time_base = Fraction(match[1])
            elif time_base and (match := _FRAME.search(line)):
                time = None if match[1] == "NOPTS" else int(match[1]) * time_base
                shape = int(match[3]), int(match[2])
                first_shape = first_shape or shape
                if shape != first_shape:  # ffmpeg would rescale it without a word
                    announcements.put(DecodeError(f"the size changes to {match[2]}x{match[3]}"))
                announcements.put(_Announcement(time, *shape))
            elif match := _ERROR.match(line) or _DAMAGE.search(line):
                announcements.put(DecodeError(match[1]))
    finally:
        announcements.put(None)

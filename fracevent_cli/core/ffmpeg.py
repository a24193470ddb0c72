"""Runs the ffmpeg that imageio-ffmpeg ships, to read or to write video."""

import contextlib
import errno
import functools
import os
import re
import signal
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

_OLDEST_RELEASE, _ITS_LIBAVFORMAT = 7, 61  # reading relies on that release's options and log
_OUT_OF_RESOURCES = re.compile(
    "Cannot allocate memory|Resource temporarily unavailable|Too many open files"
)
_MISSING_FEATURE = re.compile("Unrecognized option|No such filter|Bitstream filter not found")
_RAISE_LIMITS = "Run fewer jobs at once, or raise the limits that `ulimit -a` shows."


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
        raise _cannot_run(purpose, error) from error
    try:
        with cleaning_up(process.kill):
            yield process
    finally:
        process.wait()
        for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
            with contextlib.suppress(OSError):  # input that is still buffered cannot be sent now
                pipe.close()


def require_recent_ffmpeg(purpose: str) -> None:
    """Refuse an ffmpeg that cannot read video for us, since its errors would look like damage."""
    try:
        program = imageio_ffmpeg.get_ffmpeg_exe()
        is_shipped = Path(program).is_relative_to(Path(imageio_ffmpeg.__file__).parent)
        problem = None if is_shipped else _version_problem(program)
    except (OSError, RuntimeError) as error:
        raise _cannot_run(purpose, error) from error
    if problem:
        raise FraceventError(f"cannot {purpose}: {problem}. {_how_to_get_another()}")


@functools.cache
def _version_problem(program: str) -> str | None:
    result = subprocess.run(
        [program, "-version"], stdin=subprocess.DEVNULL, capture_output=True, check=False
    )
    report = (result.stdout + result.stderr).decode(errors="replace")
    if not (version := re.search(r"^ffmpeg version (\S+)", report, re.MULTILINE)):
        said = report.strip().partition("\n")[0][:200] or f"exit status {result.returncode}"
        return f"{program} is not a working ffmpeg ({said})"
    if release := re.match(r"n?(\d+)\.", version[1]):
        is_old = int(release[1]) < _OLDEST_RELEASE
    else:  # a build between releases is named after its commit or its date
        library = re.search(r"^libavformat +(\d+)", report, re.MULTILINE)
        is_old = library is not None and int(library[1]) < _ITS_LIBAVFORMAT
    return f"ffmpeg {version[1]} at {program} is too old" if is_old else None


def raise_if_killed(process: Process, purpose: str) -> None:
    """Wait for an ffmpeg whose output has ended. No content of a file makes it get SIGKILL."""
    if sys.platform != "win32" and process.wait() == -signal.SIGKILL:
        raise FraceventError(
            f"cannot {purpose}: ffmpeg was killed, as happens when memory runs out. "
            "Free some memory, or run fewer jobs at once."
        )


def raise_if_ffmpeg_is_at_fault(complaint: str, purpose: str) -> None:
    """Call it before blaming a file for an error in ffmpeg's log."""
    if _OUT_OF_RESOURCES.search(complaint):
        cause, way_out = "lacks memory, threads or open files", _RAISE_LIMITS
    elif _MISSING_FEATURE.search(complaint):
        program = imageio_ffmpeg.get_ffmpeg_exe()
        cause, way_out = f"at {program} is too old or incomplete", _how_to_get_another()
    else:
        return
    raise FraceventError(f"cannot {purpose}: ffmpeg {cause} ({complaint.rstrip('.')}). {way_out}")


def _how_to_get_another() -> str:
    recent = f"ffmpeg {_OLDEST_RELEASE} or newer"
    if os.environ.get("IMAGEIO_FFMPEG_EXE"):
        return f"Unset IMAGEIO_FFMPEG_EXE to use imageio-ffmpeg's own, or point it at {recent}."
    return f"Install {recent}, and point IMAGEIO_FFMPEG_EXE at it."


def _cannot_run(purpose: str, error: Exception) -> FraceventError:
    way_out = "Reinstall imageio-ffmpeg, or point IMAGEIO_FFMPEG_EXE at an ffmpeg."
    if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.EAGAIN, errno.ENOMEM):
        way_out = _RAISE_LIMITS
    return FraceventError(f"cannot run ffmpeg to {purpose}: {reason(error)}. {way_out}")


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

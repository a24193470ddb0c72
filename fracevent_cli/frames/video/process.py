"""Runs the ffmpeg that imageio-ffmpeg ships, on a local file or on a pipe."""

import contextlib
import itertools
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, cast

import imageio_ffmpeg

from fracevent_cli.core.errors import FraceventError, reason

Process = subprocess.Popen[bytes]


class Input:
    """A file, or the start of a stream whose `rest` can be read once."""

    def __init__(
        self, path: Path, name: str | None = None, rest: Iterator[bytes] | None = None
    ) -> None:
        self.path, self.name, self.rest = path, name or str(path), rest
        self._running: set[Process] = set()
        self._stopped = False

    @contextlib.contextmanager
    def ffmpeg(
        self, log_level: str, before: Sequence[str], after: Sequence[str], whole: bool = False
    ) -> Iterator[Process]:
        """`before` and `after` the input go ffmpeg's options. Only `whole` takes in the rest."""
        rest = self.rest if whole else None
        with contextlib.ExitStack() as stack:
            url, stdin = f"file:{self.path}", cast(int | IO[bytes], subprocess.DEVNULL)
            try:
                if rest:
                    url, stdin = "pipe:0", self._feed(rest, stack)
                elif "%" in url:  # in a picture's name, ffmpeg takes it for a pattern
                    url, stdin = "fd:", stack.enter_context(self.path.open("rb"))
                process = stack.enter_context(_start(url, stdin, log_level, before, after))
            except (OSError, RuntimeError) as error:
                raise FraceventError(
                    f"cannot run ffmpeg to read {self.name}: {reason(error)}. "
                    "Reinstall imageio-ffmpeg, or point IMAGEIO_FFMPEG_EXE at an ffmpeg."
                ) from error
            self._running.add(process)
            stack.callback(self._running.discard, process)
            stack.callback(process.kill)
            if self._stopped:
                process.kill()
            yield process

    def stop(self) -> None:
        """From any thread. Whoever waits on ffmpeg sees its output end."""
        self._stopped = True
        for process in self._running.copy():
            process.kill()

    def _feed(self, rest: Iterator[bytes], stack: contextlib.ExitStack) -> int:
        """A pipe with the whole stream. Its thread may wait on the writer, so nobody joins it."""
        pieces = itertools.chain([self.path.read_bytes()], rest)
        outlet, inlet = os.pipe()
        stack.callback(os.close, outlet)

        def copy() -> None:
            with contextlib.suppress(BrokenPipeError), open(inlet, "wb") as pipe:
                for piece in pieces:
                    pipe.write(piece)
                    pipe.flush()

        threading.Thread(target=copy, daemon=True).start()
        return outlet


def _start(
    url: str, stdin: int | IO[bytes], log_level: str, before: Sequence[str], after: Sequence[str]
) -> Process:
    process = subprocess.Popen(
        [
            imageio_ffmpeg.get_ffmpeg_exe(),
            *("-nostdin", "-hide_banner", "-nostats", "-loglevel", f"repeat+level+{log_level}"),
            # A name is a local file, whatever it looks like and whatever it points to.
            *("-protocol_whitelist", url.partition(":")[0], *before, "-i", url, *after),
        ],
        stdin=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={**os.environ, "AV_LOG_FORCE_NOCOLOR": "1"},
    )
    if sys.platform == "linux":
        import fcntl

        # A pipe that holds a whole frame spares both processes most of their wake-ups.
        with contextlib.suppress(OSError):
            fcntl.fcntl(cast(IO[bytes], process.stdout), fcntl.F_SETPIPE_SZ, 2**20)
    return process

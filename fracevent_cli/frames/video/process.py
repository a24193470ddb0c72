"""Gives a local file or a pipe to ffmpeg as its input."""

import contextlib
import itertools
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, cast

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ffmpeg import Process, require_recent_ffmpeg, run_ffmpeg


class Input:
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

"""Notices a file that gets shorter while it is read. Most decoders take that for its end."""

from collections.abc import Callable
from pathlib import Path

from fracevent_cli.frames.source import DamagedInput


def watch_size(path: Path) -> Callable[[], None]:
    """Return a check to call after each read. It raises `DamagedInput` once the file has shrunk."""
    before = path.stat()

    def check() -> None:
        try:
            now = path.stat()
        except OSError:  # a file that is moved or deleted stays whole for those who have it open
            return
        if now.st_ino == before.st_ino and now.st_size < before.st_size:
            raise DamagedInput(
                f"{path} was cut short from {before.st_size} to {now.st_size} bytes while it was "
                "read",
                "Convert it once nothing writes to it",
            )

    return check

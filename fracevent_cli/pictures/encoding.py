"""Feeds pictures to ffmpeg, which writes them as MP4 or GIF."""

import contextlib
import os
import re
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import IO, cast

import imageio_ffmpeg
import numpy as np
from PIL import Image

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.types import Array, Size


def encode_mp4(path: Path, pictures: Iterable[Image.Image], size: Size, fps: int) -> None:
    """`pictures` are RGB, with even sides."""
    # Players guess the colours of an untagged video from its size, so convert and tag alike.
    # Averaging each 2x2 block, and no wider, keeps an event's colour out of its neighbours.
    convert = (
        "scale=out_color_matrix=bt709:out_range=tv:flags=area+accurate_rnd,format=yuv420p,"
        "setparams=colorspace=bt709:color_primaries=bt709:color_trc=iec61966-2-1"
    )
    output = [
        *("-vf", convert, "-c:v", "libx264", "-preset", "veryfast", "-crf", "20"),
        *("-x264-params", "chroma-qp-offset=-12"),  # or a lone event turns gray in a large picture
        *("-threads", "4"),  # each further thread holds more pictures, and drawing is the limit
        *("-movflags", "+faststart", "-f", "mp4"),
    ]
    _encode(path, (picture.tobytes() for picture in pictures), "rgb24", size, fps, output)


def encode_gif(
    path: Path, pictures: Iterable[Image.Image], size: Size, fps: int, palette: Array
) -> None:
    """`pictures` hold entries of `palette`. Choosing one afterwards would need them all at once."""
    # Raw paletted video carries 256 native ARGB words after each picture. The spare ones are
    # transparent, which lets ffmpeg leave out the pixels that did not change.
    words = np.zeros(256, np.uint32)
    words[: len(palette)] = 0xFF000000 + palette.astype(np.int64) @ [1 << 16, 1 << 8, 1]
    raw = (picture.tobytes() + words.tobytes() for picture in pictures)
    _encode(path, raw, "pal8", size, fps, ["-loop", "0", "-f", "gif"])


def _encode(
    path: Path, raw: Iterable[bytes], pixel_format: str, size: Size, fps: int, output: list[str]
) -> None:
    source = ["-f", "rawvideo", "-pix_fmt", pixel_format, "-s", str(size), "-framerate", str(fps)]
    # A name is a local file, whatever it looks like.
    process = _start(*source, "-i", "pipe:0", *output, "-y", f"file:{path}")
    pipe, log = cast(IO[bytes], process.stdin), cast(IO[bytes], process.stderr)
    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(log)
        cleanup.callback(_close, pipe)
        # Unbounded, because ffmpeg stalls when nobody reads its log.
        complaints = Prefetch((line for line in log), sys.maxsize)
        cleanup.callback(complaints.close)
        cleanup.callback(process.wait)
        cleanup.callback(process.kill)

        all_sent = all(_send(pipe, picture) for picture in raw)
        _close(pipe)
        if process.wait() or not all_sent:
            raise OSError(f"ffmpeg failed: {_cause(next(complaints, b''), process.returncode)}")


def _cause(first_complaint: bytes, status: int) -> str:
    text = re.sub(r"^(\[.*?\] )+", "", first_complaint.decode(errors="replace")).strip()
    return text or (f"it was ended by signal {-status}" if status < 0 else f"exit status {status}")


def _send(pipe: IO[bytes], picture: bytes) -> bool:
    try:
        pipe.write(picture)
    except OSError:  # ffmpeg has gone, and its log says why
        return False
    return True


def _close(pipe: IO[bytes]) -> None:
    with contextlib.suppress(OSError):
        pipe.close()


def _start(*arguments: str) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(
            [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-loglevel", "error", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            env={**os.environ, "AV_LOG_FORCE_NOCOLOR": "1"},
        )
    except (OSError, RuntimeError) as error:
        raise FraceventError(
            f"cannot run ffmpeg to write the preview: {reason(error)}. "
            "Reinstall imageio-ffmpeg, or point IMAGEIO_FFMPEG_EXE at an ffmpeg."
        ) from error

"""Feeds pictures to ffmpeg, which writes them as MP4 or GIF."""

import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from fracevent_cli.core.ffmpeg import encode_video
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
    encode_video(path, (picture.tobytes() for picture in pictures), "rgb24", size, fps, output)


def encode_gif(
    path: Path, pictures: Iterable[Image.Image], size: Size, fps: int, palette: Array
) -> None:
    """`pictures` index a fixed `palette`, since fitting one would need all of them in memory."""
    # Raw paletted video carries 256 native ARGB words after each picture. The spare ones are
    # transparent, which lets ffmpeg leave out the pixels that did not change.
    words = np.zeros(256, np.uint32)
    words[: len(palette)] = 0xFF000000 + palette.astype(np.int64) @ [1 << 16, 1 << 8, 1]
    raw = (picture.tobytes() + words.tobytes() for picture in pictures)
    encode_video(path, raw, "pal8", size, fps, ["-loop", "0", "-f", "gif"])


def encode_png(picture: Image.Image) -> bytes:
    picture.save(file := io.BytesIO(), "PNG")
    return file.getvalue()

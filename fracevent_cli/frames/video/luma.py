"""A shortcut to ffmpeg's `gray`, for video where that is just the luma plane at full range.

ffmpeg stretches the plane in its general scaler, which costs half as much as decoding H.264.
"""

import functools
import re
from collections.abc import Callable

import numpy as np

from fracevent_cli.core.types import Array

_BLACK, _WHITE = 16, 235
_PLANAR = re.compile(r", (yuv4(?:20|22|44)p)(?:\((.*?)\))?, \d+x\d+")
# With any matrix but BT.601's, which is also the default, ffmpeg's gray mixes in the chroma.
_HARMLESS_TAG = re.compile(r"tv$|(unknown|bt470bg|smpte170m)(/|$)|progressive$|top |bottom ")


def luma_filters(details: str) -> str | None:
    """The filters that give the plane, if the stream that `details` describes allows that."""
    if not (match := _PLANAR.search(details)):
        return None
    tags = match[2].split(", ") if match[2] else []
    if not all(map(_HARMLESS_TAG.match, tags)):
        return None
    # `scale` does nothing unless the tags change in mid-stream. The last filter keeps ffmpeg from
    # stretching the plane after all.
    return (
        f"scale=out_range=tv:out_color_matrix=bt601,format={match[1]},"
        "extractplanes=y,setparams=range=pc"
    )


def to_full_range(luma: Array) -> None:
    """In place, round((luma - 16) * 255 / 219), as ffmpeg does. `luma` must be contiguous."""
    _compiled_stretch()(luma.reshape(-1))


@functools.cache
def _compiled_stretch() -> Callable[[Array], None]:
    from fracevent_cli.core.jit import kernel  # late, so that ffmpeg decodes while Numba loads

    return kernel(_stretch)


def _stretch(luma: Array) -> None:
    for place in range(len(luma)):  # the ratio is 85 / 73, which fits 16 bits and so vectorises
        above = np.uint16(min(max(luma[place], np.uint8(_BLACK)), np.uint8(_WHITE)) - _BLACK)
        luma[place] = np.uint16(above * 85 + 73 // 2) // np.uint16(73)

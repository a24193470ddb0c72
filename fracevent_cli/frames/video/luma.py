"""Gray from the luma plane of YUV video, stretched to the full range of its type.

ffmpeg's own `gray` runs its scaler, which costs half as much as decoding H.264, and which mixes in
the chroma differently from one version to the next.
"""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array

_BLACK, _WHITE = 16, 235  # of 8 bits at limited range; each further bit doubles them
_PLANAR = re.compile(r", (yuv[aj]?4[0-4][0-4]p(?:(9|10|12|14|16)le)?)(\(pc)?[(,)]")


class LumaPlane(NamedTuple):
    layout: str  # the stream's pixel format
    bits: int
    is_full_range: bool

    @property
    def filters(self) -> str:
        # `scale` does nothing unless the layout or the range changes in mid-stream. The last filter
        # keeps ffmpeg from stretching the plane after all.
        return (
            f"scale=out_range={'pc' if self.is_full_range else 'tv'},format={self.layout},"
            "extractplanes=y,setparams=range=pc"
        )

    @property
    def pixel_format(self) -> str:
        """What the filters give."""
        return "gray" if self.bits == 8 else f"gray{self.bits}le"

    def stretch(self, luma: Array) -> None:
        """In place, put black at 0 and white at the type's maximum. `luma` must be contiguous."""
        if self.bits > 8:
            _compiled(_look_up)(luma.reshape(-1), _deep_levels(self.bits, self.is_full_range))
        elif not self.is_full_range:
            _compiled(_stretch_bytes)(luma.reshape(-1))


def luma_plane(details: str) -> LumaPlane | None:
    """The plane of the stream that ffmpeg describes by `details`, if it has one."""
    if not (match := _PLANAR.search(details)):
        return None
    return LumaPlane(match[1], int(match[2] or 8), bool(match[3]) or "yuvj" in match[1])


@functools.cache
def _deep_levels(bits: int, is_full_range: bool) -> Array:
    black, white = (0, 2**bits - 1) if is_full_range else (_BLACK << bits - 8, _WHITE << bits - 8)
    shares = np.clip((np.arange(2**16) - black) / (white - black), 0, 1)
    return np.asarray(np.rint(shares * (2**16 - 1)), np.uint16)


@functools.cache
def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    from fracevent_cli.core.jit import kernel  # late, so that ffmpeg decodes while Numba loads

    return kernel(function)


def _stretch_bytes(luma: Array) -> None:
    for place in range(len(luma)):  # 255 / 219 is 85 / 73, which fits 16 bits and so vectorises
        above = np.uint16(min(max(luma[place], np.uint8(_BLACK)), np.uint8(_WHITE)) - _BLACK)
        luma[place] = np.uint16(above * 85 + 73 // 2) // np.uint16(73)


def _look_up(luma: Array, levels: Array) -> None:
    for place in range(len(luma)):
        luma[place] = levels[luma[place]]

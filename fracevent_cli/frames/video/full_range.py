"""Stretches a limited-range luma plane to full range, exactly as ffmpeg's `gray` does."""

import numpy as np

from fracevent_cli.core.jit import kernel
from fracevent_cli.core.types import Array

_BLACK, _WHITE = 16, 235


def stretch(luma: Array) -> None:
    """In place, round((luma - 16) * 255 / 219). `luma` must be contiguous."""
    _stretch(luma.reshape(-1))


@kernel
def _stretch(luma: Array) -> None:
    for place in range(len(luma)):  # the ratio is 85 / 73, which fits 16 bits and so vectorises
        above = np.uint16(min(max(luma[place], np.uint8(_BLACK)), np.uint8(_WHITE)) - _BLACK)
        luma[place] = np.uint16(above * 85 + 73 // 2) // np.uint16(73)

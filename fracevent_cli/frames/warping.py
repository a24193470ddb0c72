"""A picture moved by a fraction of a pixel, turned and zoomed."""

import math

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.types import Array


def warp(intensities: Array, scale: complex, shift: complex) -> Array:
    """Pixel z = x + iy gets the point `scale * z + shift`. The edges are mirrors."""
    channels = np.ascontiguousarray(intensities).reshape(*intensities.shape[:2], -1)
    out = np.empty_like(channels)
    _sample(channels, scale, shift, channels.min(), out)
    return out.reshape(intensities.shape)


@inlined
def _mirrored(index: int, length: int) -> int:
    if 0 <= index < length:
        return index
    index %= 2 * length
    return min(index, 2 * length - 1 - index)


@inlined
def _weights(f: float) -> tuple[float, float, float, float]:
    """Catmull-Rom: unlike the cubics of Pillow and OpenCV, it moves a ramp by exactly the shift."""
    return (
        f * (f * (2 - f) - 1) / 2,
        (f * f * (3 * f - 5) + 2) / 2,
        f * (f * (4 - 3 * f) + 1) / 2,
        f * f * (f - 1) / 2,
    )


@kernel
def _sample(picture: Array, scale: complex, shift: complex, darkest: float, out: Array) -> None:
    height, width, channels = picture.shape
    for y in range(height):
        for x in range(width):
            point = scale * complex(x, y) + shift
            left, top = math.floor(point.real), math.floor(point.imag)
            across, down = _weights(point.real - left), _weights(point.imag - top)
            for channel in range(channels):
                value = 0.0
                for j in range(4):
                    row = _mirrored(top - 1 + j, height)
                    for i in range(4):
                        column = _mirrored(left - 1 + i, width)
                        value += down[j] * across[i] * picture[row, column, channel]
                out[y, x, channel] = max(value, darkest)  # a cubic overshoots at edges

"""A picture moved by a fraction of a pixel, turned and zoomed."""

import math

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.types import Array

_VECTOR = 4  # pixels; a run is computed in whole vectors, and the next overwrites what is too much
_Weights = tuple[float, float, float, float]


def warp(intensities: Array, scale: complex, shift: complex) -> Array:
    """Pixel z = x + iy gets the point `scale * z + shift`. The edges are mirrors."""
    darkest = float(intensities.min())
    if intensities.ndim == 2:
        return _warp_plane(intensities, scale, shift, darkest)
    planes = np.moveaxis(intensities, -1, 0)
    return np.dstack([_warp_plane(plane, scale, shift, darkest) for plane in planes])


def _warp_plane(plane: Array, scale: complex, shift: complex, darkest: float) -> Array:
    # One layout for every caller means one compiled kernel.
    plane = np.require(plane, requirements=["C", "W"])
    out, patch = np.empty(plane.size + _VECTOR, plane.dtype), np.empty((4, plane.shape[1] + 8))
    _sample(plane, complex(scale), complex(shift), darkest, patch, out)
    return out[: plane.size].reshape(plane.shape)


@kernel
def _sample(
    picture: Array, scale: complex, shift: complex, darkest: float, patch: Array, out: Array
) -> None:
    """Works in runs: neighbours in a row that see neighbouring pixels in a row of the picture."""
    height, width = picture.shape
    for y in range(height):
        x = 0
        while x < width:
            point = scale * complex(x, y) + shift
            left, top = math.floor(point.real), math.floor(point.imag)
            run = _steps_inside(point.real - left, scale.real - 1, width - x)
            run = _steps_inside(point.imag - top, scale.imag, run)
            count = (run + _VECTOR - 1) // _VECTOR * _VECTOR
            _gather(picture, left - 1, top - 1, count + 3, patch)
            results = out[y * width + x :]
            a, b, c, d = patch[0], patch[1], patch[2], patch[3]
            for n in range(count):
                along = float(np.int32(n))  # 32 bits convert as a vector on any processor
                point = scale * complex(x + along, y) + shift
                across, down = _weights(point.real - (left + along)), _weights(point.imag - top)
                value = down[0] * _mix(a, n, across) + down[1] * _mix(b, n, across)
                value += down[2] * _mix(c, n, across) + down[3] * _mix(d, n, across)
                results[n] = value if value > darkest else darkest  # a cubic overshoots at edges
            x += run


@inlined
def _steps_inside(fraction: float, step: float, most: int) -> int:
    """How many of `fraction`, `fraction + step` and so on lie from 0 to 1."""
    room = 1 - fraction if step > 0 else fraction
    return most if abs(step) * most <= room else min(int(room / abs(step)) + 1, most)


@inlined
def _gather(picture: Array, left: int, top: int, count: int, patch: Array) -> None:
    height, width = picture.shape
    is_inside = left >= 0 and left + count <= width
    for j in range(4):
        line, copy = picture[_mirrored(top + j, height)], patch[j]
        if is_inside:
            part = line[left:]
            for i in range(count):
                copy[i] = part[i]
        else:
            for i in range(count):
                copy[i] = line[np.uint64(_mirrored(left + i, width))]


@inlined
def _mirrored(index: int, length: int) -> int:
    if 0 <= index < length:
        return index
    if not -length <= index < 2 * length:  # rare, and a division is slow
        index %= 2 * length
    return -1 - index if index < 0 else min(index, 2 * length - 1 - index)


@inlined
def _weights(f: float) -> _Weights:
    """Catmull-Rom: unlike the cubics of Pillow and OpenCV, it moves a ramp by exactly the shift."""
    return (
        f * (f * (2 - f) - 1) / 2,
        (f * f * (3 * f - 5) + 2) / 2,
        f * (f * (4 - 3 * f) + 1) / 2,
        f * f * (f - 1) / 2,
    )


@inlined
def _mix(line: Array, x: int, weights: _Weights) -> float:
    near = weights[0] * line[x] + weights[1] * line[x + 1]
    return float(near + (weights[2] * line[x + 2] + weights[3] * line[x + 3]))

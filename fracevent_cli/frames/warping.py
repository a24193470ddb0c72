"""A picture moved by a fraction of a pixel, turned and zoomed."""

from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.types import Array


class _Row(NamedTuple):
    """Where each pixel of one output row looks, and room to work."""

    left: Array  # the column of the picture, less the pixel's own
    top: Array
    across: Array  # the fraction of a pixel beyond those
    down: Array
    patch: Array  # [4, column]: the part of the picture that a run of pixels sees


def warp(intensities: Array, scale: complex, shift: complex) -> Array:
    """Pixel z = x + iy gets the point `scale * z + shift`. The edges are mirrors."""
    darkest = intensities.min()
    if intensities.ndim == 3:
        planes = np.moveaxis(intensities, -1, 0)
        return np.dstack([_warp_plane(plane, scale, shift, darkest) for plane in planes])
    return _warp_plane(intensities, scale, shift, darkest)


def _warp_plane(plane: Array, scale: complex, shift: complex, darkest: float) -> Array:
    plane = np.require(plane, requirements=["C", "W"])
    out, width = np.empty_like(plane), plane.shape[1]
    row = _Row(*np.empty((2, width), np.int32), *np.empty((2, width)), np.empty((4, width + 3)))
    _sample(plane, complex(scale), complex(shift), float(darkest), row, out)
    return out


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
def _sample(
    picture: Array, scale: complex, shift: complex, darkest: float, row: _Row, out: Array
) -> None:
    """Neighbours mostly see neighbouring points, so a run of them is computed as vectors."""
    height, width = picture.shape
    for y in range(height):
        for x in range(width):
            point = scale * complex(x, y) + shift
            left, top = np.floor(point.real), np.floor(point.imag)
            row.left[x], row.top[x] = np.int32(left) - x, np.int32(top)
            row.across[x], row.down[x] = point.real - left, point.imag - top
        start = 0
        while start < width:
            end = start + 1
            while end < width and (row.left[end], row.top[end]) == (
                row.left[start],
                row.top[start],
            ):
                end += 1
            _gather(picture, row.left[start] + start - 1, row.top[start] - 1, end - start + 3, row)
            _blend(row, start, end - start, darkest, out[y])
            start = end


@inlined
def _gather(picture: Array, left: int, top: int, count: int, row: _Row) -> None:
    height, width = picture.shape
    for j in range(4):
        line, patch = picture[_mirrored(top + j, height)], row.patch[j]
        if left >= 0 and left + count <= width:
            inside = line[left:]
            for i in range(count):
                patch[i] = inside[i]
        else:
            for i in range(count):
                patch[i] = line[_mirrored(left + i, width)]


@inlined
def _blend(row: _Row, start: int, count: int, darkest: float, out: Array) -> None:
    across, down, run = row.across[start:], row.down[start:], out[start:]
    a, b, c, d = row.patch[0], row.patch[1], row.patch[2], row.patch[3]
    for x in range(count):
        along, weights = _weights(across[x]), _weights(down[x])
        value = weights[0] * _mix(a, x, along) + weights[1] * _mix(b, x, along)
        value += weights[2] * _mix(c, x, along) + weights[3] * _mix(d, x, along)
        run[x] = value if value > darkest else darkest  # a cubic overshoots at edges


@inlined
def _mix(line: Array, x: int, weights: tuple[float, float, float, float]) -> float:
    near = weights[0] * line[x] + weights[1] * line[x + 1]
    return float(near + weights[2] * line[x + 2] + weights[3] * line[x + 3])

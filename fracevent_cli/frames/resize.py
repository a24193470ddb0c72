"""Area-averaged scaling: each output pixel is the mean of exactly the area that it covers.

Pillow's box filter counts a source pixel as wholly in or out, which is that mean only for whole
ratios. The result stays float, so that averaging gains precision instead of being rounded away.
"""

from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import inlined, kernel
from fracevent_cli.core.types import Array, Size, white_level


class _Taps(NamedTuple):
    sources: Array  # [output position, tap]
    weights: Array  # the share of the output pixel that each source covers


class AreaResizer:
    def __init__(self, source: Size, output: Size) -> None:
        self._rows = _taps(source.height, output.height)
        self._columns = _taps(source.width, output.width)
        self._output = output

    def __call__(self, pixels: Array) -> Array:
        if pixels.ndim == 3:
            return np.dstack([self(pixels[..., channel]) for channel in range(3)])
        out = np.empty(self._output[::-1], np.float32)
        # One layout for every caller means one compiled kernel for each pixel type.
        pixels = np.require(pixels, requirements=["C", "W"])
        lines = np.empty((4, pixels.shape[1]))
        _average(pixels, float(white_level(pixels)), self._rows, self._columns, lines, out)
        return out


def _taps(source: int, output: int) -> _Taps:
    # In units of 1 / output of a source pixel, every edge is a whole number.
    begin = np.arange(output)[:, None] * source
    sources = begin // output + np.arange(-(-source // output) + 1)
    ends = np.minimum((sources + 1) * output, begin + source)
    overlap = np.maximum(ends - np.maximum(sources * output, begin), 0)
    return _Taps(np.minimum(sources, source - 1).astype(np.uint32), overlap / source)


@kernel
def _average(
    pixels: Array, white: float, rows: _Taps, columns: _Taps, lines: Array, out: Array
) -> None:
    """Four rows at once, which share the columns' taps and keep the processor's adders busy."""
    last = out.shape[0] - 1
    for y in range(0, last + 1, 4):
        for n in range(4):
            _average_rows(pixels, white, rows, min(y + n, last), lines[n])
        a, b, c, d = out[y], out[min(y + 1, last)], out[min(y + 2, last)], out[min(y + 3, last)]
        for x in range(out.shape[1]):
            first = second = third = fourth = 0.0
            for tap in range(columns.sources.shape[1]):
                source, weight = columns.sources[x, tap], columns.weights[x, tap]
                first += weight * lines[0, source]
                second += weight * lines[1, source]
                third += weight * lines[2, source]
                fourth += weight * lines[3, source]
            a[x], b[x], c[x], d[x] = first, second, third, fourth


@inlined
def _average_rows(pixels: Array, white: float, rows: _Taps, y: int, line: Array) -> None:
    """The first two taps in one pass, since every row has at least those."""
    upper, lower = pixels[rows.sources[y, 0]], pixels[rows.sources[y, 1]]
    weight, next_weight = rows.weights[y, 0] / white, rows.weights[y, 1] / white
    for x in range(len(line)):
        line[x] = weight * upper[x] + next_weight * lower[x]
    for tap in range(2, rows.sources.shape[1]):
        row, weight = pixels[rows.sources[y, tap]], rows.weights[y, tap] / white
        if weight:
            for x in range(len(line)):
                line[x] += weight * row[x]

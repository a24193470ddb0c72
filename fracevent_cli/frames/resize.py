"""Area-averaged scaling: each output pixel is the mean of exactly the area that it covers.

Pillow's box filter counts a source pixel as wholly in or out, which is that mean only for whole
ratios. The result stays float, so that averaging gains precision instead of being rounded away.
"""

from typing import NamedTuple

import numpy as np

from fracevent_cli.core.jit import kernel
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
        line = np.empty(pixels.shape[1])
        _average(pixels, float(white_level(pixels)), self._rows, self._columns, line, out)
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
    pixels: Array, white: float, rows: _Taps, columns: _Taps, line: Array, out: Array
) -> None:
    for y in range(out.shape[0]):
        for x in range(len(line)):
            line[x] = 0.0
        for tap in range(rows.sources.shape[1]):
            row, weight = pixels[rows.sources[y, tap]], rows.weights[y, tap] / white
            for x in range(len(line)):
                line[x] += weight * row[x]
        for x in range(out.shape[1]):
            mean = 0.0
            for tap in range(columns.sources.shape[1]):
                mean += columns.weights[x, tap] * line[columns.sources[x, tap]]
            out[y, x] = mean

"""Undoes the video camera's changes of exposure, which an event camera beside it would not see."""

import math

import numpy as np

from fracevent_cli.core.types import Array, to_intensity

_MOST_SAMPLES = 2**16
_BLOCK = 4  # samples a side, over which grain and the rounding of levels average out
_DARKEST, _CLIPPED = 0.02, 0.98  # of white; other values do not follow the exposure
_FEWEST_BLOCKS = 8
_MOST_GAIN = 1000  # either way; repeated fades would otherwise drive it on without end
_LEAST_AGREEMENT = 0.75  # the share of blocks that must change in the same direction


class ExposureSteadier:
    """Gives each frame the exposure of its scene's first frame. It looks at no later frame.

    Motion makes some parts of a picture brighter and others darker. A change of exposure moves
    nearly all of them one way, and its size is their median change.
    """

    def __init__(self) -> None:
        self.gain = 1.0  # of the last frame, relative to the first
        self._blocks: Array | None = None  # of the last frame
        self._steady: Array
        self._was_clipped: Array

    def __call__(self, pixels: Array, is_cut: bool) -> Array:
        """Intensities in float32."""
        intensities = to_intensity(pixels)
        blocks = _block_means(intensities)
        is_clipped = (intensities >= _CLIPPED) & (intensities <= 1)
        if self._blocks is None or is_cut:
            self.gain, steady = 1.0, intensities
        else:
            gain = self.gain * _change_of_exposure(self._blocks, blocks)
            self.gain = min(max(gain, 1 / _MOST_GAIN), _MOST_GAIN)
            steady = intensities / np.float32(self.gain)
            # White only says that the light is at least this bright.
            np.maximum(steady, self._steady, out=steady, where=is_clipped)
            np.copyto(steady, self._steady, where=is_clipped & self._was_clipped)
        self._blocks, self._steady, self._was_clipped = blocks, steady, is_clipped
        return steady


def _block_means(intensities: Array) -> Array:
    """NaN for a block that is too dark or partly clipped."""
    step = math.ceil(math.sqrt(intensities.shape[0] * intensities.shape[1] / _MOST_SAMPLES))
    samples = intensities[::step, ::step]
    side = min(_BLOCK, *samples.shape[:2])
    rows, columns = samples.shape[0] // side, samples.shape[1] // side
    blocks = samples[: rows * side, : columns * side].reshape(rows, side, columns, side, -1)
    means, peaks = blocks.mean((1, 3, 4)), blocks.max((1, 3, 4))
    return np.where((means > _DARKEST) & ((peaks < _CLIPPED) | (peaks > 1)), means, np.nan)


def _change_of_exposure(before: Array, after: Array) -> float:
    ratios = after / before
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) < _FEWEST_BLOCKS:
        return 1.0
    agreement = max(np.mean(ratios > 1), np.mean(ratios < 1))
    return float(np.median(ratios)) if agreement >= _LEAST_AGREEMENT else 1.0

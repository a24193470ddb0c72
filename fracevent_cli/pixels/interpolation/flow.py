"""One vector for each cell, from OpenCV's DIS on reduced frames or from a renderer's own flow."""

import functools

import cv2
import numpy as np

from fracevent_cli.core.opencv import sequential_opencv
from fracevent_cli.core.types import Array, Flow, Size, to_intensity, white_level
from fracevent_cli.pixels.interpolation.cells import CELL, plane_of
from fracevent_cli.pixels.interpolation.matching import choose_vectors
from fracevent_cli.pixels.interpolation.patches import PATCH, patch_grid

# Frames are halved up to twice while this many pixels stay. With fewer, small objects are lost.
_LEAST_PIXELS = 18_000
_MOST_PIXELS = 200_000  # beyond it, they are halved a third time
_SMALLEST_SIDE = 32  # for DIS's own patches
_RIPPLE_LEVELS = 4


def estimate_flow(earlier: Array, later: Array) -> Flow | None:
    """None if the frames are equal."""
    if np.array_equal(earlier, later):
        return None
    grays = [_gray(pixels) for pixels in (earlier, later)]
    pixels = grays[0].size
    shrink = 8 if pixels > 16 * _MOST_PIXELS else 4 if pixels >= 16 * _LEAST_PIXELS else 2
    shrink = shrink if pixels >= 4 * _LEAST_PIXELS else 1
    with sequential_opencv():  # pairs of frames run side by side already
        small = [_reduced(gray, shrink) for gray in grays]
        exposure = _exposure(*small)
        peaks = [float(pixels.max()) / white_level(pixels) for pixels in small]
        brightest = max(peaks[0], peaks[1] / exposure, 1e-20)
        first, second = _for_dis(small[0], brightest), _for_dis(small[1], brightest * exposure)
        dense = _finder().calc(first, second, None)  # type: ignore[call-overload]
        height, width = small[0].shape
        coarse = _averaged(dense[:height, :width], CELL // shrink) * np.float32(shrink)
    vectors = choose_vectors(plane_of(grays[0]), plane_of(grays[1]), coarse, brightest, exposure)
    return Flow(vectors, _darkest(earlier, later))


def given_flow(earlier: Array, later: Array, dense: Array) -> Flow:
    """From a float32 vector for each pixel, shaped [height, width, x or y]."""
    with sequential_opencv():
        return Flow(_reduced(dense, CELL), _darkest(earlier, later))


def _finder() -> cv2.DISOpticalFlow:
    finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    finder.setFinestScale(0)  # the frames are reduced already
    finder.setPatchStride(6)  # of its 8 pixels; more overlap costs time and gains little
    finder.setGradientDescentIterations(16)
    finder.setUseMeanNormalization(False)  # shading shows motion too, and exposure is evened out
    return finder


def _gray(pixels: Array) -> Array:
    return np.ascontiguousarray(pixels if pixels.ndim == 2 else to_intensity(pixels).mean(2))


def _exposure(earlier: Array, later: Array) -> float:
    """How many times as bright most of the later frame is, as after a flicker or a fade."""
    before, after = (to_intensity(pixels[::4, ::4]) for pixels in (earlier, later))
    lit = (before > 1e-6) & (after > 1e-6)
    return float(np.median(after[lit] / before[lit])) if lit.any() else 1.0


def _darkest(*frames: Array) -> float:
    return min(float(pixels.min()) / white_level(pixels) for pixels in frames)


def _reduced(values: Array, shrink: int) -> Array:
    """Grown to whole patches, and then averaged."""
    height, width = values.shape[:2]
    columns, rows = patch_grid(Size(width, height))
    return _averaged(_grown(values, columns * PATCH, rows * PATCH), shrink)


def _grown(values: Array, width: int, height: int) -> Array:
    down, across = max(height - values.shape[0], 0), max(width - values.shape[1], 0)
    if not (down or across):
        return values
    return cv2.copyMakeBorder(values, 0, down, 0, across, cv2.BORDER_REPLICATE)


def _averaged(values: Array, shrink: int) -> Array:
    while shrink > 1:  # OpenCV has a fast path only for halving
        values = cv2.resize(values, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        shrink //= 2
    return values


def _for_dis(pixels: Array, brightest: float) -> Array:
    pixels = _grown(pixels, _SMALLEST_SIDE, _SMALLEST_SIDE)
    ripple = _ripple(*pixels.shape)
    scale = (255 - _RIPPLE_LEVELS) / (brightest * white_level(pixels))
    return np.asarray(cv2.convertScaleAbs(pixels, alpha=scale) + ripple)


@functools.lru_cache(maxsize=4)
def _ripple(height: int, width: int) -> Array:
    """A faint, still pattern. DIS finds no motion where the picture varies along one axis only."""
    down, across = (
        np.abs(np.arange(side) // 3 % 4 - 2).astype(np.uint8) for side in (height, width)
    )
    return down[:, None] + across

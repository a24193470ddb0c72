"""Finds scene cuts: a sudden large change that no shift of the picture explains."""

import statistics
from collections import deque

import numpy as np

from fracevent_cli.core.types import Array, to_intensity, white_level

_SAMPLES_A_SIDE = 40
_LEAST_CHANGE = 0.15  # of the mean brightness
_DARK = 0.05  # added to that mean, so that grain in the dark is no large change
_SUDDEN = 1.8  # times the recent change
_THUMBNAIL_SIDE = 96
_SMALLEST_SCENE = 16  # pixels a side; the first two frames of a smaller picture show too little
_LEAST_OVERLAP = 0.3
_SAME_SCENE = 0.42  # correlation of the detail: real cuts stay below 0.4, fast motion above 0.5
_NO_DETAIL = 1e-3  # of white
_FADE_STEP = 0.1  # of white; a larger step from or to a blank frame is a cut


class CutFinder:
    """It looks only back, so that frames can come one at a time."""

    def __init__(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._changes: deque[float] = deque(maxlen=3)

    def is_cut(self, pixels: Array) -> bool:
        pixels = pixels if pixels.ndim == 2 else pixels[..., 1]
        down, across = (max(side // _SAMPLES_A_SIDE, 1) for side in pixels.shape)
        samples = pixels[::down, ::across] * np.float32(1 / white_level(pixels))
        last, self._last = self._last, (pixels, samples)
        if last is None:
            return False
        brightness = (samples.sum() + last[1].sum()) / 2 + _DARK * samples.size
        change = float(np.abs(samples - last[1]).sum() / brightness)
        recent = statistics.median_low(self._changes) if self._changes else _roughness(pixels)
        self._changes.append(change)
        return change > max(_LEAST_CHANGE, _SUDDEN * recent) and not _same_scene(last[0], pixels)


def _roughness(pixels: Array) -> float:
    """Stands in for the recent change at the start: what a shift by one pixel would change.

    So a clip of pure noise, in which no frame resembles the last, does not begin with a cut.
    """
    rows = to_intensity(pixels[:: max(len(pixels) // _SAMPLES_A_SIDE, 1)])
    if min(pixels.shape) < _SMALLEST_SCENE:
        return np.inf
    return float(np.abs(np.diff(rows)).mean() / (rows.mean() + _DARK))


def _same_scene(earlier: Array, later: Array) -> bool:
    """Whether some shift makes the details agree, as after a pan or a flash."""
    details = [_detail(pixels) for pixels in (earlier, later)]
    if min(detail.std() for detail in details) < _NO_DETAIL:
        return bool(np.abs(to_intensity(earlier) - to_intensity(later)).mean() < _FADE_STEP)
    shape = tuple(-(-side // 8) * 16 for side in details[0].shape)  # doubled, and quick for an FFT
    first, second = (np.fft.rfft2(detail, shape) for detail in details)
    first_energy, second_energy = (np.fft.rfft2(detail**2, shape) for detail in details)
    inside = np.fft.rfft2(np.ones_like(details[0]), shape)

    def at_each_shift(a: Array, b: Array) -> Array:
        return np.fft.irfft2(a * b.conj(), shape)

    energy = at_each_shift(first_energy, inside) * at_each_shift(inside, second_energy)
    overlap = at_each_shift(inside, inside) / details[0].size
    # An overlap that is nearly blank in either picture would agree by chance.
    floor = (overlap * details[0].size) ** 2 * details[0].var() * details[1].var() / 16
    enough = overlap >= _LEAST_OVERLAP
    agreement = at_each_shift(first, second)[enough] / np.sqrt(np.maximum(energy, floor)[enough])
    return bool(agreement.max() > _SAME_SCENE)


def _detail(pixels: Array) -> Array:
    """A thumbnail without its shading, in which any two pictures are somewhat alike."""
    cell = min(-(-max(pixels.shape) // _THUMBNAIL_SIDE), *pixels.shape)
    height, width = (side // cell for side in pixels.shape)
    rows = pixels[: height * cell, : width * cell].reshape(height, cell, -1).sum(1, np.float32)
    thumbnail = np.sqrt(
        rows.reshape(height, width, cell) @ np.ones(cell) / (cell**2 * white_level(pixels))
    )
    return _blurred(thumbnail, 1) - _blurred(thumbnail, 3)


def _blurred(picture: Array, radius: int) -> Array:
    for _ in range(2):
        sums = np.pad(picture, ((radius + 1, radius), (0, 0)), "edge").cumsum(0)
        picture = (sums[2 * radius + 1 :] - sums[: len(picture)]).T / (2 * radius + 1)
    return picture

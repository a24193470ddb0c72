"""Finds scene cuts: a sudden change of most of the picture that no shift or flash explains.

A grid of samples from each frame shows a sudden change. Only then are whole pictures compared.
"""

import statistics
from collections import deque

import numpy as np

from fracevent_cli.core.types import Array, to_intensity, white_level

_SAMPLES_A_SIDE = 40
_GRAIN = 4 / 255  # a sample that changes by less has stayed as it was
_LEAST_CHANGE = 0.1  # of the mean brightness
_LEAST_CHANGED_SHARE = 0.5  # of the samples; less is a subtitle, a light or an object
_NEARLY_ALL = 0.98
_DARK = 0.05  # added to that mean, so that grain in the dark is no large change
_SUDDEN = 1.8  # times the recent change
_LEAST_PICTURE = 0.15  # of the frame; anything smaller between bars is an object on a backdrop
_THUMBNAIL_SIDE = 96
_SMALLEST_SCENE = 16  # pixels a side; the first two frames of a smaller picture show too little
_LEAST_OVERLAP = 0.3
_SAME_SCENE = 0.42  # correlation of the detail: real cuts stay below 0.4, fast motion above 0.5

# These are shares of white.
_NO_DETAIL, _NO_SHADING = 1e-3, 0.012  # standard deviations
_FADE_STEP, _FADE_PEAK = 0.1, 0.3  # beside a blank frame, a fade's mean step and brightest part
_BLACK, _BURNT_OUT = 0.15, 0.9


class CutFinder:
    """It looks only back, so that frames can come one at a time."""

    def __init__(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._changes: deque[float] = deque(maxlen=3)

    def is_cut(self, pixels: Array) -> bool:
        """`pixels` are the frame as its source has it."""
        pixels = pixels if pixels.ndim == 2 else pixels[..., 1]
        strides = [max(side // _SAMPLES_A_SIDE, 1) for side in pixels.shape]
        samples = pixels[:: strides[0], :: strides[1]] * np.float32(1 / white_level(pixels))
        last, self._last = self._last, (pixels, samples)
        if last is None:
            return False
        inside = _inside_bars(last[1], samples)
        earlier, later = last[1][inside], samples[inside]
        steps = np.abs(later - earlier)
        change = float(steps.sum() / ((earlier.sum() + later.sum()) / 2 + _DARK * later.size))
        recent = statistics.median_low(self._changes) if self._changes else None
        self._changes.append(change)
        if change < _LEAST_CHANGE or np.mean(steps > _GRAIN) < _LEAST_CHANGED_SHARE:
            return False
        box = tuple(
            slice(part.start * stride, (part.stop - 1) * stride + 1)
            for part, stride in zip(inside, strides, strict=True)
        )
        if change <= _SUDDEN * (_roughness(pixels[box]) if recent is None else recent):
            return False
        return _is_another_scene(last[0][box], pixels[box], earlier, later)


def _inside_bars(earlier: Array, later: Array) -> tuple[slice, slice]:
    """The rows and columns without a letterbox, whose edges would make any two scenes agree."""
    height, width = later.shape
    whole = slice(0, height), slice(0, width)
    corners = [
        later[end, end] for end in (0, -1) if abs(later[end, end] - earlier[end, end]) <= _GRAIN
    ]
    if not corners:
        return whole
    colour = min(corners)
    is_bar = np.maximum(np.abs(earlier - colour), np.abs(later - colour)) <= _GRAIN
    rows, columns = _between_bars(is_bar.sum(1) / width), _between_bars(is_bar.sum(0) / height)
    return (rows, columns) if later[rows, columns].size > _LEAST_PICTURE * later.size else whole


def _between_bars(bar_shares: Array) -> slice:
    """A line of subtitles has more of the bar's colour than the picture has."""
    shown = np.flatnonzero(bar_shares <= (1 + bar_shares.min()) / 2)
    runs = np.split(shown, np.flatnonzero(np.diff(shown) > 1) + 1)
    longest = max(runs, key=len)
    return slice(int(longest[0]), int(longest[-1]) + 1)


def _roughness(pixels: Array) -> float:
    """Stands in for the recent change at the start: what a shift by one pixel would change.

    So a clip of pure noise, in which no frame resembles the last, does not begin with a cut.
    """
    rows = to_intensity(pixels[:: max(len(pixels) // _SAMPLES_A_SIDE, 1)])
    if min(pixels.shape) < _SMALLEST_SCENE:
        return np.inf
    return float(np.abs(np.diff(rows)).mean() / (rows.mean() + _DARK))


def _is_another_scene(earlier: Array, later: Array, *samples: Array) -> bool:
    thumbnails = _thumbnail(earlier), _thumbnail(later)
    details = [_detail(thumbnail) for thumbnail in thumbnails]
    blanks = [
        detail.std() < _NO_DETAIL or _blurred(thumbnail, 1).std() < _NO_SHADING
        for thumbnail, detail in zip(thumbnails, details, strict=True)
    ]
    darker, brighter = sorted(samples, key=np.mean)
    if any(blanks):  # a blank that is not black is a flash, or a test stimulus
        is_black = np.mean(samples[blanks.index(True)]) < _BLACK
        is_fade = np.mean(brighter - darker) < _FADE_STEP or brighter.max() < _FADE_PEAK
        return bool(is_black and not all(blanks) and not is_fade)
    is_flash = (
        np.median(brighter) > _BURNT_OUT and np.mean(brighter > darker - _GRAIN) > _NEARLY_ALL
    )
    return not (is_flash or _details_agree(details))


def _details_agree(details: list[Array]) -> bool:
    """Whether some shift makes them agree, as after a pan or a change of the light."""
    # Limited, so that the hard edges of a logo or a subtitle count no more than the scene does.
    details = [np.tanh(detail / (2 * np.abs(detail).mean())) for detail in details]
    if np.corrcoef(details[0].ravel(), details[1].ravel())[0, 1] < -_SAME_SCENE:
        return True  # a pattern whose contrast reverses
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


def _thumbnail(pixels: Array) -> Array:
    cell = min(-(-max(pixels.shape) // _THUMBNAIL_SIDE), *pixels.shape)
    height, width = (side // cell for side in pixels.shape)
    rows = pixels[: height * cell, : width * cell].reshape(height, cell, -1).sum(1, np.float32)
    sums = rows.reshape(height, width, cell) @ np.ones(cell)
    return np.asarray(sums / (cell**2 * white_level(pixels)))


def _detail(thumbnail: Array) -> Array:
    """Without the shading, in which any two pictures are somewhat alike."""
    root = np.sqrt(thumbnail)
    return np.asarray(_blurred(root, 1) - _blurred(root, 3))


def _blurred(picture: Array, radius: int) -> Array:
    for _ in range(2):
        sums = np.pad(picture, ((radius + 1, radius), (0, 0)), "edge").cumsum(0)
        picture = (sums[2 * radius + 1 :] - sums[: len(picture)]).T / (2 * radius + 1)
    return picture

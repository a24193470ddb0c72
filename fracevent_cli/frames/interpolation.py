"""Frames in between two frames, warped along the optical flow of OpenCV's DIS."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Frame, to_intensity

MOST_AUTO_STEPS = 32
_AUTO_PIXELS = 0.5  # of motion per step
_FASTEST_SHARE = 0.002  # of the pixels, which may move further than `auto` allows for
_SMALLEST_SIDE, _LARGEST_SIDE = 32, 32_766  # for DIS's patches, and for `remap`
_WINDOW = (7, 7)  # over which a warp is judged
_GRAIN = 2 / 255  # a smaller change shows no motion
_LEAST_GAIN = 0.15  # of the change, which a warp must remove to be used; wholly, from twice that


def frames_between(
    earlier: Frame, later: Frame, steps: int | None, threads: int
) -> Iterator[Frame]:
    """What divides the interval into `steps`, as floats. Neither end is among them."""
    if max(later.size) > _LARGEST_SIDE:
        raise FraceventError(
            f"{later.size} is beyond --interpolate's limit of {_LARGEST_SIDE} a side. Add --resize."
        )
    if np.array_equal(earlier.pixels, later.pixels):
        return
    import cv2  # it takes a while

    with _limited_to(cv2, threads):
        warp = _Warp(cv2, to_intensity(earlier.pixels), to_intensity(later.pixels))
    count = steps or warp.steps_needed()
    last = earlier.t
    for step in range(1, count):
        share = step / count
        t = earlier.t + share * (later.t - earlier.t)
        if last < t < later.t:  # an epoch clock may have no time to spare
            with _limited_to(cv2, threads):
                pixels = warp.at(share)
            elapsed = earlier.elapsed + share * (later.elapsed - earlier.elapsed)
            yield Frame(t, elapsed, pixels, earlier.number)
            last = t


@contextlib.contextmanager
def _limited_to(cv2: Any, threads: int) -> Iterator[None]:
    """OpenCV has one setting for the whole process, which may be the user's own program."""
    before = cv2.getNumThreads()
    if before > threads:
        cv2.setNumThreads(threads)
    try:
        yield
    finally:
        if before > threads:
            cv2.setNumThreads(before)


def optical_flow(cv2: Any, earlier: Array, later: Array) -> tuple[Array, Array]:
    """Forwards and backwards, each [height, width, x or y], between frames of intensities."""
    grays = [pixels if pixels.ndim == 2 else pixels.mean(2) for pixels in (earlier, later)]
    height, width = grays[0].shape
    scale = 255 / max(float(grays[0].max()), float(grays[1].max()), 1e-20)  # DIS takes 8 bits
    margins = [(0, max(_SMALLEST_SIDE - side, 0)) for side in (height, width)]
    first, second = (np.pad(cv2.convertScaleAbs(g, alpha=scale), margins, "edge") for g in grays)
    finder = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    finder.setFinestScale(0)
    flows = finder.calc(first, second, None), finder.calc(second, first, None)
    forwards, backwards = (np.ascontiguousarray(flow[:height, :width]) for flow in flows)
    return forwards, backwards


class _Warp:
    def __init__(self, cv2: Any, earlier: Array, later: Array) -> None:
        self._cv2, self._earlier, self._later = cv2, earlier, later
        self._forwards, self._backwards = optical_flow(cv2, earlier, later)
        height, width = earlier.shape[:2]
        self._grid = np.empty((height, width, 2), np.float32)
        self._grid[..., 0], self._grid[..., 1] = np.arange(width), np.arange(height)[:, None]
        self._change = cv2.blur(cv2.absdiff(earlier, later), _WINDOW)
        # A cubic overshoots at edges, and below the darkest value a logarithm makes much of that.
        self._darkest = min(earlier.min(), later.min())

    def steps_needed(self) -> int:
        flows = np.stack([self._forwards[::2, ::2], self._backwards[::2, ::2]])
        motion = np.linalg.norm(flows, axis=-1).min(axis=0)  # a stray vector has no partner
        change = self._change[::2, ::2].reshape(*motion.shape, -1).max(-1)
        fastest = np.quantile(motion * (change > _GRAIN), 1 - _FASTEST_SHARE)
        return min(max(math.ceil(fastest / _AUTO_PIXELS), 1), MOST_AUTO_STEPS)

    def at(self, share: float) -> Array:
        cv2, rest = self._cv2, 1 - share
        # The flows from this moment, if they are smooth (Jiang et al., Super SloMo, 2018).
        from_earlier = self._fetch(self._earlier, -share * rest, share * share)
        from_later = self._fetch(self._later, rest * rest, -share * rest)
        warped = cv2.addWeighted(from_earlier, rest, from_later, share, 0)
        blended = cv2.addWeighted(self._earlier, rest, self._later, share, 0)
        # Where the two agree no better after warping than before, the flow has failed.
        left = cv2.blur(cv2.absdiff(from_earlier, from_later), _WINDOW)
        trust = np.clip((1 - left / (self._change + 1e-6)) / _LEAST_GAIN - 1, 0, 1)
        warped -= blended
        warped *= trust
        warped += blended
        return np.asarray(np.maximum(warped, self._darkest, out=warped))

    def _fetch(self, pixels: Array, forwards: float, backwards: float) -> Array:
        cv2 = self._cv2
        places = cv2.addWeighted(self._forwards, forwards, self._backwards, backwards, 0)
        places += self._grid
        moved = cv2.remap(pixels, places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
        return np.asarray(moved)

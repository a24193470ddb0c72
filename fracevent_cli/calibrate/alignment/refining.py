"""Improves a guess: the homography by Gauss-Newton steps, and the time offset by a climb.

Each offset gets its own homography, because under a steady pan a later time looks like a shift.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from fracevent_cli.calibrate.alignment.changes import (
    EventChanges,
    FrameChanges,
    Interval,
    covered,
    detail,
    magnification,
    scaling,
    shrunk,
    warped,
)
from fracevent_cli.calibrate.alignment.guessing import MOST_ZOOM, Placement, common_intervals
from fracevent_cli.compare.windows import spread
from fracevent_cli.core.types import Array, Size

_FINEST, _COARSEST = 1.2, 6.0  # the details that are compared, as blurs in pixels
_LEAST_OVERLAP = 0.3  # of the narrower view; a small corner would agree by chance
_FEWEST_INTERVALS = 3
_LEEWAY = 1.3  # times the zoom that guesses may have
_ROUNDS, _SETTLED_PIXELS = 6, 0.05
_MOST_CLIMBS = 16
_STIFFNESS = 1e-3  # holds back the terms of the homography that the scene says little about


class Stage(NamedTuple):
    side: int  # the longest, of the maps that are compared
    intervals: int
    terms: int  # 4 allow a shift, turn and zoom; 6 any affine map; 8 any homography
    strides: tuple[float, ...] = ()  # by which the offset climbs, in frame intervals


class Refined(NamedTuple):
    placement: Placement
    agreement: float  # the correlation of the two cameras' changes; 0 if the views hardly meet


class Refiner:
    """Compares one sample of intervals, chosen for offsets near `around`."""

    def __init__(
        self, frames: FrameChanges, events: EventChanges, stage: Stage, around: float
    ) -> None:
        self._frames, self._events, self._stage = frames, events, stage
        self._size = shrunk(events.size, stage.side)
        self._intervals = spread(
            common_intervals(frames.intervals, events, around), stage.intervals
        )

    def climb(self, guess: Placement) -> Refined:
        best = self.at_its_time(guess)
        for stride in self._stage.strides:
            for direction in (stride, -stride):
                start = best
                for _ in range(_MOST_CLIMBS):
                    later = self.moved(best.placement, direction)
                    if later.agreement <= best.agreement:
                        break
                    best = later
                if best is not start:
                    break
        return best

    def moved(self, placement: Placement, intervals: float) -> Refined:
        offset = placement.offset + intervals * self._frames.step
        return self.at_its_time(placement._replace(offset=offset))

    def at_its_time(self, guess: Placement) -> Refined:
        """With the best homography nearby."""
        (offset, homography), events, size = guess, self._events, self._size
        intervals = common_intervals(self._intervals, events, offset)
        theirs = [events.between(i.start + offset, i.end + offset, size) for i in intervals]
        theirs = [detail(change, _FINEST, _COARSEST) for change in theirs]
        best = Refined(guess, 0)
        is_enough = len(intervals) >= max(_FEWEST_INTERVALS, len(self._intervals) / 2)
        for _ in range(_ROUNDS if is_enough else 0):
            products = self._products(homography, intervals, theirs)
            if not products[0, 0] * products[1, 1] > 0:
                break
            agreement = float(products[0, 1] / math.sqrt(products[0, 0] * products[1, 1]))
            if agreement <= best.agreement:
                break
            best = Refined(Placement(offset, homography), agreement)
            # The events' changes as a multiple of the frames' and of their slopes.
            stiffness = np.r_[0, [_STIFFNESS * products[2:4, 2:4].trace()] * self._stage.terms]
            gain, *slopes = np.linalg.lstsq(products[1:, 1:] + np.diag(stiffness), products[0, 1:])[
                0
            ]
            terms = np.clip(-np.array(slopes) / max(gain, 1e-9), -2 * _FINEST, 2 * _FINEST)
            if np.abs(terms).max() < _SETTLED_PIXELS:
                break
            homography = _moved(terms, size, events.size) @ homography
        return best

    def _products(
        self, homography: Array, intervals: Sequence[Interval], theirs: Sequence[Array]
    ) -> Array:
        """Of the events' changes, the frames' changes, and their slopes along each term."""
        frames, size, terms = self._frames, self._size, self._stage.terms
        products = np.zeros((terms + 2, terms + 2))
        homography = scaling(self._events.size, size) @ homography
        zoom = magnification(homography, frames.size)
        zoom *= math.sqrt(math.prod(frames.size) / math.prod(size))
        if not 1 / (_LEEWAY * MOST_ZOOM) < zoom < _LEEWAY * MOST_ZOOM:
            return products
        inside = covered(frames.shown, homography, size)
        if inside.mean() <= _LEAST_OVERLAP * min(zoom**2 * frames.shown.mean(), 1):
            return products
        rows, columns = inside.nonzero()
        across, down = _motions(columns, rows, size)[:, :terms]
        for interval, seen in zip(intervals, theirs, strict=True):
            ours = detail(warped(interval.change, homography, size), _FINEST, _COARSEST)
            by_x, by_y = (cv2.Sobel(ours, -1, *d, scale=1 / 8)[inside] for d in ((1, 0), (0, 1)))
            table = np.vstack([seen[inside], ours[inside], by_x * across + by_y * down])
            products += table @ table.T
        return products


def _motions(x: Array, y: Array, size: Size) -> Array:
    """[x or y, term, pixel]: how far each term moves each pixel. Each moves the edge by about 1."""
    radius = max(size) / 2
    x, y = (x - size.width / 2) / radius, (y - size.height / 2) / radius
    one, none = np.ones_like(x), np.zeros_like(x)
    across = [one, none, x, -y, x, y, -x * x, -x * y]
    down = [none, one, y, x, -y, x, -x * y, -y * y]
    return np.array([across, down], np.float32)


def _moved(terms: Array, size: Size, sensor: Size) -> Array:
    """The homography, on the sensor's pixels, of these amounts of the `_motions`."""
    radius = max(size) / 2
    right, down, zoom, turn, stretch, shear, *tilt = np.pad(terms, (0, 8 - len(terms))) / radius
    step = [[1 + zoom + stretch, shear - turn, right], [shear + turn, 1 + zoom - stretch, down]]
    centring = np.array([[1, 0, -size.width / 2], [0, 1, -size.height / 2], [0, 0, radius]])
    centring = centring @ scaling(sensor, size)
    return np.asarray(np.linalg.inv(centring) @ np.array([*step, [*tilt, 1]]) @ centring)

"""Searches for the time offset and the homography between two cameras.

`guesses` tries every offset, zoom, turn and shift on tiny maps. `Refiner` improves a guess: the
homography by Gauss-Newton steps, and the offset by a climb. Each offset gets its own homography,
because under a steady pan a later time looks like a shift.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from fracevent_cli.calibrate.alignment.changes import (
    EventChanges,
    FrameChange,
    FrameChanges,
    covered,
    detail,
    magnification,
    resized,
    scaling,
    shrunk,
    warped,
)
from fracevent_cli.compare.windows import spread
from fracevent_cli.core.types import Array, Size

MOST_ZOOM = 3.0  # by which one camera's view may be wider than the other's
LEAST_COMMON_TIME = 0.4  # of the shorter recording

_SIDE = 40  # of the event camera's tiny map
_ZOOMS = np.geomspace(1 / MOST_ZOOM, MOST_ZOOM, 21)
_TURNS = (-6, 0, 6)  # degrees
_MOST_OFFSETS, _INTERVALS_EACH = 160, 10
_GUESSES = 8

_FINEST, _COARSEST = 1.2, 6.0  # the details that are compared, as blurs in pixels
_LEAST_OVERLAP = 0.3  # of the narrower view; a small corner would agree by chance
_FEWEST_INTERVALS = 3
_LEEWAY = 1.3  # times the zoom that guesses may have
_ROUNDS, _SETTLED_PIXELS = 6, 0.05
_MOST_CLIMBS = 16
_STIFFNESS = 1e-3  # holds back the terms of the homography that the scene says little about


class Guess(NamedTuple):
    offset: float  # seconds from the first event to the first frame
    homography: Array  # from the pixels of the `FrameChanges` to the event camera's


def common_intervals(
    intervals: Sequence[FrameChange], events: EventChanges, offset: float
) -> list[FrameChange]:
    """The frame intervals that the events last through, or nearly, at this offset."""
    common = []
    for interval in intervals:
        slack = (interval.end - interval.start) / 4
        if -slack <= interval.start + offset and interval.end + offset <= events.seconds + slack:
            common.append(interval)
    return common


def guesses(frames: FrameChanges, events: EventChanges) -> list[Guess]:
    """The best first, each at another time or place than those before it."""
    tiny, offsets = shrunk(events.size, _SIDE), _offsets(frames, events)
    common = ((offset, common_intervals(frames.intervals, events, offset)) for offset in offsets)
    if not (used := {offset: spread(some, _INTERVALS_EACH) for offset, some in common if some}):
        return []
    # The correlation wraps around, so the canvas leaves room for the views to overlap only in part.
    canvas = Size(*(cv2.getOptimalDFTSize(2 * side) for side in tiny))
    numbers = {each.start: number for number, each in enumerate(frames.intervals)}
    rows = np.zeros((len(used), _INTERVALS_EACH), int)
    theirs = np.zeros((*rows.shape, canvas.height, canvas.width // 2 + 1), np.complex64)
    for row, (offset, intervals) in enumerate(used.items()):
        rows[row, : len(intervals)] = [numbers[each.start] for each in intervals]
        maps = [events.roughly_between(i.start + offset, i.end + offset, tiny) for i in intervals]
        # Fewer intervals agree more easily by chance, so they count for less.
        weight = 1 / math.sqrt(len(intervals) * _INTERVALS_EACH)
        theirs[row, : len(intervals)] = _spectra(maps, canvas) * weight

    found, to_sensor = [], scaling(tiny, events.size)
    for to_canvas, maps in _views(frames, tiny, canvas):
        ours = _spectra(maps, canvas).conj()
        crossed = sum(theirs[:, column] * ours[own] for column, own in enumerate(rows.T))
        for offset, agreement in zip(used, np.fft.irfft2(crossed, canvas[::-1]), strict=True):
            y, x = divmod(int(agreement.argmax()), canvas.width)
            shift = np.eye(3)
            shift[:2, 2] = _nearest((x, y), tiny, canvas)
            found.append((agreement[y, x], Guess(offset, to_sensor @ shift @ to_canvas)))
    ranked = [guess for _, guess in sorted(found, key=lambda each: -each[0])]
    return distinct(ranked, frames, 1.6, 0.12 * max(events.size))


def _offsets(frames: FrameChanges, events: EventChanges) -> list[float]:
    """An offset every half frame. If too many, those that match the cameras' busy times best."""
    half, seconds = frames.step / 2, float(frames.times[-1])
    common = LEAST_COMMON_TIME * min(seconds, events.seconds)
    steps = np.arange(math.ceil((common - seconds) / half), (events.seconds - common) / half)
    steps = steps.astype(int)
    if len(steps) > _MOST_OFFSETS:
        middles = (frames.times[1:] + frames.times[:-1]) / 2
        ours = np.interp(np.arange(half / 2, seconds, half), middles, frames.activity)
        theirs = events.counts(np.arange(0, events.seconds + half, half))
        ours, theirs = _ups_and_downs(ours), _ups_and_downs(theirs)
        length = len(ours) + len(theirs)
        spectra = np.fft.rfft(theirs, length) * np.fft.rfft(ours, length).conj()
        overlaps = np.minimum(len(theirs), steps + len(ours)) - np.maximum(steps, 0)
        agreement = np.fft.irfft(spectra, length)[steps] / np.sqrt(np.maximum(overlaps, 1))
        steps = steps[np.argsort(-agreement)[:_MOST_OFFSETS]]
    return [float(step * half) for step in steps]


def _ups_and_downs(activity: Array) -> Array:
    levels = np.sqrt(activity, dtype=np.float32)[None]
    return detail(levels, 1, 30).ravel()


def _views(frames: FrameChanges, tiny: Size, canvas: Size) -> Iterator[tuple[Array, list[Array]]]:
    """For each zoom and turn, the frames' changes in the canvas's middle, and the way there."""
    base = shrunk(frames.size, 2 * _SIDE * MOST_ZOOM**0.5)
    changes = [resized(each.change * frames.shown, base) for each in frames.intervals]
    for zoom in _ZOOMS:
        factor = zoom * math.sqrt(tiny.width * tiny.height / math.prod(frames.size))
        small = shrunk(base, factor * max(frames.size))
        scale = factor * max(frames.size) / max(small)
        maps = [resized(change, small) for change in changes]
        for turn in _TURNS:
            middle = (small.width - 1) / 2, (small.height - 1) / 2
            affine = cv2.getRotationMatrix2D(middle, turn, scale)
            affine[:, 2] += (np.array(canvas) - small) / 2
            way = np.vstack([affine, (0, 0, 1)]) @ scaling(frames.size, small)
            yield way, [cv2.warpAffine(change, affine, canvas) for change in maps]


def _spectra(maps: list[Array], canvas: Size) -> Array:
    """The spectrum of each map's details, with faint ones raised so that no spot decides."""
    stack = np.array([detail(change, 0.5, 2.5) for change in maps])
    stack = np.sign(stack) * np.sqrt(np.abs(stack))
    stack /= np.sqrt((stack**2).sum(axis=(1, 2), keepdims=True)) + np.float32(1e-9)
    return np.fft.rfft2(stack, canvas[::-1])


def _nearest(shift: tuple[int, int], tiny: Size, canvas: Size) -> Array:
    """Of the shifts that the wrapping confuses, the one that keeps the views' middles nearest."""
    lowest = np.array(tiny) / 2 - canvas
    return np.asarray((shift - lowest) % canvas + lowest)


def distinct(
    ranked: Sequence[Guess], frames: FrameChanges, steps: float, pixels: float
) -> list[Guess]:
    """The first few that are apart from all before them."""
    kept: list[Guess] = []
    for guess in ranked:
        if len(kept) < _GUESSES and all(are_apart(guess, k, frames, steps, pixels) for k in kept):
            kept.append(guess)
    return kept


def are_apart(one: Guess, other: Guess, frames: FrameChanges, steps: float, pixels: float) -> bool:
    """Whether they differ by over `steps` frame intervals, or `pixels` amid the view."""
    if abs(one.offset - other.offset) > steps * frames.step:
        return True
    points = np.array([[*itertools.product((0.25, 0.75), repeat=2)]]) * frames.size
    ours, theirs = (cv2.perspectiveTransform(points, p.homography) for p in (one, other))
    return bool(np.linalg.norm(ours - theirs, axis=2).max() > pixels)


class RefinementLevel(NamedTuple):
    side: int  # the longest, of the maps that are compared
    intervals: int
    terms: int  # 4 allow a shift, turn and zoom; 6 any affine map; 8 any homography
    strides: tuple[float, ...] = ()  # by which the offset climbs, in frame intervals


class ScoredGuess(NamedTuple):
    guess: Guess
    agreement: float  # the correlation of the two cameras' changes; 0 if the views hardly meet


class Refiner:
    """Compares one sample of intervals, chosen for offsets near `around`."""

    def __init__(
        self, frames: FrameChanges, events: EventChanges, level: RefinementLevel, around: float
    ) -> None:
        self._frames, self._events, self._level = frames, events, level
        self._size = shrunk(events.size, level.side)
        self._intervals = spread(
            common_intervals(frames.intervals, events, around), level.intervals
        )

    def climb(self, guess: Guess) -> ScoredGuess:
        best = self.fit_homography(guess)
        for stride in self._level.strides:
            for direction in (stride, -stride):
                start = best
                for _ in range(_MOST_CLIMBS):
                    later = self.moved(best.guess, direction)
                    if later.agreement <= best.agreement:
                        break
                    best = later
                if best is not start:
                    break
        return best

    def moved(self, guess: Guess, intervals: float) -> ScoredGuess:
        offset = guess.offset + intervals * self._frames.step
        return self.fit_homography(guess._replace(offset=offset))

    def fit_homography(self, guess: Guess) -> ScoredGuess:
        """Keep the guess's offset, and find the best homography near its own."""
        (offset, homography), events, size = guess, self._events, self._size
        intervals = common_intervals(self._intervals, events, offset)
        theirs = [events.between(i.start + offset, i.end + offset, size) for i in intervals]
        theirs = [detail(change, _FINEST, _COARSEST) for change in theirs]
        best = ScoredGuess(guess, 0)
        if len(intervals) < max(_FEWEST_INTERVALS, len(self._intervals) / 2):
            return best
        for _ in range(_ROUNDS):
            products = self._products(homography, intervals, theirs)
            if not products[0, 0] * products[1, 1] > 0:
                break
            agreement = float(products[0, 1] / math.sqrt(products[0, 0] * products[1, 1]))
            if agreement <= best.agreement:
                break
            best = ScoredGuess(Guess(offset, homography), agreement)
            # The events' changes as a multiple of the frames' and of their slopes.
            stiffness = np.r_[0, [_STIFFNESS * products[2:4, 2:4].trace()] * self._level.terms]
            system = products[1:, 1:] + np.diag(stiffness)
            gain, *slopes = np.linalg.lstsq(system, products[0, 1:])[0]
            terms = np.clip(-np.array(slopes) / max(gain, 1e-9), -2 * _FINEST, 2 * _FINEST)
            if np.abs(terms).max() < _SETTLED_PIXELS:
                break
            homography = _moved(terms, size, events.size) @ homography
        return best

    def _products(
        self, homography: Array, intervals: Sequence[FrameChange], theirs: Sequence[Array]
    ) -> Array:
        """The dot products among the events' changes, the frames', and each term's slopes."""
        frames, size, terms = self._frames, self._size, self._level.terms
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

"""What both cameras saw, in one form: maps of how brightness changed between two times."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from fracevent_cli.compare.recording import Recording
from fracevent_cli.compare.windows import spread
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Events, Size, to_intensity
from fracevent_cli.formats.reader import Reader

_MOST_EVENTS = 16_000_000  # that are held; of more, an even sample
_MOST_INTERVALS = 96
_LONGEST_SIDE = 640  # of the frames that are held
_DARK = 0.06  # added before the logarithm, so that grain in the shadows is no large change
_BLACK, _LEAST_BORDER = 2.5 / 255, 5  # a margin this dark and this many pixels wide shows nothing


class FrameChange(NamedTuple):
    start: float  # seconds after the first frame
    end: float
    change: Array  # of log intensity


class FrameChanges:
    """A sample of the intervals between frames, at a size that is cheap to warp."""

    def __init__(self, recording: Recording) -> None:
        self.source_size, self.origin = recording.size, float(recording.times[0])
        self.size = shrunk(recording.size, _LONGEST_SIDE)
        self.times = recording.times - self.origin
        self.step = float(np.median(np.diff(self.times)))
        wanted = set(spread(range(1, len(self.times)), _MOST_INTERVALS))
        self.intervals: list[FrameChange] = []
        self.activity = np.zeros(len(self.times) - 1)  # of every interval
        brightest = last = np.zeros(self.size[::-1], np.float32)
        for number, frame in enumerate(recording.frames()):
            gray = resized(np.atleast_3d(to_intensity(frame.pixels)).mean(axis=2), self.size)
            brightest, level = np.maximum(brightest, gray), np.log(gray + _DARK)
            if number and not frame.cut:
                change = level - last
                self.activity[number - 1] = np.abs(cv2.blur(change, (3, 3))).mean()
                if number in wanted:
                    start, end = self.times[number - 1 : number + 1].tolist()
                    self.intervals.append(FrameChange(start, end, change))
            last = level
        self.shown = _inside_black_margins(brightest)


def _inside_black_margins(brightest: Array) -> Array:
    """1 but for black areas at the edge, such as a letterbox, and a rim of two pixels on them."""
    black = (brightest < _BLACK).astype(np.uint8)
    square = np.ones((_LEAST_BORDER, _LEAST_BORDER), np.uint8)
    _, areas = cv2.connectedComponents(np.pad(black, 1, constant_values=1), connectivity=4)
    margins = (areas == areas[0, 0])[1:-1, 1:-1].astype(np.uint8)
    return np.asarray(1 - cv2.dilate(margins, square), np.float32)


class EventChanges:
    """The events in memory, to be summed between any two times."""

    def __init__(self, reader: Reader) -> None:
        if (span := reader.span()) is None:
            raise FraceventError(f"{reader.name} holds no events. Name a file that does.")
        self.size, self.origin, self.seconds = reader.size, span[0], span[1] - span[0]
        every = math.ceil(reader.count() / _MOST_EVENTS)
        kept = np.arange(0, reader.count(), every)
        parts, seen = [], 0
        for chunk in reader.chunks():
            own = kept[slice(*kept.searchsorted([seen, seen + len(chunk)]))] - seen
            parts.append(Events(chunk.x[own], chunk.y[own], chunk.t[own] - span[0], chunk.p[own]))
            seen += len(chunk)
        self._events = _without_hot_pixels(Events.join(parts), self.size)

    def between(self, start: float, end: float, size: Size) -> Array:
        """ON less OFF events for each sensor pixel, on a grid of `size`. Times count from 0."""
        events, (width, height) = self._events.between(start, end), self.size
        pixels = events.y.astype(np.intp) * width + events.x
        sums = np.bincount(pixels, events.p, width * height).astype(np.float32)
        return resized(sums.reshape(height, width), size)

    def roughly_between(self, start: float, end: float, size: Size) -> Array:
        """The same for a far smaller grid, faster: each event falls wholly into one cell."""
        events = self._events.between(start, end)
        x = (events.x * np.float32(size.width / self.size.width)).astype(np.intp)
        y = (events.y * np.float32(size.height / self.size.height)).astype(np.intp)
        sums = np.bincount(y * size.width + x, events.p, size.width * size.height)
        return sums.reshape(size.height, size.width).astype(np.float32)

    def counts(self, edges: Array) -> Array:
        return np.diff(self._events.t.searchsorted(edges))


def _without_hot_pixels(events: Events, size: Size) -> Events:
    pixels = events.y.astype(np.int32) * size.width + events.x
    counts = np.bincount(pixels, minlength=size.width * size.height).astype(np.float32)
    usual = cv2.medianBlur(counts.reshape(size[::-1]), 3).ravel()
    return events[(counts < 5 * usual + 20)[pixels]]


def shrunk(size: Size, longest: float) -> Size:
    factor = min(longest / max(size), 1)
    return Size(*(max(round(side * factor), 1) for side in size))


def resized(values: Array, size: Size) -> Array:
    return cv2.resize(values, size, interpolation=cv2.INTER_AREA)


def scaling(source: Size, target: Size) -> Array:
    """The homography of `resized`. Whole coordinates are the middles of pixels."""
    x, y = target.width / source.width, target.height / source.height
    return np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])


def magnification(homography: Array, size: Size) -> float:
    """By how much lengths grow, in the middle of a source of this size."""
    depth = homography[2] @ (size.width / 2, size.height / 2, 1)
    return math.sqrt(abs(np.linalg.det(homography) / depth**3))


def warped(values: Array, homography: Array, size: Size, *, fine: bool = False) -> Array:
    """Averaged first where it shrinks much, or fine detail would alias. Edges are continued."""
    source = Size(*values.shape[1::-1])
    if (factor := magnification(homography, source)) < 0.6:
        smaller = shrunk(source, 1.2 * factor * max(source))
        values, homography = resized(values, smaller), homography @ scaling(smaller, source)
    flags = cv2.INTER_CUBIC if fine else cv2.INTER_LINEAR
    return cv2.warpPerspective(values, homography, size, None, flags, cv2.BORDER_REPLICATE)


def covered(shown: Array, homography: Array, size: Size) -> Array:
    """The pixels of `size` that the `shown` pixels of a source fall on."""
    inside = cv2.warpPerspective(np.ones_like(shown), homography, size) > 0.45
    return np.asarray(inside & (warped(shown, homography, size) > 0.9))


def detail(change: Array, finest: float, coarsest: float) -> Array:
    """Without pixel noise, and without broad changes such as those of exposure."""
    blurs = [cv2.GaussianBlur(change, (0, 0), sigma) for sigma in (finest, coarsest)]
    return np.asarray(blurs[0] - blurs[1])

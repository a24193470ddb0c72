"""Tries every time offset, zoom, turn and shift on tiny maps, to find guesses worth refining."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from fracevent_cli.calibrate.alignment.changes import (
    EventChanges,
    FrameChanges,
    Interval,
    detail,
    resized,
    scaling,
    shrunk,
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


class Placement(NamedTuple):
    offset: float  # seconds from the first event to the first frame
    homography: Array  # from the pixels of the `FrameChanges` to the event camera's


def common_intervals(
    intervals: Sequence[Interval], events: EventChanges, offset: float
) -> list[Interval]:
    """Those that the events last through, or nearly."""
    return [
        Interval(start, end, change)
        for start, end, change in intervals
        if -(slack := (end - start) / 4) <= start + offset
        and end + offset <= events.seconds + slack
    ]


def guesses(frames: FrameChanges, events: EventChanges) -> list[Placement]:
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
            found.append((agreement[y, x], Placement(offset, to_sensor @ shift @ to_canvas)))
    ranked = [guess for _, guess in sorted(found, key=lambda each: -each[0])]
    return distinct(ranked, frames, 1.6, 0.12 * max(events.size))


def _offsets(frames: FrameChanges, events: EventChanges) -> list[float]:
    """Every half frame. Of too many, those at which both cameras are busy at the same times."""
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
    """Of each map's details, with faint ones raised so that no single spot decides."""
    stack = np.array([detail(change, 0.5, 2.5) for change in maps])
    stack = np.sign(stack) * np.sqrt(np.abs(stack))
    stack /= np.sqrt((stack**2).sum(axis=(1, 2), keepdims=True)) + np.float32(1e-9)
    return np.fft.rfft2(stack, canvas[::-1])


def _nearest(shift: tuple[int, int], tiny: Size, canvas: Size) -> Array:
    """Of the shifts that the wrapping confuses, the one that keeps the views' middles nearest."""
    lowest = np.array(tiny) / 2 - canvas
    return np.asarray((shift - lowest) % canvas + lowest)


def distinct(
    ranked: Sequence[Placement], frames: FrameChanges, steps: float, pixels: float
) -> list[Placement]:
    """The first few that are apart from all before them."""
    kept: list[Placement] = []
    for guess in ranked:
        if len(kept) < _GUESSES and all(are_apart(guess, k, frames, steps, pixels) for k in kept):
            kept.append(guess)
    return kept


def are_apart(
    one: Placement, other: Placement, frames: FrameChanges, steps: float, pixels: float
) -> bool:
    """By more than these frame intervals, or these pixels in the middle half of the view."""
    if abs(one.offset - other.offset) > steps * frames.step:
        return True
    points = np.array([[*itertools.product((0.25, 0.75), repeat=2)]]) * frames.size
    ours, theirs = (cv2.perspectiveTransform(points, p.homography) for p in (one, other))
    return bool(np.linalg.norm(ours - theirs, axis=2).max() > pixels)

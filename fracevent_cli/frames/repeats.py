"""Finds frames that repeat the one before amid motion, as a change of frame rate leaves them.

A few rows of each frame show whether the picture has stopped. Only when it changes again are whole
pictures compared: nothing may have changed during the stop, and one motion must go on across it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array, Frame, to_intensity, white_level

LONGEST_RUN = 3  # more equal frames in a row are a pause in the motion

# Changes of brightness are in levels, of which white has 255.
_SAMPLED_ROWS = 48
_GRAIN = 3  # a codec changes nearly all pixels of a repeated picture by no more than this
_CLEAR = 8  # a change beyond this is rare in a codec's noise
_CLEAR_SHARE_OF_NOISE = 0.05
_WORST_NOISE = 40
_LEAST_MOTION = 0.02  # the mean change beyond grain; less counts as a still scene
_REPEAT_SHARE = 0.1  # of the change before and after; real repeats have 0.04 or less

_JUDGED_ROWS = 120  # about so many rows show whether a change is motion
_TILES_A_SIDE = 8
_BROAD = 0.4  # of the tiles; lights and text lie in fewer
_FULL_WEIGHT = 32  # a larger change counts no more, so that a mover's background does not matter
_LEAST_BALANCE, _LEAST_BROAD_BALANCE = 0.7, 0.1
_TURNED_BACK = 0.75  # two steps together change less than this share of the larger one
_ADDS_UP = 1.25  # likewise, more than this


class _Suspect(NamedTuple):
    frame: Frame
    picture: Array
    change: float


class RepeatFinder:
    """Only the next motion tells a repeat from a scene that has come to rest.

    So if repeats are to be marked, a frame that may be one is held back until that is known.
    """

    def __init__(self, marks: bool) -> None:
        self.times: list[float] = []  # of the repeats so far
        self._marks = marks
        self._rows: Array | None = None
        self._motion = 0.0  # the change before the suspects
        self._pictures: list[Array] = []  # the two between which that change lies
        self._suspects: list[_Suspect] = []

    def push(self, frame: Frame, picture: Array) -> list[Frame]:
        """The frames that may now go on, in order. `picture` is the frame as its source has it."""
        rows = picture[:: max(len(picture) // _SAMPLED_ROWS, 1)]
        change = 0.0 if self._rows is None else _mean_change(self._rows, rows)
        self._rows = rows
        has_stopped = self._motion > _LEAST_MOTION and change < _REPEAT_SHARE * self._motion
        if has_stopped and len(self._suspects) < LONGEST_RUN:
            self._suspects.append(_Suspect(frame, picture, change))
            return [] if self._marks else [frame]
        moves_again = change > _LEAST_MOTION and not has_stopped and not frame.cut
        are_repeats = moves_again and self._are_repeats(picture, change)
        if are_repeats:
            self.times += [suspect.frame.t for suspect in self._suspects]
        self._motion = 0.0 if frame.cut else change
        self._pictures = [*self._pictures[-1:], picture]
        return [*self.release(are_repeats), frame]

    def release(self, as_repeats: bool = False) -> list[Frame]:
        """The frames that were held back."""
        held, self._suspects = self._suspects if self._marks else [], []
        return [dataclasses.replace(suspect.frame, repeat=as_repeats) for suspect in held]

    def _are_repeats(self, later: Array, later_change: float) -> bool:
        if not self._suspects:
            return False
        earlier, repeated = self._pictures
        stride = max(len(later) // _JUDGED_ROWS, 1)
        pictures = earlier, repeated, self._suspects[-1].picture, later
        return (
            all(suspect.change < _REPEAT_SHARE * later_change for suspect in self._suspects)
            and all(_is_unchanged(repeated, suspect.picture) for suspect in self._suspects)
            and _is_one_motion(*(_levels(picture[::stride, ::stride]) for picture in pictures))
        )


def _is_unchanged(earlier: Array, later: Array) -> bool:
    """Whether all that differs is a codec's noise, in which larger errors are ever rarer."""
    step, level = _absolute_difference(earlier, later)
    if step.max() > _WORST_NOISE * level:
        return False
    clear = np.count_nonzero(step > step.dtype.type(_CLEAR * level))
    return bool(clear <= _CLEAR_SHARE_OF_NOISE * np.count_nonzero(step))


class _Step:
    """How a picture has changed by more than `noise`."""

    def __init__(self, earlier: Array, later: Array, noise: float) -> None:
        difference = later - earlier
        self.brighter, self.darker = difference > noise, difference < -noise
        self.amount = _amount(difference, noise)
        # What moves uncovers as much as it hides. A light, a fade or new text goes one way.
        weights = np.minimum(np.abs(difference), _FULL_WEIGHT)
        ways = [float((weights * way).sum()) for way in (self.brighter, self.darker)]
        self.balance = min(ways) / max(*ways, 1)

    def is_broad(self) -> bool:
        tiles = self.brighter | self.darker
        for axis, side in enumerate(tiles.shape):
            starts = np.arange(_TILES_A_SIDE) * side // _TILES_A_SIDE
            tiles = np.logical_or.reduceat(tiles, starts, axis)
        return bool(tiles.mean() > _BROAD)


def _is_one_motion(first: Array, second: Array, repeat: Array, third: Array) -> bool:
    """Whether something moves on through three pictures, and does not blink, appear or turn."""
    noise = max(_GRAIN, float(np.abs(repeat - second).max()))
    before, after = _Step(first, second, noise), _Step(second, third, noise)
    balance, larger = min(before.balance, after.balance), max(before.amount, after.amount)
    together = _amount(third - first, noise)
    if together < _TURNED_BACK * larger:
        return False
    if before.is_broad() and after.is_broad():
        return balance > _LEAST_BROAD_BALANCE
    if balance < _LEAST_BALANCE:
        return False
    # The leading and the trailing edges of a mover travel alike, which separate lights do not.
    places = [_place(m) for m in (before.brighter, after.brighter, before.darker, after.darker)]
    centres, spreads = zip(*places, strict=True)
    travels = centres[1] - centres[0], centres[3] - centres[2]
    travel, mismatch = abs(sum(travels)) / 2, abs(travels[0] - travels[1])
    if travel > min(spreads) / 4 and mismatch < travel / 4:
        return True
    # Limbs and leaves go all ways, but their steps add up. Text that is replaced does not.
    return bool(together > _ADDS_UP * larger and mismatch < min(spreads) / 4)


def _amount(difference: Array, noise: float) -> float:
    return float((np.abs(difference) - noise).clip(0).sum())


def _place(mask: Array) -> tuple[complex, float]:
    """The centre of the true pixels as x + iy, and their standard distance from it."""
    rows, columns = np.nonzero(mask)
    points = columns + 1j * rows
    return complex(points.mean()), float(points.std())


def _levels(picture: Array) -> Array:
    return to_intensity(picture if picture.ndim == 2 else picture[..., 1]) * 255


def _absolute_difference(earlier: Array, later: Array) -> tuple[Array, float]:
    """It keeps to the pictures' own type, which is five times as fast. Also returns one level."""
    if earlier.dtype != later.dtype:
        earlier, later = to_intensity(earlier), to_intensity(later)
    return np.maximum(earlier, later) - np.minimum(earlier, later), white_level(later) / 255


def _mean_change(earlier: Array, later: Array) -> float:
    """Beyond grain."""
    step, level = _absolute_difference(earlier, later)
    grain = np.full_like(step[0], _GRAIN * level)  # NumPy's maximum with a scalar is slow
    beyond = np.maximum(step, grain) - grain
    row_sums = beyond.sum(1, np.uint32 if beyond.dtype.kind == "u" else None)
    return float(row_sums.sum() / (level * step.size))

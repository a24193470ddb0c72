"""Finds the time offset and the homography between two cameras, or refuses."""

import dataclasses
import logging
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass

import cv2
import numpy as np

from fracevent_cli.calibrate.alignment.changes import (
    EventChanges,
    FrameChanges,
    covered,
    scaling,
    warped,
)
from fracevent_cli.calibrate.alignment.search import (
    MOST_ZOOM,
    RefinementLevel,
    Refiner,
    ScoredGuess,
    are_apart,
    distinct,
    guesses,
)
from fracevent_cli.compare.recording import Recording
from fracevent_cli.compare.strays import TIGHT_LEEWAY, segments_between_pauses, sensor_size
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Frame

log = logging.getLogger(__name__)

# Each refinement is finer than the one before, and takes only this many of the best guesses.
_REFINEMENTS = (
    (8, RefinementLevel(48, 10, 4)),
    (4, RefinementLevel(96, 12, 6, (1, 0.5))),
    (3, RefinementLevel(160, 20, 8, (0.25,))),
)
_LAST_REFINEMENT = RefinementLevel(400, 16, 8, (0.1,))

_LEAST_AGREEMENT, _GOOD_AGREEMENT = 0.55, 0.8
_LEAD = 1.3  # any other alignment must leave this many times as much unexplained
_LEAST_NUDGE = 0.025  # seconds; in less, ordinary motion hardly changes
_MOST_SEARCHED_INTERVALS = 10**6  # between frames, in the time of both recordings
_MARGIN = 17  # pixels a side, of the square within which the picture is continued for the flow


@dataclass(frozen=True)
class Alignment:
    time_offset: float  # seconds, to add to the frames' times
    homography: Array  # from the frames' pixels to the events'
    agreement: float  # the correlation of the changes that the two cameras saw
    shown: Array  # [row, column], true for the event camera's pixels that the frames show


def find_alignment(recording: Recording) -> Alignment:
    recording.refuse_stray_frame_time()
    _refuse_endless_search(recording)
    # A stray coordinate would enlarge the sensor, and so shrink the maps that are compared.
    sensor_size(recording.events.reader, leeway=TIGHT_LEEWAY)
    events, frames = EventChanges(recording.events.reader), FrameChanges(recording)
    tried = [ScoredGuess(guess, 0) for guess in guesses(frames, events)]
    for count, level in _REFINEMENTS:
        kept = distinct([each.guess for each in tried], frames, 0.6, max(events.size) / 50)
        tried = [Refiner(frames, events, level, g.offset).climb(g) for g in kept[:count]]
        tried.sort(key=lambda each: -each.agreement)
    failure = f"cannot align {recording.name} with {recording.events.name}"
    agreement = tried[0].agreement if tried else 0
    rival = _rival(tried, frames, events) if agreement >= _LEAST_AGREEMENT else None
    if agreement < (_GOOD_AGREEMENT if rival else _LEAST_AGREEMENT):
        raise FraceventError(
            f"{failure}: at no time and place do they clearly show the same motion (the best "
            f"correlation is {agreement:.2f}). Film one moving scene with both cameras at once, "
            f"side by side and the same way up, with neither view over {MOST_ZOOM:g} times as wide "
            "as the other."
        )
    best = tried[0]
    if rival:
        raise FraceventError(
            f"{failure}: the motion is steady or repeats, so two alignments "
            f"{abs(best.guess.offset - rival.guess.offset):.3f} s apart are about as good. "
            "Film motion that varies, such as a wave of the hand."
        )
    refiner = Refiner(frames, events, _LAST_REFINEMENT, best.guess.offset)
    offset, homography = refiner.climb(best.guess).guess
    from_source = homography @ scaling(frames.source_size, frames.size)
    return Alignment(
        events.origin - frames.origin + offset,
        from_source / from_source[2, 2],
        best.agreement,
        covered(frames.shown, homography, events.size),
    )


def _refuse_endless_search(recording: Recording) -> None:
    """The search tries the frames at every time from the first event to the last."""
    events, times = recording.events, recording.times
    first, last = events.time_range(0)
    longest = _MOST_SEARCHED_INTERVALS * float(np.median(np.diff(times)))
    if last - first + times[-1] - times[0] > longest:
        segments = segments_between_pauses(events.reader.chunks())
        busiest = max(segments, key=lambda segment: int(segment.counts.sum()))
        raise FraceventError(
            f"cannot align {recording.name} with {events.name}: the events run from {first:.6f} to "
            f"{last:.6f} s and the frames last {times[-1] - times[0]:g} s, beyond the limit of "
            f"{_MOST_SEARCHED_INTERVALS:,} frame intervals. A stray time can cause that: the most "
            f"events without a pause lie from {busiest.start:.6f} to {busiest.end:.6f} s. Keep the "
            f"part that was filmed, with `fracevent recode --start {busiest.start - first:.6f} "
            f"--end {busiest.end - first:.6f}`."
        )


def _rival(
    ranked: list[ScoredGuess], frames: FrameChanges, events: EventChanges
) -> ScoredGuess | None:
    """Another alignment that is nearly as good as the first, far from it or a little later."""
    best, *others = ranked
    refiner = Refiner(frames, events, _REFINEMENTS[-1][1], best.guess.offset)
    nudge = max(_LEAST_NUDGE / frames.step, 1)
    others += [refiner.moved(refiner.moved(best.guess, n).guess, n) for n in (-nudge, nudge)]
    for other in others:
        is_apart = are_apart(best.guess, other.guess, frames, nudge, max(events.size) / 20)
        if is_apart and 1 - other.agreement < _LEAD * (1 - best.agreement):
            return other
    return None


class AlignedRecording(Recording):
    """Another camera's frames, as if the event camera had taken them while it recorded."""

    def __init__(self, apart: Recording, alignment: Alignment) -> None:
        self.path, self.name, self.files = apart.path, apart.name, apart.files
        self.events, self.size = apart.events, apart.events.reader.size
        self.alignment, self.shown, self._apart = alignment, alignment.shown, apart
        self.linearises_against_source = apart.linearises_against_source
        square = np.ones((_MARGIN, _MARGIN), np.uint8)
        self._far_outside = cv2.dilate(alignment.shown.astype(np.uint8), square) == 0
        first, last = self.events.reader.span() or (0, 0)
        slack = float(np.median(np.diff(apart.times))) / 2
        self._span = first - slack, last + slack
        with closing(self.frames()) as frames:
            self.frame_bytes = next(frames).pixels.nbytes

    def frames(self, *, warn: bool = False) -> Generator[Frame, None, None]:
        with closing(self._apart.frames()) as frames:
            for frame in frames:
                if (t := frame.t + self.alignment.time_offset) > self._span[1]:
                    return
                if t >= self._span[0]:
                    pixels = warped(frame.pixels, self.alignment.homography, self.size, fine=True)
                    pixels[self._far_outside] = 0
                    # The cubic overshoots beside a sharp edge.
                    yield dataclasses.replace(frame, t=t, pixels=np.maximum(pixels, 0))


def aligned(recording: Recording) -> AlignedRecording:
    alignment = find_alignment(recording)
    log.info(
        f"Aligned {recording.name}: its times move by {alignment.time_offset:+.4f} s, it shows "
        f"{alignment.shown.mean():.0%} of the sensor, and the correlation is "
        f"{alignment.agreement:.2f}."
    )
    return AlignedRecording(recording, alignment)

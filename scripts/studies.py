"""What to fit on and what to score on: the paper's splits, or else each recording's own."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.with_frames import split
from fracevent_cli.compare.recording import Recording
from fracevent_cli.compare.windows import Window, spread
from fracevent_cli.core.errors import FraceventError

log = logging.getLogger("fracevent_cli.studies")  # under the package, so that its warnings print

DAVIS240_FITTED = ("boxes_6dof", "dynamic_rotation", "poster_translation", "slider_depth")
DAVIS240_HELD_OUT = ("boxes_rotation", "dynamic_translation", "poster_rotation", "slider_far")
DAVIS346_ANCHOR = "outdoor_day2"
DAVIS346_CONTEXT = ("outdoor_day1", "indoor_flying1", "indoor_flying2", "indoor_flying3")
PAPER_FIT_FRAMES = 40

_ANCHORS, _CONTEXT_WINDOWS = 20, 2
_ANCHOR_CANDIDATES = 400
_LEAD_IN_SECONDS = 0.5  # simulated before a lone window, so that the initial state wears off
_ALL = slice(None)


@dataclass(frozen=True)
class Study:
    title: str
    excerpts: Sequence[Excerpt]
    held_out: Sequence[tuple[Recording, Sequence[Window]]]
    context: Sequence[Excerpt] = ()


def studies(recordings: Mapping[str, Recording], fit_frames: int | None = None) -> Iterator[Study]:
    """The keys are sequence names. A recording that is too short is left out, with a warning."""
    left = dict(recordings)
    if {*DAVIS240_FITTED, *DAVIS240_HELD_OUT} <= left.keys():
        fitted, held_out = (
            [left.pop(n) for n in ns] for ns in (DAVIS240_FITTED, DAVIS240_HELD_OUT)
        )
        yield Study(
            "DAVIS240C, by the paper's split",
            [_opening(recording) for recording in fitted],
            [(recording, recording.windows(_ALL)) for recording in held_out],
        )
    if {DAVIS346_ANCHOR, *DAVIS346_CONTEXT} <= left.keys():
        yield _mvsec_study(left.pop(DAVIS346_ANCHOR), [left.pop(n) for n in DAVIS346_CONTEXT])
    for name, recording in left.items():
        count = fit_frames or max(min(PAPER_FIT_FRAMES, len(recording.times) // 2), 2)
        try:
            part = split(recording, FitSettings(fit_frames=count))
        except FraceventError as error:
            log.warning(f"left out: {error}")
            continue
        if part.held_out:
            title = f"{name}, fitted on its first {count} frames and scored on the rest"
            excerpt = Excerpt.from_start(recording, count, part.fitting)
            yield Study(title, [excerpt], [(recording, part.held_out)])


def _opening(recording: Recording) -> Excerpt:
    windows = recording.windows(slice(PAPER_FIT_FRAMES))
    return Excerpt.from_start(recording, PAPER_FIT_FRAMES, windows)


def _mvsec_study(anchor: Recording, others: Sequence[Recording]) -> Study:
    """The paper does not list its windows. Ours are evenly spread by rank of activity."""
    candidates = anchor.windows(_ALL, count=_ANCHOR_CANDIDATES)
    activity = [(s.count, s.window) for s in anchor.events.summaries(candidates, anchor.size)]
    anchors = sorted(window for _, window in spread(sorted(activity), _ANCHORS))
    context, held_out = [], []
    for recording in others:
        windows = recording.windows(_ALL)
        used = spread(windows, _CONTEXT_WINDOWS + 2)[1:-1]
        context += _lone_excerpts(recording, used)
        apart = [w for w in windows if all(abs(w.start - u.start) >= w.length for u in used)]
        held_out.append((recording, apart))
    return Study("MVSEC, by the paper's split", _lone_excerpts(anchor, anchors), held_out, context)


def _lone_excerpts(recording: Recording, windows: Sequence[Window]) -> list[Excerpt]:
    times = recording.times
    wanted = [
        range(times.searchsorted(w.start - _LEAD_IN_SECONDS), times.searchsorted(w.end) + 1)
        for w in windows
    ]
    kept = {n: f for n, f in enumerate(recording.frames()) if any(n in run for run in wanted)}
    return [
        Excerpt(recording, (kept[n] for n in run if n in kept), [window])
        for run, window in zip(wanted, windows, strict=True)
    ]

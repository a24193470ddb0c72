"""A whole calibration: fit on the first part of each recording, and score on the rest."""

import functools
import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.analysis.calibration.excerpts import Excerpt, check_memory, compare_profiles
from fracevent_cli.analysis.calibration.fit_settings import FitSettings
from fracevent_cli.analysis.calibration.fitting import (
    Fit,
    FitProgress,
    fit,
    objective_named,
    scores_on,
)
from fracevent_cli.analysis.calibration.noise_floor import is_still, noise_rates, quiet_dark_offset
from fracevent_cli.analysis.comparison import Comparison
from fracevent_cli.analysis.recording import Recording, paper_sensor
from fracevent_cli.analysis.scores import Scores
from fracevent_cli.analysis.windows import Window
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.formats.read_options import ReadOptions
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.schema import with_values

log = logging.getLogger(__name__)

_UNRELATED_SPATIAL = 1.8  # of at most 2


class Split(NamedTuple):
    recording: Recording
    fit_frames: int
    fitting: list[Window]
    held_out: list[Window]  # empty if too few frames are left


class Pair(NamedTuple):
    start: Scores
    fitted: Scores


@dataclass(frozen=True)
class Calibration:
    start: SensorProfile
    fit: Fit
    splits: Sequence[Split]
    parts: dict[str, Pair]  # "fit", and "held_out" if there is any
    comparisons: list[Comparison]  # of each recording's held-out part, or else of its fitted part


def open_recordings(
    paths: Sequence[Path],
    events: Sequence[Path],
    sensor: str | None,
    options: ConvertOptions,
    reading: ReadOptions | None = None,
) -> tuple[list[Recording], str, SensorProfile]:
    """The recordings, and the name and content of the profile to start from."""
    if events and len(events) != len(paths):
        raise UsageError(
            f"--events names {len(events)} for {len(paths)} recordings. Give it once for each."
        )
    pairs = list(itertools.zip_longest(paths, events))
    opening = functools.partial(Recording, reading=reading, options=options)
    if sensor is None:
        unrepaired = reading and reading._replace(repair=False)  # which spares a pass
        sensor = paper_sensor(opening(*pairs[0], reading=unrepaired).size)
    start = replace(options, sensor=sensor).profile()
    return [opening(*pair, profile=start) for pair in pairs], sensor, start


def split(recording: Recording, settings: FitSettings) -> Split:
    count = settings.fit_frames_of(len(recording.times))
    fitting, held_out = (
        recording.windows(frames, length=settings.window_length, count=settings.window_count)
        for frames in (slice(count), slice(count, None))
    )
    if not fitting:
        raise FraceventError(
            f"{recording.name}: its first {count} of {len(recording.times)} frames hold no window "
            f"of {settings.window_length:g} s with events. Raise --fit-frames, or shorten --window."
        )
    if not held_out:
        log.warning(
            f"{recording.name}: no window is left after the first {count} frames, so the fit is "
            "not checked on it. Lower --fit-frames to hold some out."
        )
    return Split(recording, count, fitting, held_out)


def calibrate(
    recordings: Sequence[Recording],
    start: SensorProfile,
    settings: FitSettings,
    *,
    threads: int | None = None,
    on_progress: Callable[[FitProgress], None] = lambda progress: None,
) -> Calibration:
    size = recordings[0].size
    if other := next((recording for recording in recordings if recording.size != size), None):
        raise FraceventError(
            f"the sizes differ: {recordings[0].name} is {size} and {other.name} is {other.size}. "
            "Calibrate one camera at a time."
        )
    splits = [split(recording, settings) for recording in recordings]
    excerpts = _hold(splits)
    start = with_values(start, {"sensor.width": size.width, "sensor.height": size.height}, "size")
    start_scores = scores_on(excerpts, start)  # first, so that a hopeless start fails at once
    found = _fit(recordings, excerpts, start, settings, threads, on_progress)
    parts = {"fit": Pair(start_scores, scores_on(excerpts, found.profile))}
    if found.evaluations and parts["fit"].fitted.means()["spatial"] > _UNRELATED_SPATIAL:
        log.warning(
            "even when fitted, hardly any event falls on a pixel where the camera's do. "
            "Check that the scene moves, and that frames and events share a view and a clock."
        )

    profiles = [("start", start), ("fitted", found.profile)]
    checked = [(s.recording, s.held_out) for s in splits if s.held_out]
    shown = checked or [(s.recording, s.fitting) for s in splits]
    comparisons = [compare_profiles(profiles, *part, threads) for part in shown]
    if checked:
        held_out = Pair(*map(Scores.join, zip(*(c.scores for c in comparisons), strict=True)))
        parts["held_out"] = held_out
        if found.evaluations and found.objective(held_out.fitted) > found.objective(held_out.start):
            log.warning(
                "on the held-out frames the fit is worse than the starting profile. "
                "Fit on more frames, or on more recordings."
            )
    return Calibration(start, found, splits, parts, comparisons)


def _fit(
    recordings: Sequence[Recording],
    excerpts: Sequence[Excerpt],
    start: SensorProfile,
    settings: FitSettings,
    threads: int | None,
    on_progress: Callable[[FitProgress], None],
) -> Fit:
    """The still recordings give the noise rates, and the others the rest."""
    moving = [excerpt for excerpt in excerpts if not is_still(excerpt)]
    stills = [pair for pair in zip(recordings, excerpts, strict=True) if pair[1] not in moving]
    noise = noise_rates(stills, start) if stills else {}
    for recording, _ in stills:
        log.info(f"Nothing moves in {recording.name}, so it gives the noise rates.")
    if moving:
        noisy = with_values(start, noise, "the fit")
        found = fit(noisy, moving, settings, threads=threads, on_progress=on_progress)
        return replace(found, values=found.values | noise)
    log.warning("nothing moves, so the thresholds and the delay are not fitted.")
    values = noise | quiet_dark_offset(excerpts, start)
    name = settings.objective_for(paper_sensor(excerpts[0].size))
    return Fit(
        with_values(start, values, "the fit"), values, objective_named(name, excerpts), name, 0
    )


def _hold(splits: Sequence[Split]) -> list[Excerpt]:
    check_memory(sum(s.fit_frames * s.recording.frame_bytes for s in splits))
    excerpts = [Excerpt.opening(s.recording, s.fit_frames, s.fitting) for s in splits]
    if not any(summary.count for excerpt in excerpts for summary in excerpt.real):
        raise FraceventError(
            f"{splits[0].recording.events.name} has no events in the frames to fit on. "
            "Raise --fit-frames."
        )
    return excerpts

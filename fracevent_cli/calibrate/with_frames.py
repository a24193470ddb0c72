"""A calibration with frames: fit on the first part of each recording, and score on the rest."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fracevent_cli.calibrate.excerpts import (
    Excerpt,
    check_memory,
    compare_profiles,
    floor_scores,
    judge_profiles,
)
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.fitting import (
    FitProgress,
    FitResult,
    objective_named,
    scores_on,
)
from fracevent_cli.calibrate.mechanisms import keys_to_search, match_randomness
from fracevent_cli.calibrate.mismatch import MISMATCH, measure_mismatch
from fracevent_cli.calibrate.noise import (
    NOISE_KEYS,
    SlicedCounts,
    measure_background,
    spans_between_pauses,
)
from fracevent_cli.calibrate.parameters import Values, rounded
from fracevent_cli.calibrate.readout import measure_readout
from fracevent_cli.calibrate.steady_exposure import fit_trying_steady_exposure
from fracevent_cli.compare.comparison import Comparison
from fracevent_cli.compare.judge.judging import Judgement, TooLittleToJudge
from fracevent_cli.compare.metrics import Scores
from fracevent_cli.compare.recording import Recording, paper_sensor
from fracevent_cli.compare.windows import Window
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, to_intensity
from fracevent_cli.frames.tone import plain_name
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.profile import BASELINES, EffectsSection, SensorProfile
from fracevent_cli.sensors.schema import with_values

log = logging.getLogger(__name__)


_UNRELATED_SPATIAL = 1.8  # of at most 2
_FEWEST_NOISE_EVENTS = 30  # in the quiet parts of a moving scene

_BLOCK = 8  # pixels a side, over which grain averages out
_DARK, _MOST_CHANGE_AT_REST = 0.05, 0.08  # of log intensity; a real scene at rest has 0.03
_GRAIN_SHARE = 0.02  # of the camera's events, which the frames' own grain may add


class Split(NamedTuple):
    """A recording's windows to fit on, and the later ones to score on."""

    recording: Recording
    fit_frames: int
    fitting: list[Window]
    held_out: list[Window]  # empty if too few frames are left


class StartAndFitted(NamedTuple):
    start: Scores
    fitted: Scores


@dataclass(frozen=True)
class Calibration:
    start: SensorProfile
    fit: FitResult
    splits: Sequence[Split]
    parts: dict[str, StartAndFitted]  # "fit", and "held_out" if there is any
    floors: dict[str, Scores]  # for each of the `parts`
    comparisons: list[Comparison]  # of each recording's held-out part, or else of its fitted part
    judgement: Judgement | None = None  # on the first recording, with the fit first

    @property
    def shown_part(self) -> str:
        return "held_out" if "held_out" in self.parts else "fit"

    @property
    def failed(self) -> bool:
        """Whether, even when fitted, hardly any event falls on a pixel where the camera's do."""
        worst = max(part.fitted.means()["spatial"] for part in self.parts.values())
        return bool(self.fit.evaluations and worst > _UNRELATED_SPATIAL)


def split(recording: Recording, settings: FitSettings) -> Split:
    recording.refuse_stray_frame_time()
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
    excerpts = _load_excerpts(splits)
    start = with_values(start, {"sensor.width": size.width, "sensor.height": size.height}, "size")
    start_scores = scores_on(excerpts, start)  # first, so that a hopeless start fails at once
    found = fit_and_measure(excerpts, start, settings, threads, on_progress)
    parts = {"fit": StartAndFitted(start_scores, scores_on(excerpts, found.profile))}

    profiles = [("start", start), ("fitted", found.profile)]
    checked = [(s.recording, s.held_out) for s in splits if s.held_out]
    shown = checked or [(s.recording, s.fitting) for s in splits]
    comparisons = [compare_profiles(profiles, *part, threads) for part in shown]
    if checked:
        held_out = StartAndFitted(
            start=Scores.join([comparison.scores[0] for comparison in comparisons]),
            fitted=Scores.join([comparison.scores[1] for comparison in comparisons]),
        )
        parts["held_out"] = held_out
        if found.evaluations and found.objective(held_out.fitted) > found.objective(held_out.start):
            log.warning(
                "on the held-out frames the fit is worse than the starting profile. "
                "Fit on more frames, or on more recordings."
            )
    windows_of = {"fit": [(s.recording, s.fitting) for s in splits], "held_out": checked}
    floors = {
        part: Scores.join([floor_scores(found.profile, *s, threads) for s in windows_of[part]])
        for part in parts
    }
    return Calibration(start, found, splits, parts, floors, comparisons)


def judged(calibration: Calibration, threads: int | None = None) -> Calibration:
    """With the judges' accuracies, for the fit and for the paper's profile beside it."""
    recording = calibration.splits[0].recording
    paper = paper_sensor(recording.size)
    profiles = [("the fit", calibration.fit.profile), (paper, load_profile(paper))]
    try:
        return replace(calibration, judgement=judge_profiles(profiles, recording, threads))
    except TooLittleToJudge as error:  # the fit stands without them
        log.warning(f"the judges are left out: {error}")
        return calibration


def fit_and_measure(
    excerpts: Sequence[Excerpt],
    start: SensorProfile,
    settings: FitSettings,
    threads: int | None,
    on_progress: Callable[[FitProgress], None],
) -> FitResult:
    """What is random is measured, and so is the readout. The other keys are searched for."""
    moving = [excerpt for excerpt in excerpts if not is_motionless(excerpt)]
    motionless = [excerpt for excerpt in excerpts if excerpt not in moving]
    for excerpt in motionless:
        log.info(f"Nothing moves in {excerpt.recording.name}, so it gives the noise rates.")
    measures = settings.search != "grid"  # the paper's grids have neither noise nor mismatch
    noise: Values = {}
    if motionless or (measures and settings.may_measure(*NOISE_KEYS)):
        noise = measure_noise(motionless or moving, start, trust_anyway=bool(motionless))
    if not moving:
        log.warning("nothing moves, so the thresholds and the delay are not fitted.")
        values = noise | dark_offset_above_grain(excerpts, start)
        name = settings.objective_for(paper_sensor(excerpts[0].size))
        profile = with_values(start, values, "the fit")
        return FitResult(profile, values, objective_named(name, excerpts), name, 0)
    noisy = with_values(start, noise | _tone_to_fit_on(moving[0], settings), "the fit")
    is_ours = start.model.kind not in BASELINES
    has_mechanisms = is_ours and settings.fits_mechanisms
    freed = keys_to_search(moving, settings) if has_mechanisms else ()
    wider = replace(settings, free=settings.free + freed)
    found = fit_trying_steady_exposure(noisy, moving, wider, threads, on_progress)
    if measures and is_ours and settings.may_measure(MISMATCH):
        found = found.with_values(measure_mismatch(moving, found.profile))
    if measures:
        events, frames = moving[0].recording.events, moving[0].frames
        readout = measure_readout(events.chunks(moving[0].size, frames[0].t, frames[-1].t))
        found = found.with_values({k: v for k, v in readout.items() if settings.may_measure(k)})
    if has_mechanisms:
        found = found.with_values(match_randomness(moving, found.profile, settings))
    return found.with_values(noise)


def _tone_to_fit_on(excerpt: Excerpt, settings: FitSettings) -> dict[str, str | None]:
    """The first recording's, so that its frames are fitted as they are."""
    key = "input.fitted_tone"
    if not settings.may_measure(key):
        return {}
    # With a tone, the profile's gamma would pass over the very frames that it was fitted on.
    if excerpt.recording.linearises_against_source:
        return {key: None}
    return {key: plain_name(excerpt.frames[0].tone)}


def measure_noise(excerpts: Sequence[Excerpt], start: SensorProfile, trust_anyway: bool) -> Values:
    """The noise keys. Empty if the quiet parts are too small, unless `trust_anyway`."""
    background = measure_background(
        [
            SlicedCounts.read(e.recording.events, e.size, *span)
            for e in excerpts
            for span in spans_between_pauses(e.recording.events, e.frames[0].t, e.frames[-1].t)
        ]
    )
    if not (trust_anyway or (background.is_trusted and background.events >= _FEWEST_NOISE_EVENTS)):
        return {}
    brightness = np.mean([_brightness(excerpt, background.quiet) for excerpt in excerpts])
    return background.as_keys(1 - (1 - start.effects.shot_at_white) * float(brightness))


def _brightness(excerpt: Excerpt, quiet: Array) -> float:
    """The mean intensity of the quiet parts of the middle frame."""
    pixels = to_intensity(excerpt.frames[len(excerpt.frames) // 2].pixels)
    light, shown = np.atleast_3d(np.minimum(pixels, 1)).mean(axis=2), excerpt.recording.shown
    return float(np.average(light, weights=(quiet + 1e-9) * (1 if shown is None else shown)))


def _load_excerpts(splits: Sequence[Split]) -> list[Excerpt]:
    check_memory(sum(s.fit_frames * s.recording.frame_bytes for s in splits))
    excerpts = [Excerpt.from_start(s.recording, s.fit_frames, s.fitting) for s in splits]
    if not any(summary.count for excerpt in excerpts for summary in excerpt.real):
        raise FraceventError(
            f"{splits[0].recording.events.name} has no events in the frames to fit on. "
            "Raise --fit-frames."
        )
    return excerpts


def is_motionless(excerpt: Excerpt) -> bool:
    """Whether no block of pixels changes its brightness, so that the events are all noise."""
    height, width = excerpt.frames[0].pixels.shape[:2]
    side = min(_BLOCK, height, width)
    shape = (height // side, side, width // side, side, -1)
    whole = (to_intensity(f.pixels)[: shape[0] * side, : shape[2] * side] for f in excerpt.frames)
    levels = [np.log(pixels.reshape(shape).mean((1, 3, 4)) + _DARK) for pixels in whole]
    return bool(np.ptp(levels, axis=0).max() < _MOST_CHANGE_AT_REST)


def dark_offset_above_grain(excerpts: Sequence[Excerpt], profile: SensorProfile) -> Values:
    """The least `i_dark` at which the frames' grain, which the camera did not see, hardly fires."""
    if profile.model.kind != "fracevent":
        return {}
    bare = dataclasses.replace(profile, effects=EffectsSection())
    offset = profile.model.i_dark
    allowed = sum(_GRAIN_SHARE * e.real_rate * (e.frames[-1].t - e.frames[0].t) for e in excerpts)
    while offset < 1:
        candidate = with_values(bare, {"model.i_dark": offset}, "the fit")
        runs = (excerpt.simulate(candidate) for excerpt in excerpts)
        if sum(len(chunk) for run in runs for chunk in run) <= allowed:
            break
        offset = rounded(max(1.5 * offset, 1e-3))
    return {"model.i_dark": offset}

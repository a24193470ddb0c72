"""The errors that even a perfect profile would have.

Nobody knows where each pixel of a camera starts between its thresholds. So the floor is a profile's
distance from a twin that differs only in such things.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np

from fracevent_cli.calibrate.excerpts import stream_summaries
from fracevent_cli.compare.metrics import METRICS
from fracevent_cli.compare.recording import Recording
from fracevent_cli.compare.scores import Scores, score
from fracevent_cli.compare.windows import Window
from fracevent_cli.core.types import Frame, to_intensity
from fracevent_cli.sensors.profile import BASELINE_SECTIONS, BASELINES, SensorProfile
from fracevent_cli.sensors.schema import value_of, with_values

_TWINS_MISMATCH = 0.03  # as little as any sensor has


def floor_scores(
    profile: SensorProfile, recording: Recording, windows: Sequence[Window], threads: int | None
) -> Scores:
    twin = with_values(profile, {"noise.seed": profile.noise.seed ^ 1}, "the floor")
    frames = None
    if profile.model.kind in BASELINES:
        frames = _from_a_random_start(recording, twin)
    else:
        profile = with_values(profile, {"effects.mismatch": 0}, "the floor")
        unknowable = {"effects.mismatch": _TWINS_MISMATCH, "effects.random_start": True}
        twin = with_values(twin, unknowable, "the floor")
    with (
        closing(stream_summaries(profile, recording, windows, threads)) as ours,
        closing(stream_summaries(twin, recording, windows, threads, frames)) as theirs,
    ):
        return score(ours, theirs, METRICS)


def _from_a_random_start(recording: Recording, profile: SensorProfile) -> Iterator[Frame]:
    """A baseline has no key for it, so its first frame is made up to a threshold brighter."""
    model, section = profile.model, BASELINE_SECTIONS[profile.model.kind]
    with closing(recording.frames()) as frames:
        if not section.contrast_key:  # a model without thresholds is random by itself
            first, key = next(frames), section.offset_key
            offset = value_of(profile, f"{section.kind}.{key}") if key else 0
            draws = np.random.default_rng(profile.noise.seed).random(first.pixels.shape, np.float32)
            rise = np.exp(draws * (model.theta_off / model.gain))
            brighter = (to_intensity(first.pixels) + offset) * rise - offset
            yield dataclasses.replace(first, pixels=brighter)
        yield from frames

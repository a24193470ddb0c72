"""Recordings in which nothing moves, which show only noise and grain."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.calibrate.parameters import Values, rounded
from fracevent_cli.core.types import to_intensity
from fracevent_cli.sensors.profile import EffectsSection, SensorProfile
from fracevent_cli.sensors.schema import with_values

_BLOCK = 8  # pixels a side, over which grain averages out
_DARK, _MOST_STILL_CHANGE = 0.05, 0.08  # of log intensity; a real still scene has 0.03
_GRAIN_SHARE = 0.02  # of the camera's events, which the frames' own grain may add


def is_still(excerpt: Excerpt) -> bool:
    height, width = excerpt.frames[0].pixels.shape[:2]
    side = min(_BLOCK, height, width)
    shape = (height // side, side, width // side, side, -1)
    whole = (to_intensity(f.pixels)[: shape[0] * side, : shape[2] * side] for f in excerpt.frames)
    levels = [np.log(pixels.reshape(shape).mean((1, 3, 4)) + _DARK) for pixels in whole]
    return bool(np.ptp(levels, axis=0).max() < _MOST_STILL_CHANGE)


def quiet_dark_offset(excerpts: Sequence[Excerpt], profile: SensorProfile) -> Values:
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

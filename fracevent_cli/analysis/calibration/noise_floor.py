"""The noise rates of a camera, counted in a recording where nothing moves."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from fracevent_cli.analysis.calibration.excerpts import Excerpt
from fracevent_cli.analysis.calibration.parameters import Values, rounded
from fracevent_cli.analysis.recording import Recording
from fracevent_cli.core.profile import EffectsSection, SensorProfile
from fracevent_cli.core.types import Array, Size, to_intensity
from fracevent_cli.representations.grids import count_image
from fracevent_cli.sensors.schema import with_values

_BLOCK = 8  # pixels a side, over which grain averages out
_DARK, _MOST_STILL_CHANGE = 0.05, 0.08  # of log intensity; a real still scene has 0.03
_HOT_BY_CHANCE = 0.1  # pixels of the whole sensor
_GRAIN_SHARE = 0.02  # of the camera's events, which the frames' own grain may add


def is_still(excerpt: Excerpt) -> bool:
    height, width = excerpt.frames[0].pixels.shape[:2]
    side = min(_BLOCK, height, width)
    shape = (height // side, side, width // side, side, -1)
    whole = (to_intensity(f.pixels)[: shape[0] * side, : shape[2] * side] for f in excerpt.frames)
    levels = [np.log(pixels.reshape(shape).mean((1, 3, 4)) + _DARK) for pixels in whole]
    return bool(np.ptp(levels, axis=0).max() < _MOST_STILL_CHANGE)


def noise_rates(stills: Sequence[tuple[Recording, Excerpt]], profile: SensorProfile) -> Values:
    """Only shot noise fires OFF, so it comes first. Hot pixels and leakage share the other ONs."""
    size = stills[0][0].size
    counts, seconds, exposure = np.zeros((2, size.height, size.width)), 0.0, 0.0
    for recording, excerpt in stills:
        first, last = excerpt.frames[0], excerpt.frames[-1]
        counts += _counts(recording, first.t, last.t, size)
        brightness = float(np.minimum(to_intensity(first.pixels), 1).mean())
        seconds += last.t - first.t
        exposure += (last.t - first.t) * (1 - (1 - profile.effects.shot_at_white) * brightness)
    pixels, (off, on) = size.width * size.height, counts.sum(axis=(1, 2))
    shot = min(2 * off, off + on)
    hot = _hot_pixels(counts[1])
    hot_events = min(counts[1][hot].sum(), off + on - shot)
    rates = {
        "effects.shot_hz": shot / (pixels * max(exposure, 1e-9)),
        "effects.leak_hz": (off + on - shot - hot_events) / (pixels * seconds),
        "effects.hot_share": hot.sum() / pixels if hot_events else 0,
        "effects.hot_hz": hot_events / (hot.sum() * seconds)
        if hot_events
        else profile.effects.hot_hz,
    }
    return {key: rounded(rate) for key, rate in rates.items()}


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


def _counts(recording: Recording, start: float, end: float, size: Size) -> Array:
    chunks = recording.events.reader.chunks(start, end)
    return np.asarray(sum(count_image(chunk, size) for chunk in chunks))


def _hot_pixels(on_counts: Array) -> Array:
    """Those that fire more often than any would if all the others had one Poisson rate."""
    hot = np.zeros(on_counts.shape, bool)
    while (mean := on_counts[~hot].mean()) > 0:
        most = math.ceil(mean)
        while on_counts.size * _poisson(most + 1, mean) * (1 + math.sqrt(mean)) > _HOT_BY_CHANCE:
            most += 1
        if not (on_counts[~hot] > most).any():
            break
        hot |= on_counts > most
    return hot


def _poisson(count: int, mean: float) -> float:
    return math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))

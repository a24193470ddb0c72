"""The pixel's finer mechanisms, as far as a recording shows them.

Blind time and the gain of highlights move events in a known way, so the search can fit them. The
random ones only make the errors worse, so they are matched to the camera's `Texture` afterwards.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.parameters import Values, rounded
from fracevent_cli.calibrate.texture import Texture
from fracevent_cli.core.types import Array, to_intensity
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import value_of, with_values

_FEWEST_GAPS = 1000
_BLIND_TIMES = (2e-5, 0.002)  # seconds; the least that is worth a search, and the most of a camera
_HIGHLIGHT, _LEAST_IN_HIGHLIGHTS = 0.85, 0.02  # of white; the share of the camera's events
_MOST_HIGHLIGHT_GAIN = 1.5

_ROUNDS, _SWEEPS = 3, 200
_DAMPING = 0.01  # the squared misfit that a move by one step must be worth
_LONGEST_MOVE = 2.0  # steps in one round
_LEAST_GAIN = 0.015  # of the squared misfit; two seeds of one profile differ by about 0.01


def keys_to_search(excerpts: Sequence[Excerpt], settings: FitSettings) -> tuple[str, ...]:
    """As `--free` takes them."""
    highest = {}
    gaps = np.concatenate([summary.gaps for excerpt in excerpts for summary in excerpt.real])
    # No gap is shorter than the blind time, but for a few that noise or the readout make.
    if len(gaps) >= _FEWEST_GAPS and (short := float(np.percentile(gaps, 1))) > _BLIND_TIMES[0]:
        highest["effects.blind_time"] = rounded(min(short, _BLIND_TIMES[1]))
    if max(map(_share_in_highlights, excerpts)) >= _LEAST_IN_HIGHLIGHTS:
        highest["effects.highlight_gain"] = _MOST_HIGHLIGHT_GAIN
    return tuple(f"{key}=0:{high}" for key, high in highest.items() if settings.may_measure(key))


def _share_in_highlights(excerpt: Excerpt) -> float:
    times, bright = np.array([frame.t for frame in excerpt.frames]), 0
    for summary in excerpt.real:
        middle = np.abs(times - (summary.window.start + summary.window.end) / 2).argmin()
        at_events = excerpt.frames[middle].pixels[summary.events.y, summary.events.x]
        bright += int(np.count_nonzero(to_intensity(at_events) > _HIGHLIGHT))
    return bright / max(sum(summary.count for summary in excerpt.real), 1)


class _Matched(NamedTuple):
    """A key, on a scale of steps on which its effect is about linear: `(value / step) ** power`."""

    key: str
    step: float
    highest: float
    power: float = 1  # 2 for a standard deviation

    def steps_of(self, value: float) -> float:
        return float((value / self.step) ** self.power)

    def value_at(self, steps: float) -> float:
        return rounded(self.step * max(steps, 0) ** (1 / self.power))


_RANDOM_KEYS = (
    _Matched("effects.threshold_noise", 0.17, 0.3, power=2),
    _Matched("effects.jitter", 2e-4, 1e-3, power=2),
    _Matched("effects.start_spread", 0.3, 1),
)


def match_randomness(
    excerpts: Sequence[Excerpt], fitted: SensorProfile, settings: FitSettings
) -> Values:
    """The random keys that clearly help, and the thresholds that then keep the counts.

    It takes a few steps of Gauss and Newton's method on the texture's misfit.
    """
    random_keys = [
        matched
        for matched in _RANDOM_KEYS
        if settings.may_measure(matched.key)
        and (matched.key != "effects.start_spread" or fitted.effects.random_start)
    ]
    if not random_keys or not (texture := Texture(excerpts)).is_measurable:
        return {}
    thresholds = [
        _Matched(key, step=0.1 * value_of(fitted, key), highest=2 * value_of(fitted, key))
        for key in ("model.theta_on", "model.theta_off")
    ]
    keys = [*thresholds, *random_keys]
    start = np.array([matched.steps_of(value_of(fitted, matched.key)) for matched in keys])
    highest = np.maximum([matched.steps_of(matched.highest) for matched in keys], start)

    def values_at(place: Array) -> Values:
        moved = zip(keys, place.tolist(), place != start, strict=True)
        return {matched.key: matched.value_at(at) for matched, at, differs in moved if differs}

    def misfit_at(place: Array) -> Array:
        return texture.misfit(with_values(fitted, values_at(place), "the fit"))

    place, misfit = start, misfit_at(start)
    best, least = start, misfit @ misfit - _LEAST_GAIN
    for _ in range(_ROUNDS):
        probes = np.diag(np.where(place + 1 <= highest, 1.0, -1.0))
        slopes = np.array([(misfit_at(place + p) - misfit) / p.sum() for p in probes])
        bounds = np.maximum(-place, -_LONGEST_MOVE), np.minimum(highest - place, _LONGEST_MOVE)
        move = _needed_move(slopes, misfit, *bounds, back=start - place, optional=len(random_keys))
        place = np.where(move == start - place, start, place + move)
        misfit = misfit_at(place)
        if misfit @ misfit < least:
            best, least = place, misfit @ misfit
    return values_at(best) if (best != start)[len(thresholds) :].any() else {}


def _needed_move(
    slopes: Array, misfit: Array, low: Array, high: Array, back: Array, optional: int
) -> Array:
    """The best move, except that the last `optional` keys move `back` unless they clearly help."""
    move, cost = _best_move(slopes, misfit, low, high)
    for number in range(len(move) - optional, len(move)):
        held = np.arange(len(move)) == number
        bounds = np.where(held, back, low), np.where(held, back, high)
        simpler, simpler_cost = _best_move(slopes, misfit, *bounds)
        if simpler_cost < cost + _LEAST_GAIN:
            (low, high), move, cost = bounds, simpler, simpler_cost
    return move


def _best_move(slopes: Array, misfit: Array, low: Array, high: Array) -> tuple[Array, float]:
    """Bounded least squares, one key at a time. Also returns the squared misfit that is left."""
    move = np.zeros(len(slopes))
    for _ in range(_SWEEPS):
        for number, slope in enumerate(slopes):
            without = misfit + move @ slopes - move[number] * slope
            wanted = -(slope @ without) / (slope @ slope + _DAMPING)
            move[number] = min(max(wanted, low[number]), high[number])
    left = misfit + move @ slopes
    return move, float(left @ left)

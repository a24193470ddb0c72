"""Events that no change of the scene causes: leakage, hot pixels, shot noise and a dark night's.

They are added to the scene's events and move no reference, so each event is one or the other.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import EVENTS
from fracevent_cli.core.types import Array, Frame, to_intensity
from fracevent_cli.pixels.flaws import DrawPurpose, generator
from fracevent_cli.pixels.light import PAIR_SECONDS, PAIRED_SHARE, night_hz, scene_light
from fracevent_cli.pixels.pulses import Pulses
from fracevent_cli.sensors.profile import SensorProfile

_SLAB_EVENTS = 2**20


class _PeriodicPixels(NamedTuple):
    """Pixels with one period, each with its own phase, so that they fire one after another."""

    pixels: Array  # in the order in which they fire
    rate: float  # of them all
    on_share: float
    phase: float = 0  # of the first pixel, as a share of the time from one pixel to the next


class Noise:
    def __init__(self, first: Frame, profile: SensorProfile, shuffled: Array) -> None:
        effects, self._pixels = profile.effects, first.pixels.size
        hot = shuffled[: round(effects.hot_share * self._pixels)]
        leaking = np.arange(self._pixels if effects.leak_hz else 0, dtype=np.uint32)
        groups = (
            _PeriodicPixels(leaking, len(leaking) * effects.leak_hz, 1),
            _PeriodicPixels(hot, len(hot) * effects.hot_hz, effects.hot_on_share),
        )
        self._periodic = [group for group in groups if group.rate]
        self._rate = sum(group.rate for group in self._periodic) + effects.shot_hz * self._pixels
        self._light = scene_light(profile, first)
        in_black = float(night_hz(self._light, np.zeros(())))
        self._night_hz = in_black if profile.setup.lux else 0.0
        self._rate += self._night_hz * (1 + PAIRED_SHARE) * self._pixels
        self._partners = Pulses.join([])  # the second events of pairs, until they are due
        self._profile, self._last, self._start = profile, first, first.elapsed
        self._resets = profile.input.scene_cuts == "reset"
        self._has_phases = self._has_moved = False

    def slabs(self, frames: Sequence[Frame]) -> Iterator[tuple[Pulses, float]]:
        """Unsorted pulses of bounded number, each lot with the time up to which it is complete."""
        for frame in frames:
            last, self._last = self._last, frame
            restarts = frame.cut and self._resets
            self._draw_phases_if_due(last, frame, restarts)
            count = 0 if restarts else (frame.elapsed - last.elapsed) * self._rate
            if count > EVENTS.value():
                raise FraceventError(
                    f"frame {frame.number} would have about {count:.1e} noise events before it, "
                    f"beyond the limit. Lower the rates, or raise {EVENTS.variable}."
                )
            parts = math.ceil(count / _SLAB_EVENTS)
            edges = [
                last.elapsed + (frame.elapsed - last.elapsed) * n / parts for n in range(parts)
            ]
            for part, (begin, end) in enumerate(itertools.pairwise([*edges, frame.elapsed])):
                lots = [self._in_turn(group, begin, end) for group in self._periodic]
                lots += self._shot(last, frame, part, begin, end)
                lots += self._night(last, frame, part, begin, end)
                t, sources = Pulses.join(lots)
                until = frame.t if end == frame.elapsed else last.t + (end - last.elapsed)
                since = last.t + (begin - last.elapsed)
                yield Pulses(np.clip(last.t + (t - last.elapsed), since, until), sources), until

    def _draw_phases_if_due(self, last: Frame, frame: Frame, restarts: bool) -> None:
        """Clips may open alike, as on black. So the first change draws again, as each cut does."""
        first_change = not (self._has_moved or np.array_equal(last.pixels, frame.pixels))
        self._has_moved |= first_change
        if first_change or restarts or not self._has_phases:
            draws = generator(frame.seed, DrawPurpose.PHASES)
            self._periodic = [
                group._replace(pixels=draws.permutation(group.pixels), phase=draws.random())
                for group in self._periodic
            ]
            self._has_phases = True

    def _in_turn(self, group: _PeriodicPixels, begin: float, end: float) -> Pulses:
        first, stop = (
            math.ceil((t - self._start) * group.rate - group.phase) for t in (begin, end)
        )
        turns = np.arange(first, stop)
        rounds, places = np.divmod(turns, len(group.pixels))
        # Spread evenly, so that each pixel and each round has its share of ON events.
        on = group.on_share == 1 or (rounds + places) * group.on_share % 1 < group.on_share
        times = self._start + (turns + group.phase) / group.rate
        return Pulses(times, 2 * group.pixels[places] + on)

    def _shot(self, last: Frame, frame: Frame, part: int, begin: float, end: float) -> list[Pulses]:
        """Drawn at the rate of black and thinned by brightness, so only events cost time."""
        effects = self._profile.effects
        if not effects.shot_hz:
            return []
        draws = generator(frame.seed, DrawPurpose.SHOT, part)
        count = draws.poisson(effects.shot_hz * self._pixels * (end - begin))
        sources = draws.integers(0, 2 * self._pixels, count, np.uint32)
        when, luck = draws.random((2, count))
        if effects.shot_on_share != 0.5:  # the lowest bit, which is the polarity, is fair already
            sources = sources >> 1 << 1 | (draws.random(count) < effects.shot_on_share)
        mean = _mean_intensity(last, frame, sources >> 1)
        kept = luck < 1 - (1 - effects.shot_at_white) * np.minimum(mean, 1)
        return [Pulses(begin + (end - begin) * when, sources).part(kept)]

    def _night(
        self, last: Frame, frame: Frame, part: int, begin: float, end: float
    ) -> list[Pulses]:
        """Noise that crosses a threshold mostly crosses back, so most of these come in pairs."""
        if not self._night_hz:
            return []
        draws = generator(frame.seed, DrawPurpose.NIGHT, part)
        count = draws.poisson(self._night_hz * self._pixels * (end - begin))
        pixels = draws.integers(0, self._pixels, count, np.uint32)
        rates = night_hz(self._light, _mean_intensity(last, frame, pixels).astype(float))
        pixels = pixels[draws.random(count) * self._night_hz < rates]
        when, kind = draws.random((2, len(pixels)))
        # Half of the pairs begin with OFF. An event that comes alone is ON.
        firsts = Pulses(begin + (end - begin) * when, 2 * pixels + (kind >= PAIRED_SHARE / 2))
        t, sources = firsts.part(kind < PAIRED_SHARE)
        seconds = Pulses(t + draws.uniform(*PAIR_SECONDS, len(t)), sources ^ 1)
        partners = Pulses.join([self._partners, seconds])
        self._partners = partners.part(partners.t > end)
        return [firsts, partners.part(partners.t <= end)]


def _mean_intensity(last: Frame, frame: Frame, pixels: Array) -> Array:
    place = np.divmod(pixels, frame.size.width)
    mean: Array = (to_intensity(last.pixels[place]) + to_intensity(frame.pixels[place])) / 2
    return mean

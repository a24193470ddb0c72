"""Events that no change of the scene causes: leakage, hot pixels and shot noise.

They are added to the scene's events and move no reference, so each event is one or the other.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import EVENTS
from fracevent_cli.core.types import Array, Frame, to_intensity
from fracevent_cli.pixels.flaws import DrawPurpose, generator
from fracevent_cli.pixels.pulses import Pulses
from fracevent_cli.sensors.profile import SensorProfile

_SLAB_EVENTS = 2**20


class _Rota(NamedTuple):
    """Pixels with one period, each with its own phase, so that they fire one after another."""

    pixels: Array
    rate: float  # of them all
    on_share: float


class Noise:
    def __init__(self, first: Frame, profile: SensorProfile, shuffled: Array, steps: int) -> None:
        effects, self._pixels = profile.effects, first.pixels.size
        hot = shuffled[: round(effects.hot_share * self._pixels)]
        leaking = _Rota(shuffled, len(shuffled) * effects.leak_hz, 1)
        rotas = leaking, _Rota(hot, len(hot) * effects.hot_hz, effects.hot_on_share)
        self._periodic = [rota for rota in rotas if rota.rate]
        self._rate = sum(rota.rate for rota in self._periodic) + effects.shot_hz * self._pixels
        self._profile, self._last, self._start = profile, first, first.elapsed
        self._intervals, self._steps = 0, steps
        self._resets = profile.input.scene_cuts == "reset"

    def slabs(self, frames: Sequence[Frame]) -> Iterator[tuple[Pulses, float]]:
        """Unsorted pulses of bounded number, each lot with the time up to which it is complete."""
        for frame in itertools.chain.from_iterable(map(self._in_steps, frames)):
            last, self._last = self._last, frame
            self._intervals += 1
            count = 0 if frame.cut and self._resets else (frame.elapsed - last.elapsed) * self._rate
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
                lots = [self._in_turn(rota, begin, end) for rota in self._periodic]
                t, sources = Pulses.join([*lots, *self._shot(last, frame, part, begin, end)])
                until = frame.t if end == frame.elapsed else last.t + (end - last.elapsed)
                since = last.t + (begin - last.elapsed)
                yield Pulses(np.clip(last.t + (t - last.elapsed), since, until), sources), until

    def _in_steps(self, frame: Frame) -> Iterator[Frame]:
        """`--interpolate N` has the noise of footage with N times the frames."""
        last = self._last
        for step in range(1, self._steps if frame.flow and frame.flow.result() else 1):
            share = step / self._steps
            t = last.t + share * (frame.t - last.t)
            elapsed = last.elapsed + share * (frame.elapsed - last.elapsed)
            yield Frame(t, elapsed, (frame if share > 0.5 else last).pixels, last.number)
        yield dataclasses.replace(frame, flow=None)

    def _in_turn(self, rota: _Rota, begin: float, end: float) -> Pulses:
        turns = np.arange(*(math.ceil((t - self._start) * rota.rate - 0.5) for t in (begin, end)))
        rounds, places = np.divmod(turns, len(rota.pixels))
        # Spread evenly, so that each pixel and each round has its share of ON events.
        on = rota.on_share == 1 or (rounds + places) * rota.on_share % 1 < rota.on_share
        return Pulses(self._start + (turns + 0.5) / rota.rate, 2 * rota.pixels[places] + on)

    def _shot(self, last: Frame, frame: Frame, part: int, begin: float, end: float) -> list[Pulses]:
        """Drawn at the rate of black and thinned by brightness, so only events cost time."""
        effects = self._profile.effects
        if not effects.shot_hz:
            return []
        draws = generator(self._profile, DrawPurpose.SHOT, self._intervals, part)
        count = draws.poisson(effects.shot_hz * self._pixels * (end - begin))
        sources = draws.integers(0, 2 * self._pixels, count, np.uint32)
        when, luck = draws.random((2, count))
        if effects.shot_on_share != 0.5:  # the lowest bit, which is the polarity, is fair already
            sources = sources >> 1 << 1 | (draws.random(count) < effects.shot_on_share)
        place = np.divmod(sources >> 1, frame.size.width)
        mean = (to_intensity(last.pixels[place]) + to_intensity(frame.pixels[place])) / 2
        kept = luck < 1 - (1 - effects.shot_at_white) * np.minimum(mean, 1)
        return [Pulses(begin + (end - begin) * when, sources).part(kept)]

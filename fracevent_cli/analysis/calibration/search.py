"""The continuous search. It sees only parameters and scores, so it serves every pixel model."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.analysis.calibration.parameters import Parameter, Values
from fracevent_cli.core.types import Array


class CandidateScore(NamedTuple):
    objective: float
    excess: Array  # the logarithms of its OFF and ON counts over the camera's


Evaluate = Callable[[Sequence[Values]], list[CandidateScore]]  # a batch, which may run in parallel

_SCATTERED_SHARE, _POLISHING_SHARE = 0.12, 0.3
_FIRST_STEP, _POLISHING_STEP = 0.12, 0.01  # of each range
_GENERATION = 8  # fixed, so that the number of threads cannot change the result

_STEEPNESS = 1.4  # counts go roughly as threshold ** -1.4; later candidates refine this guess
_FARTHEST = 3.0  # a larger excess is clipped, since it only tells on which side the valley is
_NEAR_IN_EXCESS, _NEAR_IN_PLACE = 0.05, 0.02
_RIDGE = 1e-5  # keeps a slope at 0 until there are enough candidates to estimate it


def search(
    evaluate: Evaluate, parameters: Sequence[Parameter], start: Values, evaluations: int, seed: int
) -> None:
    """Try exactly `evaluations` candidates, of which `evaluate` is to remember the best.

    First a Latin hypercube and then CMA-ES explore the floor of the `Valley`. A second CMA-ES
    polishes the best, and may leave the floor. CMA-ES uses only ranks, so neither a rough
    objective nor a wild value harms it.
    """
    state = _Search(evaluate, parameters, seed)
    state.attempt([np.array([p.place_of(start[p.key]) for p in parameters])], on_floor=False)
    scattered, polishing = (int(evaluations * s) for s in (_SCATTERED_SHARE, _POLISHING_SHARE))
    state.scatter(scattered)
    state.evolve(evaluations - 1 - scattered - polishing, _FIRST_STEP, on_floor=True)
    state.evolve(polishing, _POLISHING_STEP, on_floor=False)


class Valley:
    """Predicts the thresholds at which a candidate fires as many ON and OFF events as the camera.

    Those candidates are the floor of a narrow, curved valley in which every good fit lies: a larger
    dark offset, say, needs lower thresholds. Moving candidates to the floor saves evaluations.
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._levers = np.array([any(p.quiets) for p in parameters])
        steps = [
            np.divide(p.quiets, math.log(p.high / max(p.low, 1e-6)))
            for p in parameters
            if any(p.quiets)
        ]
        self._steps = np.array(steps) / _STEEPNESS  # [lever, polarity] that cancel an excess of 1
        self._others: list[Array] = []
        self._floors: list[Array] = []
        self._trust: list[float] = []

    def learn(self, place: Array, excess: Array) -> None:
        correction = self._steps @ np.clip(excess, -_FARTHEST, _FARTHEST)
        self._others.append(place[~self._levers])
        self._floors.append(place[self._levers] + correction)
        self._trust.append(1 / (float(np.mean(excess**2)) + _NEAR_IN_EXCESS**2))

    def floor_at(self, place: Array) -> Array:
        """The place with its thresholds moved to the floor, by a locally weighted linear fit."""
        offsets = np.array(self._others) - place[~self._levers]
        weights = np.array(self._trust) / ((offsets**2).sum(axis=1) + _NEAR_IN_PLACE**2) ** 2
        terms = np.column_stack([np.ones(len(offsets)), offsets])
        weighted = terms.T * (weights / weights.sum())
        ridge = np.diag([0] + [_RIDGE] * offsets.shape[1])
        moved = place.copy()
        floor = np.linalg.solve(weighted @ terms + ridge, weighted @ np.array(self._floors))[0]
        moved[self._levers] = np.clip(floor, 0, 1)
        return moved


class _Search:
    """A `place` is a candidate as an array, with each parameter scaled to 0 to 1 in its range."""

    def __init__(self, evaluate: Evaluate, parameters: Sequence[Parameter], seed: int) -> None:
        self._evaluate, self._parameters = evaluate, parameters
        self._random = np.random.default_rng(seed)
        self._valley = Valley(parameters)
        self._tried: list[tuple[float, Array]] = []

    def attempt(self, places: Sequence[Array], *, on_floor: bool) -> list[float]:
        if on_floor:
            places = [self._valley.floor_at(place) for place in places]
        results = self._evaluate([self._values_at(place) for place in places])
        for place, result in zip(places, results, strict=True):
            self._valley.learn(place, result.excess)
            self._tried.append((result.objective, place))
        return [result.objective for result in results]

    def scatter(self, count: int) -> None:
        strata = np.tile(np.arange(count), (len(self._parameters), 1))
        places = (self._random.permuted(strata, axis=1).T + 0.5) / max(count, 1)
        for first in range(0, count, _GENERATION):
            self.attempt(list(places[first : first + _GENERATION]), on_floor=True)

    def evolve(self, count: int, step: float, *, on_floor: bool) -> None:
        from cmaes import CMA  # slow to import beside SciPy, and a grid does without

        bounds = np.tile([0.0, 1.0], (len(self._parameters), 1))
        seed = int(self._random.integers(2**32))
        strategy = CMA(self._best(), step, bounds, seed=seed, population_size=_GENERATION)
        for left in range(count, 0, -_GENERATION):
            generation = [strategy.ask() for _ in range(min(left, _GENERATION))]
            objectives = self.attempt(generation, on_floor=on_floor)
            if left > _GENERATION:
                strategy.tell(list(zip(generation, objectives, strict=True)))

    def _best(self) -> Array:
        return min(self._tried, key=lambda tried: tried[0])[1].copy()

    def _values_at(self, place: Array) -> Values:
        pairs = zip(self._parameters, place.tolist(), strict=True)
        return {parameter.key: parameter.value_at(at) for parameter, at in pairs}

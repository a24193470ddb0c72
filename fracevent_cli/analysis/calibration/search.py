"""The continuous search. It knows nothing of pixels, so every model gets the same one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.analysis.calibration.parameters import Parameter, Values
from fracevent_cli.analysis.calibration.valley import Valley
from fracevent_cli.core.types import Array


class CandidateScore(NamedTuple):
    objective: float
    excess: Array  # the logarithms of its OFF and ON counts over the camera's


Evaluate = Callable[[Sequence[Values]], list[CandidateScore]]  # a batch, which may run in parallel

_SCATTERED_SHARE, _POLISHING_SHARE = 0.12, 0.3
_FIRST_STEP, _POLISHING_STEP = 0.12, 0.01  # of each range
_GENERATION = 8  # never the number of threads, which must not change the result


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


class _Search:
    """A place gives each parameter a share of its range."""

    def __init__(self, evaluate: Evaluate, parameters: Sequence[Parameter], seed: int) -> None:
        self._evaluate, self._parameters = evaluate, parameters
        self._random = np.random.default_rng(seed)
        self._valley = Valley(parameters)
        self._tried: list[tuple[float, Array]] = []

    def attempt(self, places: Sequence[Array], *, on_floor: bool) -> list[float]:
        if on_floor:
            places = [self._valley.floor_at(place) for place in places]
        outcomes = self._evaluate([self._values_at(place) for place in places])
        for place, outcome in zip(places, outcomes, strict=True):
            self._valley.learn(place, outcome.excess)
            self._tried.append((outcome.objective, place))
        return [outcome.objective for outcome in outcomes]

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

"""The continuous search. It knows nothing of events, so every model gets the same one."""

from collections.abc import Callable, Sequence

import numpy as np

from fracevent_cli.analysis.calibration.parameters import Parameter, Values
from fracevent_cli.core.types import Array

Evaluate = Callable[[Sequence[Values]], list[float]]  # a batch, which may run in parallel

_SCATTERED_SHARE = 0.15
_FIRST_STEP = 0.1  # of each range
_GENERATION = 8  # never the number of threads, which must not change the result


def search(
    evaluate: Evaluate, parameters: Sequence[Parameter], start: Values, evaluations: int, seed: int
) -> None:
    """Try exactly `evaluations` candidates. `evaluate` is to remember the best.

    A Latin hypercube finds the valley, and CMA-ES follows it. CMA-ES learns which parameters trade
    against each other, and it uses only ranks, so neither roughness nor a wild value harms it.
    """
    from cmaes import CMA  # slow to import beside SciPy, and a grid does without

    def try_places(places: Sequence[Array]) -> list[float]:
        pairs = (zip(parameters, place.tolist(), strict=True) for place in places)
        return evaluate([{p.key: p.value_at(at) for p, at in pair} for pair in pairs])

    random = np.random.default_rng(seed)
    places = [np.array([p.place_of(start[p.key]) for p in parameters])]
    places += list(_latin_hypercube(int(evaluations * _SCATTERED_SHARE), len(parameters), random))
    best = places[int(np.argmin(try_places(places)))]

    bounds = np.tile([0.0, 1.0], (len(parameters), 1))
    strategy = CMA(
        best, _FIRST_STEP, bounds, seed=int(random.integers(2**32)), population_size=_GENERATION
    )
    for left in range(evaluations - len(places), 0, -_GENERATION):
        generation = [strategy.ask() for _ in range(min(left, _GENERATION))]
        values = try_places(generation)
        if left > _GENERATION:
            strategy.tell(list(zip(generation, values, strict=True)))


def _latin_hypercube(count: int, dimensions: int, random: np.random.Generator) -> Array:
    strata = random.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return np.divide(strata + random.random(strata.shape), max(count, 1))

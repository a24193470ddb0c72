"""Tries candidates on excerpts, in parallel, and keeps the one with the lowest objective."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fracevent_cli.calibrate.excerpts import Excerpt, TooManyEvents
from fracevent_cli.calibrate.fit_settings import PAPER_OBJECTIVES, FitSettings
from fracevent_cli.calibrate.parameters import Parameter, Values, free_parameters, paper_grid
from fracevent_cli.calibrate.search import CandidateScore, Spreads, search
from fracevent_cli.compare.metrics import METRICS, Scores, log_count_ratio
from fracevent_cli.compare.recording import paper_sensor
from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import value_of, with_values

log = logging.getLogger(__name__)

# A candidate in which no pixel fires twice must not win by having no interval errors. It gets
# more than either can reach in 50 ms.
_UNDEFINED_ERRORS = {"iei": 5.0, "repeated_iei": 1.0}

# Each error is divided by at least this, or one that is already small would outweigh the others.
_LEAST_SCALES = {
    "count": 0.3,
    "iei": 0.15,
    "polarity": 0.1,
    "time_surface": 0.3,
    "spatial": 0.5,
    "voxel": 0.5,
    "repeated_iei": 0.15,
}


_REJECTED = 1e6  # above any objective; the excess of events is added, so that less ranks better
_NEAR_A_BOUND = 0.01


@dataclass(frozen=True)
class Objective:
    """What calibration minimises."""

    weights: Mapping[str, float]  # of each metric's mean; other metrics are not computed
    context_share: float = 0.0
    density_weight: float = 0.0  # of the count error of all windows taken together

    def __call__(self, scores: Scores, context: Scores | None = None) -> float:
        """`scores` are those of the paper's anchor windows. `context` defaults to them."""
        local = self._weighted_sum(scores)
        if context is not None:
            local += self.context_share * (self._weighted_sum(context) - local)
        density = log_count_ratio(scores.simulated_counts.sum(), scores.real_counts.sum())
        return local + self.density_weight * density

    def _weighted_sum(self, scores: Scores) -> float:
        means = scores.means()
        return sum(
            weight * (_UNDEFINED_ERRORS[name] if math.isnan(means[name]) else means[name])
            for name, weight in self.weights.items()
        )


PAPER_240 = Objective({"count": 1.0, "temporal": 0.5, "polarity": 0.35, "time_surface": 0.25})
PAPER_346 = Objective(PAPER_240.weights, context_share=0.2, density_weight=1.0)


def all_seven(yardstick: Scores) -> Objective:
    """The sum of the seven errors, each relative to that of one profile on the fitting windows."""
    means = yardstick.means()
    return Objective(
        {
            name: 1 / (means[name] if means[name] > least else least)  # NaN gives the least
            for name, least in _LEAST_SCALES.items()
        }
    )


class FitProgress(NamedTuple):
    tried: int
    total: int
    best: float


@dataclass(frozen=True)
class FitResult:
    profile: SensorProfile
    values: Values  # the keys that were varied
    objective: Objective
    objective_name: str
    evaluations: int
    undetermined: Spreads | None = None  # None unless the search could tell

    def with_values(self, values: Values) -> "FitResult":
        profile = with_values(self.profile, values, "the fit")
        return replace(self, profile=profile, values=self.values | values)


def scores_on(
    excerpts: Sequence[Excerpt],
    profile: SensorProfile,
    metrics: Iterable[str] = METRICS,
    *,
    strict: bool = False,
) -> Scores:
    return Scores.join([excerpt.score(profile, metrics, strict=strict) for excerpt in excerpts])


def objective_named(name: str, excerpts: Sequence[Excerpt]) -> Objective:
    if name == "seven":  # the same yardstick for every model keeps a contest fair
        return all_seven(scores_on(excerpts, load_profile(paper_sensor(excerpts[0].size))))
    return {"paper240": PAPER_240, "paper346": PAPER_346}[name]


def fit(
    start: SensorProfile,
    excerpts: Sequence[Excerpt],
    settings: FitSettings,
    *,
    context: Sequence[Excerpt] = (),
    threads: int | None = None,
    on_progress: Callable[[FitProgress], None] = lambda progress: None,
) -> FitResult:
    """`context` is for the paper's DAVIS346 objective, whose anchors are `excerpts`."""
    sensor = paper_sensor(excerpts[0].size)
    name = settings.objective_for(sensor)
    objective = objective_named(name, excerpts)
    parts = [excerpts, context] if context and objective.context_share else [excerpts]
    real_rate = max(excerpt.real_rate for excerpt in excerpts)

    def judge(values: Values) -> CandidateScore:
        try:
            profile = with_values(start, values, f"a candidate of --search {settings.search}")
        except FraceventError:
            if not settings.free:
                raise
            return CandidateScore(_REJECTED, np.zeros(2))  # freed keys can contradict each other
        try:
            scores = [scores_on(part, profile, objective.weights, strict=True) for part in parts]
        except TooManyEvents as stopped:
            excess = math.log((stopped.rate + 1) / (real_rate + 1))
            return CandidateScore(_REJECTED + excess, np.full(2, excess))
        return CandidateScore(objective(*scores), scores[0].excess())

    grid = []
    if settings.search == "grid":
        grid = paper_grid(start, PAPER_OBJECTIVES.get(name, sensor))
    total = len(grid) or settings.evaluations
    with ThreadPoolExecutor(threads or default_threads(), thread_name_prefix="fit") as pool:
        evaluator = _Evaluator(
            judge, pool, lambda tried, best: on_progress(FitProgress(tried, total, best))
        )
        if grid:
            evaluator.evaluate(grid)
            chosen, undetermined = evaluator.best, None
        else:
            parameters = free_parameters(start, settings.free)
            values = {p.key: value_of(start, p.key) for p in parameters}
            seed = start.noise.seed
            chosen, undetermined = search(evaluator.evaluate, parameters, values, total, seed)
            _note_bounds(parameters, chosen)
    if evaluator.lowest >= _REJECTED:
        raise FraceventError(
            "every candidate fired many times the camera's events. Check that the frames and "
            "events belong together, or use --search continuous with more --evaluations."
        )
    return FitResult(
        with_values(start, chosen, "the fit"), chosen, objective, name, total, undetermined
    )


class _Evaluator:
    """Judges batches of candidates in a pool of threads, and remembers the best."""

    def __init__(
        self,
        judge: Callable[[Values], CandidateScore],
        pool: ThreadPoolExecutor,
        on_result: Callable[[int, float], None],
    ) -> None:
        self._judge, self._pool, self._on_result = judge, pool, on_result
        self._tried = 0
        self.best: Values = {}
        self.lowest = math.inf

    def evaluate(self, candidates: Sequence[Values]) -> list[CandidateScore]:
        results = []
        for values, result in zip(candidates, self._pool.map(self._judge, candidates), strict=True):
            if result.objective < self.lowest:  # in order, so threads cannot decide a tie
                self.best, self.lowest = values, result.objective
            results.append(result)
            self._tried += 1
            self._on_result(self._tried, self.lowest)
        return results


def _note_bounds(parameters: Sequence[Parameter], best: Values) -> None:
    for parameter in parameters:
        place = parameter.place_of(best[parameter.key])
        is_off = place <= _NEAR_A_BOUND and parameter.low == 0
        if not (is_off or _NEAR_A_BOUND < place < 1 - _NEAR_A_BOUND):
            log.info(
                f"{parameter.key} ended at the edge of its range, "
                f"{parameter.low:g} to {parameter.high:g}."
            )

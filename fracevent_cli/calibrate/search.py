"""The continuous search. It sees only parameters and scores, so it serves every pixel model."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.calibrate.parameters import Parameter, Values
from fracevent_cli.core.types import Array

Spreads = dict[str, tuple[float, float]]  # by key, its lowest and highest equally good value

_STEEPNESS = 1.4  # counts go roughly as threshold ** -1.4; later candidates refine this guess
_FARTHEST = 3.0  # a larger excess is clipped, since it only tells which way the thresholds must go
_NEAR_IN_EXCESS, _NEAR_IN_PLACE = 0.05, 0.02
_RIDGE = 1e-5  # keeps a slope at 0 until there are enough candidates to estimate it


class CandidateScore(NamedTuple):
    objective: float
    excess: Array  # the logarithms of its OFF and ON counts over the camera's


class Choice(NamedTuple):
    values: Values
    undetermined: Spreads | None  # None if there were too few candidates to tell


Evaluate = Callable[[Sequence[Values]], list[CandidateScore]]  # a batch, which may run in parallel

# Objectives are equally good if they exceed the lowest by neither this share nor this amount.
_EQUAL_SHARE, _EQUAL_AMOUNT = 0.04, 0.06

# How the candidates are shared among the steps of `search`.
_SCATTERED_SHARE, _SWEPT_SHARE, _POLISHING_SHARE = 0.12, 0.2, 0.22
_SETTLING_SHARE, _MOST_SETTLING, _KEPT_FOR_DARK_OFFSET = 0.35, 70, 24
_MOST_SWEPT = 12  # values of one key
_FIRST_STEP, _POLISHING_STEP = 0.1, 0.01  # of each range
_GENERATION = 8  # fixed, so that the number of threads cannot change the result

_PROBE, _CLEARLY_WORSE = 0.25, 1.05  # a place to try a refinement at, and times the objective
_MATCHED, _MOST_MATCHINGS = 0.012, 3  # the excess that counts as none, and tries to reach it
_FINEST_STRIDES = 0.2  # the dark offset is settled to within 15%
_LOOSE_THRESHOLD_STRIDES = 0.3  # 23%; for other keys, it takes a whole stride


def search(
    evaluate: Evaluate, parameters: Sequence[Parameter], start: Values, evaluations: int, seed: int
) -> Choice:
    """Try exactly `evaluations` candidates, and choose among the equally good ones.

    A Latin hypercube, a sweep of each key and then CMA-ES explore the other keys, while the
    `ThresholdPredictor` supplies the thresholds. A second CMA-ES polishes the best, thresholds
    included. CMA-ES uses only ranks, so neither a rough objective nor a wild value harms it. The
    last candidates move one key at a time, to find out which keys the recording determines.
    """
    state = _Search(evaluate, parameters, evaluations, seed)
    state.attempt(
        [np.array([p.place_of(start[p.key]) for p in parameters])], predict_thresholds=False
    )
    exploring = evaluations - min(int(evaluations * _SETTLING_SHARE), _MOST_SETTLING)
    shares = _SCATTERED_SHARE, _SWEPT_SHARE, _POLISHING_SHARE
    scattered, swept, polishing = (int(exploring * share) for share in shares)
    state.scatter(scattered)
    swept = state.sweep(swept)
    swept += state.drop_harmful_refinements()
    state.evolve(
        exploring - 1 - scattered - swept - polishing, _FIRST_STEP, predict_thresholds=True
    )
    polishing -= state.match_counts(min(polishing, _MOST_MATCHINGS))
    state.evolve(polishing, _POLISHING_STEP, predict_thresholds=False)
    return state.settle()


class _Trial(NamedTuple):
    objective: float
    excess: Array
    place: Array  # the candidate, with each parameter scaled to 0 to 1 in its range


class _Search:
    def __init__(
        self, evaluate: Evaluate, parameters: Sequence[Parameter], evaluations: int, seed: int
    ) -> None:
        self._evaluate, self._parameters = evaluate, parameters
        self._left = evaluations  # candidates that may still be tried
        self._random = np.random.default_rng(seed)
        self._predictor = ThresholdPredictor(parameters)
        self._tried: list[_Trial] = []
        self._dropped = np.zeros(len(parameters), bool)  # these stay at the low end of their range
        # The number of the key that has a preferred value, which is the dark offset, and its place.
        preferences = [
            (n, p.place_of(p.preferred)) for n, p in enumerate(parameters) if p.preferred
        ]
        self._preference = preferences[0] if preferences else None

    def attempt(self, places: Sequence[Array], *, predict_thresholds: bool) -> list[_Trial]:
        places = [np.where(self._dropped, 0, place) for place in places]
        if predict_thresholds:
            places = [self._predictor.with_matching_thresholds(place) for place in places]
        results = self._evaluate([self._values_at(place) for place in places])
        trials = [_Trial(*result, place) for result, place in zip(results, places, strict=True)]
        for trial in trials:
            self._predictor.learn(trial.place, trial.excess)
        self._tried += trials
        self._left -= len(trials)
        return trials

    def scatter(self, count: int) -> None:
        """Try a Latin hypercube."""
        strata = np.tile(np.arange(count), (len(self._parameters), 1))
        places = (self._random.permuted(strata, axis=1).T + 0.5) / max(count, 1)
        held = [parameter.is_refinement for parameter in self._parameters]
        places[:, held] = self._tried[0].place[held]
        for first in range(0, count, _GENERATION):
            self.attempt(list(places[first : first + _GENERATION]), predict_thresholds=True)

    def sweep(self, most: int) -> int:
        """Try one key at a time across its range. Return the number of candidates tried."""
        numbers = [n for n, p in enumerate(self._parameters) if not p.is_threshold]
        each = min(most // len(numbers), _MOST_SWEPT)
        for number in numbers:
            places = np.tile(_best(self._tried).place, (each, 1))
            places[:, number] = (np.arange(each) + self._random.random()) / max(each, 1)
            self.attempt(list(places), predict_thresholds=True)
        return each * len(numbers)

    def evolve(self, count: int, step: float, *, predict_thresholds: bool) -> None:
        """Run CMA-ES from the best candidate."""
        from cmaes import CMA  # slow to import beside SciPy, and a grid does not need it

        free = np.eye(len(self._parameters))[~self._dropped]  # the keys that it may move
        bounds = np.tile([0.0, 1.0], (len(free), 1))
        seed, mean = int(self._random.integers(2**32)), free @ _best(self._tried).place
        strategy = CMA(mean, step, bounds, seed=seed, population_size=_GENERATION)
        for left in range(count, 0, -_GENERATION):
            generation = [strategy.ask() for _ in range(min(left, _GENERATION))]
            places = [candidate @ free for candidate in generation]
            trials = self.attempt(places, predict_thresholds=predict_thresholds)
            objectives = [trial.objective for trial in trials]
            if left > _GENERATION:
                strategy.tell(list(zip(generation, objectives, strict=True)))

    def match_counts(self, count: int) -> int:
        """Correct the best candidate's thresholds, which were predicted only roughly."""
        trial = _best(self._tried)
        for _ in range(count):
            place = np.clip(self._predictor.corrected(trial.place, trial.excess), 0, 1)
            [trial] = self.attempt([place], predict_thresholds=False)
        return count

    def drop_harmful_refinements(self) -> int:
        """Turn off those that the recording speaks against. Return the number of candidates tried.

        One that merely does not help yet stays, since it may once the other keys have moved.
        """
        left = self._left
        for number, parameter in enumerate(self._parameters):
            if parameter.is_refinement and (best := _best(self._tried)).place[number] < _PROBE:
                first = len(self._tried)
                self._walk(best, number, _PROBE)
                if _best(self._tried[first:]).objective > _CLEARLY_WORSE * best.objective:
                    self._dropped[number] = True
                    self._tried = [t for t in self._tried if t.place[number] == 0] or self._tried
        return left - self._left

    def settle(self) -> Choice:
        """Of the equally good fits, the one that is nearest to a logarithmic pixel."""
        for number, parameter in enumerate(self._parameters):  # does each key matter?
            if not (parameter.is_threshold or self._dropped[number]):
                self._climb(number, -parameter.stride)
                self._climb(number, parameter.stride)
        if self._preference:
            self._approach(*self._preference)
        probing_finished = self._left > 0  # or else the candidates ran out on the way
        while self._left:  # what is left polishes the choice, and keeps its dark offset
            shape = min(self._left, _GENERATION), len(self._parameters)
            steps = self._random.normal(0, _POLISHING_STEP / 2, shape)
            if self._preference:
                steps[:, self._preference[0]] = 0
            self.attempt(
                list(np.clip(self._chosen().place + steps, 0, 1)), predict_thresholds=False
            )
        values = self._values_at(self._chosen().place)
        return Choice(values, self._undetermined() if probing_finished else None)

    def _climb(self, number: int, stride: float) -> None:
        """Move one key of the best by a stride, and again for as long as that helps."""
        while True:
            best = _best(self._tried)
            self._walk(best, number, best.place[number] + stride)
            if self._left < _KEPT_FOR_DARK_OFFSET or _best(self._tried) is best:
                return

    def _approach(self, number: int, goal: float) -> None:
        """Move a key as near to `goal` as is equally good: by growing steps, then by halving."""
        stride = self._parameters[number].stride
        step, too_far = stride, None
        while self._left and (here := self._chosen().place[number]) != goal:
            if too_far is None:
                place = float(np.clip(goal, here - step, here + step))
            elif abs(here - too_far) > _FINEST_STRIDES * stride:
                place = (here + too_far) / 2
            else:
                return
            self._walk(_best(self._tried), number, place)
            step *= 2
            if abs(self._chosen().place[number] - goal) > abs(place - goal):
                too_far = place

    def _walk(self, origin: _Trial, number: int, to: float) -> None:
        """Move one key, and the thresholds with it, so that the counts stay those of `origin`."""
        place = origin.place.copy()
        place[number] = np.clip(to, 0, 1)
        if place[number] == origin.place[number]:
            return
        place = self._predictor.corrected(
            self._predictor.with_matching_thresholds(place), -origin.excess
        )
        for _ in range(min(_MOST_MATCHINGS, self._left)):
            [trial] = self.attempt([np.clip(place, 0, 1)], predict_thresholds=False)
            if np.abs(miss := trial.excess - origin.excess).max() < _MATCHED:
                return
            place = self._predictor.corrected(trial.place, miss)

    def _equally_good(self) -> list[_Trial]:
        lowest = _best(self._tried).objective
        most = lowest + min(_EQUAL_SHARE * lowest, _EQUAL_AMOUNT)
        return [trial for trial in self._tried if trial.objective <= most]

    def _chosen(self) -> _Trial:
        if not self._preference:
            return _best(self._tried)
        number, goal = self._preference
        return min(self._equally_good(), key=lambda t: (abs(t.place[number] - goal), t.objective))

    def _undetermined(self) -> Spreads:
        places = np.array([trial.place for trial in self._equally_good()])
        ends = zip(self._parameters, places.min(axis=0), places.max(axis=0), strict=True)
        return {
            p.key: (p.value_at(float(low)), p.value_at(float(high)))
            for p, low, high in ends
            if high - low > p.stride * (_LOOSE_THRESHOLD_STRIDES if p.is_threshold else 0.99)
        }

    def _values_at(self, place: Array) -> Values:
        pairs = zip(self._parameters, place.tolist(), strict=True)
        return {parameter.key: parameter.value_at(at) for parameter, at in pairs}


def _best(trials: Sequence[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: trial.objective)


class ThresholdPredictor:
    """Predicts the thresholds at which a candidate fires as many ON and OFF events as the camera.

    Every good fit has such thresholds, and they depend on the other keys: a larger dark offset,
    say, needs lower ones. Giving them to each candidate saves evaluations.
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._is_threshold = np.array([p.is_threshold for p in parameters])
        steps = [
            np.divide(p.lowers_counts, math.log(p.high / max(p.low, 1e-6)))
            for p in parameters
            if p.is_threshold
        ]
        self._steps = np.array(steps) / _STEEPNESS  # [threshold, polarity]: cancels an excess of 1
        self._others: list[Array] = []  # for each candidate tried, its other keys
        self._thresholds: list[Array] = []  # the thresholds that would have matched the counts
        self._trust: list[float] = []  # high if the candidate's own counts were near

    def corrected(self, place: Array, excess: Array) -> Array:
        """The place with its thresholds moved to cancel this excess."""
        moved = place.copy()
        moved[self._is_threshold] += self._steps @ np.clip(excess, -_FARTHEST, _FARTHEST)
        return moved

    def learn(self, place: Array, excess: Array) -> None:
        self._others.append(place[~self._is_threshold])
        self._thresholds.append(self.corrected(place, excess)[self._is_threshold])
        self._trust.append(1 / (float(np.mean(excess**2)) + _NEAR_IN_EXCESS**2))

    def with_matching_thresholds(self, place: Array) -> Array:
        """The place with the predicted thresholds, by a locally weighted linear fit."""
        offsets = np.array(self._others) - place[~self._is_threshold]
        weights = np.array(self._trust) / ((offsets**2).sum(axis=1) + _NEAR_IN_PLACE**2) ** 2
        terms = np.column_stack([np.ones(len(offsets)), offsets])
        weighted = terms.T * (weights / weights.sum())
        ridge = np.diag([0] + [_RIDGE] * offsets.shape[1])
        moved = place.copy()
        predicted = np.linalg.solve(
            weighted @ terms + ridge, weighted @ np.array(self._thresholds)
        )[0]
        moved[self._is_threshold] = np.clip(predicted, 0, 1)
        return moved

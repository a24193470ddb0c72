"""The thresholds that go with any setting of the other keys."""

import math
from collections.abc import Sequence

import numpy as np

from fracevent_cli.calibrate.parameters import Parameter
from fracevent_cli.core.types import Array

_STEEPNESS = 1.4  # counts go roughly as threshold ** -1.4; later candidates refine this guess
_FARTHEST = 3.0  # a larger excess is clipped, since it only tells on which side the valley is
_NEAR_IN_EXCESS, _NEAR_IN_PLACE = 0.05, 0.02
_RIDGE = 1e-5  # keeps a slope at 0 until there are enough candidates to estimate it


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

    def corrected(self, place: Array, excess: Array) -> Array:
        """The place with its thresholds moved to cancel this excess."""
        moved = place.copy()
        moved[self._levers] += self._steps @ np.clip(excess, -_FARTHEST, _FARTHEST)
        return moved

    def learn(self, place: Array, excess: Array) -> None:
        self._others.append(place[~self._levers])
        self._floors.append(self.corrected(place, excess)[self._levers])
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

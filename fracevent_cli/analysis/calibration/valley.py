"""Where a profile fires as many ON and OFF events as the camera, learnt from the candidates so far.

Every good fit lies in this narrow, curved valley: a larger dark offset, say, needs lower
thresholds. A search that is kept on its floor spends no candidates on finding that out again.
"""

import math
from collections.abc import Sequence

import numpy as np

from fracevent_cli.analysis.calibration.parameters import Parameter
from fracevent_cli.core.types import Array

_STEEPNESS = 1.4  # counts go about as the thresholds to the minus this; nearer tries correct it
_FARTHEST = 3.0  # beyond this excess, a candidate tells only on which side the valley is
_NEAR_IN_EXCESS, _NEAR_IN_PLACE = 0.05, 0.02
_RIDGE = 1e-5  # keeps a slope flat until there are tries to tell it


class Valley:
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

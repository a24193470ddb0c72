"""What calibration minimises."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fracevent_cli.compare.metrics import log_count_ratio
from fracevent_cli.compare.scores import Scores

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


@dataclass(frozen=True)
class Objective:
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

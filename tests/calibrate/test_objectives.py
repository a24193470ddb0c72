import math

import numpy as np
import pytest

from fracevent_cli.calibrate.fitting import PAPER_240, PAPER_346, all_seven
from fracevent_cli.compare.metrics import METRICS, Scores


def window(simulated=0, real=0, **errors):
    columns = {name: np.array([errors.get(name, 0.0)]) for name in METRICS}
    return Scores(columns, np.array([simulated]), np.array([real]), np.zeros((1, 2)))


def test_the_papers_objectives():
    first = window(10, 40, count=2, temporal=0.4, polarity=0.2, time_surface=0.8, voxel=9)
    anchors = Scores.join([first, window(9, 39)])
    local, density = (2 + 0.2 + 0.07 + 0.2) / 2, math.log(80 / 20)
    assert PAPER_240(anchors) == pytest.approx(local)
    assert PAPER_346(anchors) == pytest.approx(local + density)
    context = window(1000, 1, count=3)
    assert PAPER_346(anchors, context) == pytest.approx(0.8 * local + 0.2 * 3 + density)


def test_all_seven_divides_by_the_yardstick_but_by_no_less_than_a_floor():
    objective = all_seven(window(count=0.6, polarity=0.01, iei=math.nan))
    assert objective(window(count=0.3, polarity=0.2, iei=0.45)) == pytest.approx(0.5 + 2 + 3)
    floors = [1 / weight for weight in all_seven(window()).weights.values()]
    assert floors == pytest.approx([0.3, 0.15, 0.1, 0.3, 0.5, 0.5, 0.15])


def test_having_no_intervals_is_worse_than_having_wrong_ones():
    objective = all_seven(window())
    none = window(iei=math.nan, repeated_iei=math.nan)
    assert objective(window(iei=math.log10(0.05 / 1e-6), repeated_iei=1)) < objective(none) < 100

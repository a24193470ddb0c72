import math

import pytest

from fracevent_cli.compare.triggers import repeated_triggers
from tests.compare.streams import EPOCH, summary_of


@pytest.mark.parametrize("origin", [0.0, EPOCH])
def test_a_case_worked_out_on_paper(origin):
    # One pixel of three repeats, with three of the five events, after 2 ms and exactly 10 ms.
    mixed = [(0, 0, 0, 1), (2, 0, 0, -1), (3, 1, 0, 1), (12, 0, 0, 1), (13, 0, 1, 1)]
    windows = [mixed, [], [(0, 0, 0, 1)], [(0, 5, 1, 1), (1, 5, 1, 1)]]
    found = repeated_triggers(summary_of(*rows, origin=origin) for rows in windows)
    assert found["repeated_pixels"] == pytest.approx((1 / 3, 1 / 6, 2 / 3, 3))
    assert found["burst_intervals"] == pytest.approx((0.75, 0.625, 0.875, 2))
    assert found["repeated_events"] == pytest.approx((0.6, 0.3, 0.8, 3))


def test_no_events_give_no_statistics():
    found = repeated_triggers([summary_of()])["repeated_pixels"]
    assert found.windows == 0
    assert math.isnan(found.median)

from types import SimpleNamespace

import numpy as np

from fracevent_cli.calibrate.figures import draw_quiet_parts
from fracevent_cli.compare.report import report_page
from tests.pictures.support import pictures_in, reddish


def test_quiet_parts_are_white_and_hot_pixels_red():
    quiet, hot = np.zeros((30, 40)), np.zeros((30, 40), bool)
    quiet[:, 20:], quiet[:10, :20], hot[7, 33] = 1, 0.4, True
    background = SimpleNamespace(quiet=quiet, hot=SimpleNamespace(where=hot))
    page = report_page("Noise", [], [], galleries=[draw_quiet_parts(background)])
    quiet_map, hot_map = pictures_in(page, "sensor-map")
    assert quiet_map[[20, 5, 5], [5, 5, 30]].tolist() == [[0] * 3, [102] * 3, [255] * 3]
    np.testing.assert_array_equal(reddish(hot_map), hot)
    assert (hot_map[~hot] == 255).all()

import numba
import numpy as np
import pytest

from fracevent_cli.pixels import lane_math
from fracevent_cli.pixels.lanes import LANES, load, store


@pytest.mark.parametrize(
    ("name", "values", "tolerance"),
    [
        ("expm1", -np.geomspace(1e-30, 1e30, 2**16), 2.5e-7),
        ("exp", np.linspace(-60, 60, 2**16), 5e-7),
        ("log", np.geomspace(1e-20, 1e30, 2**16), 2.5e-7),
        ("log", np.linspace(0.5, 2, 2**16), 2.5e-7),
    ],
)
def test_relative_error_is_a_few_float32_roundings(name, values, tolerance):
    function = getattr(lane_math, name)

    @numba.njit
    def apply(array):
        for start in range(0, len(array), LANES):
            store(array, (start,), function(load(array, (start,))))

    results = values.astype(np.float32)
    exact = getattr(np, name)(results.astype(np.float64))
    apply(results)
    np.testing.assert_allclose(results, exact, rtol=tolerance)

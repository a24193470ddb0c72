import dataclasses

import numpy as np
import pytest
from scipy import signal

from fracevent_cli.pixels.model import mode_offsets_and_weights
from fracevent_cli.sensors.loading import load_profile
from tests.pixels.test_against_oracle import bikes, check
from tests.support import run_engine

CHANGES = {
    "first-order": {"modes": 1},
    "second-order": {"modes": 2, "weights": "cascade", "relaxation_log_range": np.log(5) / 2},
    "uniform-weights": {"weights": "uniform"},
    "shared-threshold": {"theta_on": 0.48125, "theta_off": 0.48125},
}


@pytest.mark.parametrize("name", CHANGES)
def test_each_changes_one_mechanism_of_davis240(name):
    full = load_profile("davis240")
    model = dataclasses.replace(full.model, **CHANGES[name])
    assert load_profile(name) == dataclasses.replace(full, model=model)


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("cap", [2, 64])
def test_against_the_oracle(name, cap):
    check(*bikes(), load_profile(name, [f"solver.max_events_per_interval={cap}"]))


def test_uniform_weights_keep_the_nodes():
    offsets, weights = mode_offsets_and_weights(load_profile("uniform-weights").model)
    assert offsets == pytest.approx([-3, -1, 1, 3])
    assert weights == pytest.approx([0.25] * 4)


def test_second_order_is_two_filters_in_series():
    events = run_engine(np.float32([[[0.05]], [[0.9]]]), [0, 0.04], load_profile("second-order"))
    tau, t = 0.0025 * 0.5 / 0.476, np.linspace(0, 0.04, 2001)
    poles = np.polymul([tau / np.sqrt(5), 1], [tau * np.sqrt(5), 1])
    _, voltage, _ = signal.lsim(([1], poles), np.log(0.901001 / 0.051001) * t / 0.04, t)
    assert events.t == pytest.approx(np.interp(0.5625 * np.arange(1, 5), voltage, t), abs=1.1e-5)

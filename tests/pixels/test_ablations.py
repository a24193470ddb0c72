import dataclasses

import numpy as np
import pytest
from scipy import signal

from fracevent_cli.pixels.constants import mode_offsets_and_weights
from fracevent_cli.sensors.loading import load_profile
from tests.pixels.test_against_oracle import bikes, check
from tests.support import assert_same_events, noise_frames, run_engine

CHANGES = {
    "first-order": {"modes": 1},
    "second-order": {"modes": 2, "weights": "cascade", "relaxation_log_range": np.log(5) / 2},
    "uniform-weights": {"weights": "uniform"},
    "interval-reset": {"interval_reset": True},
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


def test_a_reset_moves_only_later_events_whatever_the_chunks():
    scene = noise_frames(6, 40, 50), np.arange(6) / 25
    full, reset = (run_engine(*scene, load_profile(n)) for n in ("davis240", "interval-reset"))
    assert_same_events(reset[reset.t <= 0.04], full[full.t <= 0.04])
    assert not np.array_equal(reset.t, full.t)
    in_slabs = run_engine(*scene, load_profile("interval-reset"), threads=2, chunk_events=500)
    assert_same_events(in_slabs, reset)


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

"""`TorchSensor` under the engine's own check against the oracle. `pytest -s` prints the figures."""

import numpy as np
import pytest
import torch

import fracevent_cli as fe
from fracevent_cli.sensors.loading import load_profile
from tests.pixels import test_against_oracle as engine_tests
from tests.support import clip_frames
from tests.torch_sensor.support import EPOCH, in_calls, of_sample


@pytest.fixture
def judge(monkeypatch):
    def judge(events, frames, times, profile):
        monkeypatch.setattr(engine_tests, "run_engine", lambda *_: events)
        return engine_tests.check(frames, times, profile)

    return judge


@pytest.fixture
def check(judge, device):
    def check(frames, times, sensor, overrides=(), starts=(0, 1, 2, 11)):
        batch = torch.tensor(frames[None], device=device)
        calls = in_calls(fe.TorchSensor(sensor, overrides, "s"), batch, times, starts)
        return judge(of_sample(calls, 0, frames), frames, times, load_profile(sensor, overrides))

    return check


def bikes():
    """Includes a hard cut."""
    return clip_frames("bikes.mp4")[20:45, ::8, ::8], np.arange(25) / 25


@pytest.mark.parametrize("sensor", engine_tests.SENSORS)
@pytest.mark.parametrize("starts", [[0], [0, 1, 2, 7, 40]], ids=["one call", "five calls"])
def test_the_papers_profiles(check, sensor, starts):
    check(*engine_tests.bikes(45), sensor, starts=starts)


@pytest.mark.parametrize("sensor", ["first-order", "second-order", "interval-reset"])
def test_the_ablations(check, sensor):
    check(*bikes(), sensor)


@pytest.mark.parametrize(
    "overrides",
    [
        "model.modes=16 model.weights=uniform",
        "model.beta=0.5 model.i_ref=0.2",
        "model.gain=2.3 model.i_dark=0.05",
        "model.tau_min=0.002 model.tau_max=0.004",
        "model.alpha=0.2 model.relaxation_log_range=8",
        "solver.root_bisection_steps=3",
        "solver.root_bisection_steps=40",
    ],
)
def test_every_setting(check, overrides):
    check(*bikes(), "davis346", overrides.split())


@pytest.mark.parametrize(
    "overrides",
    [
        "solver.max_events_per_interval=2",
        "solver.max_events_per_interval=1 solver.min_recursive_dt=0.015",
        "solver.max_events_per_interval=2 model.interval_reset=true",
    ],
)
def test_dense_intervals_are_halved(check, overrides):
    assert check(*bikes(), "davis346", overrides.split()).splits > 500


@pytest.mark.parametrize(
    "times",
    [
        np.arange(25) / 25 + EPOCH,
        np.arange(25) / 1000,
        np.arange(25) / 25 + np.arange(25) // 20 * 10,
    ],
    ids=["epoch", "1000 fps", "gap"],
)
def test_clocks(check, times):
    check(bikes()[0], times, "davis346")


@pytest.mark.parametrize("dtype", [np.uint16, np.float16, np.float32, np.float64])
def test_deep_pixels(check, dtype):
    frames, times = bikes()
    white = 65535 if dtype == np.uint16 else 4
    check(((frames / 255) ** 2.2 * white).astype(dtype), times, "davis346")


@pytest.mark.parametrize("cap", [64, 3])
def test_each_sample_has_its_own_frames_times_and_pixel(judge, device, cap):
    frames = np.stack([clip_frames("bikes.mp4")[n : n + 20, ::8, ::8] for n in (20, 65, 125)])
    steps = np.random.default_rng(0).uniform(0.01, 0.05, (3, 20))
    times = steps.cumsum(1) + np.array([[0], [EPOCH], [-5]])
    own = {
        "model.theta_on": [0.21, 0.33, 0.47],
        "model.theta_off": torch.tensor([0.375, 0.1875, 0.25]),
        "model.i_dark": np.array([0.001, 0.08, 0.02]),
        "model.tau_ref": (0.001, 0.004, 0.01),
    }
    sensor = fe.TorchSensor("davis346", own | {"solver.max_events_per_interval": cap})
    on_device = (torch.tensor(values, device=device) for values in (frames, times))
    calls = in_calls(sensor, *on_device, [0, 8])
    for n in range(3):
        keys = [f"{key}={float(values[n])}" for key, values in own.items()]
        profile = load_profile("davis346", [*keys, f"solver.max_events_per_interval={cap}"])
        judge(of_sample(calls, n, frames), frames[n], times[n], profile)

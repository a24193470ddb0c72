"""The oracle against an ODE solver, which knows neither the closed form nor bisection."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fracevent_cli.sensors.loading import load_profile
from tests import oracle
from tests.support import clip_frames

TIMES = np.cumsum([0, 0.04, 0.04, 0.001, 0.3, 0.01, 0.04, 0.04])


def integrate(intensities, model):
    """The paper's equations for one pixel: its first voltage, then one function per interval."""
    count, reach = model.modes, model.relaxation_log_range
    xi = [0.0] if count == 1 else [reach * (2 * m / (count - 1) - 1) for m in range(count)]
    angle = math.pi * model.alpha
    weights = np.array(
        [math.sin(angle) / (math.cosh(model.alpha * x) + math.cos(angle)) for x in xi]
    )
    weights /= weights.sum()
    levels = np.log(intensities + model.i_dark + model.eps)
    z, voltages = np.full(count, levels[0]), []
    for k in range(len(TIMES) - 1):
        brightness = intensities[k : k + 2].mean() + model.i_dark
        tau0 = model.tau_ref * (model.i_ref / brightness) ** model.beta
        tau = min(max(tau0, model.tau_min), model.tau_max) * np.exp(xi)
        solution = solve_ivp(
            lambda t, z, tau=tau: (np.interp(t, TIMES, levels) - z) / tau,
            TIMES[k : k + 2],
            z,
            method="LSODA",
            rtol=1e-11,
            atol=1e-12,
            dense_output=True,
        )
        z = solution.y[:, -1]
        voltages.append(lambda t, modes=solution.sol: weights @ modes(t))
    return levels[0], voltages


def expected_crossings(voltage, begin, end, reference, profile):
    """(level, polarity, latest time, step) for each event, by the paper's counting rule."""
    model, solver = profile.model, profile.solver
    d = (voltage(end) - reference) * model.gain
    polarity, theta = (1, model.theta_on) if d > 0 else (-1, model.theta_off)
    count = math.floor(abs(d) / theta)
    if count > solver.max_events_per_interval:
        middle = (begin + end) / 2
        first = expected_crossings(voltage, begin, middle, reference, profile)
        reference = first[-1][0] if first else reference
        return first + expected_crossings(voltage, middle, end, reference, profile)
    step = (end - begin) / 2**solver.root_bisection_steps
    levels = [reference + polarity * j * theta / model.gain for j in range(1, count + 1)]
    return [(level, polarity, end, step) for level in levels]


@pytest.mark.parametrize(
    ("sensor", "overrides"),
    [
        ("davis240", []),
        ("davis346", []),
        ("davis346", ["model.modes=1"]),
        ("davis346", ["model.modes=16", "model.beta=0.6", "model.gain=1.7", "model.tau_min=0.002"]),
        ("davis346", ["solver.max_events_per_interval=2"]),
    ],
)
def test_each_event_is_the_step_in_which_the_integrated_voltage_crosses(sensor, overrides):
    profile = load_profile(sensor, overrides)
    frames = np.random.default_rng(1).random((len(TIMES), 1, 6)) ** 4
    frames[2:4, 0, 0] = 0, 1  # both bounds of the time constant
    result = oracle.simulate(frames, TIMES, profile)
    assert len(result.t) > 100
    for x in range(frames.shape[2]):
        events = list(zip(result.t[result.x == x], result.p[result.x == x], strict=True))
        reference, voltages = integrate(frames[:, 0, x], profile.model)
        for k, voltage in enumerate(voltages):
            crossings = expected_crossings(voltage, TIMES[k], TIMES[k + 1], reference, profile)
            for reference, polarity, latest, step in crossings:
                t, p = events.pop(0)
                assert p == polarity
                assert TIMES[k] < t <= latest + 1e-12
                assert p * (voltage(t - step) - reference) < 1e-8
                assert p * (voltage(t) - reference) > -1e-8
        assert not events


def test_count_is_that_of_the_papers_code():
    frames = clip_frames("bigbuckbunny.mp4")[:60]
    result = oracle.simulate(frames, np.arange(60) / 25, load_profile("davis346"), track_ties=False)
    assert len(result.t) == pytest.approx(1_923_305, rel=1e-4)

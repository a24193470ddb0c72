"""The paper's grids: 240 candidates for the DAVIS240 and 588 for the DAVIS346, for every model."""

import itertools
from collections.abc import Sequence

import numpy as np

from fracevent_cli.calibrate.parameters import Values
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import value_of

Axis = list[Values]

# The paper turns these off. A model that the paper lacks gets the grid of thresholds alone.
_EFFECTS = {
    "esim": ("sigma_on", "sigma_off", "refractory"),
    "v2e": ("sigma", "cutoff_hz", "leak_hz", "shot_noise_hz", "refractory"),
}


def paper_grid(profile: SensorProfile, sensor: str) -> list[Values]:
    """`sensor` is davis240 or davis346."""
    kind, small = profile.model.kind, sensor == "davis240"
    if kind == "fracevent":
        axes = _fracevent_axes(small)
    elif kind == "voltmeter":
        axes = _voltmeter_axes(profile, small)
    else:
        axes = [
            _axis("model.theta_on", _steps(0.12, 1.2, 15 if small else 21)),
            _axis("model.theta_off", _steps(0.12, 1.2, 16 if small else 28)),
            *(_axis(f"{kind}.{effect}", [0.0]) for effect in _EFFECTS.get(kind, ())),
        ]
    return [
        {key: value for part in parts for key, value in part.items()}
        for parts in itertools.product(*axes)
    ]


def _fracevent_axes(small: bool) -> list[Axis]:
    return [
        _axis("model.alpha", _steps(0.76, 0.84, 5) if small else _steps(0.72, 0.8, 3)),
        _axis("model.modes", [4] if small else [4, 6]),
        _axis("model.tau_ref", _steps(0.0015, 0.003, 4) if small else [0.0025, 0.004]),
        _axis("model.theta_on", _steps(0.45, 0.5625, 4) if small else _steps(0.3, 0.6, 7)),
        _axis("model.theta_off", _steps(0.4, 0.5, 3) if small else _steps(0.25, 0.55, 7)),
    ]


def _voltmeter_axes(profile: SensorProfile, small: bool) -> list[Axis]:
    def scaled(names: Sequence[str], factors: Sequence[float]) -> Axis:
        keys = [f"voltmeter.{name}" for name in names]
        return [{key: _tidy(value_of(profile, key) * by) for key in keys} for by in factors]

    return [
        scaled(["k1"], _steps(0.65, 1.35, 5 if small else 7)),
        scaled(["k2"], _steps(0.65, 1.5, 4 if small else 7)),
        scaled(["k3"], _steps(0.25 if small else 0.5, 2, 3)),
        # The paper's "noise". It selects 1.00, which four even steps from 0 to 2 would miss.
        scaled(["k4", "k5", "k6"], [0, 0.5, 1, 2]),
    ]


def _axis(key: str, values: Sequence[float]) -> Axis:
    return [{key: value} for value in values]


def _steps(low: float, high: float, count: int) -> list[float]:
    return [_tidy(value) for value in np.linspace(low, high, count)]


def _tidy(value: float) -> float:
    return float(f"{value:.6g}")

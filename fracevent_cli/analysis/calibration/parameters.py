"""The profile keys that a continuous search varies, and their ranges."""

import math
from typing import NamedTuple

from fracevent_cli.core.profile import SensorProfile

Values = dict[str, float]  # by dotted profile key

_DIGITS = 4  # candidates are rounded before they are tried, so the saved one is the one scored


class Parameter(NamedTuple):
    """The search sees only places from 0 to 1."""

    key: str
    low: float
    high: float
    log: bool = True
    # For a threshold or its like: how much raising it lowers the OFF and the ON count.
    quiets: tuple[float, float] = (0, 0)

    def value_at(self, place: float) -> float:
        low, high = self.low, self.high
        value = low * (high / low) ** place if self.log else low + (high - low) * place
        return float(f"{value:.{_DIGITS}g}")

    def place_of(self, value: float) -> float:
        low, high = self.low, self.high
        value = min(max(value, low), high)
        return math.log(value / low, high / low) if self.log else (value - low) / (high - low)


def free_parameters(profile: SensorProfile) -> list[Parameter]:
    """For each model, its contrast, and its speed and dark offset where it has them."""
    gain = profile.model.gain
    thresholds = [
        Parameter("model.theta_on", 0.02 * gain, 3 * gain, quiets=(0, 1)),
        Parameter("model.theta_off", 0.02 * gain, 3 * gain, quiets=(1, 0)),
    ]
    return {
        "fracevent": [
            *thresholds,
            Parameter("model.tau_ref", 1e-4, 0.03),
            Parameter("model.i_dark", 1e-4, 3),
        ],
        "esim": [*thresholds, Parameter("esim.eps", 1e-4, 3)],
        "v2e": [*thresholds, Parameter("v2e.cutoff_hz", 1, 1e4)],
        "voltmeter": [
            Parameter("voltmeter.k1", 0.3, 60, quiets=(-0.5, -0.5)),
            Parameter("voltmeter.k2", 0.5, 750),
            Parameter("voltmeter.k4", 1e-9, 1e-5),
            Parameter("voltmeter.k5", 1e-11, 1e-6),
        ],
    }[profile.model.kind]

"""What a fit varies: the keys and ranges of a continuous search, or the paper's grids."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.sensors.profile import BASELINE_SECTIONS, Range, SensorProfile
from fracevent_cli.sensors.schema import KEYS, value_of

Values = dict[str, float]  # by dotted profile key

_DIGITS = 4  # candidates are rounded before they are tried, so the saved one is the one scored

_REFINEMENTS = ("effects.blind_time", "effects.highlight_gain")

Axis = list[Values]

# The paper turns these off. A model that the paper lacks gets the grid of thresholds alone.
_EFFECTS_OFF_IN_GRIDS = {
    "esim": ("sigma_on", "sigma_off", "refractory"),
    "v2e": ("sigma", "cutoff_hz", "leak_hz", "shot_noise_hz", "refractory"),
}


def rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


class Parameter(NamedTuple):
    """A key to fit. The search sees its range as places from 0 to 1."""

    key: str
    low: float
    high: float
    log: bool = True
    # How strongly raising this key lowers the OFF and the ON count. A threshold has 1 for its own.
    lowers_counts: tuple[float, float] = (0, 0)
    whole: bool = False
    preferred: float | None = None  # of equally good fits, the one nearest to this is taken

    @property
    def is_refinement(self) -> bool:
        """Whether it comes into the search late, and leaves it unless it helps."""
        return self.key in _REFINEMENTS

    @property
    def is_threshold(self) -> bool:
        """Or what a model without thresholds has in their place."""
        return any(self.lowers_counts)

    def value_at(self, place: float) -> float:
        low, high = self.low, self.high
        value = low * (high / low) ** place if self.log else low + (high - low) * place
        return round(value) if self.whole else rounded(value)

    def place_of(self, value: float) -> float:
        low, high = self.low, self.high
        value = min(max(value, low), high)
        return math.log(value / low, high / low) if self.log else (value - low) / (high - low)

    @property
    def stride(self) -> float:
        """A change that matters, in places: a factor of 2, or a tenth of a linear range."""
        stride = math.log(2, self.high / self.low) if self.log else 0.1
        return max(stride, 1 / (self.high - self.low)) if self.whole else stride


# With this dark offset a pixel is logarithmic in all but the darkest few of 255 gray levels. Less
# would only make it fire on the rounding of those.
_LOGARITHMIC = 0.01
_DELAY = Parameter("effects.delay", 0, 0.015, log=False)
_USUAL_RANGES = {
    "model.alpha": (0.3, 0.99),
    "model.beta": (0, 2),
    "model.modes": (1, 12),
    "model.relaxation_log_range": (0, 6),
    "effects.refractory": (0, 0.01),
    "effects.jitter": (0, 0.01),
}
_WIDENING = 10  # either way from the start, for a key without a usual range


def free_parameters(profile: SensorProfile, freed: Sequence[str] = ()) -> list[Parameter]:
    """The model's own keys and the delay, with those of `--free KEY[=LOW:HIGH]`."""
    parameters = {p.key: p for p in (*_own_parameters(profile), _DELAY)}
    for text in freed:
        key, _, bounds = (part.strip() for part in text.partition("="))
        if bounds or key not in parameters:
            usual = parameters.get(key, Parameter(key, 0, 0))
            parameters[key] = _parse_freed(key, bounds, profile)._replace(
                lowers_counts=usual.lowers_counts, preferred=usual.preferred
            )
    return [*parameters.values()]


def _parse_freed(key: str, bounds: str, profile: SensorProfile) -> Parameter:
    numeric = {name: about for name, about in KEYS.items() if about.type in (int, float)}
    if key not in numeric or key.startswith(("input.", "noise.seed")):
        raise UsageError(f"--free {key}: it is no number of the sensor. {suggest(key, numeric)}")
    allowed, start = numeric[key].metadata["allowed"], value_of(profile, key)
    try:
        low, high = map(float, bounds.split(":")) if bounds else _usual_range(key, start, allowed)
    except ValueError:
        low = high = math.nan
    if not (low < high and low in allowed and high in allowed):
        raise UsageError(f"--free {key} needs a range, as {key}=LOW:HIGH, with both {allowed}.")
    by_ratio = low > 0 and (high > 5 * low or key.startswith("model.theta"))
    return Parameter(key, low, high, by_ratio, whole=numeric[key].type is int)


def _usual_range(key: str, start: float, allowed: Range) -> tuple[float, float]:
    around = max(start / _WIDENING, allowed.low), min(start * _WIDENING, allowed.high)
    return _USUAL_RANGES.get(key, around)


def _own_parameters(profile: SensorProfile) -> list[Parameter]:
    """For each model, its contrast, and its speed and dark offset where it has them."""
    gain = profile.model.gain
    thresholds = [
        Parameter("model.theta_on", 0.02 * gain, 3 * gain, lowers_counts=(0, 1)),
        Parameter("model.theta_off", 0.02 * gain, 3 * gain, lowers_counts=(1, 0)),
    ]
    if (section := BASELINE_SECTIONS.get(profile.model.kind)) is None:
        speed = Parameter("model.tau_ref", 1e-4, 0.03)
        return [*thresholds, speed, Parameter("model.i_dark", 1e-4, 3, preferred=_LOGARITHMIC)]
    parameters = [] if section.contrast_key else thresholds
    for name, low, high in section.fitted:
        lowers_counts = (-0.5, -0.5) if name == section.contrast_key else (0, 0)
        preferred = _LOGARITHMIC * section.offset_white if name == section.offset_key else None
        key = f"{section.kind}.{name}"
        parameters.append(
            Parameter(key, low, high, lowers_counts=lowers_counts, preferred=preferred)
        )
    return parameters


def paper_grid(profile: SensorProfile, sensor: str) -> list[Values]:
    """240 candidates if `sensor` is davis240, and 588 if it is davis346, for every model."""
    kind, is_240 = profile.model.kind, sensor == "davis240"
    if kind == "fracevent":
        axes = _fracevent_axes(is_240)
    elif kind == "voltmeter":
        axes = _voltmeter_axes(profile, is_240)
    else:
        axes = [
            _axis("model.theta_on", _steps(0.12, 1.2, 15 if is_240 else 21)),
            _axis("model.theta_off", _steps(0.12, 1.2, 16 if is_240 else 28)),
            *(_axis(f"{kind}.{effect}", [0.0]) for effect in _EFFECTS_OFF_IN_GRIDS.get(kind, ())),
        ]
    return [
        {key: value for part in parts for key, value in part.items()}
        for parts in itertools.product(*axes)
    ]


def _fracevent_axes(is_240: bool) -> list[Axis]:
    return [
        _axis("model.alpha", _steps(0.76, 0.84, 5) if is_240 else _steps(0.72, 0.8, 3)),
        _axis("model.modes", [4] if is_240 else [4, 6]),
        _axis("model.tau_ref", _steps(0.0015, 0.003, 4) if is_240 else [0.0025, 0.004]),
        _axis("model.theta_on", _steps(0.45, 0.5625, 4) if is_240 else _steps(0.3, 0.6, 7)),
        _axis("model.theta_off", _steps(0.4, 0.5, 3) if is_240 else _steps(0.25, 0.55, 7)),
    ]


def _voltmeter_axes(profile: SensorProfile, is_240: bool) -> list[Axis]:
    def scaled(names: Sequence[str], factors: Sequence[float]) -> Axis:
        keys = [f"voltmeter.{name}" for name in names]
        return [{key: _tidy(value_of(profile, key) * by) for key in keys} for by in factors]

    return [
        scaled(["k1"], _steps(0.65, 1.35, 5 if is_240 else 7)),
        scaled(["k2"], _steps(0.65, 1.5, 4 if is_240 else 7)),
        scaled(["k3"], _steps(0.25 if is_240 else 0.5, 2, 3)),
        # The paper's "noise". It selects 1.00, which four even steps from 0 to 2 would miss.
        scaled(["k4", "k5", "k6"], [0, 0.5, 1, 2]),
    ]


def _axis(key: str, values: Sequence[float]) -> Axis:
    return [{key: value} for value in values]


def _steps(low: float, high: float, count: int) -> list[float]:
    return [_tidy(value) for value in np.linspace(low, high, count)]


def _tidy(value: float) -> float:
    return float(f"{value:.6g}")

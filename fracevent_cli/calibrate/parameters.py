"""The profile keys that a continuous search varies, and their ranges."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.sensors.profile import BASELINE_SECTIONS, Range, SensorProfile
from fracevent_cli.sensors.schema import KEYS, value_of

Values = dict[str, float]  # by dotted profile key

_DIGITS = 4  # candidates are rounded before they are tried, so the saved one is the one scored


def rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


class Parameter(NamedTuple):
    """A key to fit. The search sees its range as places from 0 to 1."""

    key: str
    low: float
    high: float
    log: bool = True
    # How strongly raising this key lowers the OFF and the ON count. A threshold has 1 for its own.
    quiets: tuple[float, float] = (0, 0)
    whole: bool = False
    preferred: float | None = None  # of equally good fits, the one nearest to this is taken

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
    """The model's own and the delay, with those of `--free KEY[=LOW:HIGH]`."""
    parameters = {p.key: p for p in (*_own_parameters(profile), _DELAY)}
    for text in freed:
        key, _, bounds = (part.strip() for part in text.partition("="))
        if bounds or key not in parameters:
            usual = parameters.get(key, Parameter(key, 0, 0))
            parameters[key] = _freed(key, bounds, profile)._replace(
                quiets=usual.quiets, preferred=usual.preferred
            )
    return [*parameters.values()]


def _freed(key: str, bounds: str, profile: SensorProfile) -> Parameter:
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
        Parameter("model.theta_on", 0.02 * gain, 3 * gain, quiets=(0, 1)),
        Parameter("model.theta_off", 0.02 * gain, 3 * gain, quiets=(1, 0)),
    ]
    if (section := BASELINE_SECTIONS.get(profile.model.kind)) is None:
        speed = Parameter("model.tau_ref", 1e-4, 0.03)
        return [*thresholds, speed, Parameter("model.i_dark", 1e-4, 3, preferred=_LOGARITHMIC)]
    parameters = [] if section.contrast_key else thresholds
    for name, low, high in section.fitted:
        quiets = (-0.5, -0.5) if name == section.contrast_key else (0, 0)
        preferred = _LOGARITHMIC * section.offset_white if name == section.offset_key else None
        key = f"{section.kind}.{name}"
        parameters.append(Parameter(key, low, high, quiets=quiets, preferred=preferred))
    return parameters

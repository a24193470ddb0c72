"""Random cameras. A value depends on the seed, clip, copy and key, never on the order of work."""

import math
import sys
import typing
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.core.hashing import random_bits
from fracevent_cli.pipeline.options import THRESHOLD_KEYS
from fracevent_cli.sensors.profile import POSITIVE
from fracevent_cli.sensors.schema import KEYS, SEED_KEY

OFF_RATIO = "off_ratio"  # the OFF threshold over the ON threshold
_ON, _OFF = THRESHOLD_KEYS
_SHARED_BY_COPIES = ("sensor.", "input.", "output.")  # copies see the same frames


class Vary(NamedTuple):
    """The range from which a key of the profile, or `OFF_RATIO`, is drawn."""

    key: str
    low: float
    high: float
    is_logarithmic: bool = False

    @property
    def profile_key(self) -> str:
        """The key that it sets."""
        return _OFF if self.key == OFF_RATIO else self.key

    def value(self, bits: int) -> float:
        """The value that 63 random bits stand for."""
        _, low, high, is_logarithmic = self
        if is_logarithmic:
            return min(low * math.pow(high / low, bits / 2**63), high)
        if isinstance(low, int) and isinstance(high, int):
            return low + bits % (high - low + 1)
        return low + bits / 2**63 * (high - low)


# What --random-cameras draws. A test holds these to the range of the profiles fitted to cameras.
RANDOM_CAMERAS = (
    Vary(_ON, 0.12, 0.75, is_logarithmic=True),
    Vary(OFF_RATIO, 0.6, 1.3, is_logarithmic=True),
    Vary("effects.mismatch", 0.03, 0.16),
    Vary("effects.leak_hz", 0.001, 0.4, is_logarithmic=True),
    Vary("effects.shot_hz", 0.003, 0.4, is_logarithmic=True),
    Vary("effects.hot_share", 1e-5, 3e-4, is_logarithmic=True),
    Vary("effects.hot_hz", 2.0, 100.0, is_logarithmic=True),
)


def parse_vary(given: Sequence[str] | Mapping[str, Any]) -> tuple[Vary, ...]:
    """From the flag's texts, or from Python's `(low, high)` or `(low, high, "log")` by key."""
    if isinstance(given, Mapping):
        texts = [f"{key}={_span_as_typed(span)}" for key, span in given.items()]
    else:
        texts = [given] if isinstance(given, str) else [*given]
    ranges = sorted(map(_parse, texts))
    if {_OFF, OFF_RATIO} <= {vary.key for vary in ranges}:
        raise UsageError(f"--vary has {OFF_RATIO} and {_OFF}, which it sets. Keep one.")
    if len({vary.key for vary in ranges}) < len(ranges):
        raise UsageError("--vary names one key twice. Keep one range for each key.")
    return tuple(ranges)


def _span_as_typed(span: Any) -> str:
    is_sequence = isinstance(span, Iterable) and not isinstance(span, str)
    return ":".join(map(str, span)) if is_sequence else str(span)


def _parse(text: str) -> Vary:
    key, _, span = (part.strip() for part in text.partition("="))
    kind, allowed = _kind_and_range(key, text)
    is_logarithmic = span.lower().endswith(":log")
    try:
        low, high = map(kind, span.lower().removesuffix(":log").split(":"))
    except ValueError as error:
        wanted = "two whole numbers" if kind is int else "two numbers"
        raise UsageError(
            f"--vary {text}: expected {wanted}, as KEY=LOW:HIGH or KEY=LOW:HIGH:log, such as "
            "model.theta_on=0.2:0.6."
        ) from error
    if not low <= high or (allowed and not (low in allowed and high in allowed)):
        raise UsageError(f"--vary {text}: LOW must not exceed HIGH, and both must be {allowed}.")
    if is_logarithmic and (kind is int or low < sys.float_info.epsilon):
        raise UsageError(
            f"--vary {text}: a logarithmic range is for real numbers above 0. Drop `:log`"
            + ("." if kind is int else ", or raise LOW.")
        )
    return Vary(key, low, high, is_logarithmic)


def _kind_and_range(key: str, text: str) -> tuple[Any, Any]:
    if key == OFF_RATIO:
        return float, POSITIVE
    if key not in KEYS:
        raise UsageError(f"--vary {text}: unknown key {key}. {suggest(key, [*KEYS, OFF_RATIO])}")
    kind, *_ = typing.get_args(KEYS[key].type) or (KEYS[key].type,)
    if kind not in (int, float) or key.startswith(_SHARED_BY_COPIES) or key == SEED_KEY:
        raise UsageError(f"--vary {text}: only a pixel's numbers can vary. Give {key} with --set.")
    return kind, KEYS[key].metadata["allowed"]


def with_random_cameras(ranges: Sequence[Vary], fixed_keys: Collection[str]) -> tuple[Vary, ...]:
    """The user's own ranges and values beat those of --random-cameras."""
    taken = {*fixed_keys, *(vary.profile_key for vary in ranges)}
    return (*ranges, *(vary for vary in RANDOM_CAMERAS if vary.profile_key not in taken))


def draw(ranges: Sequence[Vary], keys: Mapping[str, Any], clip: str, copy: int) -> dict[str, float]:
    """A value for each range, and a seed for the noise, for the profile that has these `keys`."""
    seed = keys.get(SEED_KEY, 0)
    values = {vary.key: vary.value(random_bits(seed, clip, copy, vary.key)) for vary in ranges}
    return {SEED_KEY: random_bits(seed, clip, copy, SEED_KEY), **as_profile_keys(values, keys)}


def as_profile_keys(values: Mapping[str, float], keys: Mapping[str, Any]) -> dict[str, float]:
    """With the OFF threshold in place of its ratio to the ON threshold."""
    values = dict(values)
    if OFF_RATIO in values:
        values[_OFF] = values.pop(OFF_RATIO) * {**keys, **values}.get(_ON, KEYS[_ON].default)
    return values

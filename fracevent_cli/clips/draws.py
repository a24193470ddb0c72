"""Random values that depend on the seed, clip, copy and key, never on the order of the work."""

import typing
from collections.abc import Sequence
from typing import NamedTuple

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.core.hashing import random_bits
from fracevent_cli.sensors.schema import KEYS, SEED_KEY

_SHARED_BY_COPIES = ("sensor.", "input.", "output.")  # copies see the same frames


class Vary(NamedTuple):
    """The range from which a key of the profile is drawn."""

    key: str
    low: float
    high: float


def parse_vary(texts: Sequence[str]) -> tuple[Vary, ...]:
    ranges = sorted(map(_parse, texts))
    if len({vary.key for vary in ranges}) < len(ranges):
        raise UsageError("--vary names one key twice. Keep one range for each key.")
    return tuple(ranges)


def _parse(text: str) -> Vary:
    key, _, span = (part.strip() for part in text.partition("="))
    if key not in KEYS:
        raise UsageError(f"--vary {text}: unknown key {key}. {suggest(key, KEYS)}")
    kind, *_ = typing.get_args(KEYS[key].type) or (KEYS[key].type,)
    if kind not in (int, float) or key.startswith(_SHARED_BY_COPIES) or key == SEED_KEY:
        raise UsageError(f"--vary {text}: only a pixel's numbers can vary. Give {key} with --set.")
    try:
        low, high = map(kind, span.split(":"))
    except ValueError as error:
        wanted = "whole numbers" if kind is int else "numbers"
        raise UsageError(
            f"--vary {text}: expected KEY=LOW:HIGH in {wanted}, such as model.theta_on=0.2:0.6."
        ) from error
    allowed = KEYS[key].metadata["allowed"]
    if not low <= high or (allowed and not (low in allowed and high in allowed)):
        raise UsageError(f"--vary {text}: LOW must not exceed HIGH, and both must be {allowed}.")
    return Vary(key, low, high)


def draw(ranges: Sequence[Vary], seed: int, clip: str, copy: int) -> dict[str, float]:
    """A value for each range, and a seed for the noise. No key's value depends on the others."""
    values: dict[str, float] = {SEED_KEY: random_bits(seed, clip, copy, SEED_KEY)}
    for key, low, high in ranges:
        bits = random_bits(seed, clip, copy, key)
        if isinstance(low, int):
            values[key] = low + bits % (high - low + 1)
        else:
            values[key] = low + bits / 2**63 * (high - low)
    return values

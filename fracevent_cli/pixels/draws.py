"""Random numbers for kernels, computed from counters, so that no order of work changes them.

A key names one independent sequence. `fork` derives keys from it, in the order seed, stream,
interval, pixel; a pixel that needs several draws forks once more. A key yields one number.
"""

import math

import numpy as np

from fracevent_cli.core.jit import inlined

Key = np.uint64

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MIX, _SECOND_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)

# Acklam's rational approximations to the normal quantile, highest power first.
_TAIL = 0.02425
_CENTRE_ABOVE = (
    -39.69683028665376, 220.9460984245205, -275.9285104469687,
    138.3577518672690, -30.66479806614716, 2.506628277459239,
)  # fmt: skip
_CENTRE_BELOW = (
    -54.47609879822406, 161.5858368580409, -155.6989798598866,
    66.80131188771972, -13.28068155288572, 1.0,
)  # fmt: skip
_TAIL_ABOVE = (
    -0.007784894002430293, -0.3223964580411365, -2.400758277161838,
    -2.549732539343734, 4.374664141464968, 2.938163982698783,
)  # fmt: skip
_TAIL_BELOW = (
    0.0, 0.007784695709041462, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0,
)  # fmt: skip


@inlined
def fork(key: Key, counter: int) -> Key:
    bits = key + (np.uint64(counter) + np.uint64(1)) * _STEP
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MIX
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MIX
    return bits ^ (bits >> np.uint64(31))


@inlined
def stream_key(seed: int, stream: int, interval: int) -> Key:
    """Give each use of randomness its own `stream`, and fork the result by pixel."""
    return fork(fork(fork(np.uint64(0), seed), stream), interval)


@inlined
def uniform(key: Key) -> float:
    """Strictly between 0 and 1."""
    return float((np.int64(key >> np.uint64(12)) + 0.5) * 2.0**-52)


@inlined
def normal(key: Key) -> float:
    return _normal_quantile(uniform(key))


@inlined
def normal_below(key: Key, limit: float) -> float:
    """A standard normal, given that it is at most `limit`."""
    share = uniform(key) * 0.5 * math.erfc(-limit / math.sqrt(2))
    return min(_normal_quantile(share), limit) if share > 0 else limit


@inlined
def _normal_quantile(share: float) -> float:
    """Good to about 1e-9, and needs a logarithm for only one draw in twenty."""
    centred = share - 0.5
    if abs(centred) <= 0.5 - _TAIL:
        return centred * _ratio(_CENTRE_ABOVE, _CENTRE_BELOW, centred * centred)
    depth = math.sqrt(-2 * math.log(min(share, 1 - share)))
    return math.copysign(_ratio(_TAIL_ABOVE, _TAIL_BELOW, depth), centred)


@inlined
def _ratio(above: tuple[float, ...], below: tuple[float, ...], x: float) -> float:
    numerator, denominator = above[0], below[0]
    for power in range(1, len(above)):
        numerator, denominator = numerator * x + above[power], denominator * x + below[power]
    return numerator / denominator

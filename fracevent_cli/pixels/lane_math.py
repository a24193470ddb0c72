"""Elementary functions on vectors. A call into libm would handle one pixel at a time."""

import math

from fracevent_cli.core.jit import inlined
from fracevent_cli.pixels.lanes import (
    ROUNDER,
    Lanes,
    binary_exponent,
    fma,
    power_of_two,
    where_less,
)

_LN2 = math.log(2)
_SQRT2 = math.sqrt(2)
_LARGEST_EXPONENT = 60.0  # exp of plus or minus this is still a normal float32


@inlined
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return where_less(b, a, a, b)


@inlined
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return where_less(a, b, a, b)


@inlined
def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """(scale, excess) with exp(x) = scale * (1 + excess), by Taylor's series on |r| <= ln(2)/2."""
    x = maximum(x, -_LARGEST_EXPONENT)
    rounded = fma(x, 1 / _LN2, ROUNDER)
    r = fma(rounded - ROUNDER, -_LN2, x)
    series = fma(r, 1 / 5040, 1 / 720)
    series = fma(r, series, 1 / 120)
    series = fma(r, series, 1 / 24)
    series = fma(r, series, 1 / 6)
    series = fma(r, series, 1 / 2)
    return power_of_two(rounded), fma(r * r, series, r)


@inlined
def exp(x: Lanes) -> Lanes:
    scale, excess = _exp_parts(minimum(x, _LARGEST_EXPONENT))
    return fma(scale, excess, scale)


@inlined
def expm1(x: Lanes) -> Lanes:
    """exp(x) - 1 for x <= 0. It keeps its digits near 0, where slow modes live."""
    scale, excess = _exp_parts(x)
    return fma(scale, excess, scale - 1.0)


@inlined
def log(x: Lanes) -> Lanes:
    """Natural logarithm: the exponent, plus the series of 2 atanh for a mantissa near 1."""
    twos = binary_exponent(x * _SQRT2)
    mantissa = x * power_of_two(ROUNDER - twos)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    series = fma(square, 2 / 9, 2 / 7)
    series = fma(square, series, 2 / 5)
    series = fma(square, series, 2 / 3)
    return fma(twos, _LN2, fma(s * square, series, s + s))

"""A line chart as inline SVG."""

import math
from collections.abc import Sequence
from html import escape

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.pictures.space_time import round_ticks

Ticks = Sequence[tuple[float, str]]  # each a share of the axis, and its label

_WIDTH, _HEIGHT = 560, 300
_LEFT, _TOP, _RIGHT, _BOTTOM = 58, 12, 24, 46
_DURATION_UNITS = ("\N{MICRO SIGN}s", "ms", "s")


def line_chart(
    places: Array,
    lines: Sequence[tuple[str, Array]],
    x_ticks: Ticks,
    x_label: str,
    y_label: str,
) -> str:
    """`places` are shares of the x axis. Each line is a colour and its values, from 0 up."""
    top = 1.05 * (max(float(values.max()) for _, values in lines) or 1)
    width, height = _WIDTH - _LEFT - _RIGHT, _HEIGHT - _TOP - _BOTTOM
    parts = []
    for share, label in round_ticks(top, 6):
        y = height * (1 - share)
        parts.append(f'<path class="grid" d="M0 {y:.1f}H{width}"/>')
        parts.append(_text(-8, y + 4, label, "end"))
    for share, label in x_ticks:
        parts.append(f'<path class="grid" d="M{width * share:.1f} 0V{height}"/>')
        parts.append(_text(width * share, height + 18, label))
    for colour, values in lines:
        points = zip(width * places, height * (1 - values / top), strict=True)
        # The closing `h0` leaves a dot where a line has a single point.
        path = "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points) + "h0"
        parts.append(f'<path class="line" stroke="{colour}" d="{path}"/>')
    parts.append(_text(width / 2, height + 40, x_label))
    parts.append(f'<g transform="rotate(-90)">{_text(-height / 2, 14 - _LEFT, y_label)}</g>')
    return (
        f'<svg viewBox="{-_LEFT} {-_TOP} {_WIDTH} {_HEIGHT}" role="img" '
        f'aria-label="{escape(y_label)} by {escape(x_label)}">{"".join(parts)}</svg>'
    )


def decade_ticks(first: float, last: float) -> Ticks:
    """For an axis of log10 seconds that starts at a microsecond or later."""
    ticks = []
    for power in range(math.ceil(first - 1e-6), math.floor(last) + 1):
        unit = int(np.clip((power + 6) // 3, 0, len(_DURATION_UNITS) - 1))
        label = f"{10 ** (power + 6 - 3 * unit)} {_DURATION_UNITS[unit]}"
        ticks.append(((power - first) / (last - first), label))
    return ticks


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'

"""The spread of thresholds across pixels, from pixels that always fire more than their neighbours.

The errors cannot find it: they favour no mismatch, since a simulated one falls on other pixels.
"""

import math
from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.calibrate.parameters import Values, rounded
from fracevent_cli.compare.summary import WindowSummary
from fracevent_cli.core.types import Array
from fracevent_cli.representations.grids import count_image
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import KEYS, with_values

MISMATCH = "effects.mismatch"

_PROBE = 0.12  # a mismatch that is simulated, to see how much roughness it makes
_SIGNIFICANT = 3.0  # standard errors
_CURVATURE = np.array([1, -2, 1], np.float32)  # along both axes, it is blind to smooth shapes
_MOST_OVER_NEIGHBOURS = 3  # times their median count; more is a hot pixel


def measure_mismatch(excerpts: Sequence[Excerpt], fitted: SensorProfile) -> Values:
    """Empty unless the camera's counts are clearly rougher than those of an even sensor."""

    def simulated(mismatch: float) -> tuple[float, float]:
        profile = with_values(fitted, {MISMATCH: mismatch}, "the fit")
        return _roughness(excerpt.summaries(profile) for excerpt in excerpts)

    real, error = _roughness(excerpt.real for excerpt in excerpts)
    (even, even_error), (probed, _) = simulated(0), simulated(_PROBE)
    if not min(real, probed) - even > _SIGNIFICANT * math.hypot(error, even_error):
        return {}
    found = _PROBE * math.sqrt((real - even) / (probed - even))  # roughness goes with its square
    found = round(min(found, KEYS[MISMATCH].metadata["allowed"].high), 3)
    # Low thresholds add more events than high ones take away, so their mean rises to make up.
    rise, model = (1 + found**2) / (1 + fitted.effects.mismatch**2), fitted.model
    return {
        "model.theta_on": rounded(model.theta_on * rise),
        "model.theta_off": rounded(model.theta_off * rise),
        MISMATCH: found,
    }


def _roughness(streams: Iterable[Iterable[WindowSummary]]) -> tuple[float, float]:
    """The pixel-sized detail that early and late counts share, and its standard error."""
    halves = np.asarray(sum(_halves([*stream]) for stream in streams), np.float32)
    shared, level = np.zeros((2, *halves.shape[2:]))
    for early, late in zip(*halves, strict=True):  # OFF, then ON
        usual = cv2.medianBlur(early + late, 3)
        is_hot = early + late > _MOST_OVER_NEIGHBOURS * (usual + 1)
        kept = cv2.dilate(is_hot.astype(np.uint8), np.ones((3, 3), np.uint8)) == 0
        details = [cv2.sepFilter2D(half, -1, _CURVATURE, _CURVATURE) for half in (early, late)]
        shared += kept * details[0] * details[1]
        level += kept * cv2.blur(early, (3, 3)) * cv2.blur(late, (3, 3))
    total = max(float(level.sum()), 1e-9)
    # Doubled, because neighbours share most of their pixels.
    return float(shared.sum()) / total, 2 * math.sqrt((shared**2).sum()) / total


def _halves(summaries: Sequence[WindowSummary]) -> Array:
    """[early or late, OFF or ON, row, column], with no event of overlapping windows twice."""
    size, counted = summaries[0].size, None
    counts = np.zeros((2, 2, size.height, size.width), np.int64)
    for number, summary in enumerate(summaries):
        new = summary.events.between(counted, None)
        counts[2 * number // len(summaries)] += count_image(new, size)
        counted = summary.window.edges()[-1]
    return counts

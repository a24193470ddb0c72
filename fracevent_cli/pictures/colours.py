"""The colours of events, and how they lie on a gray ground.

A pixel is an ink, which says what happened there, and a gray. Ink 0 is none. Tables that are
indexed by `[ink, gray]` turn the pair into RGB or into a GIF's palette entry.
"""

import numpy as np

from fracevent_cli.core.types import Array

ON = (222, 30, 38)
OFF = (22, 84, 222)
BOTH = (140, 50, 160)
WHITE = 255
_LABELS = ((0, 170, 40), (255, 150, 0))  # boxes and masks

_STRENGTHS = 5
_HUES = (OFF, BOTH, ON)
OFF_INK, BOTH_INK, ON_INK = _STRENGTHS, 2 * _STRENGTHS, 3 * _STRENGTHS  # at full strength
BOX_INK, MASK_INK = ON_INK + 1, ON_INK + 2
_FAINTEST = 0.35  # the opacity at which a lone event still shows over a frame

# Few grays make long runs, which is all that a GIF can compress.
_GIF_GRAYS = 32
_GIF_GRAYS_UNDER_INK = 6


def typical_count(counts: Array) -> float | None:
    """The event count that gets full colour: a high one, but below those of hot pixels."""
    totals = counts[0] + counts[1]
    fired = totals[totals > 0]
    return float(np.percentile(fired, 85, method="lower")) if len(fired) else None


def inks_of(counts: Array, full_count: float) -> Array:
    """Hue shows the polarity with over two thirds of a pixel's events; strength shows the count."""
    fired = np.flatnonzero(counts[0] + counts[1] > 0)
    off, on = counts.reshape(2, -1)[:, fired]
    hue = 1 + (on > 2 * off).astype(int) - (off > 2 * on)
    strength = np.clip(np.rint(_STRENGTHS * ((on + off) / full_count) ** 0.7), 1, _STRENGTHS)
    inks = np.zeros(counts.shape[1:], np.uint8)
    inks.put(fired, hue * _STRENGTHS + strength.astype(int))
    return inks


def rgb_table() -> Array:
    """uint8 [ink, gray, 3]."""
    colours = np.array([(0, 0, 0), *np.repeat(_HUES, _STRENGTHS, axis=0), *_LABELS])
    opacity = np.array([0, *np.tile(np.linspace(_FAINTEST, 1, _STRENGTHS), len(_HUES)), 1, 1])
    ground = np.arange(256)[None, :, None]
    blend = ground + opacity[:, None, None] * (colours[:, None] - ground)
    return np.asarray(np.rint(blend), np.uint8)


def gif_tables() -> tuple[Array, Array]:
    """The palette entry of each [ink, gray], and the RGB of each entry."""
    rgb = rgb_table()
    steps = np.full((len(rgb), 1), 255 / (_GIF_GRAYS_UNDER_INK - 1))
    steps[0] = 255 / (_GIF_GRAYS - 1)
    grays = np.rint(np.rint(np.arange(256) / steps) * steps).astype(int)
    coarse = rgb[np.arange(len(rgb))[:, None], grays]
    palette, entries = np.unique(coarse.reshape(-1, 3), axis=0, return_inverse=True)
    return entries.reshape(grays.shape).astype(np.uint8), palette

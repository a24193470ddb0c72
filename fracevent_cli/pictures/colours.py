"""The colours of events and of tensors, on a gray background.

Each pixel is described by an ink and a gray. The ink is a small number for what happened there:
0 for nothing, or else a hue at some strength, or the colour of a label. Tables that are indexed by
`[ink, gray]` turn the pair into RGB, or into an entry of a palette.
"""

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.representations.kinds import TensorKind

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


# The same for every picture, so that a colour means one thing in a whole dataset.
_FULL_COUNT = 4
_FADED = 0.002  # in a time surface; the palest ink would overstate anything older


def counts_of(tensor: Array, kind: TensorKind) -> Array:
    """[OFF or ON, height, width]. A time surface counts its most recent events the most."""
    if kind == "voxel":  # ON and OFF have cancelled, and the shares of an event add up to one
        net = np.rint(tensor.sum(0)).astype(np.int32)
        return np.stack([-net, net]).clip(min=0)
    if kind == "time-surface":
        return np.where(tensor > _FADED, tensor * _FULL_COUNT, 0)
    return np.asarray(tensor.reshape(2, -1, *tensor.shape[1:]).sum(1, np.int32))


def tensor_inks(tensor: Array, kind: TensorKind) -> Array:
    return inks_of(counts_of(tensor, kind), _FULL_COUNT)

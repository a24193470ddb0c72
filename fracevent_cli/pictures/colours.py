"""The colours of events and of tensors, on a gray background.

Each pixel is described by an ink and a gray. The ink is a small number for what happened there:
0 for nothing, or else a hue at some strength, or the colour of a label. Tables that are indexed by
`[ink, gray]` turn the pair into RGB, or into an entry of a palette.
"""

import functools

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.representations.kinds import TensorKind

ON = (222, 30, 38)
OFF = (22, 84, 222)
BOTH = (140, 50, 160)
WHITE = 255
_LABEL_COLOURS = ((0, 170, 40), (255, 150, 0), (0, 175, 185))  # boxes, masks and flow

_STRENGTHS = 5
_HUES = (OFF, BOTH, ON)
OFF_INK, BOTH_INK, ON_INK = _STRENGTHS, 2 * _STRENGTHS, 3 * _STRENGTHS  # at full strength
BOX_INK, MASK_INK, FLOW_INK = ON_INK + 1, ON_INK + 2, ON_INK + 3
_FAINTEST = 0.35  # the opacity at which a lone event still shows over a frame

# All pictures of tensors share one scale, so that a colour means one thing in a whole dataset.
_TENSOR_FULL_COUNT = 4
_FADED = 0.002  # in a time surface; the palest ink would overstate anything older

# A palette has few grays. They make long runs of equal pixels, which a GIF compresses well.
_PALETTE_GRAYS = 32
_PALETTE_GRAYS_UNDER_INK = 6


def typical_count(counts: Array) -> float | None:
    """The event count that gets full colour: a high one, but below those of hot pixels."""
    totals = counts[0] + counts[1]
    fired = totals[totals > 0]
    return float(np.percentile(fired, 85, method="lower")) if len(fired) else None


def inks_of(counts: Array, full_count: float | None = None) -> Array:
    """The ink of each pixel, from counts as [OFF or ON, height, width].

    The hue is that of the polarity with over two thirds of the pixel's events, or else `BOTH`.
    The strength grows with the count up to `full_count`, which by default is the typical count.
    """
    full_count = full_count or typical_count(counts) or 1
    fired = np.flatnonzero(counts[0] + counts[1] > 0)
    off, on = counts.reshape(2, -1)[:, fired]
    hue = np.select(
        [off > 2 * on, on > 2 * off], [_HUES.index(OFF), _HUES.index(ON)], _HUES.index(BOTH)
    )
    strength = np.clip(np.rint(_STRENGTHS * ((on + off) / full_count) ** 0.7), 1, _STRENGTHS)
    inks = np.zeros(counts.shape[1:], np.uint8)
    inks.put(fired, hue * _STRENGTHS + strength.astype(int))
    return inks


@functools.cache
def rgb_table() -> Array:
    """The RGB of each ink on each gray, as uint8 [ink, gray, 3]."""
    colours = np.array([(0, 0, 0), *np.repeat(_HUES, _STRENGTHS, axis=0), *_LABEL_COLOURS])
    strengths = np.tile(np.linspace(_FAINTEST, 1, _STRENGTHS), len(_HUES))
    opacity = np.array([0, *strengths, *np.ones(len(_LABEL_COLOURS))])
    background = np.arange(256)[None, :, None]
    blend = background + opacity[:, None, None] * (colours[:, None] - background)
    return np.asarray(np.rint(blend), np.uint8)


@functools.cache
def palette_tables() -> tuple[Array, Array]:
    """The palette entry of each [ink, gray], and the RGB of each entry."""
    rgb = rgb_table()
    steps = np.full((len(rgb), 1), 255 / (_PALETTE_GRAYS_UNDER_INK - 1))
    steps[0] = 255 / (_PALETTE_GRAYS - 1)
    grays = np.rint(np.rint(np.arange(256) / steps) * steps).astype(int)
    coarse = rgb[np.arange(len(rgb))[:, None], grays]
    palette, entries = np.unique(coarse.reshape(-1, 3), axis=0, return_inverse=True)
    return entries.reshape(grays.shape).astype(np.uint8), palette


def draw_counts(counts: Array, full_count: float | None = None) -> Array:
    """Counts as uint8 RGB on white, in the colours of `inks_of`."""
    return np.asarray(rgb_table()[:, WHITE].take(inks_of(counts, full_count), axis=0))


def tensor_counts(tensor: Array, kind: TensorKind) -> Array:
    """A tensor with its bins added up, as [OFF or ON, height, width]."""
    if kind == "voxel":  # ON and OFF have cancelled, and the shares of an event add up to one
        net = np.rint(tensor.sum(0)).astype(np.int32)
        return np.stack([-net, net]).clip(min=0)
    if kind == "time-surface":  # the more recent an event, the stronger its colour
        return np.where(tensor > _FADED, tensor * _TENSOR_FULL_COUNT, 0)
    return np.asarray(tensor.reshape(2, -1, *tensor.shape[1:]).sum(1, np.int32))


def draw_tensor(tensor: Array, kind: TensorKind) -> Array:
    return draw_counts(tensor_counts(tensor, kind), _TENSOR_FULL_COUNT)

"""Dense optical flow: [x or y, height, width] in pixels, with NaN where it is unknown."""

import itertools
from collections.abc import Iterable

import numpy as np

from fracevent_cli.core.types import Array, Frame, to_intensity

_SMALLEST_SIDE = 32  # for DIS's patches
_ROUND_TRIP_PIXELS = 1.0  # an estimate holds where going there and back ends this near


def estimated_flow(earlier: Frame, later: Frame) -> tuple[Array, Array]:
    """The flow, and where it is valid. This is far finer and slower than interpolation's flow."""
    import cv2

    from fracevent_cli.core.opencv import sequential_opencv

    grays = [_gray(earlier), _gray(later)]
    height, width = grays[0].shape
    scale = 255 / max(float(grays[0].max()), float(grays[1].max()), 1e-20)  # DIS takes 8 bits
    margins = [(0, max(_SMALLEST_SIDE - side, 0)) for side in (height, width)]
    with sequential_opencv():
        ends = [np.pad(cv2.convertScaleAbs(gray, alpha=scale), margins, "edge") for gray in grays]
        finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        finder.setFinestScale(0)
        flows = [finder.calc(*pair, None) for pair in (ends, ends[::-1])]  # type: ignore[call-overload]
    forwards, backwards = (flow[:height, :width].transpose(2, 0, 1) for flow in flows)
    missed = np.linalg.norm(forwards + _at_destinations(backwards, forwards), axis=0)
    return forwards, missed < _ROUND_TRIP_PIXELS


def chain_flows(steps: Iterable[tuple[Array, float]]) -> Array | None:
    """How far each pixel moves along these flows in turn. Each counts by its share."""
    moved = None
    for flow, share in steps:
        moved = share * flow if moved is None else moved + share * _at_destinations(flow, moved)
    return moved


def on_later_grid(flow: Array, earlier: Frame, later: Frame) -> Array:
    """The same vectors, each at the pixel where it ends. NaN where none does.

    Where several end on one pixel, the visible one is that whose brightness is found there.
    """
    height, width = flow.shape[1:]
    rows, columns = np.nonzero(np.isfinite(flow).all(0))
    vectors = flow[:, rows, columns]
    brightness, found = _gray(earlier)[rows, columns], _gray(later).ravel()
    x, y = columns + vectors[0], rows + vectors[1]
    moved = np.full((2, height * width), np.nan, np.float32)
    # A surface that grows leaves cracks between the nearest pixels, which the next nearest fill.
    for round_x, round_y in [(np.rint, np.rint), *itertools.product([np.floor, np.ceil], repeat=2)]:
        to_x, to_y = round_x(x), round_y(y)
        sources = np.flatnonzero((to_x >= 0) & (to_x < width) & (to_y >= 0) & (to_y < height))
        ends = (to_y[sources] * width + to_x[sources]).astype(np.intp)
        is_free = np.isnan(moved[0, ends])
        sources, ends = sources[is_free], ends[is_free]
        best_first = np.argsort(np.abs(brightness[sources] - found[ends]), kind="stable")
        reached, first = np.unique(ends[best_first], return_index=True)
        moved[:, reached] = vectors[:, sources[best_first[first]]]
    return moved.reshape(flow.shape)


def span_shares(spans: Array, start: float, end: float) -> list[tuple[int, float]]:
    """Which of the ascending `spans` lie between the two times, and what share of each."""
    first, stop = spans[:, 1].searchsorted(start, "right"), spans[:, 0].searchsorted(end)
    return [
        (number, (min(end, closes) - max(start, opens)) / (closes - opens))
        for number, (opens, closes) in enumerate(spans[first:stop].tolist(), int(first))
    ]


def with_validity(flow: Array) -> tuple[Array, Array]:
    """With zeros in place of NaN, and a mask of where the flow is known."""
    valid = np.asarray(np.isfinite(flow).all(0))
    return np.where(valid, flow, 0).astype(np.float32), valid


def warping_errors(earlier: Frame, later: Frame, flow: Array) -> Array:
    """How far each pixel differs from the one that it moves to."""
    return np.asarray(np.abs(_at_destinations(_gray(later)[None], flow)[0] - _gray(earlier)))


def _gray(frame: Frame) -> Array:
    pixels = to_intensity(frame.pixels)
    return pixels if pixels.ndim == 2 else pixels.mean(2)


def _at_destinations(field: Array, moved: Array) -> Array:
    """The field at the pixel nearest to where each one has moved; NaN outside the picture."""
    height, width = field.shape[1:]
    x, y = np.rint(np.indices((height, width))[::-1] + moved)
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    rows, columns = (np.where(inside, place, 0).astype(np.intp) for place in (y, x))
    return np.where(inside, field[:, rows, columns], np.nan)

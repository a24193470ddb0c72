"""Where labels lie in the output: turned, cropped, scaled and moved as their picture is."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.geometry import Box, Geometry
from fracevent_cli.frames.video.orientation import Orientation

Pose = tuple[complex, complex]  # of a `Motion`

_ROUNDING = 1e-3  # pixels; a box that loses less is not called clipped


@dataclass(frozen=True)
class Placement:
    """Pixel i covers the span from i to i + 1."""

    geometry: Geometry
    size: Size  # of the labelled picture
    turn: Orientation = Orientation()  # noqa: RUF009 - which makes that picture upright
    mirrors: bool = True  # whether a moving picture's edges do

    @functools.cached_property
    def matrix(self) -> Array:
        """The affine map of (x, y, 1), from the labelled picture to the output at rest."""
        width, height = self.size
        upright = np.array(
            [[-1, 0, width], [0, 1, 0], [0, 0, 1]] if self.turn.mirrored else np.eye(3)
        )
        for _ in range(round(self.turn.rotation / 90) % 4):
            upright = np.array([[0, -1, height], [1, 0, 0], [0, 0, 1]]) @ upright
            width, height = height, width
        return np.asarray(np.array([*self.geometry.source_to_output(), [0, 0, 1]]) @ upright)

    def move_boxes(
        self, boxes: Array, times: Array, pose_at: Callable[[float], Pose] | None
    ) -> tuple[Array, Array]:
        """`boxes` are [n, left, top, right or bottom]. Also gives which of them an edge has cut."""
        ends = [self.matrix[:2, :2] @ end + self.matrix[:2, 2:] for end in np.split(boxes.T, 2)]
        whole = np.vstack([np.minimum(*ends), np.maximum(*ends)]).T  # whole columns are quickest
        inside = _clipped(whole, self.geometry.place)
        is_cut = (np.abs(inside - whole) > _ROUNDING).any(1)
        if pose_at is None or not len(boxes):
            return inside, is_cut
        moments, which = np.unique(times, return_inverse=True)
        scale, shift = np.array([pose_at(t) for t in moments.tolist()])[which].T[..., None]
        corners = inside[:, [0, 2, 0, 2]] + 1j * inside[:, [1, 1, 3, 3]]
        moved = (corners - (0.5 + 0.5j) - shift) / scale + (0.5 + 0.5j)  # a pose is of centres
        points = np.dstack([moved.real, moved.imag])
        whole = np.hstack([points.min(1), points.max(1)])
        whole[~has_area(inside)] = 0
        inside = _clipped(whole, Box(0, 0, *self.geometry.size))
        return inside, is_cut | (np.abs(inside - whole) > _ROUNDING).any(1)

    def move_map(self, values: Array, pose: Pose | None = None, outside: float = 0) -> Array:
        """[height, width, ...] by the nearest pixel, so that no value is made up."""
        sources, is_padding = self._at_rest if pose is None else self._sources(pose)
        moved = values.reshape(-1, *values.shape[2:]).take(sources, axis=0)
        moved[is_padding] = outside
        return moved

    def move_flow(self, vectors: Array) -> Array:
        """From [height, width, x or y] to [x or y, height, width]. Unknown flow is NaN."""
        scaled = self.move_map(vectors, outside=np.nan) @ self.matrix[:2, :2].T.astype(np.float32)
        return np.ascontiguousarray(scaled.transpose(2, 0, 1))

    @functools.cached_property
    def _at_rest(self) -> tuple[Array, Array]:
        return self._sources(None)

    def _sources(self, pose: Pose | None) -> tuple[Array, Array]:
        """The labelled pixel that each output pixel shows, and where there is none."""
        (width, height), place = self.geometry.size, self.geometry.place
        x, y = np.arange(width) + 0.5, np.arange(height)[:, None] + 0.5
        if pose:
            points = pose[0] * (x + 1j * y - (0.5 + 0.5j)) + pose[1] + (0.5 + 0.5j)
            x, y = points.real, points.imag
            if self.mirrors:
                x, y = _mirrored(x, width), _mirrored(y, height)
        is_padding = (x < place.x) | (x > place.x + place.width)
        is_padding = is_padding | (y < place.y) | (y > place.y + place.height)
        columns, rows = (
            np.floor(a * x + b * y + c + 1e-6).clip(0, side - 1).astype(np.intp)
            for (a, b, c), side in zip(np.linalg.inv(self.matrix), self.size, strict=False)
        )
        return rows * self.size.width + columns, is_padding


def has_area(boxes: Array) -> Array:
    return np.asarray((boxes[:, 2:] - boxes[:, :2] > _ROUNDING).all(1))


def _clipped(boxes: Array, to: Box) -> Array:
    return np.asarray(boxes.clip([to.x, to.y] * 2, [to.x + to.width, to.y + to.height] * 2))


def _mirrored(points: Array, side: int) -> Array:
    """As the edges of a moving picture are."""
    return np.asarray(side - np.abs(points % (2 * side) - side))

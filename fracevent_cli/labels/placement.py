"""Where labels lie in the output: turned, cropped, scaled and moved as their picture is."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.geometry import Box, Geometry
from fracevent_cli.frames.video.orientation import Orientation

# A `Motion` at one time. With points as x + iy, the output's point p shows the picture's point
# scale * p + shift. It counts from the centre of the first pixel, and labels from its corner.
Pose = tuple[complex, complex]  # scale, which also turns, and shift

_CENTRE = 0.5 + 0.5j
_ROUNDING = 1e-3  # pixels; a box that loses less is not called clipped


@dataclass(frozen=True)
class Placement:
    """Pixel i covers the span from i to i + 1."""

    geometry: Geometry
    size: Size  # of the labelled picture
    turn: Orientation = Orientation()  # noqa: RUF009 - makes the labelled picture upright
    mirrors: bool = True  # whether a moving picture goes on beyond its edges, mirrored

    @functools.cached_property
    def matrix(self) -> Array:
        """The affine map of (x, y, 1), from the labelled picture to the output at rest."""
        width, height = self.size
        upright = np.eye(3)
        if self.turn.mirrored:
            upright = np.array([[-1.0, 0, width], [0, 1, 0], [0, 0, 1]])
        for _ in range(round(self.turn.rotation / 90) % 4):
            upright = np.array([[0, -1, height], [1, 0, 0], [0, 0, 1]]) @ upright
            width, height = height, width
        return np.asarray(np.array([*self.geometry.source_to_output(), [0, 0, 1]]) @ upright)

    def move_boxes(
        self, boxes: Array, times: Array, pose_at: Callable[[float], Pose] | None
    ) -> tuple[Array, Array]:
        """Each row of `boxes` is left, top, right and bottom. Also says which were clipped."""
        linear, offset = self.matrix[:2, :2], self.matrix[:2, 2:]
        corner, opposite = linear @ boxes.T[:2] + offset, linear @ boxes.T[2:] + offset
        whole = np.vstack([np.minimum(corner, opposite), np.maximum(corner, opposite)]).T
        inside = _clipped(whole, self.geometry.place)
        is_cut = (np.abs(inside - whole) > _ROUNDING).any(1)
        if pose_at is None or not len(boxes):
            return inside, is_cut

        # A motion may turn a box, so the new one is that around its four moved corners.
        distinct_times, time_of_box = np.unique(times, return_inverse=True)
        poses = np.array([pose_at(t) for t in distinct_times.tolist()])[time_of_box]
        scale, shift = poses[:, :1], poses[:, 1:]
        corners = inside[:, [0, 2, 0, 2]] + 1j * inside[:, [1, 1, 3, 3]]
        moved = (corners - _CENTRE - shift) / scale + _CENTRE
        points = np.dstack([moved.real, moved.imag])
        whole = np.hstack([points.min(1), points.max(1)])
        whole[~has_area(inside)] = 0
        inside = _clipped(whole, Box(0, 0, *self.geometry.size))
        return inside, is_cut | (np.abs(inside - whole) > _ROUNDING).any(1)

    def move_map(self, values: Array, pose: Pose | None = None, outside: float = 0) -> Array:
        """Moves [height, width, ...] by the nearest pixel, so that no value is made up."""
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
        """The flat index of the labelled pixel that each output pixel shows, and where none is."""
        (width, height), place = self.geometry.size, self.geometry.place
        x, y = np.arange(width) + 0.5, np.arange(height)[:, None] + 0.5
        if pose:
            scale, shift = pose
            points = scale * (x + 1j * y - _CENTRE) + shift + _CENTRE
            x, y = points.real, points.imag
            if self.mirrors:
                x, y = _mirrored(x, width), _mirrored(y, height)
        is_padding = (x < place.x) | (x > place.x + place.width)
        is_padding = is_padding | (y < place.y) | (y > place.y + place.height)
        to_labelled = np.linalg.inv(self.matrix)[:2]
        columns, rows = (  # the small term keeps rounding from putting a pixel's edge before it
            np.floor(per_x * x + per_y * y + offset + 1e-6).clip(0, side - 1).astype(np.intp)
            for (per_x, per_y, offset), side in zip(to_labelled, self.size, strict=True)
        )
        return rows * self.size.width + columns, is_padding


def has_area(boxes: Array) -> Array:
    """Each row of `boxes` is left, top, right and bottom."""
    return np.asarray((boxes[:, 2:] - boxes[:, :2] > _ROUNDING).all(1))


def _clipped(boxes: Array, to: Box) -> Array:
    return np.asarray(boxes.clip([to.x, to.y] * 2, [to.x + to.width, to.y + to.height] * 2))


def _mirrored(points: Array, side: int) -> Array:
    """Folds coordinates back between 0 and `side`, as mirrors at both edges would."""
    return np.asarray(side - np.abs(points % (2 * side) - side))

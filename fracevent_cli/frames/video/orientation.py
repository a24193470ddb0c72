"""How a video's display matrix turns and mirrors its stored frames."""

import struct
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array

_MATRIX_IN_TRACK_HEADER = (44, 56)  # bytes after `tkhd` begins, for each version of that box
_NEARLY_SQUARE = 2  # degrees; beyond it, ffmpeg calls an angle odd


class Orientation(NamedTuple):
    """The stored frame is first mirrored from left to right, and then rotated."""

    rotation: float = 0  # degrees clockwise
    mirrored: bool = False

    @property
    def is_askew(self) -> bool:
        return abs(round(self.rotation) - 90 * self._quarters) > _NEARLY_SQUARE

    @property
    def swaps_sides(self) -> bool:
        return self._quarters % 2 == 1 and not self.is_askew

    @property
    def _quarters(self) -> int:
        return round(self.rotation / 90)

    def askew_filters(self) -> str:
        """At such an angle, ffmpeg's own handling ignores a mirror and garbles the log."""
        rotate = f"rotate={round(self.rotation)}*PI/180"
        return f"hflip,{rotate}" if self.mirrored else rotate

    def apply(self, pixels: Array) -> Array:
        """For right angles only."""
        mirrored = pixels[:, ::-1] if self.mirrored else pixels
        return np.ascontiguousarray(np.rot90(mirrored, -self._quarters))


def is_mirrored(movie: bytes) -> bool | None:
    """Whether the first track of a QuickTime file has a mirror. None if there is no track."""
    if (start := movie.find(b"tkhd")) < 0:
        return None
    a, b, _, c, d = struct.unpack_from(
        ">5i", movie, start + _MATRIX_IN_TRACK_HEADER[movie[start + 4]]
    )
    return bool(a * d < b * c)

"""Where the output's pixels lie in the source: the crop, and the size that it is scaled to."""

from dataclasses import dataclass
from typing import NamedTuple

from fracevent_cli.core.types import Array, Size


class Box(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    def __str__(self) -> str:
        return ",".join(map(str, self))

    @property
    def size(self) -> Size:
        return Size(self.width, self.height)

    def fits(self, size: Size) -> bool:
        return self.x + self.width <= size.width and self.y + self.height <= size.height

    def cut(self, pixels: Array) -> Array:
        return pixels[self.y : self.y + self.height, self.x : self.x + self.width]

    def centred_in_shape_of(self, size: Size) -> "Box":
        """The largest box in the middle of this one that has the proportions of `size`."""
        width = max(min(self.width, round(self.height * size.width / size.height)), 1)
        height = max(min(self.height, round(self.width * size.height / size.width)), 1)
        x, y = self.x + (self.width - width) // 2, self.y + (self.height - height) // 2
        return Box(x, y, width, height)


@dataclass(frozen=True)
class Geometry:
    box: Box
    size: Size

    def source_to_output(self) -> list[list[float]]:
        """The affine map of (x, y, 1), where pixel i covers the span from i to i + 1."""
        across, down = self.size.width / self.box.width, self.size.height / self.box.height
        return [[across, 0.0, -self.box.x * across], [0.0, down, -self.box.y * down]]

"""Where the output's pixels lie in the source: the crop, its scaling, padding and border."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

from fracevent_cli.core.types import Array, Size

Fit = Literal["stretch", "crop", "pad"]
FITS: tuple[Fit, ...] = ("stretch", "crop", "pad")

_VISIBLE_STRETCH = 1.02


def is_visible(stretch: float) -> bool:
    return max(stretch, 1 / stretch) > _VISIBLE_STRETCH


def in_square_pixels(size: Size, pixel_aspect: float) -> Size:
    """One side grows, so that no detail is lost."""
    if not is_visible(pixel_aspect):
        return size
    return Size(round(size.width * max(pixel_aspect, 1)), round(size.height / min(pixel_aspect, 1)))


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

    def centred(self, shape: Fraction) -> "Box":
        """The largest box in the middle of this one whose width is `shape` times its height."""
        width = max(min(self.width, round(self.height * shape)), 1)
        height = max(min(self.height, round(self.width / shape)), 1)
        x, y = self.x + (self.width - width) // 2, self.y + (self.height - height) // 2
        return Box(x, y, width, height)


@dataclass(frozen=True)
class Geometry:
    """The `box` of the source is scaled to the `place` in the output. The rest is blank."""

    box: Box
    size: Size
    place: Box

    @staticmethod
    def fitting(box: Box, size: Size, fit: Fit, pixel_aspect: float) -> "Geometry":
        """`pixel_aspect` is the width of a source pixel over its height."""
        whole = Box(0, 0, *size)
        if fit == "crop":
            return Geometry(box.centred(Fraction(*size) / Fraction(pixel_aspect)), size, whole)
        if fit == "pad":
            return Geometry(box, size, whole.centred(Fraction(*box.size) * Fraction(pixel_aspect)))
        return Geometry(box, size, whole)

    def with_border(self, border: int) -> "Geometry":
        """The output grows by `border` pixels on each side."""
        size = Size(*(side + 2 * border for side in self.size))
        x, y, width, height = self.place
        return Geometry(self.box, size, Box(x + border, y + border, width, height))

    def source_to_output(self) -> list[list[float]]:
        """The affine map of (x, y, 1), where pixel i covers the span from i to i + 1."""
        box, place = self.box, self.place
        across, down = place.width / box.width, place.height / box.height
        return [[across, 0.0, place.x - box.x * across], [0.0, down, place.y - box.y * down]]

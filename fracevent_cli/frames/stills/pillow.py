"""Reads pictures through Pillow, and through ffmpeg where Pillow would drop bits.

imageio is slower, hides the stored depth, and mirrors palette pictures wrongly for EXIF.
"""

import contextlib
import re
import struct
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps

from fracevent_cli.core.types import Size
from fracevent_cli.frames.source import Picture, refuse_huge
from fracevent_cli.frames.video.ffmpeg import decode, probe
from fracevent_cli.frames.video.orientation import Orientation
from fracevent_cli.frames.video.process import Input

SEVERAL_PICTURES = "it holds several pictures, and a frame is one"

_TIFF_BITS_PER_SAMPLE, _TIFF_PHOTOMETRIC, _TIFF_WHITE_IS_ZERO = 258, 262, 0
_TURNS = {2: Orientation(0, True), 3: Orientation(180), 4: Orientation(180, True)}
_TURNS |= {5: Orientation(270, True), 6: Orientation(90), 7: Orientation(90, True)}
_TURNS |= {8: Orientation(270)}


def open_image(path: Path) -> ImageFile.ImageFile:
    """Open a picture of any size. `read_current` applies our own limit before it decodes."""
    # `Image.open` enforces Pillow's lower limit, a global setting that belongs to the host program.
    with path.open("rb") as file:
        head = file.read(16)
    for register_formats in (Image.preinit, Image.init):  # the common formats load much faster
        register_formats()
        for factory, accepts in [*Image.OPEN.values()]:
            with contextlib.suppress(SyntaxError, IndexError, TypeError, struct.error):
                verdict = accepts(head) if accepts else True  # text names a missing codec
                if verdict and not isinstance(verdict, str):
                    return factory(path, None)  # type: ignore[arg-type]
    raise ValueError("it is not a picture")


def read_orientation(path: Path) -> Orientation:
    """How reading turns the picture upright, by its EXIF tag."""
    with contextlib.suppress(ValueError), open_image(path) as image:
        return _TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1), Orientation())
    return Orientation()


def read_single(path: Path) -> Picture:
    with open_image(path) as image:
        # MPO is a phone's JPEG, whose further pictures are previews or depth maps.
        if getattr(image, "is_animated", False) and image.format != "MPO":
            raise ValueError(SEVERAL_PICTURES)
        return read_current(image, path)


def read_current(image: ImageFile.ImageFile, path: Path) -> Picture:
    """The picture or page that `image` is at, upright."""
    refuse_huge(path, Size(*image.size))
    if _would_lose_bits(image, path):
        if getattr(image, "is_animated", False):
            raise ValueError("its compression needs `pip install imagecodecs`")
        source = Input(path)
        [(_, rgb)] = decode(source, probe(source), "rgb48le")
        return Picture(rgb)
    tags = getattr(image, "tag_v2", {})
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format == "PPM"):
        values = np.asarray(image).astype(np.uint16)
        if tags.get(_TIFF_PHOTOMETRIC) == _TIFF_WHITE_IS_ZERO:  # Pillow inverts only 8-bit files
            values = ~values
        return Picture(values, max(tags.get(_TIFF_BITS_PER_SAMPLE, [16])))
    if image.mode in ("L", "LA", "RGB", "RGBA", "F", "I"):
        return Picture(np.asarray(image))
    return Picture(np.asarray(image.convert("L" if image.mode == "1" else "RGBA")))


def _would_lose_bits(image: ImageFile.ImageFile, path: Path) -> bool:
    if image.mode not in ("RGB", "RGBA", "LA", "L"):
        return False
    if image.format in ("JPEG2000", "AVIF", "SGI"):  # Pillow does not tell their depth
        return probe(Input(path)).bit_depth > 8
    if image.format == "PPM":
        return any(not isinstance(t.args, str) and t.args and t.args[-1] > 255 for t in image.tile)
    if image.format == "TIFF":
        return bool(np.max(image.getexif().get(_TIFF_BITS_PER_SAMPLE, 8)) > 8)
    return any(re.search(r";16[BLN]", str(tile.args)) for tile in image.tile)

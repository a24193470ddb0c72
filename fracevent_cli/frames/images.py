"""One picture file as gray pixels, at the depth that the file stores."""

import functools
import re
from pathlib import Path

import numpy as np
from PIL import Image, ImageFile, ImageOps, UnidentifiedImageError

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.types import Array
from fracevent_cli.frames import ffmpeg

_LUMA_THOUSANDTHS = np.array([299, 587, 114], np.uint32)
_TIFF_BITS_PER_SAMPLE = 258
_NOT_FRAMES = {".h5", ".hdf", ".pdf", ".mpg", ".mpeg", ".ps", ".eps"}  # Pillow lists these too


@functools.cache
def picture_suffixes() -> frozenset[str]:
    return frozenset(Image.registered_extensions()) - _NOT_FRAMES


def read_gray(path: Path) -> Array:
    try:
        with Image.open(path) as image:
            # MPO is a phone's JPEG, whose further pictures are previews or depth maps.
            if getattr(image, "is_animated", False) and image.format != "MPO":
                raise ValueError("it holds several pictures, and a frame is one")
            if _has_deep_channels(image, path):
                [(_, rgb)] = ffmpeg.decode(path, ffmpeg.probe(path), "rgb48le")
                return _luma(rgb)
            ImageOps.exif_transpose(image, in_place=True)
            return _to_gray(image)
    except (FraceventError, MemoryError):
        raise
    except Exception as error:  # Pillow's decoders raise many kinds on a damaged file
        unknown = isinstance(error, UnidentifiedImageError)
        cause = "it is not a picture" if unknown else reason(error)
        raise FraceventError(f"cannot read frame {path}: {cause}. Replace the file.") from error


def _has_deep_channels(image: ImageFile.ImageFile, path: Path) -> bool:
    """Whether this is colour, or gray with alpha, that Pillow would cut down to 8 bits."""
    if image.mode not in ("RGB", "RGBA", "LA"):
        return False
    if image.format in ("JPEG2000", "AVIF"):  # Pillow does not tell their depth
        return ffmpeg.probe(path).deep
    if image.format == "PPM":
        return any(not isinstance(t.args, str) and t.args and t.args[-1] > 255 for t in image.tile)
    if image.format == "TIFF":
        return bool(np.max(image.getexif().get(_TIFF_BITS_PER_SAMPLE, 8)) > 8)
    return any(re.search(r";16[BLN]", str(tile.args)) for tile in image.tile)


def _to_gray(image: Image.Image) -> Array:
    if image.mode == "F":
        pixels = np.asarray(image)
        if not (np.isfinite(pixels).all() and pixels.min() >= 0):
            raise ValueError("it holds NaN, infinite or negative values")
        return pixels
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format == "PPM"):
        return np.asarray(image).astype(np.uint16)
    if image.mode == "I":
        raise ValueError("signed and 32-bit integers have no agreed white; use 8, 16 bits or float")
    if image.mode in ("1", "L", "LA"):
        return np.asarray(image if image.mode == "L" else image.convert("L"))
    return _luma(np.asarray(image if image.mode == "RGB" else image.convert("RGBA"))[..., :3])


def _luma(rgb: Array) -> Array:
    """0.299 R + 0.587 G + 0.114 B, rounded exactly; Pillow's own weights are approximate."""
    weighted = sum(rgb[..., channel] * _LUMA_THOUSANDTHS[channel, None] for channel in range(3))
    return np.asarray((weighted + 500) // 1000, rgb.dtype)

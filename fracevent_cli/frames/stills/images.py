"""One picture file, at the depth that the file stores."""

import functools
from pathlib import Path

import numpy as np
from PIL import Image

from fracevent_cli.core.types import Size
from fracevent_cli.frames.archives import file_kind, open_archive
from fracevent_cli.frames.source import Picture, refuse_huge
from fracevent_cli.frames.stills import pillow, tiff

_NOT_FRAMES = {".h5", ".hdf", ".pdf", ".mpg", ".mpeg", ".ps", ".eps"}  # Pillow lists these too
_COMMON = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".exr"}


@functools.cache
def is_picture_suffix(suffix: str) -> bool:
    # The common suffixes come first, because Pillow is slow to list its formats.
    suffix = suffix.lower()
    return suffix in _COMMON or suffix in Image.registered_extensions().keys() - _NOT_FRAMES


def read_picture(path: Path) -> Picture:
    """Read one picture. For a damaged file, the decoder's own exception passes through."""
    kind = file_kind(path)
    if kind == "tiff":
        with tiff.Pages(path) as pages:
            if pages.count > 1:
                raise ValueError(pillow.SEVERAL_PICTURES)
            return pages.read(0)
    if kind == "exr":
        return _read_exr(path)
    if kind == "npy":
        with open_archive(path) as arrays:
            return Picture(arrays[""].whole())
    return pillow.read_single(path)


def _read_exr(path: Path) -> Picture:
    import Imath
    import OpenEXR

    # The newer `OpenEXR.File` reports damage on standard output, where events may be going.
    with path.open("rb") as stream:
        file = OpenEXR.InputFile(stream)
        header = file.header()
        stored, shown = header["dataWindow"], header["displayWindow"]
        left, top = min(stored.min.x, shown.min.x), min(stored.min.y, shown.min.y)
        right, bottom = max(stored.max.x, shown.max.x), max(stored.max.y, shown.max.y)
        refuse_huge(path, Size(right - left + 1, bottom - top + 1))
        names = _exr_channels(list(header["channels"]))
        planes = file.channels(names, Imath.PixelType(Imath.PixelType.FLOAT))

    # Renderers store only the box that is not black, or a margin beyond what is shown.
    canvas = np.zeros((bottom - top + 1, right - left + 1, len(names)), np.float32)
    inside, visible = (
        canvas[box.min.y - top : box.max.y - top + 1, box.min.x - left : box.max.x - left + 1]
        for box in (stored, shown)
    )
    for channel, plane in enumerate(planes):
        inside[..., channel] = np.frombuffer(plane, np.float32).reshape(inside.shape[:2])
    return Picture(visible)


def _exr_channels(names: list[str]) -> list[str]:
    layers = [name[:-1] for name in names if name == "R" or name.endswith(".R")]
    main = [layer for layer in layers if not layer or layer.endswith("Combined.")] or layers
    if len(main) == 1 and {f"{main[0]}G", f"{main[0]}B"} <= {*names}:
        return [main[0] + colour for colour in "RGB"]
    if "Y" in names or len(names) == 1:
        return ["Y"] if "Y" in names else names
    raise ValueError(f"none of its channels ({', '.join(names[:8])}) is plainly the picture")

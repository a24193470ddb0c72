"""Masks: pictures whose values are ids."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.source import refuse_huge
from fracevent_cli.frames.stills.pillow import open_image
from fracevent_cli.labels.clip import LabelledClip, reading
from fracevent_cli.labels.series import by_frame, file_of_still, files_in, own_folder

_SUFFIXES = (".png", ".PNG", ".tif", ".tiff", ".bmp", ".gif", ".pgm")  # JPEG would change the ids
_MODES = ("1", "L", "P", "I;16", "I;16B", "I", "RGB", "RGBA", "LA")


class Mask(NamedTuple):
    ids: Array  # [height, width], and channels last if the ids are colours
    palette: list[int] | None = None


def mask_files(path: Path, clip: LabelledClip) -> list[Path]:
    if clip.is_still and path.is_dir():
        found = [*filter(None, [file_of_still(own_folder(path, clip), clip, _SUFFIXES)])]
    else:
        found = [path] if clip.is_still else files_in(own_folder(path, clip), _SUFFIXES)
    if not found:
        raise FraceventError(
            f"{path} holds no mask for {clip.path}. Name the folder that has a PNG for each frame."
        )
    return found


def masks_by_frame(path: Path, clip: LabelledClip) -> dict[int, Path]:
    files = mask_files(path, clip)
    return {0: files[0]} if clip.is_still else by_frame(files, clip)


def read_mask(path: Path) -> Mask:
    with reading(path, "Replace the file."), open_image(path) as image:
        refuse_huge(path, Size(*image.size))
        if image.mode not in _MODES:
            raise ValueError(f"its pixels are of the kind {image.mode}, and ids are whole numbers")
        try:
            ids = np.asarray(image)
        except SyntaxError as error:  # Pillow's word for a broken chunk
            raise ValueError(str(error)) from error
        if image.mode.startswith("I"):
            if not 0 <= ids.min() <= ids.max() < 2**16:
                raise ValueError("it has ids beyond the 16 bits of a PNG")
            ids = ids.astype(np.uint16)
        return Mask(ids, image.getpalette() if image.mode == "P" else None)


def write_mask(path: Path, mask: Mask) -> None:
    image = Image.fromarray(mask.ids)
    if mask.palette:
        # With a short palette, Pillow would store too few bits for an id beyond it.
        image.putpalette(mask.palette + [0] * (3 * (int(mask.ids.max()) + 1) - len(mask.palette)))
    image.save(path, "PNG", compress_level=3)

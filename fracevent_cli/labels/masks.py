"""Masks: pictures whose values are ids."""

import contextlib
import functools
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageFile

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.source import refuse_huge
from fracevent_cli.frames.stills.images import open_image
from fracevent_cli.labels.clip import (
    FrameFiles,
    LabelledClip,
    by_frame,
    file_of_clip,
    files_in,
    own_folder,
    reading,
)

_SUFFIXES = (".png", ".PNG", ".tif", ".tiff", ".bmp", ".gif", ".pgm")  # JPEG would change the ids
_MODES = ("1", "L", "P", "I;16", "I;16B", "I", "RGB", "RGBA", "LA")
_KINDS_BY_CHANNELS = {1: "plain ids", 2: "ids and transparency", 3: "colours"}
_KINDS_BY_CHANNELS[4] = "colours and transparency"
_ONE_BIT = "one bit a pixel"
_OPAQUE = 255


class Mask(NamedTuple):
    ids: Array  # [height, width], and channels last if the ids are colours
    palette: list[int] | None = None

    @property
    def channels(self) -> int:
        return int(np.atleast_3d(self.ids).shape[2])

    @property
    def kind(self) -> str:
        return _ONE_BIT if self.ids.dtype == bool else _KINDS_BY_CHANNELS[self.channels]


def mask_files(path: Path, clip: LabelledClip) -> list[Path]:
    if not clip.is_still:
        found = files_in(own_folder(path, clip), _SUFFIXES)
    elif path.is_dir():
        file = file_of_clip(own_folder(path, clip), clip, _SUFFIXES)
        found = [file] if file else []
    else:
        found = [path]
    if not found:
        raise FraceventError(
            f"{path} holds no mask for {clip.path}. Name the folder that has a PNG for each frame."
        )
    return found


class SourceMasks:
    """The masks of one clip. All come out as one kind, even if an editor has saved one anew."""

    def __init__(self, path: Path, clip: LabelledClip) -> None:
        files = mask_files(path, clip)
        found = FrameFiles({0: files[0]}) if clip.is_still else by_frame(files, clip)
        self.files, self.last = found.files, found.last

    def read(self, frame: int) -> Mask:
        path = self.files[frame]
        stored = read_mask(path)
        plain = _without_idle_alpha(stored)
        if len(self.files) == 1 or self._typical is None:
            return plain
        typical_path, typical = self._typical
        if stored.kind == typical.kind:
            return stored
        if converted := _converted(plain, typical):
            return converted
        raise FraceventError(
            f"{path} has {plain.kind}, but {typical_path.name} has {typical.kind}, so their ids "
            "cannot be matched. Save all masks of a clip in the same way."
        )

    @functools.cached_property
    def _typical(self) -> tuple[Path, Mask] | None:
        """Of the first, middle and last mask, one of the commonest kind, cut to one pixel."""
        paths = [self.files[frame] for frame in sorted(self.files)]
        masks = {}
        for path in dict.fromkeys([paths[0], paths[len(paths) // 2], paths[-1]]):
            with contextlib.suppress(FraceventError):  # it is reported if its frame is converted
                ids, palette = _without_idle_alpha(read_mask(path))
                masks[path] = Mask(ids[:1, :1].copy(), palette)
        votes = Counter(mask.kind for mask in masks.values())
        return max(
            masks.items(), key=lambda item: (votes[item[1].kind], -item[1].channels), default=None
        )


def _without_idle_alpha(mask: Mask) -> Mask:
    """Drops an alpha channel that is opaque throughout, or transparent just where the id is 0."""
    if mask.channels not in (2, 4):
        return mask
    ids, alpha = mask.ids[..., :-1], mask.ids[..., -1]
    if (alpha == _OPAQUE).all() or np.array_equal(alpha, _OPAQUE * ids.any(2)):
        return Mask(ids[..., 0] if mask.channels == 2 else ids)
    return mask


def _converted(mask: Mask, typical: Mask) -> Mask | None:
    """The same ids in the kind of `typical`, or None if that would take a guess."""
    ids = mask.ids
    if mask.kind == typical.kind:
        return mask
    if not ids.any():
        empty = np.zeros(ids.shape[:2] + typical.ids.shape[2:], typical.ids.dtype)
        return Mask(empty, typical.palette)
    if _ONE_BIT in (mask.kind, typical.kind):  # a set bit may stand for 1 or for 255
        return None
    if (mask.channels, typical.channels) == (3, 1):
        if typical.palette:
            return _indexed(ids, typical.palette)
        is_gray = (ids == ids[..., :1]).all()
        return Mask(ids[..., 0]) if is_gray else None
    if (mask.channels, typical.channels) == (1, 3) and ids.dtype == np.uint8:
        return Mask(np.asarray(_as_image(mask).convert("RGB")))
    return None


def _indexed(colours: Array, palette: list[int]) -> Mask | None:
    """None if a colour is not in the palette, or stands for several ids there."""
    weights = np.array([2**16, 2**8, 1])
    entries = np.reshape(palette, (-1, 3)) @ weights
    used, which = np.unique((colours @ weights).ravel(), return_inverse=True)
    if len(used) > len(entries):
        return None
    matches = used[:, None] == entries
    # Palettes are padded with black, so black may be there many times if it is also id 0.
    is_clear = (matches.sum(1) == 1) | ((used == 0) & matches[:, 0])
    if not is_clear.all():
        return None
    return Mask(matches.argmax(1).astype(np.uint8)[which].reshape(colours.shape[:2]), palette)


def read_mask(path: Path) -> Mask:
    """The values that the file stores."""
    with reading(path, "Replace it with a PNG of the ids."), open_image(path) as image:
        refuse_huge(path, Size(*image.size))
        _check_holds_ids(image)
        decoder, _, _, arguments = image.tile[0] if image.tile else ("", None, None, None)
        try:
            ids = np.asarray(image)
        except SyntaxError as error:  # Pillow's word for a broken chunk
            raise ValueError(str(error)) from error
        if decoder in ("ppm", "ppm_plain") and isinstance(arguments, tuple):
            # Pillow stretches a PGM's values so that its stated maximum becomes white.
            white = 2**16 - 1 if image.mode == "I" else 255
            ids = np.rint(ids * (arguments[-1] / white)).astype(ids.dtype)
        if image.mode.startswith("I"):
            if not 0 <= ids.min() <= ids.max() < 2**16:
                raise ValueError("it has ids beyond the 16 bits of a PNG")
            ids = ids.astype(np.uint16)
        return Mask(ids, image.getpalette() if image.mode == "P" else None)


def _check_holds_ids(image: ImageFile.ImageFile) -> None:
    if image.mode not in _MODES:
        raise ValueError(f"its pixels are of the kind {image.mode}, and ids are whole numbers")
    if image.format in ("JPEG", "MPO"):
        raise ValueError("it is a JPEG, whose compression has changed the ids")
    if getattr(image, "is_animated", False):
        raise ValueError("it holds several pictures, and a mask is one")
    if len(image.getbands()) > 1 and any(";16" in str(tile.args) for tile in image.tile):
        raise ValueError("it has several channels of 16 bits, of which only 8 would be read")


def write_mask(path: Path, mask: Mask) -> None:
    _as_image(mask).save(path, "PNG", compress_level=3)


def _as_image(mask: Mask) -> Image.Image:
    image = Image.fromarray(mask.ids)
    if mask.palette:
        # With a short palette, Pillow would store too few bits for an id beyond it.
        missing = 3 * (int(mask.ids.max()) + 1) - len(mask.palette)
        image.putpalette(mask.palette + [0] * missing)
    return image

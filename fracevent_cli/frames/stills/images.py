"""Reads a picture file at the depth that it stores.

Pillow reads most formats, tifffile TIFF, OpenEXR its own, and ffmpeg those where Pillow drops bits.
"""

import contextlib
import functools
import logging
import math
import os
import re
import struct
import threading
from pathlib import Path
from typing import Any, Self

import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps, UnidentifiedImageError

from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.archives import file_kind, open_archive
from fracevent_cli.frames.source import Picture, refuse_huge
from fracevent_cli.frames.video.ffmpeg import VideoInput, decode_frames, probe
from fracevent_cli.frames.video.orientation import Orientation

SEVERAL_PICTURES = "it holds several pictures, and a frame is one"

# By the value of the orientation tag, which EXIF and TIFF share.
_TURNS = {2: Orientation(0, True), 3: Orientation(180), 4: Orientation(180, True)}
_TURNS |= {5: Orientation(270, True), 6: Orientation(90), 7: Orientation(90, True)}
_TURNS |= {8: Orientation(270)}

_pillow_limit_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child that inherits a held lock would wait for ever
    os.register_at_fork(
        before=_pillow_limit_lock.acquire,
        after_in_parent=_pillow_limit_lock.release,
        after_in_child=_pillow_limit_lock.release,
    )


_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # we report damage ourselves


def read_picture(path: Path) -> Picture:
    """Read one picture. For a damaged file, the decoder's own exception passes through."""
    kind = file_kind(path)
    if kind == "tiff":
        with TiffPages(path) as pages:
            if pages.count > 1:
                raise ValueError(SEVERAL_PICTURES)
            return pages.read(0)
    if kind == "exr":
        return _read_exr(path)
    if kind == "npy":
        with open_archive(path) as arrays:
            return Picture(arrays[""].whole())
    return _read_with_pillow(path)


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
    return Picture(visible, curve="linear")


def _exr_channels(names: list[str]) -> list[str]:
    layers = [name[:-1] for name in names if name == "R" or name.endswith(".R")]
    main = [layer for layer in layers if not layer or layer.endswith("Combined.")] or layers
    if len(main) == 1 and {f"{main[0]}G", f"{main[0]}B"} <= {*names}:
        return [main[0] + colour for colour in "RGB"]
    if "Y" in names or len(names) == 1:
        return ["Y"] if "Y" in names else names
    raise ValueError(f"none of its channels ({', '.join(names[:8])}) is plainly the picture")


def open_image(path: Path) -> ImageFile.ImageFile:
    """Open a picture of any size, reading only its header. Call `refuse_huge` before decoding."""
    # Pillow's own limit is below a 200 megapixel photo. It is a global of the host program, so it
    # is lifted only for this call.
    with _pillow_limit_lock:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            return Image.open(path)
        except UnidentifiedImageError:
            raise ValueError("it is not a picture") from None
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def read_orientation(path: Path) -> Orientation:
    """How reading turns the picture upright, by its EXIF tag."""
    with contextlib.suppress(ValueError), open_image(path) as image:
        return _TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1), Orientation())
    return Orientation()


def _read_with_pillow(path: Path) -> Picture:
    """imageio is slower, hides the stored depth, and mirrors palette pictures wrongly for EXIF."""
    with open_image(path) as image:
        # MPO is a phone's JPEG, whose further pictures are previews or depth maps.
        if getattr(image, "is_animated", False) and image.format != "MPO":
            raise ValueError(SEVERAL_PICTURES)
        return _read_current_page(image, path)


def _read_current_page(image: ImageFile.ImageFile, path: Path) -> Picture:
    """The picture or page that `image` is at, upright."""
    refuse_huge(path, Size(*image.size))
    if _would_lose_bits(image, path):
        if getattr(image, "is_animated", False):
            raise ValueError("its compression needs `pip install imagecodecs`")
        source = VideoInput(path)
        [(_, rgb)] = decode_frames(source, probe(source), "rgb48le")
        return Picture(rgb)
    tags = getattr(image, "tag_v2", {})
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format == "PPM"):
        values = np.asarray(image).astype(np.uint16)
        if (
            tags.get(ExifTags.Base.PhotometricInterpretation) == _WHITE_IS_ZERO
        ):  # Pillow inverts only 8-bit files
            values = ~values
        return Picture(values, max(tags.get(ExifTags.Base.BitsPerSample, [16])))
    if image.mode in ("L", "LA", "RGB", "RGBA", "F", "I"):
        return Picture(np.asarray(image))
    return Picture(np.asarray(image.convert("L" if image.mode == "1" else "RGBA")))


def _would_lose_bits(image: ImageFile.ImageFile, path: Path) -> bool:
    if image.mode not in ("RGB", "RGBA", "LA", "L"):
        return False
    if image.format in ("JPEG2000", "AVIF", "SGI"):  # Pillow does not tell their depth
        return probe(VideoInput(path)).bit_depth > 8
    if image.format == "PPM":  # the decoder's last argument is the file's value of white
        return any(isinstance(tile.args, tuple) and tile.args[-1] > 255 for tile in image.tile)
    if image.format == "TIFF":
        return bool(np.max(image.getexif().get(ExifTags.Base.BitsPerSample, 8)) > 8)
    return any(re.search(r";16[BLN]", str(tile.args)) for tile in image.tile)


class TiffPages(contextlib.ExitStack):
    """A TIFF's pages. tifffile reads every sample type, and Pillow every common compression.

    `count` includes the first page that a cut-off file lacks, and reading that one fails.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path

    def __enter__(self) -> Self:
        import tifffile

        with contextlib.ExitStack() as opening:
            self._file: Any = opening.enter_context(tifffile.TiffFile(self._path))
            self._numbers = self._full_size_pages()
            listed = len(self._numbers) + (1 if self._chain_is_broken() else 0)
            self.count = max(self._stated_count(), listed)
            self.push(opening.pop_all())
        return self

    def read(self, index: int) -> Picture:
        if index >= len(self._numbers):
            return Picture(self._read_unlisted(index))
        page = self._file.pages.get(self._numbers[index])
        refuse_huge(self._path, Size(page.imagewidth, page.imagelength))
        if max(np.add(page.dataoffsets, page.databytecounts)) > self._file.filehandle.size:
            raise ValueError("the file is cut short")
        if page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB):
            with contextlib.suppress(ValueError, ImportError, NotImplementedError):  # no codec
                return _as_picture(page)
        self._image.seek(self._numbers[index])
        if self._image.tile:  # Pillow applies its own size limit if it has to allocate the page
            self._image.im = Image.new(self._image.mode, (page.imagewidth, page.imagelength)).im
        return _read_current_page(self._image, self._path)

    @functools.cached_property
    def _image(self) -> ImageFile.ImageFile:
        image = self.enter_context(open_image(self._path))
        image.filename = ""  # given a name, Pillow maps a turned page with its sides swapped
        return image

    def _full_size_pages(self) -> list[int]:
        numbers = []
        for number in range(len(self._file.pages)):
            try:
                if not self._file.pages.get(number).is_reduced or not number:
                    numbers.append(number)
            except Exception:  # keep the damaged page, so that it is reported when it is reached
                return [*numbers, number]
        if not numbers:
            raise ValueError("it has no pages")
        return numbers

    def _stated_count(self) -> int:
        """The pages that ImageJ or tifffile describe, if they form one sequence."""
        if imagej := self._file.imagej_metadata:
            sizes = [imagej.get(axis, 1) for axis in ("frames", "slices", "channels")]
        elif self._file.is_shaped or self._file.is_ome:
            series = self._file.series[0]
            sizes = series.shape[: len(series.shape) - len(series.keyframe.shape)]
        else:
            return 0
        if sum(size > 1 for size in sizes) > 1:
            shape = " by ".join(str(size) for size in sizes if size > 1)
            raise ValueError(f"its pages are {shape} times, slices or channels, not one sequence")
        return int((imagej or {}).get("images", math.prod(sizes)))

    def _chain_is_broken(self) -> bool:
        handle, layout = self._file.filehandle, self._file.tiff
        handle.seek(self._file.pages.next_page_offset)
        return bool(handle.read(layout.offsetsize) != struct.pack(layout.offsetformat, 0))

    def _read_unlisted(self, index: int) -> Array:
        """Read a page that the file does not list. ImageJ and tifffile store pages back to back."""
        first, handle = self._file.pages.first, self._file.filehandle
        start = first.dataoffsets[0] + index * first.nbytes
        in_one_run = first.is_final and index < self._stated_count()
        if not in_one_run or start + first.nbytes > handle.size:
            raise ValueError("the file is cut short")
        handle.seek(start)
        values = handle.read_array(self._file.byteorder + first.dtype.char, first.size)
        return _upright(values.reshape(first.shape), first)


def _as_picture(page: Any) -> Picture:
    values = _upright(page.asarray(), page)
    bits = int(np.max(page.bitspersample)) if values.dtype.kind == "u" else None
    if page.photometric == _WHITE_IS_ZERO:
        white = 2**bits - 1 if bits else 1
        values = ~values if values.dtype.kind == "b" else white - values
    return Picture(values, bits if bits and bits <= 16 else None)


def _upright(values: Array, page: Any) -> Array:
    """With the channels last, and turned as the page's tag says."""
    values = np.moveaxis(values, 0, -1) if page.axes == "SYX" else values
    return _TURNS.get(page.tags.valueof("Orientation"), Orientation()).apply(values)

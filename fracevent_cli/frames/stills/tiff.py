"""The pages of a TIFF. tifffile reads every sample type, and Pillow every common compression."""

import contextlib
import functools
import logging
import math
import struct
from pathlib import Path
from typing import Any, Self

import numpy as np
from PIL import Image, ImageFile

from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.source import Picture, refuse_huge
from fracevent_cli.frames.stills import pillow

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2
_ORIENTATION, _TRANSPOSED = 274, (5, 6, 7, 8)
_FLIPPED_AXES = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}  # after transposing

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # we report damage ourselves


class Pages(contextlib.ExitStack):
    """`count` includes the first page that a cut-off file lacks, and reading that one fails."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path

    def __enter__(self) -> Self:
        import tifffile

        with contextlib.ExitStack() as opening:
            self._file: Any = opening.enter_context(tifffile.TiffFile(self._path))
            self._numbers = self._full_size_pages()
            self.count = max(self._stated_count(), len(self._numbers) + self._chain_is_broken())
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
        return pillow.read_current(self._image, self._path)

    @functools.cached_property
    def _image(self) -> ImageFile.ImageFile:
        image = self.enter_context(pillow.open_image(self._path))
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
        values = ~values if values.dtype.kind == "b" else (2**bits - 1 if bits else 1) - values
    return Picture(values, bits if bits and bits <= 16 else None)


def _upright(values: Array, page: Any) -> Array:
    """With the channels last, and turned as the page's tag says."""
    values = np.moveaxis(values, 0, -1) if page.axes == "SYX" else values
    orientation = page.tags.valueof(_ORIENTATION)
    values = values.swapaxes(0, 1) if orientation in _TRANSPOSED else values
    return np.ascontiguousarray(np.flip(values, _FLIPPED_AXES.get(orientation, ())))

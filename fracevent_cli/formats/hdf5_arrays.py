"""Stores arrays in HDF5, compressed or not, and always with a checksum.

The filters are HDF5's own, so readers need no plugin. Its gzip is slow, so ISA-L packs each chunk,
seven times as fast, and HDF5 only stores it. A gzip stream ends with a checksum of its own.
"""

from typing import Any

import h5py
import numpy as np
from isal import isal_zlib

from fracevent_cli.core.types import Array
from fracevent_cli.formats.contents import GZIP_LEVEL
from fracevent_cli.formats.seeking import STRIDE


def checked_filters(compress: bool) -> dict[str, Any]:
    """Keywords for `create_dataset`."""
    if compress:
        return {"compression": "gzip", "compression_opts": GZIP_LEVEL}
    return {"fletcher32": True}


def store_array(file: h5py.File, name: str, values: Array, compress: bool) -> h5py.Dataset:
    """As a single chunk."""
    shuffle = compress and values.itemsize > 1
    dataset = file.create_dataset(
        name,
        values.shape,
        values.dtype,
        chunks=values.shape,
        shuffle=shuffle,
        **checked_filters(compress),
    )
    if compress:
        dataset.id.write_direct_chunk((0,) * values.ndim, _packed(values, shuffle))
    else:
        dataset[...] = values
    return dataset


class GrowingDataset:
    """Appends whole chunks, because HDF5 stores a chunk anew at each addition."""

    def __init__(
        self, file: h5py.File, name: str, dtype: Any, columns: int, compress: bool
    ) -> None:
        self._file, self._name, self._compress = file, name, compress
        self._row = () if columns == 1 else (columns,)
        self._waiting = np.empty((STRIDE, *self._row), dtype)
        self._length = self._stored = 0
        self._dataset: h5py.Dataset = None  # made with the first chunk, which shows what suits it
        self._shuffle = False

    def __len__(self) -> int:
        return self._length

    def append(self, values: Array) -> None:
        while len(values):
            filled = self._length % STRIDE
            taken = min(STRIDE - filled, len(values))
            if taken == STRIDE:
                self._store(values[:taken])
            else:
                self._waiting[filled : filled + taken] = values[:taken]
                if filled + taken == STRIDE:
                    self._store(self._waiting)
            self._length += taken
            values = values[taken:]

    def finish(self) -> None:
        self._store(self._waiting[: self._length % STRIDE])

    def _store(self, values: Array) -> None:
        values = np.ascontiguousarray(values, self._waiting.dtype)
        if self._dataset is None:
            self._create(values)
        if not len(values):
            return
        start, self._stored = self._stored, self._stored + len(values)
        self._dataset.id.set_extent((self._stored, *self._row))
        if not self._compress:
            self._dataset[start:] = values
            return
        if start and len(values) < STRIDE:  # the last chunk is stored whole too
            padding = np.zeros((STRIDE - len(values), *self._row), values.dtype)
            values = np.concatenate([values, padding])
        corner = (start, *(0 for _ in self._row))
        self._dataset.id.write_direct_chunk(corner, _packed(values, self._shuffle))

    def _create(self, first_chunk: Array) -> None:
        """A short first chunk is the only one, and gets its own length: a small file is small."""
        if self._compress:  # shuffling helps with coordinates, and spoils runs of equal times
            self._shuffle = len(_packed(first_chunk, True)) < len(_packed(first_chunk, False))
        self._dataset = self._file.create_dataset(
            self._name,
            (0, *self._row),
            first_chunk.dtype,
            maxshape=(None, *self._row),
            chunks=(len(first_chunk) or 1, *self._row),
            fill_time="never",
            shuffle=self._shuffle,
            **checked_filters(self._compress),
        )


def _packed(values: Array, shuffle: bool) -> bytes:
    """What HDF5's filters make of a chunk. Its shuffle puts all first bytes before all second."""
    content = np.ascontiguousarray(values).view(np.uint8).reshape(-1, values.itemsize)
    ordered = np.ascontiguousarray(content.T if shuffle else content)
    return isal_zlib.compress(ordered.ravel().data, GZIP_LEVEL)

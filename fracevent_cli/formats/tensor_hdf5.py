"""Tensors in HDF5: `/tensors` and `/spans`, beside our `/metadata` and `/frames`."""

from array import array
from pathlib import Path

import numpy as np
from zlib_ng import zlib_ng  # packs these as small as zlib, four times as fast

from fracevent_cli.core.hdf5 import as_os_error, create_hdf5
from fracevent_cli.core.types import Array
from fracevent_cli.formats.contents import GZIP_LEVEL, FrameIndex, Header
from fracevent_cli.formats.hdf5_arrays import checked_filters
from fracevent_cli.formats.tensor_writer import TensorSettings, TensorWriter


class Hdf5TensorWriter(TensorWriter):
    """Each tensor is one chunk, so a loader reads and unpacks only what it asks for."""

    @as_os_error()
    def __init__(
        self, path: Path, header: Header, compress: bool, settings: TensorSettings
    ) -> None:
        super().__init__(path, header, compress, settings)
        self._file = create_hdf5(path)
        self._tensors = self._file.create_dataset(
            "tensors",
            (0, *self.shape),
            self.dtype,
            maxshape=(None, *self.shape),
            chunks=(1, *self.shape),
            fill_time="never",
            **checked_filters(compress),
        )
        self._spans = array("d")

    @as_os_error()
    def finish(self, index: FrameIndex) -> None:
        super().finish(index)
        self._file["spans"] = np.reshape(self._spans, (-1, 2))
        outcome = {"event_count": index.event_count - self.left_out} | index.outcome()
        for name, value in (self._header.entries() | outcome).items():
            self._file[f"metadata/{name}"] = value
        for name, values in index.columns().items():
            if name != "first_event":
                self._file[f"frames/{name}"] = values

    @as_os_error()
    def close(self) -> None:
        super().close()
        self._file.close()

    @as_os_error()
    def _store(self, tensor: Array, start: float, end: float) -> None:
        self._tensors.id.set_extent((self.count + 1, *self.shape))
        if self._compress:  # most cells are zero, and looking only for runs packs them best
            packer = zlib_ng.compressobj(GZIP_LEVEL, strategy=zlib_ng.Z_RLE)
            chunk = packer.compress(tensor.data.cast("B")) + packer.flush()
            self._tensors.id.write_direct_chunk((self.count, 0, 0, 0), chunk)
        else:
            self._tensors[self.count] = tensor
        self._spans.extend((start, end))

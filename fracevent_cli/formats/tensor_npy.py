"""Tensors as one NumPy array of [tensor, channel, height, width]."""

from pathlib import Path

from fracevent_cli.core.npy import write_npy_header
from fracevent_cli.core.types import Array
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.formats.tensor_writer import TensorWriter


class NpyTensorWriter(TensorWriter):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path, header, compress)
        self._file = path.open("wb")
        write_npy_header(self._file, (0, *self.shape), self.dtype)

    def finish(self, index: FrameIndex) -> None:
        super().finish(index)
        write_npy_header(self._file, (self.count, *self.shape), self.dtype)

    def close(self) -> None:
        super().close()
        self._file.close()

    def _store(self, tensor: Array, start: float, end: float) -> None:
        self._file.write(tensor.data)

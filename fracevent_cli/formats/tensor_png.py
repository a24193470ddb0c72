"""Tensors as a folder of numbered PNGs."""

import json

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from fracevent_cli.core.types import Array
from fracevent_cli.formats.registry import PNG_SPAN
from fracevent_cli.formats.tensor_writer import TensorWriter
from fracevent_cli.pictures.colours import draw_tensor
from fracevent_cli.representations.kinds import DEFAULT_BINS


def picture_name(number: int) -> str:
    return f"{number:06d}.png"


class PngTensorWriter(TensorWriter):
    """Loaders take every file in a folder for a picture, so each holds its own span, as text."""

    def _describe(self) -> str:
        kind = self.representation.kind
        merged = ", each with its bins added up" if kind in DEFAULT_BINS else ""
        return f"pictures of {kind} tensors{merged}: {self.count:,}"

    def _store(self, tensor: Array, start: float, end: float) -> None:
        (text := PngInfo()).add_text(PNG_SPAN, json.dumps([start, end]))
        Image.fromarray(draw_tensor(tensor, self.representation.kind)).save(
            self._path / picture_name(self.count),
            pnginfo=text,
            compress_level=6 if self._compress else 1,
        )

"""The formats that `--represent` writes. They cannot be read as events, unlike `FORMATS`."""

import dataclasses
import logging
import math
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.streams import STANDARD_OUTPUT
from fracevent_cli.core.types import Size
from fracevent_cli.formats.contents import Header
from fracevent_cli.formats.registry import FORMATS, TENSORS, Format, formats_with_suffix
from fracevent_cli.formats.tensor_writer import TensorWriter
from fracevent_cli.representations.kinds import DEFAULT_BINS, Representation

log = logging.getLogger(__name__)

TENSOR_NAMES = "With --represent, name an .h5 file, an .npy file, or a folder for PNGs."

_NUMBERED_PNG = "[0-9]" * 5 + "*[0-9].png"
_LARGEST_TENSOR = 2**31  # bytes; HDF5 takes no chunk of twice that

# fmt: off
TENSOR_FORMATS = {row.name: row for row in (
    Format(f"{TENSORS}h5", (".h5", ".hdf5"), "tensor_hdf5:Hdf5TensorWriter", "",
           traits=("tensors", "compressible")),
    Format(f"{TENSORS}npy", (".npy",), "tensor_npy:NpyTensorWriter", "",
           traits=("tensors", "no metadata")),
    Format(f"{TENSORS}png", (), f"{__package__}.tensor_pictures:PngTensorWriter", "",
           traits=("tensors", "compressible", "no metadata"), folder_files=_NUMBERED_PNG),
)}
# fmt: on


def format_named(name: str) -> Format:
    """The format of events or of tensors that a summary or a manifest names."""
    return TENSOR_FORMATS.get(name) or FORMATS[name]


def choose_tensor_format(name: str) -> Format:
    if row := TENSOR_FORMATS.get(TENSORS + name.lower().removeprefix(TENSORS)):
        return row
    raise UsageError(f"--format {name} cannot hold tensors. With --represent, use h5, npy or png.")


def tensor_format_of(path: Path, named: Format | None, alone: bool) -> Format | None:
    """None for an output that can hold only events."""
    if path == STANDARD_OUTPUT:
        return None
    if named and alone:
        return named
    for row in TENSOR_FORMATS.values():
        if path.name.lower().endswith(row.suffixes):
            return row
    if formats_with_suffix(path):
        return None
    if path.suffix and not (named or path.is_dir()):
        raise UsageError(f"{path}: its suffix names no format of tensors. {TENSOR_NAMES}")
    return named or choose_tensor_format("png")


def check_tensor_size(name: str, representation: Representation, size: Size) -> None:
    shape, dtype = representation.layout(size)
    if (length := math.prod(shape) * dtype.itemsize) > _LARGEST_TENSOR:
        raise FraceventError(
            f"cannot write {name}: each tensor would take {length / 2**30:.1f} GiB, and the most "
            f"is {_LARGEST_TENSOR >> 30}. Lower --bins, or convert with --resize or --crop."
        )


def header_for(
    header: Header, representation: Representation | None, window: float | None
) -> Header:
    """A file's options tell of the tensors in that file, and not of those in another output."""
    kind, bins = representation or (None, None)
    own = {"represent": kind, "bins": bins or (kind and DEFAULT_BINS.get(kind)), "window": window}
    if not (representation or own.keys() & header.options.keys()):
        return header
    return dataclasses.replace(header, options=header.options | own)


def tell_of_tensors(name: str, writer: TensorWriter) -> None:
    log.info(f"{name} has {writer.describe()}.")
    if writer.left_out:
        log.info(
            f"Events before the first frame or after the last are in no tensor of {name}: "
            f"{writer.left_out:,}."
        )

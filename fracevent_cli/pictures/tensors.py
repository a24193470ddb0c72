"""A tensor in the colours of a preview, with its bins added up."""

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.pictures.colours import inks_of
from fracevent_cli.representations.kinds import TensorKind

# The same for every picture, so that a colour means one thing in a whole dataset.
_FULL_COUNT = 4
_FADED = 0.002  # in a time surface; the palest ink would overstate anything older


def counts_of(tensor: Array, kind: TensorKind) -> Array:
    """[OFF or ON, height, width]. A time surface counts its most recent events the most."""
    if kind == "voxel":  # ON and OFF have cancelled, and the shares of an event add up to one
        net = np.rint(tensor.sum(0)).astype(np.int32)
        return np.stack([-net, net]).clip(min=0)
    if kind == "time-surface":
        return np.where(tensor > _FADED, tensor * _FULL_COUNT, 0)
    return np.asarray(tensor.reshape(2, -1, *tensor.shape[1:]).sum(1, np.int32))


def tensor_inks(tensor: Array, kind: TensorKind) -> Array:
    return inks_of(counts_of(tensor, kind), _FULL_COUNT)

"""The `libcaer_cmp` encoding, which the ROS driver of iniVation's cameras puts in its packets.

It resembles EVT3 with x and y swapped, and its times count from the start of each packet.
"""

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.formats.reader import Unreadable

_TIME_HIGH, _TIME_LOW, _COLUMN, _ROW, _VECTOR_BASE, _VECTOR = range(6)
_BITS, _MASK, _SIDE_BITS, _SIDE_MASK, _VECTOR_BITS = 12, 0xFFF, 11, 0x7FF, 8

State = tuple[int, int]  # the column, and the next vector's polarity and row as in its base word
FIRST_STATE: State = (0, 0)


def decode(words: Array, state: State) -> tuple[list[Array], State]:
    """The columns x, y, microseconds and polarity, and the state for the next packet."""
    kinds, payloads = words >> _BITS, (words & _MASK).astype(np.int64)
    if (kinds > _VECTOR).any():
        raise Unreadable("it is damaged: it has words of no libcaer_cmp type")

    def latest(kind: int, before: int, values: Array = payloads) -> Array:
        found: Array = np.append(before, values[kinds == kind])[np.cumsum(kinds == kind)]
        return found

    is_vector, is_single = kinds == _VECTOR, kinds == _ROW
    passed = np.cumsum(is_vector) * _VECTOR_BITS  # each vector moves the base on
    bases = latest(_VECTOR_BASE, state[1], payloads - passed) + passed
    masks = np.where(is_vector, payloads, is_single).astype(np.uint8)
    word, bit = np.nonzero(np.unpackbits(masks[:, None], axis=1, bitorder="little"))
    rows = np.where(is_single, payloads, bases - _VECTOR_BITS)[word]
    x = latest(_COLUMN, state[0]) & _SIDE_MASK
    ticks = latest(_TIME_HIGH, 0) << _BITS | latest(_TIME_LOW, 0)
    columns = [x[word], (rows & _SIDE_MASK) + bit, ticks[word], rows >> _SIDE_BITS]
    return columns, (int(x[-1]), int(bases[-1])) if len(words) else state

"""As much of FlatBuffers as AEDAT 4 needs."""

import struct
from typing import Any, NamedTuple

import numpy as np

from fracevent_cli.core.types import Array


class FlatTable(NamedTuple):
    data: bytes
    at: int

    @staticmethod
    def root(data: bytes) -> "FlatTable":
        """The root table of a buffer that begins with its size."""
        return FlatTable(data, _follow(data, 4))

    def number(self, field: int, code: str, default: int = 0) -> int:
        at = self._locate(field)
        return default if at is None else _number(self.data, at, code)

    def vector(self, field: int, dtype: Any) -> Array:
        start, count = self._vector(field)
        return np.frombuffer(self.data, dtype, count, start)

    def tables(self, field: int) -> list["FlatTable"]:
        start, count = self._vector(field)
        return [FlatTable(self.data, _follow(self.data, start + 4 * i)) for i in range(count)]

    def _vector(self, field: int) -> tuple[int, int]:
        if (at := self._locate(field)) is None:
            return 0, 0
        start = _follow(self.data, at)
        return start + 4, _number(self.data, start, "I")

    def _locate(self, field: int) -> int | None:
        """A table points to a list of its fields' offsets, which omits those at their default."""
        offsets, slot = self.at - _number(self.data, self.at, "i"), 4 + 2 * field
        if slot >= _number(self.data, offsets, "H"):
            return None
        offset = _number(self.data, offsets + slot, "H")
        return self.at + offset if offset else None


def _number(data: bytes, at: int, code: str) -> int:
    return int(struct.unpack_from(f"<{code}", data, at)[0])


def _follow(data: bytes, at: int) -> int:
    return at + _number(data, at, "I")


def vector_buffer(identifier: bytes, count: int, body: bytes) -> bytes:
    """A buffer, with its size first, whose root has one vector. `body` starts 8-byte aligned."""
    root = struct.pack("<I4s2x3HiII", 16, identifier, 6, 8, 4, 6, 4, count)
    return struct.pack("<I", len(root) + len(body)) + root + body


def tables_body(rows: Array) -> bytes:
    """The `body` for a vector of tables, one per row, whose fields are the row's int64 values."""
    count, fields = rows.shape
    offsets = struct.pack(
        f"<{fields + 2}H", 4 + 2 * fields, 4 + 8 * fields, *range(4, 8 * fields, 8)
    )
    offsets += bytes(-(4 * count + len(offsets)) % 8)
    tables = np.zeros(count, [("gap", "<i4"), ("to_offsets", "<i4"), ("fields", "<i8", fields)])
    starts = 4 * count + len(offsets) + 4 + tables.itemsize * np.arange(count)
    tables["to_offsets"], tables["fields"] = starts - 4 * count, rows
    pointers = (starts - 4 * np.arange(count)).astype("<u4")
    return b"".join([pointers.tobytes(), offsets, tables.tobytes()])

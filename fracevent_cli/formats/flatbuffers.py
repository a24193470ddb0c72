"""As much of FlatBuffers as AEDAT 4 needs. Each buffer begins with its size."""

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fracevent_cli.core.types import Array


class FlatTable(NamedTuple):
    """The table that begins at `data[at]`."""

    data: bytes
    at: int

    @staticmethod
    def root(data: bytes) -> "FlatTable":
        return FlatTable(data, _follow(data, 4))

    def number(self, field: int, code: str, default: int = 0) -> int:
        at = self._locate(field)
        return default if at is None else _number(self.data, at, code)

    def floats(self, field: int, count: int = 1) -> tuple[float, ...]:
        """A float, or a struct of them."""
        at = self._locate(field)
        return (0.0,) * count if at is None else struct.unpack_from(f"<{count}f", self.data, at)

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
    """A buffer whose root has one vector. `body` starts 8-byte aligned."""
    root = struct.pack("<I4s2x3HiII", 16, identifier, 6, 8, 4, 6, 4, count)
    return struct.pack("<I", len(root) + len(body)) + root + body


def tables_buffer(identifier: bytes, columns: list[Array]) -> bytes:
    """A buffer whose root has a vector of tables. Column k holds field k of each table."""
    count = len(columns[0])
    tables, offsets = _tables(dict(enumerate(columns)))
    offsets += bytes(-(4 * count + len(offsets)) % 8)
    starts = 4 * count + len(offsets) + 4 + tables.itemsize * np.arange(count)
    tables["to_offsets"] = starts - 4 * count
    pointers = (starts - 4 * np.arange(count)).astype("<u4")
    return vector_buffer(
        identifier, count, b"".join([pointers.tobytes(), offsets, tables.tobytes()])
    )


def table_buffer(identifier: bytes, fields: Mapping[int, Any]) -> bytes:
    """A buffer whose root has these fields: NumPy values, or `bytes` for a vector or string."""
    vectors = {field: value for field, value in fields.items() if isinstance(value, bytes)}
    values = {**fields, **dict.fromkeys(vectors, np.uint32(0))}
    table, offsets = _tables({field: np.asarray(value)[None] for field, value in values.items()})
    opening = 12  # bytes: the size, where the root is, and the identifier
    padded = offsets + bytes(-(opening + len(offsets)) % 8)
    table["to_offsets"] = len(padded) + 4
    tail: list[bytes] = []
    for field, data in vectors.items():
        field_at = table.dtype.fields[str(field)][1]  # type: ignore[index]
        table[str(field)] = table.itemsize - field_at + sum(map(len, tail))
        tail += [struct.pack("<I", len(data)), data, bytes(8 - (4 + len(data)) % 8)]
    parts = [struct.pack("<I4s", opening + len(padded), identifier), padded, table.tobytes(), *tail]
    return b"".join([struct.pack("<I", sum(map(len, parts))), *parts])


def _tables(columns: Mapping[int, Array]) -> tuple[Array, bytes]:
    """One record for each table, which begins after the gap, and the list of offsets they share."""
    fields = [(str(field), column.dtype, column.shape[1:]) for field, column in columns.items()]
    dtype = np.dtype([("gap", "<i4"), ("to_offsets", "<i4"), *fields], align=True)
    tables = np.zeros(len(next(iter(columns.values()))), dtype)
    offsets = [0] * (max(columns) + 1)
    for field, column in columns.items():
        tables[str(field)] = column
        offsets[field] = dtype.fields[str(field)][1] - 4  # type: ignore[index]
    sizes = 4 + 2 * len(offsets), dtype.itemsize - 4
    return tables, struct.pack(f"<{len(offsets) + 2}H", *sizes, *offsets)

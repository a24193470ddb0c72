"""Moves values between lanes and memory with plain loads, since many processors gather slowly."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fracevent_cli.pixels.lanes import LANES, intrinsic, item_pointer

ROW = 8  # values in a row of a table that `spread_rows` reads

_BYTE, _SHORT, _INDEX, _FLOAT = ir.IntType(8), ir.IntType(16), ir.IntType(64), ir.FloatType()
_FOUR = ir.VectorType(_FLOAT, 4)


def _at(builder: Any, pointer: Any, offset: Any, item: Any = _FLOAT) -> Any:
    offset = _INDEX(offset) if isinstance(offset, int) else offset
    return builder.gep(pointer, [offset], source_etype=item)


def _key(builder: Any, keys: Any, place: Any, item: Any) -> Any:
    return builder.zext(builder.load(_at(builder, keys, place, item), typ=item), _INDEX)


def _load(builder: Any, pointer: Any, vector_type: Any) -> Any:
    return builder.load(
        builder.bitcast(pointer, vector_type.as_pointer()), align=1, typ=vector_type
    )


def _store(builder: Any, vector: Any, pointer: Any) -> None:
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=1)


@intrinsic
def look_up(_: Any, table: Any, keys: Any, where: Any, out: Any, to: Any) -> Any:
    """out[to][lane] = table[keys[where][lane]], for keys of one byte."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries, grays, results = (
            item_pointer(context, builder, signature, values, *places)
            for places in ((0, None), (1, 2), (3, 4))
        )
        for first in range(0, LANES, 4):
            vector = _FOUR(ir.Undefined)
            for lane in range(4):
                entry = _at(builder, entries, _key(builder, grays, first + lane, _BYTE))
                vector = builder.insert_element(
                    vector, builder.load(entry, typ=_FLOAT), _INDEX(lane)
                )
            _store(builder, vector, _at(builder, results, first))
        return context.get_dummy_value()

    return types.none(table, keys, where, out, to), generate


@intrinsic
def spread_rows(_: Any, table: Any, which: Any, starts: Any, where: Any, out: Any, to: Any) -> Any:
    """Each lane reads ROW values: out[to][k, lane] = table[which].flat[starts[where][lane] + k]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries, offsets, columns = (
            item_pointer(context, builder, signature, values, *places)
            for places in ((0, 1), (2, 3), (4, 5))
        )
        for first in range(0, LANES, 8):
            rows = [
                _at(builder, entries, _key(builder, offsets, first + n, _SHORT)) for n in range(8)
            ]
            halves = [
                [_load(builder, _at(builder, row, half), _FOUR) for row in rows] for half in (0, 4)
            ]
            for column, vector in enumerate(
                v for half in halves for v in _transposed(builder, half)
            ):
                _store(builder, vector, _at(builder, columns, column * LANES + first))
        return context.get_dummy_value()

    return types.none(table, which, starts, where, out, to), generate


@intrinsic
def copy_lane(_: Any, source: Any, where: Any, out: Any, to: Any) -> Any:
    """One lane of ROW adjoining vectors, into a lane of ROW others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old, new = (item_pointer(context, builder, signature, values, n, n + 1) for n in (0, 2))
        for offset in range(0, ROW * LANES, LANES):
            builder.store(
                builder.load(_at(builder, old, offset), typ=_FLOAT), _at(builder, new, offset)
            )
        return context.get_dummy_value()

    return types.none(source, where, out, to), generate


@intrinsic
def prefetch(_: Any, array: Any, where: Any) -> Any:
    """Ask for a cache line that is needed soon. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(
            item_pointer(context, builder, signature, values, 0, 1), _BYTE.as_pointer()
        )
        settings = [ir.IntType(32)(n) for n in (0, 3, 1)]  # to read, to keep, and data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(s.type for s in settings)])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, *settings],
        )
        return context.get_dummy_value()

    return types.none(array, where), generate


def _transposed(builder: Any, fours: list[Any]) -> list[Any]:
    """Eight vectors of four values as four of eight, by shuffles that stay within 128 bits."""

    def pick(left: Any, right: Any, places: list[int]) -> Any:
        return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), 8)(places))

    a, b, c, d = (pick(fours[n], fours[n + 4], list(range(8))) for n in range(4))
    columns = []
    for pairs in ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]):
        ab, cd = pick(a, b, pairs), pick(c, d, pairs)
        columns += [
            pick(ab, cd, [0, 1, 8, 9, 4, 5, 12, 13]),
            pick(ab, cd, [2, 3, 10, 11, 6, 7, 14, 15]),
        ]
    return columns

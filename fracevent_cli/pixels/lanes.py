"""A Numba type for a vector of float32 values, so that kernels read like scalar arithmetic.

It lowers to LLVM's portable vectors, which become AVX2, AVX-512 or NEON. Unlike automatic
vectorisation it leaves no scalar remainder loop and fuses only where `fma` says so. Every pixel
therefore meets the same roundings, wherever a tile or a chunk ends.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from fracevent_cli.pixels.pointers import intrinsic, item_pointer, read, write

LANES = 32  # several registers' worth, whose independent work hides each step's delay
FEW_LANES = 8  # for loops that keep many values at once, which must all stay in registers

Lanes: TypeAlias = Any  # a value of the Numba type below; it exists only inside kernels

_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127

# Adding this rounds a small float32 to a whole n, and leaves n's biased exponent in the low bits.
ROUNDER = 1.5 * 2**_MANTISSA_BITS + _EXPONENT_BIAS


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        super().__init__(name=f"float32x{width}")
        self.vector = ir.VectorType(ir.FloatType(), width)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


def _common(*operands: Any) -> Any:
    """The one vector type among them. Scalars take its width."""
    kinds = {operand for operand in operands if isinstance(operand, LanesType)}
    return kinds.pop() if len(kinds) == 1 else None


def _ints_like(vector: Any) -> Any:
    return ir.VectorType(ir.IntType(32), vector.type.count)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any, wanted: Any) -> Any:
    if numba_type == wanted:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(wanted.vector(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _ints_like(first)(None))


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generation for `emit(builder, *vectors)`. Scalar arguments fill all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        kind = _common(signature.return_type, *signature.args)
        return emit(builder, *(_as_vector(context, builder, *pair, kind) for pair in pairs))

    return generate


def _define_operator(function: Any, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _common(left, right)

    type_callable(function)(lambda _: typer)
    for operands in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *operands)(_lowering(emit))


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)


@intrinsic
def fill(_: Any, value: Any) -> Any:
    return LanesType(LANES)(value), _lowering(lambda builder, vector: vector)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the processor has it."""
    emit = _lowering(lambda builder, *vectors: _call(builder, "fmuladd", *vectors))
    return _common(a, b, c)(a, b, c), emit


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _common(left, right)(left, right, then, otherwise), _lowering(emit)


@intrinsic
def bits_at_least(_: Any, left: Any, right: Any) -> Any:
    """An integer whose bit i says whether left >= right in lane i."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", a, b), ir.IntType(a.type.count))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(left, right), _lowering(emit)


@intrinsic
def lowest_set_bit(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.int64(types.int64), generate


@intrinsic
def count_set_bits(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctpop(values[0])

    return types.int64(types.int64), generate


@intrinsic
def power_of_two(_: Any, rounded: Any) -> Any:
    """2 ** n, given ROUNDER + n for a whole n from -126 to 127."""

    def emit(builder: Any, vector: Any) -> Any:
        ints = _ints_like(vector)
        biased = builder.bitcast(vector, ints)
        return builder.bitcast(builder.shl(biased, ints(_MANTISSA_BITS)), vector.type)

    return rounded(rounded), _lowering(emit)


@intrinsic
def binary_exponent(_: Any, value: Any) -> Any:
    """floor(log2(value)), for positive normal numbers."""

    def emit(builder: Any, vector: Any) -> Any:
        ints = _ints_like(vector)
        biased = builder.lshr(builder.bitcast(vector, ints), ints(_MANTISSA_BITS))
        return builder.sitofp(builder.sub(biased, ints(_EXPONENT_BIAS)), vector.type)

    return value(value), _lowering(emit)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return value(value), _lowering(lambda builder, vector: _call(builder, "sqrt", vector))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of all lanes, added in a fixed order."""

    def emit(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) >= 1:
            lanes = ir.VectorType(ir.IntType(32), half)
            lower, upper = (lanes([*range(first, first + half)]) for first in (0, half))
            halves = (builder.shuffle_vector(vector, vector, part) for part in (lower, upper))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float32(value), _lowering(emit)


def _loading(array: Any, index: Any, width: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = ir.VectorType(context.get_data_type(array.dtype), width)
        vector = read(builder, item_pointer(context, builder, signature, values), stored)
        is_float = array.dtype == types.float32
        return vector if is_float else builder.uitofp(vector, signature.return_type.vector)

    return LanesType(width)(array, index), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """LANES values from that place on, which is given as for `at`."""
    return _loading(array, index, LANES)


@intrinsic
def load_few(_: Any, array: Any, index: Any) -> Any:
    return _loading(array, index, FEW_LANES)


@intrinsic
def load_rows(_: Any, pointer: Any, pitch: Any) -> Any:
    """LANES values, as FEW_LANES from each of several rows that begin `pitch` items apart."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = ir.VectorType(context.get_data_type(pointer.dtype), FEW_LANES)
        starts = (builder.mul(values[1], values[1].type(n)) for n in range(LANES // FEW_LANES))
        parts = [read(builder, builder.gep(values[0], [start]), stored) for start in starts]
        while len(parts) > 1:
            count = 2 * parts[0].type.count
            both = ir.VectorType(ir.IntType(32), count)([*range(count)])
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [builder.shuffle_vector(*pair, both) for pair in pairs]
        is_float = pointer.dtype == types.float32
        return parts[0] if is_float else builder.uitofp(parts[0], signature.return_type.vector)

    return LanesType(LANES)(pointer, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of either load, for float32."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        write(builder, item_pointer(context, builder, signature, values), values[2])
        return context.get_dummy_value()

    return types.none(array, index, value), generate

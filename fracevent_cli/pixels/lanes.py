"""A Numba type for a vector of float32 values, so that kernels read like scalar arithmetic.

It lowers to LLVM's portable vectors, which become AVX2, AVX-512 or NEON. Unlike automatic
vectorisation it leaves no scalar remainder loop and fuses only where `fma` says so. Every pixel
therefore meets the same roundings, wherever a tile or a chunk ends.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 32

Lanes: TypeAlias = Any  # a value of the Numba type below; it exists only inside kernels

# An intrinsic is written with the compiler's arguments and called with the kernel's.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127

# Adding this rounds a small float32 to a whole n, and leaves n's biased exponent in the low bits.
ROUNDER = 1.5 * 2**_MANTISSA_BITS + _EXPONENT_BIAS


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, vectors)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generation for `emit(builder, *vectors)`. Scalar arguments fill all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return generate


def _define_operator(function: Any, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    type_callable(function)(lambda _: typer)
    for operands in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
        lower_builtin(function, *operands)(_lowering(emit))


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)


@intrinsic
def fill(_: Any, value: Any) -> Any:
    return _lanes(value), _lowering(lambda builder, vector: vector)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the processor has it."""
    return _lanes(a, b, c), _lowering(lambda builder, *vectors: _call(builder, "fmuladd", *vectors))


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _lanes(left, right, then, otherwise), _lowering(emit)


@intrinsic
def bits_at_least(_: Any, left: Any, right: Any) -> Any:
    """An integer whose bit i says whether left >= right in lane i."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", a, b), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(left, right), _lowering(emit)


@intrinsic
def lowest_set_bit(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), generate


@intrinsic
def power_of_two(_: Any, rounded: Any) -> Any:
    """2 ** n, given ROUNDER + n for a whole n from -126 to 127."""

    def emit(builder: Any, vector: Any) -> Any:
        biased = builder.bitcast(vector, _INTS)
        return builder.bitcast(builder.shl(biased, _INTS(_MANTISSA_BITS)), _FLOATS)

    return _lanes(rounded), _lowering(emit)


@intrinsic
def binary_exponent(_: Any, value: Any) -> Any:
    """floor(log2(value)), for positive normal numbers."""

    def emit(builder: Any, vector: Any) -> Any:
        biased = builder.lshr(builder.bitcast(vector, _INTS), _INTS(_MANTISSA_BITS))
        return builder.sitofp(builder.sub(biased, _INTS(_EXPONENT_BIAS)), _FLOATS)

    return _lanes(value), _lowering(emit)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return _lanes(value), _lowering(lambda builder, vector: _call(builder, "sqrt", vector))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of all lanes, added in a fixed order."""

    def emit(builder: Any, vector: Any) -> Any:
        distance = LANES // 2
        while distance:
            partners = _INTS([lane ^ distance for lane in range(LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
            distance //= 2
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float32(value), _lowering(emit)


def item_pointer(
    context: Any, builder: Any, signature: Any, values: Any, array_at: int, index_at: int | None
) -> Any:
    """The address of `array[index]`, given their places among the arguments."""
    array_type = signature.args[array_at]
    array, index = context.make_array(array_type)(context, builder, values[array_at]), []
    if index_at is not None:
        pairs = zip(
            cgutils.unpack_tuple(builder, values[index_at]), signature.args[index_at], strict=True
        )
        index = [
            context.cast(builder, value, numba_type, types.intp) for value, numba_type in pairs
        ]
    index += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(index))
    return cgutils.get_item_pointer(context, builder, array_type, array, index)


def _vector_pointer(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """The address of `array[index]`, and the vector type that starts there."""
    stored = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    pointer = item_pointer(context, builder, signature, values, 0, 1)
    return builder.bitcast(pointer, stored.as_pointer()), stored


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """LANES values of a contiguous array, from the tuple `index` on; missing axes count as 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, stored = _vector_pointer(context, builder, signature, values)
        vector = builder.load(pointer, align=1, typ=stored)
        return vector if array.dtype == types.float32 else builder.uitofp(vector, _FLOATS)

    return _lanes(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`, for float32 arrays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _ = _vector_pointer(context, builder, signature, values)
        builder.store(_as_vector(context, builder, values[2], value), pointer, align=1)
        return context.get_dummy_value()

    return types.none(array, index, value), generate

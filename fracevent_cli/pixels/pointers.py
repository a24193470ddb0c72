"""Plain pointers for the hottest loops, where an array's strides and sign checks cost too much."""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

Pointer: TypeAlias = Any  # indexed like a flat array; it exists only inside kernels

# An intrinsic is written with the compiler's arguments and called with the kernel's.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


def item_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address that the first two arguments name, as for `at`."""
    (holder, index), (holder_type, index_type) = values[:2], signature.args[:2]
    if isinstance(holder_type, types.CPointer):
        offset = context.cast(builder, index, index_type, types.intp)
        return builder.gep(holder, [offset], inbounds=True)
    pairs = zip(cgutils.unpack_tuple(builder, index), index_type, strict=True)
    places = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    places += [context.get_constant(types.intp, 0)] * (holder_type.ndim - len(places))
    array = context.make_array(holder_type)(context, builder, holder)
    return cgutils.get_item_pointer(context, builder, holder_type, array, places)


def read(builder: Any, pointer: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1, typ=kind)


def write(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=1)


@intrinsic
def at(_: Any, holder: Any, index: Any) -> Any:
    """A pointer moved by a number, or into an array by a tuple, whose missing axes count as 0."""
    return types.CPointer(holder.dtype)(holder, index), item_pointer


@intrinsic
def pointing(_: Any, address: Any, item: Any) -> Any:
    """A pointer to values of a NumPy type, from an integer or another pointer."""
    kind = types.CPointer(item.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convert = builder.inttoptr if isinstance(address, types.Integer) else builder.bitcast
        return convert(values[0], context.get_value_type(kind))

    return kind(address, item), generate


@intrinsic
def address_of(_: Any, pointer: Any) -> Any:
    """The reverse of `pointing`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(values[0], ir.IntType(64))

    return types.int64(pointer), generate


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Ask for a cache line that is needed soon. It may lie outside any array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(values[0], cgutils.voidptr_t)
        settings = [ir.IntType(32)(n) for n in (0, 3, 1)]  # to read, to keep, and data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(s.type for s in settings)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *settings])
        return context.get_dummy_value()

    return types.none(pointer), generate


@intrinsic
def take_ticket(_: Any, counter: Any, count: Any) -> Any:
    """The int64 that `counter` points to, which grows by `count`. No two threads get the same."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", values[0], values[1], "monotonic")

    return types.int64(counter, types.int64), generate

"""Short vectors that stay in registers, for compiled code only. LLVM splits each into what the processor has.

numba vectorises only a loop of unknown length, and keeps that loop's sums in memory. An offset counts the values of
a C-contiguous array, whatever its shape.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import models, register_model

from sketch_core.jit.compiled import address_in, intrinsic

_FUSABLE = ("contract",)


class Vector(types.Type):
    def __init__(self, dtype: Any, length: int) -> None:
        self.dtype = dtype
        self.length = length
        super().__init__(f"Vector({dtype}, {length})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.length))


def broadcast(builder: Any, number: Any, length: int) -> Any:
    """The instructions that put one number in every lane."""
    first = builder.insert_element(ir.Constant(ir.VectorType(number.type, length), None), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(cgutils.int32_t, length), None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Vector) -> Any:
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    address = address_in(context, builder, signature.args[0], arguments[0], offset, vector.length)
    return builder.bitcast(address, context.get_value_type(vector).as_pointer())


@intrinsic
def zeros(_: Any, like: Any, length: Any) -> Any:
    """`length`, here and in `load`, must be a constant."""
    vector = Vector(like.dtype, length.literal_value)
    return vector(like, length), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def load(_: Any, array: Any, offset: Any, length: Any) -> Any:
    vector = Vector(array.dtype, length.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, vector)
        return builder.load(address, align=1, typ=context.get_value_type(vector))

    return vector(array, offset, length), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, vector), align=1)

    return types.none(array, offset, vector), generate


@intrinsic
def with_room(_: Any, array: Any, more: Any) -> Any:
    """Tells the bounds checks of `load` and `store` that the array is a view with so many `more` values behind it."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.nitems = builder.add(view.nitems, arguments[1])
        return impl_ret_borrowed(context, builder, array, view._getvalue())

    return array(array, types.intp), generate


@intrinsic
def plus(_: Any, vector: Any, number: Any) -> Any:
    """For a vector of floats, and one number of their type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], broadcast(builder, arguments[1], vector.length))

    return vector(vector, vector.dtype), generate


@intrinsic
def multiply_add(_: Any, factor: Any, vector: Any, addend: Any) -> Any:
    """factor · vector + addend, for a factor that is one number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, values, total = arguments
        scale = broadcast(builder, number, vector.length)
        return builder.fadd(builder.fmul(scale, values, flags=_FUSABLE), total, flags=_FUSABLE)

    return vector(factor, vector, addend), generate

"""Operations on the vectors of `simd`, lane by lane, for compiled code only.

Once this module is imported, + − & | ^ << >> take an integer vector on the left, and a vector or one number on the
right. `>>` fills with zeros.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import overload

from sketch_core.jit.compiled import intrinsic
from sketch_core.jit.simd import Vector, broadcast

_INSTRUCTIONS = {
    operator.add: "add",
    operator.sub: "sub",
    operator.and_: "and_",
    operator.or_: "or_",
    operator.xor: "xor",
    operator.lshift: "shl",
    operator.rshift: "lshr",
}


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    return broadcast(builder, context.cast(builder, value, kind, vector.dtype), vector.length)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(arguments[0], _as_vector(context, builder, arguments[1], right, left))

        return left(left, right), generate

    @overload(operation, jit_options={"forceinline": True})
    def choose(left: Any, right: Any) -> Any:
        def compute(left: Any, right: Any) -> Any:
            return apply(left, right)

        return compute if isinstance(left, Vector) else None


for _operation, _instruction in _INSTRUCTIONS.items():
    _define(_operation, _instruction)


def _reduction(name: str) -> Any:
    def typed(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(arguments[0].type.element, [arguments[0].type])
            is_float = isinstance(vector.dtype, types.Float)
            full_name = f"llvm.vector.reduce.{name}.v{vector.length}{'f' if is_float else 'i'}{vector.dtype.bitwidth}"
            reduce = cgutils.get_or_insert_function(builder.module, kind, full_name)
            return builder.call(reduce, arguments, fastmath=("nnan", "nsz") if is_float else ())

        return vector.dtype(vector), generate

    return intrinsic(typed)


bits_in_any = _reduction("or")
# Of floats that are not NaN.
least = _reduction("fmin")
greatest = _reduction("fmax")


def _conversion(target: Any, *, keeps_bits: bool = False) -> Any:
    def typed(_: Any, vector: Any) -> Any:
        result = Vector(target, vector.length)
        instruction = "bitcast" if keeps_bits else "zext" if target.bitwidth > vector.dtype.bitwidth else "trunc"

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(arguments[0], context.get_value_type(result))

        return result(vector), generate

    return intrinsic(typed)


# Between integers: cut short, or filled with zeros.
to_bytes = _conversion(types.uint8)
to_halves = _conversion(types.int32)
to_words = _conversion(types.int64)
# The same 64 bits as the other type.
as_words = _conversion(types.int64, keeps_bits=True)
as_floats = _conversion(types.float64, keeps_bits=True)


@intrinsic
def with_byte(_: Any, vector: Any, low: Any) -> Any:
    """Each lane moved up by eight bits, with a lane of the bytes `low` below it."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        moved = builder.shl(arguments[0], ir.Constant(arguments[0].type, [8] * vector.length))
        return builder.or_(moved, builder.zext(arguments[1], moved.type))

    return vector(vector, low), generate


def _shifted(builder: Any, vector: Any, by: int, fill: Any) -> Any:
    count = vector.type.count
    order = [lane - by if lane >= by else count for lane in range(count)]
    return builder.shuffle_vector(vector, fill, ir.Constant(ir.VectorType(cgutils.int32_t, count), order))


@intrinsic
def lagged(_: Any, vector: Any, first: Any) -> Any:
    """Each lane has the value of the one before it, and the first has `first`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _shifted(builder, arguments[0], 1, _as_vector(context, builder, arguments[1], first, vector))

    return vector(vector, first), generate


@intrinsic
def running_sums(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        (sums,) = arguments
        for power in range((vector.length - 1).bit_length()):
            sums = builder.add(sums, _shifted(builder, sums, 2**power, ir.Constant(sums.type, None)))
        return sums

    return vector(vector), generate


@intrinsic
def leading(_: Any, vector: Any, count: Any, fill: Any) -> Any:
    """The first `count` lanes, and `fill` in the others."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        numbers = ir.Constant(arguments[0].type, list(range(vector.length)))
        is_kept = builder.icmp_signed("<", numbers, _as_vector(context, builder, arguments[1], count, vector))
        return builder.select(is_kept, arguments[0], _as_vector(context, builder, arguments[2], fill, vector))

    return vector(vector, count, fill), generate


@intrinsic
def below(_: Any, vector: Any, bound: Any) -> Any:
    """An int64 with a bit for each lane, set where the lane, read as signed, is less than `bound`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        flags = builder.icmp_signed("<", arguments[0], _as_vector(context, builder, arguments[1], bound, vector))
        return builder.zext(builder.bitcast(flags, ir.IntType(vector.length)), ir.IntType(64))

    return types.int64(vector, bound), generate


@intrinsic
def with_bits(_: Any, vector: Any, mask: Any, bits: Any) -> Any:
    """With `bits` set in each lane whose own bit is set in the int64 `mask`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        flags = builder.trunc(arguments[1], ir.IntType(vector.length))
        marked = builder.or_(arguments[0], _as_vector(context, builder, arguments[2], bits, vector))
        return builder.select(builder.bitcast(flags, ir.VectorType(ir.IntType(1), vector.length)), marked, arguments[0])

    return vector(vector, types.int64, bits), generate

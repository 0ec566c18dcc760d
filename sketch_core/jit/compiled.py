"""Compiled loops, and the integer mixer that all hashing uses."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.cpython.unsafe import numbers

from sketch_core.jit.loop_cache import LoopCache


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` that releases the GIL, and caches its machine code wherever a folder is writable."""
    if function is None:
        return lambda function: compiled(function, **options)
    settings: Any = {"nogil": True, "error_model": "numpy"} | options
    loop = numba.njit(**settings)(function)
    loop._cache = LoopCache(function)  # where `cache=True` would put numba's own
    return loop


def intrinsic(function: Callable[..., Any]) -> Any:
    """An operation written in LLVM's own terms, for compiled code only. It sees which arguments are constants."""
    return numba.extending.intrinsic(prefer_literal=True)(function)


def _reinterpret(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda _, value: (target(source), generate))


# The same 64 bits as the other type; for compiled code only.
bits_of = _reinterpret(numba.float64, numba.uint64)
float_of = _reinterpret(numba.uint64, numba.float64)
leading_zeros: Any = numbers.leading_zeros
trailing_zeros: Any = numbers.trailing_zeros


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start fetching the value at this offset of a contiguous array, soon to be written."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        address = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), *map(cgutils.int32_t, (1, 3, 1))])

    return numba.none(array, offset), generate


def address_in(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: int) -> Any:
    """Of `count` values from an offset of a contiguous array. With NUMBA_BOUNDSCHECK=1, they must lie inside it."""
    array = context.make_array(kind)(context, builder, array)
    for at in (offset, builder.add(offset, offset.type(count - 1))) if context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, at, array.nitems)
    return builder.gep(array.data, [offset])


def _word_at(context: Any, builder: Any, array: Any, arguments: Any) -> Any:
    return builder.bitcast(
        address_in(context, builder, array, arguments[0], arguments[1], 8), ir.IntType(64).as_pointer()
    )


@intrinsic
def load_word(_: Any, data: Any, offset: Any) -> Any:
    """The int64 at any offset of a contiguous array of bytes."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_word_at(context, builder, data, arguments), align=1, typ=ir.IntType(64))

    return numba.int64(data, numba.int64), generate


@intrinsic
def store_word(_: Any, data: Any, offset: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _word_at(context, builder, data, arguments), align=1)

    return numba.none(data, numba.int64, numba.int64), generate


@compiled(forceinline=True)
def mix(value: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser, a bijection on 64 bits. Stored sketches depend on it: never change it."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@compiled(fastmath={"reassoc"})
def sum_of_magnitudes(values: np.ndarray) -> float:
    """Not BLAS's asum, whose rounding depends on the array's address: a replayed batch must give the same bytes."""
    total = 0.0
    for at in range(len(values)):
        total += abs(values[at])
    return total


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only, contiguous view. numba would compile a loop again for each mix of writable and read-only input."""
    array = np.asarray(array)
    view = array.view() if array.flags.c_contiguous and array.flags.aligned else array.copy()
    view.setflags(write=False)
    return view


def salt_of(seed: int, purpose: int) -> np.uint64:
    """A constant to add before `mix`, unrelated for each seed and purpose."""
    scrambled = int(mix(np.uint64(seed)))
    return np.uint64(mix(np.uint64((scrambled + 0x9E3779B97F4A7C15 * (purpose + 1)) % 2**64)))

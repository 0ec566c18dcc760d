"""Adding to a cell, so that what cancels is exactly zero.

0.1 + 0.2 − 0.3 is not zero in floats, and an f that counts cells would count it. So each cell has a *noise*: how far
rounding may have moved it. That is 2⁻⁴² of the largest value that it has held, or 2⁻¹⁴ once it has been cut to
float32's precision. A cell that falls below its noise becomes zero. Whole numbers add up exactly, and have none.

One byte of *history* holds this: the low bit says whether the cell was cut, and the others by how many powers of two
it lies below its peak. For most cells it is zero, and then takes no room.
"""

from typing import Any

import numpy as np

from sketch_core.jit.compiled import bits_of, compiled, float_of

FULL_NOISE_BITS = 42
ROUNDED_NOISE_BITS = 14
MANTISSA_BITS = 52
ROUNDED_BITS = 23
"""Of the mantissa of a rounded cell, as in float32."""
MOST_FALL = 63
_WHOLE_BELOW = 2.0**53
_ROUNDED_AWAY = np.uint64(2 ** (MANTISSA_BITS - ROUNDED_BITS) - 1)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@compiled(forceinline=True)
def _exponent(value: float) -> Any:
    return np.int64(bits_of(abs(value)) >> np.uint64(MANTISSA_BITS))


@compiled(forceinline=True)
def _is_whole(value: float) -> bool:
    return (value == np.floor(value)) & (abs(value) < _WHOLE_BELOW)


@compiled(forceinline=True)
def _noise(value: float, history: int) -> Any:
    """Its exponent."""
    return _exponent(value) + (history >> 1) - (ROUNDED_NOISE_BITS if history & 1 else FULL_NOISE_BITS)


@compiled(forceinline=True)
def _history(value: float, noise: int, is_rounded: int) -> Any:
    return min(max(noise - _noise(value, is_rounded), 0), MOST_FALL) << 1 | is_rounded


@compiled(forceinline=True)
def add(first: float, first_history: int, second: float, second_history: int) -> tuple[float, Any]:
    """The sum and its history."""
    total = first + second
    histories = np.int64(first_history | second_history)
    has_fallen = abs(total) < max(abs(first), abs(second))
    if (histories <= 1) & (not has_fallen):
        return total, histories
    if not histories and _is_whole(first) and _is_whole(second):
        return total, histories
    noise = max(_noise(first, np.int64(first_history)), _noise(second, np.int64(second_history)))
    if not total or (has_fallen and _exponent(total) < noise):
        return 0.0, np.int64(0)
    return total, _history(total, noise, histories & 1)


@compiled(forceinline=True)
def rounded(key: int, value: float, history: int, dither: np.uint64) -> tuple[float, Any]:
    """The cell in float32's precision, and its history. Counts stay as they are, and so do subnormal floats,
    which could become zero.

    It rounds up at random, so that a large sum still feels small updates.
    """
    past = np.int64(history)
    # In masks, since whether a cell is whole cannot be predicted and the compiler would branch on it.
    may_round = np.uint64(value != np.floor(value)) | np.uint64(abs(value) >= _WHOLE_BELOW) | np.uint64(past & 1)
    lost = _ROUNDED_AWAY & -(may_round & np.uint64(_exponent(value) != 0))
    # The dither is fresh for each pass, so one multiplication makes the draw uniform.
    draw = (np.uint64(key) + dither) * _GOLDEN >> np.uint64(64 - MANTISSA_BITS + ROUNDED_BITS)
    truncated = float_of((bits_of(value) + (draw & lost)) & ~lost)
    has_moved = np.int64(bits_of(value) & lost != 0)
    if past > 1:
        return truncated, _history(truncated, _noise(value, past), past & 1 | has_moved)
    return truncated, past | has_moved

"""Compiled loops, and the integer mixer that all hashing uses."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` that releases the GIL, and caches its machine code wherever a folder is writable."""
    if function is None:
        return lambda function: compiled(function, **options)
    options = {"nogil": True, "error_model": "numpy"} | options
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@compiled(inline="always")
def mix(value: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser, a bijection on 64 bits. Stored sketches depend on it: never change it."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only, contiguous view. numba would compile a loop again for each mix of writable and read-only input."""
    view = np.require(array, requirements=["C", "A"]).view()
    view.flags.writeable = False
    return view

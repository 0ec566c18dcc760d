"""Learned CountSketch, after Li, Lin, Liu, Vakilian and Woodruff (2023)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sketch_core.learned.solution import Solution

if TYPE_CHECKING:
    from sketch_core.learned.operator import LearnedSketch
    from sketch_core.learned.solvers import solve
    from sketch_core.learned.training import METHODS, check_training, learn_sketch

# Loaded on first use, so that a client can import `Solution` without waiting for numba.
_MODULE_OF = {
    "LearnedSketch": "operator",
    "METHODS": "training",
    "check_training": "training",
    "learn_sketch": "training",
    "solve": "solvers",
}

__all__ = ["METHODS", "LearnedSketch", "Solution", "check_training", "learn_sketch", "solve"]


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""A least-squares problem: its checks, its products with A, and the Hessian by which answers are judged."""

import math
import numbers
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import LimitError, SketchError, quoted
from sketch_core.learned.constraints import BALLS, Ball
from sketch_core.learned.hessians import Hessian, factor, factor_gram
from sketch_core.linalg import EPSILON
from sketch_core.linear.embeddings import as_matrix, dense, magnitude, sparse_jl_sketch
from sketch_core.validation import Rows, as_floats, as_numbers, require_affordable

# These limits bound one call's time: it factors a d × d matrix, and a ball takes a solve for each step.
MAX_COLUMNS = 2000
MAX_CONSTRAINED_COLUMNS = 500
MAX_CONSTRAINED_UNKNOWNS = 2500
# So many values of A stay in a core's own cache from one product to the next.
_CACHED_VALUES = 2**16


def as_choice(value: Any, choices: Collection[str], place: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SketchError(f"must be one of {', '.join(choices)}, not {quoted(value)}", place)
    return value


def as_positive(value: Any, place: str, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value <= 0 or not value <= high:
        raise SketchError(f"must be a number above 0 and at most {high:g}, not {quoted(value)}", place)
    return float(value)


class Problem:
    """min ‖Ax − b‖ over a ball or over everything, checked, and scaled so that no square overflows.

    `b` is (n, m), `units` are the lengths of A's columns, and `shape` is that of the caller's x.
    """

    def __init__(self, a: Any, b: Any, height: int, constraint: Any, radius: Any) -> None:
        self.a, a_scale, self.units = _scaled_matrix(a, height)
        b = as_floats(dense(b), "b")
        width = self.a.shape[1]
        if b.ndim not in (1, 2) or len(b) != height or not b.size:
            raise SketchError(f"must have the shape ({height},) or ({height}, m), not {b.shape}", "b")
        if width > MAX_COLUMNS:
            raise LimitError(f"has {width:,} columns, past the solvers' limit of {MAX_COLUMNS:,}", "a")
        self.shape = (width, *b.shape[1:])
        require_affordable(math.prod(self.shape), "b")
        self.b_scale = magnitude(b)
        self.x_scale = self.b_scale / a_scale
        if not 1e-280 < self.x_scale < 1e280 or self.b_scale > 1e280:
            raise SketchError("is too large, or too far from a in scale; rescale the data", "b")
        self.b = b.reshape(height, -1) / self.b_scale
        self.ball = self._ball(constraint, radius)
        # Then every method takes milliseconds, and nothing is gained by passing over a sketch.
        self.is_small = height * width <= _CACHED_VALUES

    def _ball(self, constraint: Any, radius: Any) -> Ball | None:
        if constraint is None:
            if radius is not None:
                raise SketchError("goes with a constraint: give both or neither", "radius")
            return None
        ball = BALLS[as_choice(constraint, BALLS, "constraint")]
        if radius is None:
            raise SketchError(f"is required by the constraint {constraint}", "radius")
        if constraint == "l1" and self.b.shape[1] > 1:
            raise SketchError(f"must be one column under the constraint l1, not {self.b.shape[1]}", "b")
        if self.shape[0] > MAX_CONSTRAINED_COLUMNS or math.prod(self.shape) > MAX_CONSTRAINED_UNKNOWNS:
            most = f"{MAX_CONSTRAINED_COLUMNS} rows and {MAX_CONSTRAINED_UNKNOWNS:,} values"
            raise LimitError(f"takes an x of at most {most}, not one of shape {self.shape}", "constraint")
        return ball(min(as_positive(radius, "radius", 1e300) / self.x_scale, 1e100))

    def sketched(self, sketch: Any) -> np.ndarray:
        require_affordable(sketch.shape[0] * self.shape[0], "a")
        return dense(sketch @ self.a)

    @cached_property
    def exact(self) -> Hessian | None:
        """AᵀA, unless A is too badly conditioned for it."""
        return factor_gram(self.a, self.units)

    @cached_property
    def reference(self) -> Hessian:
        """A Hessian to trust, whatever sketch was given: the exact one, or that of a generous random sketch."""
        if self.exact:
            return self.exact
        height, width = self.a.shape
        size = 20 * width + 200
        return factor(dense(self.a if height <= size else sparse_jl_sketch(size, height, 101) @ self.a), self.units)

    def distortion(self, sketch: Any) -> float:
        """Z₂/Z₁ of Li et al., Algorithm 6: about the factor by which one iteration multiplies the error."""
        values = np.linalg.svd(self.sketched(sketch) @ self.reference.inverse_root, compute_uv=False)
        if len(values) < len(self.reference.root) or values.min(initial=1) < 1e-8:
            return math.inf
        return float(np.abs(values**2 - 1).max(initial=0) / values.min(initial=1) ** 2)

    def errors_and_descent(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b − Ax, and Aᵀ times that."""
        return self.products(-x, self.b) if x.any() else (self.b, self.a.T @ self.b)

    def products(self, x: np.ndarray, offset: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Ax + offset, and Aᵀ times that. Memory sets the speed, so both are taken while a block is in the cache."""
        height, width = self.a.shape
        count = max(_CACHED_VALUES // width, x.shape[1]) if self.is_row_major else height
        image = np.zeros((height, x.shape[1])) if offset is None else offset.copy()
        back = np.zeros(x.shape)
        for start in range(0, height, count):
            block = self.a[start : start + count] if count < height else self.a
            part = image[start : start + count]
            part += block @ x
            back += block.T @ part
        return image, back

    @property
    def is_row_major(self) -> bool:
        return isinstance(self.a, np.ndarray) and self.a.flags.c_contiguous

    def rounding(self, hessian: Hessian, x: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """For each column, about the ‖A(x − x*)‖ that rounding leaves to any method, by Wedin's bound."""
        units = self.units[:, None]
        return EPSILON * (np.linalg.norm(units * x, axis=0) + np.linalg.norm(units * hessian.inverse_root) * residuals)

    def is_solved(self, x: np.ndarray, descent: np.ndarray, tolerance: float, slack: float) -> bool:
        """Whether ‖A(x − x*)‖ ≤ tolerance·‖b‖ + slack or, in a ball, the duality gap is at most tolerance·‖b‖²."""
        length = np.linalg.norm(self.b)
        if np.linalg.norm(self.reference.inverse_root.T @ descent) <= tolerance * length + slack:
            return True
        if self.ball is None:
            return False
        return bool(self.ball.radius * self.ball.dual_norm(descent) - np.vdot(descent, x) <= tolerance * length**2)


def _scaled_matrix(a: Any, height: int) -> tuple[Rows, float, np.ndarray]:
    """A checked and divided by a scale, that scale, and the lengths of its columns.

    A copy takes as long as several iterations, so none is made of float64 of an ordinary size, in either order.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if sp.issparse(a):
            a = as_matrix(a, "a", height)
        else:
            a = np.asarray(as_numbers(a, "a"), np.float64)
            if a.ndim != 2 or len(a) != height or not a.size or not a.flags.forc:
                a = as_matrix(a, "a", height)
        scale = 1.0
        lengths = column_lengths(a)
    # A value that is not finite shows here too, and `as_matrix` then names it.
    if not 1e-15 < lengths.max() < 1e15:
        a = as_matrix(a, "a", height)
        scale = magnitude(a)
        a = a / scale
        lengths = column_lengths(a)
    # The squares of so short a column underflow, and it counts as zero.
    return a, scale, np.where(lengths > 1e-150, lengths, lengths.max() or 1.0)


def column_lengths(a: Rows) -> np.ndarray:
    if isinstance(a, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->j", a, a))
    return np.sqrt(np.bincount(a.indices, a.data**2, a.shape[1]))

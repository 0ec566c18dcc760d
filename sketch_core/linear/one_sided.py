"""Rank-k factors of a matrix at hand, within the row space of SA (Li et al., Algorithm 1)."""

import math
from typing import Any

import numpy as np

from sketch_core.errors import SketchError
from sketch_core.linalg import completed_svd, numerical_rank, thin_svd
from sketch_core.linear.embeddings import as_matrix, dense, magnitude
from sketch_core.results import Factors
from sketch_core.validation import Rows, as_count, require_affordable


def row_basis(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span those of `matrix`."""
    _, values, right = thin_svd(matrix / magnitude(matrix))
    return right[: numerical_rank(values, max(matrix.shape))]


def one_sided_factors(a: Any, sketch: Any, k: int) -> Factors:
    """The best rank-`k` approximation of the (n, d) matrix `a` in the row space of ``sketch @ a``, and its residual.

    `sketch` is (size, n), dense or sparse. It makes two passes over a. Raises `SketchError` for bad input.

    >>> one_sided_factors(np.diag([3.0, 4.0]), np.eye(2), k=1).singular_values
    array([4.])
    """
    sketch = as_matrix(sketch, "sketch")
    a = as_matrix(a, "a", sketch.shape[1])
    k = as_count(k, "k", 1, min(sketch.shape[0], *a.shape))
    require_affordable(sketch.shape[0] * sum(a.shape), "a")
    scale = magnitude(a)
    a = a / scale
    basis = row_basis(dense(sketch / magnitude(sketch) @ a))
    left, values, rotation = thin_svd(a @ basis.T)
    left, values, right = completed_svd(left, values, rotation @ basis, k)
    residual = _residual(a, left * values, right)
    if not math.isfinite(scale * max(float(values[0]), residual)):
        raise SketchError("has a norm too large for a float; scale the data down", "a")
    return Factors(values * scale, right, left, residual=residual * scale)


def _residual(a: Rows, left: np.ndarray, right: np.ndarray) -> float:
    if isinstance(a, np.ndarray):
        return float(np.linalg.norm(a - left @ right))
    # Pythagoras keeps only half the digits, but never forms the dense difference.
    return math.sqrt(max(np.vdot(a.data, a.data) - np.vdot(left, left), 0))

"""The running mean, and increments whose Gram matrix is what a batch adds to the scatter about it.

For weights n and m and means a and b, the scatter of the union is the two scatters plus (nm / (n + m))·(b − a)(b − a)ᵀ
(Chan, Golub and LeVeque). Centring the new rows about b + √(n / (n + m))·(a − b) adds that term with no extra row.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.scaled_rows import ScaledRows, column_moments
from sketch_core.validation import Rows

# The computed mean of a constant column is far nearer than this to its value, relatively.
_NEARLY_CONSTANT = 1e-9


@dataclass(frozen=True, eq=False)
class Mean:
    """`high` + `low`. Two floats, so that a difference of means near 10¹² keeps the digits of the data's spread."""

    high: np.ndarray
    low: np.ndarray

    def minus(self, other: "Mean") -> np.ndarray:
        return (self.high - other.high) + (self.low - other.low)

    def plus(self, step: np.ndarray) -> "Mean":
        low = self.low + step
        high = self.high + low
        taken = high - self.high
        return Mean(high, (self.high - (high - taken)) + (low - taken))

    def joined(self, weight: float, other: "Mean", other_weight: float) -> tuple["Mean", np.ndarray]:
        """The mean of both, and the row whose outer product their union adds to the two scatters."""
        gap = self.minus(other)
        share = weight / (weight + other_weight)
        # From the heavier side, so that a far mean of little weight costs the other no digits.
        mean = other.plus(share * gap) if share < 0.5 else self.plus(-other_weight / (weight + other_weight) * gap)
        return mean, math.sqrt(share * other_weight) * gap


def centred(
    rows: Rows, weights: np.ndarray | None, earlier: Mean, earlier_weight: float, has_compiler: bool = False
) -> tuple[list[ScaledRows], Mean]:
    """The increments for `rows`, which count with `weights`, and the mean of all.

    Each column is measured from one of its own values, the pivot, so a constant column gives exact zeros.
    """
    weight = rows.shape[0] if weights is None else float(weights.sum())
    heaviest = 0 if weights is None else int(weights.argmax())
    if isinstance(rows, np.ndarray):
        pivot = rows[heaviest].astype(np.float64)
        offset, norms = column_moments(rows, weights, pivot, has_compiler)
    else:
        counted = np.ones(rows.shape[0]) if weights is None else weights
        pivot = (counted / weight) @ rows
        typical = rows[[heaviest]].toarray()[0]
        pivot = np.where(abs(pivot - typical) <= _NEARLY_CONSTANT * abs(pivot), typical, pivot)
        rows, pivot = _less_pivot(rows, pivot, counted)
        offset, norms = column_moments(rows, weights, np.zeros(rows.shape[1]))
    mean, between = earlier.joined(earlier_weight, Mean(pivot, offset), weight)
    if isinstance(rows, np.ndarray) or rows.nnz > 2 * len(pivot):
        centre = pivot, offset + between / math.sqrt(weight)
        return [ScaledRows(rows, np.hypot(norms, between), weights, centre, has_compiler=has_compiler)], mean
    # Very sparse rows touch few columns, and their own mean no others. The earlier mean would touch them all.
    return [ScaledRows(rows, norms, weights, (pivot, offset)), ScaledRows.of_row(between)], mean


def about(rows: Rows, mean: np.ndarray) -> RowOperator:
    """`rows` less `mean`."""
    if isinstance(rows, np.ndarray):
        return RowOperator(rows - mean)
    ones = np.ones(rows.shape[0])
    nearby, pivot = _less_pivot(rows, mean, ones)
    return RowOperator(nearby, (ones, mean - pivot))


def _less_pivot(rows: sp.csr_array, pivot: np.ndarray, weights: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """The rows less as much of `pivot` as keeps them sparse, and that much of it.

    A column that is mostly filled may sit on a large offset, and is cheap to centre outright. In any other, the mean
    is no larger than the spread, so applying it inside the products loses nothing.
    """
    filled = np.bincount(rows.indices, np.repeat(weights, np.diff(rows.indptr)), rows.shape[1])
    pivot = np.where(filled > weights.sum() / 2, pivot, 0)
    return rows - sp.csr_array(np.ones((rows.shape[0], 1))) @ sp.csr_array(pivot[None]), pivot

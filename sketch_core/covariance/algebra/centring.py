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
from sketch_core.linalg import reciprocals
from sketch_core.validation import Rows

# The computed mean of a constant column is far nearer than this to its value, relatively.
_NEARLY_CONSTANT = 1e-9
# Of a column's root mean square. Subtracting the squares then costs about one digit.
_SMALL_MEAN = 0.97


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
    rows: Rows,
    weights: np.ndarray | None,
    earlier: Mean,
    earlier_weight: float,
    has_compiler: bool = False,
    about_zero: ScaledRows | None = None,
) -> tuple[list[ScaledRows], Mean]:
    """The increments for `rows`, which count with `weights`, and the mean of all.

    Each column is measured from one of its own values, the pivot, so a constant column gives exact zeros. That
    takes a pass over the rows, unless their moments `about_zero` are known and all the means are small.
    """
    weight = rows.shape[0] if weights is None else float(weights.sum())
    heaviest = 0 if weights is None else int(weights.argmax())
    if about_zero and (moments := _about_small_means(about_zero)):
        pivot = np.zeros(rows.shape[1])
        offset, norms = moments
    elif isinstance(rows, np.ndarray):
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
        return [ScaledRows(rows, np.hypot(norms, between), weights, centre, None, pivot + offset, has_compiler)], mean
    # Very sparse rows touch few columns, and their own mean no others. The earlier mean would touch them all.
    return [ScaledRows(rows, norms, weights, (pivot, offset)), ScaledRows.of_row(between)], mean


def _about_small_means(rows: ScaledRows) -> tuple[np.ndarray, np.ndarray] | None:
    """The means of unweighted rows, and the columns' norms about them, if subtracting squares costs few digits."""
    assert rows.means is not None
    shares = math.sqrt(len(rows)) * np.abs(rows.means) * reciprocals(rows.norms)
    return (rows.means, rows.norms * np.sqrt(1 - shares**2)) if shares.max() <= _SMALL_MEAN else None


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

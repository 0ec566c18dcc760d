"""The running mean, and blocks whose Gram matrix is what they add to the scatter about it.

For weights n and m and means a and b, the scatter of the union is the two scatters plus (nm / (n + m))·(b − a)(b − a)ᵀ
(Chan, Golub and LeVeque). Centring the new rows about b + √(n / (n + m))·(a − b) adds that term with no extra row.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sketch_core.covariance.blocks import Block
from sketch_core.validation import Rows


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


def centred(rows: Rows, weights: np.ndarray, earlier: Mean, earlier_weight: float) -> tuple[list[Block], Mean]:
    """The blocks to add for `rows`, which count with `weights`, and the mean of all."""
    weight, roots = float(weights.sum()), np.sqrt(weights)
    nearby, pivot = _less_pivot(rows, (weights / weight) @ rows, weights)
    own = Mean(pivot, (weights / weight) @ nearby)
    gap, share = earlier.minus(own), earlier_weight / (earlier_weight + weight)
    centre = own.low + math.sqrt(share) * gap
    if isinstance(nearby, np.ndarray):
        nearby -= centre
        nearby *= roots[:, None]
        return [Block(nearby)], own.plus(share * gap)
    if nearby.nnz > 2 * len(centre):
        return [Block(weighted(nearby, roots), (roots, centre))], own.plus(share * gap)
    # Very sparse rows touch few columns, and their own mean no others. The earlier mean would touch them all.
    between = Block(math.sqrt(share * weight) * gap[None])
    return [Block(weighted(nearby, roots), (roots, own.low)), between], own.plus(share * gap)


def about(rows: Rows, mean: np.ndarray) -> Block:
    """`rows` less `mean`."""
    nearby, pivot = _less_pivot(rows, mean, ones := np.ones(rows.shape[0]))
    return Block(nearby, None if isinstance(nearby, np.ndarray) else (ones, mean - pivot))


def _less_pivot(rows: Rows, pivot: np.ndarray, weights: np.ndarray) -> tuple[Rows, np.ndarray]:
    """The rows less as much of `pivot` as keeps them sparse, and that much of it.

    A column that is mostly filled may sit on a large offset, and is cheap to centre outright. In any other, the mean
    is no larger than the spread, so applying it inside the products loses nothing.
    """
    if isinstance(rows, np.ndarray):
        return rows - pivot, pivot
    filled = np.bincount(rows.indices, np.repeat(weights, np.diff(rows.indptr)), rows.shape[1])
    pivot = np.where(filled > weights.sum() / 2, pivot, 0)
    return rows - sp.csr_array(np.ones((rows.shape[0], 1))) @ sp.csr_array(pivot[None]), pivot


def weighted(rows: Rows, factors: np.ndarray) -> Rows:
    """Each row times its factor."""
    if isinstance(rows, np.ndarray):
        return rows * factors[:, None]
    return sp.csr_array((rows.data * np.repeat(factors, np.diff(rows.indptr)), rows.indices, rows.indptr), rows.shape)

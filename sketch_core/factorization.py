"""What is read off one set of factors: a part of them, a row's best columns, and a line's nearest neighbours."""

import dataclasses
from typing import Any

import numpy as np

from sketch_core.results import Factors

# A line whose vector is this much shorter than the longest lies outside the factors, and its direction is rounding.
_NEGLIGIBLE = 1e-8


class Factorization:
    """Factors with both sides. They are kept between queries, and never handed out."""

    def __init__(self, factors: Factors) -> None:
        assert factors.left is not None
        self.factors = factors
        self._sides = factors.left, factors.right.T
        values = factors.singular_values
        self._weights = values / (values.max(initial=0) or 1)
        self._lengths: dict[int, np.ndarray] = {}

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self._sides, *self._lengths.values()))

    def lengths(self, axis: int) -> np.ndarray:
        """Of each line's factors times the singular values, over the first of those."""
        if axis not in self._lengths:
            side = self._sides[axis]
            lengths = np.sqrt(np.einsum("lk,lk,k->l", side, side, self._weights**2))
            self._lengths[axis] = np.where(lengths > _NEGLIGIBLE * lengths.max(initial=0), lengths, 0)
        return self._lengths[axis]

    def row(self, index: int) -> np.ndarray:
        """That row of the rank-k matrix."""
        return self._sides[1] @ (self._sides[0][index] * self.factors.singular_values)

    def cosines(self, axis: int, index: int) -> np.ndarray:
        """Of each line with this one; zero for a line that the factors say nothing of."""
        side = self._sides[axis]
        lengths = self.lengths(axis)
        products = side @ (side[index] * self._weights**2)
        scales = lengths * lengths[index]
        return np.divide(products, scales, out=np.zeros(len(side)), where=scales > 0).clip(-1, 1)

    def strongest(self, axis: int, count: int) -> np.ndarray:
        """The lines that are among the `count` largest in magnitude of any factor, in order."""
        vectors = self._sides[axis].T[self._weights > 0]
        return np.unique(np.concatenate([np.empty(0, np.int64), *(highest(np.abs(v), count) for v in vectors)]))


def highest(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` scores above −∞, the highest first, and equal ones in their own order."""
    least = np.partition(scores, -count)[-count] if count < len(scores) else -np.inf
    above = np.flatnonzero(scores > least)
    above = above[np.argsort(-scores[above], kind="stable")]
    tied = np.flatnonzero(scores == least) if least > -np.inf else above[:0]
    return np.concatenate([above, tied[: count - len(above)]])


def part_of(factors: Factors, rows: np.ndarray | None, columns: np.ndarray | None) -> Factors:
    """A copy with only these rows and columns; `None` keeps all."""

    def taken(array: np.ndarray | None, indices: np.ndarray | None, axis: int) -> np.ndarray | None:
        if array is None:
            return None
        return array.copy() if indices is None else np.moveaxis(np.moveaxis(array, axis, 0)[indices], 0, axis)

    arrays: dict[str, Any] = {
        name: value.copy() for name, value in vars(factors).items() if name not in _BY_LINE and hasattr(value, "copy")
    }
    arrays["left"] = taken(factors.left, rows, 0)
    arrays |= {name: taken(getattr(factors, name), columns, -1) for name in _BY_COLUMN}
    arrays["row_indices"] = None if rows is None else rows.tolist()
    arrays["column_indices"] = None if columns is None else columns.tolist()
    return dataclasses.replace(factors, **arrays)


_BY_COLUMN = "right", "mean", "scale"
_BY_LINE = "left", *_BY_COLUMN

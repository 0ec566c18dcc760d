"""What is read off one set of factors: a part of them, and their largest entries."""

import dataclasses
from typing import Any

import numpy as np

from sketch_core.results import Factors


class Factorization:
    """Factors with both sides. They are kept between queries, and never handed out."""

    def __init__(self, factors: Factors) -> None:
        assert factors.left is not None
        self.factors = factors
        self._sides = factors.left, factors.right.T
        self.neighbours: Any = None
        """What rankings have worked out from these factors."""

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (*self._sides, self.neighbours) if part is not None)

    def strongest(self, axis: int, count: int) -> np.ndarray:
        """The lines that are among the `count` largest in magnitude of any factor, in order."""
        vectors = self._sides[axis].T[self.factors.singular_values > 0]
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

"""A block of rows as an operator, so that sparse rows stay sparse even when a mean is taken from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sketch_core.validation import Rows

# Below this many multiplications SciPy's own loop is done before numba has loaded.
_COMPILED_FROM = 2_000_000
COMPILED_PASS_FROM = 100_000
"""Likewise in values, for a loop that passes over dense rows many times."""
# SciPy takes about as long over one product of two sparse entries as BLAS over this many dense ones.
_SPARSE_PRODUCT_COST = 200
_DENSIFIED_ROWS = 1024
# `kernels.dense_gram_operator` is written for exactly so many vectors.
_DENSE_STARTS = 4
# One vector instruction for each entry of a sparse row.
_SPARSE_STARTS = 8


def sum_of_squares(rows: Rows) -> float:
    values = rows if isinstance(rows, np.ndarray) else rows.data
    return float(np.vdot(values, values))


def without_repeats(rows: Rows) -> Rows:
    """Sparse rows with each column once. Their order does not matter here, and sorting costs a fifth of an update."""
    if isinstance(rows, np.ndarray) or rows.has_canonical_format:
        return rows
    if rows.nnz >= _COMPILED_FROM // 100:
        from sketch_core.covariance.algebra import kernels

        if not kernels.has_repeats(*kernels.csr_parts(rows)[:2], rows.shape[1]):
            return rows
    summed = rows.copy()
    summed.sum_duplicates()
    return summed if summed.nnz < rows.nnz else rows


@dataclass(frozen=True, eq=False)
class RowOperator:
    """The rows X = `matrix` − u·vᵀ, where `shift` is (u, v) or absent."""

    matrix: Rows
    shift: tuple[np.ndarray, np.ndarray] | None = None

    def __len__(self) -> int:
        return self.matrix.shape[0]

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.matrix, np.ndarray)

    @cached_property
    def energy(self) -> float:
        """‖X‖_F²."""
        return sum_of_squares(self.matrix) if self.shift is None else float(self.row_energies().sum())

    def row_energies(self) -> np.ndarray:
        if isinstance(self.matrix, np.ndarray):
            return np.einsum("ij,ij->i", self.matrix, self.matrix)
        # Not `power`, which would sort the caller's matrix in place.
        squares = self.matrix.data**2, self.matrix.indices, self.matrix.indptr
        energies = sp.csr_array(squares, self.matrix.shape) @ np.ones(self.width)
        if self.shift is None:
            return energies
        u, v = self.shift
        return np.maximum(energies - 2 * u * (self.matrix @ v) + u**2 * (v @ v), 0)

    def column_energies(self) -> np.ndarray:
        if isinstance(self.matrix, np.ndarray):
            return np.einsum("ij,ij->j", self.matrix, self.matrix)
        energies = np.bincount(self.matrix.indices, self.matrix.data**2, self.width)
        if self.shift is None:
            return energies
        u, v = self.shift
        return np.maximum(energies - 2 * v * (u @ self.matrix) + v**2 * (u @ u), 0)

    def times(self, right: np.ndarray) -> np.ndarray:
        """X · right."""
        if self._is_worth_compiling(right):
            from sketch_core.covariance.algebra import kernels

            product = kernels.sparse_times(self._parts, right)
        else:
            product = self.matrix @ right
        if self.shift is not None:
            product -= np.multiply.outer(self.shift[0], self.shift[1] @ right)
        return product

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """weightsᵀ · X: one combination of the rows for each column of `weights`."""
        if self._is_worth_compiling(weights):
            from sketch_core.covariance.algebra import kernels

            product = kernels.sparse_transposed_times(self._parts, weights, self.width).T
        else:
            product = weights.T @ self.matrix
        if self.shift is not None:
            product -= np.multiply.outer(self.shift[0] @ weights, self.shift[1])
        return product

    @property
    def lanczos_starts(self) -> int:
        """How many vectors Lanczos should use at once: about as many as cost no more than one pass over the rows."""
        if not self.is_sparse:
            return _DENSE_STARTS
        return _SPARSE_STARTS if self.matrix.size >= _SPARSE_STARTS * self.width else 2

    def gram_times(self, vectors: np.ndarray) -> np.ndarray:
        """vectors · XᵀX, in the block's precision."""
        return self.combine(self.times(vectors.astype(self.matrix.dtype, copy=False).T))

    def hashed(self, signs: np.ndarray, count: int) -> np.ndarray:
        """A CountSketch in the block's precision: row i, times its sign, is added to row i mod `count`."""
        matrix = self.matrix
        height = len(self)
        signs = signs.astype(matrix.dtype)
        buckets = np.arange(height) % count
        if isinstance(matrix, np.ndarray):
            rounds, rest = divmod(height, count)
            whole = height - rest
            by_bucket = matrix[:whole].reshape(rounds, count, self.width).transpose(1, 0, 2)
            sums = np.matmul(signs[:whole].reshape(rounds, count).T.copy()[:, None], by_bucket)[:, 0]
            sums[:rest] += signs[whole:, None] * matrix[whole:]
        elif matrix.size >= COMPILED_PASS_FROM:
            from sketch_core.covariance.algebra import kernels

            sums = kernels.hashed_rows(self._parts, buckets, signs, (count, self.width))
        else:
            sums = (sp.csr_array((signs, (buckets, np.arange(height))), (count, height)) @ matrix).toarray()
        if self.shift is not None:
            sums -= np.multiply.outer(
                np.bincount(buckets, signs * self.shift[0], count).astype(sums.dtype), self.shift[1]
            )
        return sums

    def row_gram(self) -> np.ndarray:
        """XXᵀ."""
        gram = _dense(self.matrix @ self.matrix.T)
        if self.shift is None:
            return gram
        u, v = self.shift
        cross = np.outer(self.matrix @ v, u)
        return gram - cross - cross.T + (v @ v) * np.outer(u, u)

    def column_gram(self) -> np.ndarray:
        """XᵀX."""
        if not isinstance(self.matrix, np.ndarray):
            lengths = np.diff(self.matrix.indptr).astype(float)
            if _SPARSE_PRODUCT_COST * (lengths @ lengths) > len(self) * self.width**2:
                grams = (RowOperator(piece.dense()).column_gram() for piece in self.pieces(_DENSIFIED_ROWS))
                return sum(grams, np.zeros((self.width, self.width)))
        shift = self.shift and (self.shift[1], self.shift[0])
        return RowOperator(self.matrix.T, shift).row_gram()

    def take(self, rows: slice | np.ndarray) -> "RowOperator":
        return RowOperator(self.matrix[rows], self.shift and (self.shift[0][rows], self.shift[1]))

    def pieces(self, most: int) -> Iterator["RowOperator"]:
        """Consecutive blocks of nearly equal height, at most `most`."""
        if len(self) <= most:
            yield self
            return
        edges = np.linspace(0, len(self), -(-len(self) // most) + 1).round().astype(int).tolist()
        yield from map(self.take, map(slice, edges, edges[1:]))

    def dense(self) -> np.ndarray:
        """Only for a block of few rows."""
        return _dense(self.matrix) if self.shift is None else _dense(self.matrix) - np.outer(*self.shift)

    def without_empty_columns(self) -> tuple["RowOperator", np.ndarray | None]:
        """The block on the columns that it uses, and those columns; or itself and `None` where that gains little."""
        if isinstance(matrix := self.matrix, np.ndarray) or matrix.nnz > 2 * self.width:
            return self, None
        columns, indices = np.unique(matrix.indices, return_inverse=True)
        shift = self.shift and (self.shift[0], self.shift[1][columns])
        shifts_others = shift and self.shift and np.count_nonzero(shift[1]) < np.count_nonzero(self.shift[1])
        if shifts_others or not 0 < len(columns) < self.width // 2:
            return self, None
        return RowOperator(
            sp.csr_array((matrix.data, indices, matrix.indptr), (len(self), len(columns))), shift
        ), columns

    def _is_worth_compiling(self, other: np.ndarray) -> bool:
        return self.is_sparse and other.ndim == 2 and self.matrix.size * other.shape[1] >= _COMPILED_FROM

    @cached_property
    def _parts(self) -> tuple[np.ndarray, ...]:
        from sketch_core.covariance.algebra.kernels import csr_parts

        return csr_parts(self.matrix)


def gram_difference(added: list[RowOperator], taken: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function for vectors · (Σ XᵀX − takenᵀ·taken), of as many vectors as the last block has `lanczos_starts`."""
    if added[-1].is_sparse or added[-1].matrix.size < COMPILED_PASS_FROM:
        return lambda vectors: sum(
            (block.gram_times(vectors) for block in added), -RowOperator(taken).gram_times(vectors)
        )
    from sketch_core.covariance.algebra import kernels

    return kernels.dense_gram_operator([block.dense() for block in added], taken)


def _dense(matrix: Rows) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

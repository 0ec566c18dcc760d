"""A block of rows as an operator, so that sparse rows stay sparse even when a mean is taken from them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sketch_core.linalg import aligned_empty
from sketch_core.validation import Rows

# Below this many multiplications SciPy's own loop is done before numba has loaded.
_COMPILED_FROM = 2_000_000
SPARSE_LANES = 8


def sum_of_squares(rows: Rows) -> float:
    values = rows if isinstance(rows, np.ndarray) else rows.data
    return float(np.vdot(values, values))


def without_repeats(rows: Rows) -> Rows:
    """Sparse rows with each column once. Their order does not matter here, and sorting costs a fifth of an update."""
    if isinstance(rows, np.ndarray) or rows.has_canonical_format:
        return rows
    if rows.nnz >= _COMPILED_FROM // 100:
        from sketch_core.covariance import kernels

        if not kernels.has_repeats(*kernels.csr_parts(rows)[:2], rows.shape[1]):
            return rows
    summed = rows.copy()
    summed.sum_duplicates()
    return summed if summed.nnz < rows.nnz else rows


def times_power_of_two(rows: Rows, exponent: int) -> Rows:
    if isinstance(rows, np.ndarray):
        return np.ldexp(rows, exponent)
    return sp.csr_array((np.ldexp(rows.data, exponent), rows.indices, rows.indptr), shape=rows.shape)


@dataclass(frozen=True, eq=False)
class Block:
    """The rows X = `matrix` − u·vᵀ, where `shift` is (u, v) or absent."""

    matrix: Rows
    shift: tuple[np.ndarray, np.ndarray] | None = None
    known_energy: float | None = None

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
        if self.known_energy is not None:
            return self.known_energy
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

    def times(self, right: np.ndarray) -> np.ndarray:
        """X · right."""
        if self._is_worth_compiling(right):
            from sketch_core.covariance import kernels

            product = kernels.sparse_times(self._parts, right)
        else:
            product = self.matrix @ right
        if self.shift is not None:
            product -= np.multiply.outer(self.shift[0], self.shift[1] @ right)
        return product

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """weightsᵀ · X: one combination of the rows for each column of `weights`."""
        if self._is_worth_compiling(weights):
            from sketch_core.covariance import kernels

            product = kernels.sparse_transposed_times(self._parts, weights, self.width).T
        else:
            product = weights.T @ self.matrix
        if self.shift is not None:
            product -= np.multiply.outer(self.shift[0] @ weights, self.shift[1])
        return product

    @property
    def lanes(self) -> int:
        """How many vectors `gram_times` takes: about as many as cost no more than one pass over the rows."""
        return SPARSE_LANES if self.is_sparse and self.matrix.size >= SPARSE_LANES * self.width else 2

    def gram_times(self, vectors: np.ndarray) -> np.ndarray:
        """vectors · XᵀX."""
        few_entries = self.is_sparse and self.lanes != SPARSE_LANES
        if self.shift is not None or few_entries or self.matrix.size < _COMPILED_FROM // 20:
            return self.combine(self.times(vectors.T))
        from sketch_core.covariance import kernels

        if isinstance(self.matrix, np.ndarray):
            return kernels.dense_gram_times(self.matrix, vectors)
        return kernels.sparse_gram_times(self._parts, vectors)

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
        shift = self.shift and (self.shift[1], self.shift[0])
        return Block(self.matrix.T, shift).row_gram()

    def take(self, rows: slice | np.ndarray) -> "Block":
        return Block(self.matrix[rows], self.shift and (self.shift[0][rows], self.shift[1]))

    def pieces(self, most: int) -> Iterator["Block"]:
        """Consecutive blocks of nearly equal height, at most `most`."""
        if len(self) <= most:
            yield self
            return
        edges = np.linspace(0, len(self), -(-len(self) // most) + 1).round().astype(int).tolist()
        yield from map(self.take, map(slice, edges, edges[1:]))

    def dense(self) -> np.ndarray:
        """Only for a block of about as many rows as the sketch has."""
        return _dense(self.matrix) if self.shift is None else _dense(self.matrix) - np.outer(*self.shift)

    def single(self) -> "Block":
        """The same in float32."""
        shift = self.shift and (self.shift[0].astype(np.float32), self.shift[1].astype(np.float32))
        if isinstance(matrix := self.matrix, np.ndarray):
            rounded = aligned_empty(matrix.shape, np.float32)
            rounded[...] = matrix
            return Block(rounded, shift)
        return Block(sp.csr_array((matrix.data.astype(np.float32), matrix.indices, matrix.indptr), matrix.shape), shift)

    def without_empty_columns(self) -> tuple["Block", np.ndarray | None]:
        """The block on the columns that it uses, and those columns; or itself and `None` where that gains little."""
        if isinstance(matrix := self.matrix, np.ndarray) or matrix.nnz > 2 * self.width:
            return self, None
        columns, indices = np.unique(matrix.indices, return_inverse=True)
        shift = self.shift and (self.shift[0], self.shift[1][columns])
        shifts_others = shift and self.shift and np.count_nonzero(shift[1]) < np.count_nonzero(self.shift[1])
        if shifts_others or not 0 < len(columns) < self.width // 2:
            return self, None
        return Block(sp.csr_array((matrix.data, indices, matrix.indptr), (len(self), len(columns))), shift), columns

    def _is_worth_compiling(self, other: np.ndarray) -> bool:
        return self.is_sparse and other.ndim == 2 and self.matrix.size * other.shape[1] >= _COMPILED_FROM

    @cached_property
    def _parts(self) -> tuple[np.ndarray, ...]:
        from sketch_core.covariance.kernels import csr_parts

        return csr_parts(self.matrix)


def _dense(matrix: Rows) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

"""Compiled products that BLAS lacks, or that SciPy does without vector instructions."""

from typing import Any

import numpy as np

from sketch_core.compiled import compiled, frozen
from sketch_core.covariance.blocks import SPARSE_LANES
from sketch_core.covariance.simd import load, multiply_add, store, zeros
from sketch_core.linalg import aligned_empty

Parts = tuple[np.ndarray, ...]
# So many columns of a product at a time fit in registers, and their table in the second-level cache.
_PANEL = 32


def csr_parts(matrix: Any) -> Parts:
    """In the one form that the loops are compiled for. Unsigned indices spare them a test for negative ones."""
    indptr, indices = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return frozen(indptr), frozen(indices), frozen(matrix.data)


def dense_gram_times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Two vectors, as rows, times XᵀX."""
    width = matrix.shape[1]
    rows = _aligned_zeros((4, width + -width % 16), matrix.dtype)[:, :width]
    rows[:2] = vectors
    _dense_gram_times(frozen(matrix), *rows)
    return rows[2:]


def sparse_gram_times(parts: Parts, vectors: np.ndarray) -> np.ndarray:
    """`SPARSE_LANES` vectors, as rows, times XᵀX."""
    table, result = _aligned_zeros((2, vectors.shape[1], SPARSE_LANES), parts[2].dtype)
    table[...] = vectors.T
    _sparse_gram_times(*parts, table, result)
    return result.T


def sparse_times(parts: Parts, right: np.ndarray) -> np.ndarray:
    width, count = right.shape
    result = _aligned_zeros((len(parts[0]) - 1, -(-count // _PANEL) * _PANEL), parts[2].dtype)
    panel = _aligned_zeros((width, _PANEL), parts[2].dtype)
    for first in range(0, count, _PANEL):
        panel[:, : count - first] = right[:, first : first + _PANEL]
        _sparse_times(*parts, panel, result, first)
    return result[:, :count]


def sparse_transposed_times(parts: Parts, right: np.ndarray, width: int) -> np.ndarray:
    height, count = right.shape
    result, panel = np.empty((width, count), parts[2].dtype), _aligned_zeros((height, _PANEL), parts[2].dtype)
    for first in range(0, count, _PANEL):
        panel[:, : count - first] = right[:, first : first + _PANEL]
        sums = _aligned_zeros((width, _PANEL), parts[2].dtype)
        _sparse_transposed_times(*parts, panel, sums)
        result[:, first : first + _PANEL] = sums[:, : count - first]
    return result


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


@compiled(fastmath={"reassoc", "contract", "nsz"})
def _dense_gram_times(matrix: np.ndarray, u: np.ndarray, v: np.ndarray, u_sum: np.ndarray, v_sum: np.ndarray) -> None:
    """One pass over X, which is what bounds its speed."""
    height, width = matrix.shape
    zero = matrix.dtype.type(0)
    for row in range(0, height - 3, 4):
        a, b, c, d = matrix[row], matrix[row + 1], matrix[row + 2], matrix[row + 3]
        au = bu = cu = du = av = bv = cv = dv = zero
        for j in range(width):
            au, bu, cu, du = au + a[j] * u[j], bu + b[j] * u[j], cu + c[j] * u[j], du + d[j] * u[j]
            av, bv, cv, dv = av + a[j] * v[j], bv + b[j] * v[j], cv + c[j] * v[j], dv + d[j] * v[j]
        for j in range(width):
            p, q, r, s = a[j], b[j], c[j], d[j]
            u_sum[j] += au * p + bu * q + cu * r + du * s
            v_sum[j] += av * p + bv * q + cv * r + dv * s
    for row in range(height - height % 4, height):
        a, au, av = matrix[row], zero, zero
        for j in range(width):
            au, av = au + a[j] * u[j], av + a[j] * v[j]
        for j in range(width):
            u_sum[j] += au * a[j]
            v_sum[j] += av * a[j]


@compiled
def _sparse_gram_times(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, vectors: np.ndarray, sums: np.ndarray
) -> None:
    for row in range(len(indptr) - 1):
        inner = zeros(data, SPARSE_LANES)
        for entry in range(indptr[row], indptr[row + 1]):
            inner = multiply_add(data[entry], load(vectors, indices[entry] * SPARSE_LANES, SPARSE_LANES), inner)
        for entry in range(indptr[row], indptr[row + 1]):
            at = indices[entry] * SPARSE_LANES
            store(sums, at, multiply_add(data[entry], inner, load(sums, at, SPARSE_LANES)))


@compiled
def _sparse_times(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, panel: np.ndarray, result: np.ndarray, first: int
) -> None:
    for row in range(len(indptr) - 1):
        total = zeros(data, _PANEL)
        for entry in range(indptr[row], indptr[row + 1]):
            total = multiply_add(data[entry], load(panel, indices[entry] * _PANEL, _PANEL), total)
        store(result, row * result.shape[1] + first, total)


@compiled
def _sparse_transposed_times(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, panel: np.ndarray, sums: np.ndarray
) -> None:
    for row in range(len(indptr) - 1):
        source = load(panel, row * _PANEL, _PANEL)
        for entry in range(indptr[row], indptr[row + 1]):
            at = indices[entry] * _PANEL
            store(sums, at, multiply_add(data[entry], source, load(sums, at, _PANEL)))


@compiled
def has_repeats(indptr: np.ndarray, indices: np.ndarray, width: int) -> bool:
    last_row = np.full(width, -1, np.int64)
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            if last_row[indices[entry]] == row:
                return True
            last_row[indices[entry]] = row
    return False


def warm_up() -> None:
    import scipy.sparse as sp

    for dtype in (np.float32, np.float64):
        matrix = np.eye(2, dtype=dtype)
        parts = csr_parts(sp.csr_array(matrix))
        dense_gram_times(matrix, matrix)
        sparse_gram_times(parts, np.ones((SPARSE_LANES, 2), dtype))
        sparse_times(parts, matrix)
        sparse_transposed_times(parts, matrix, 2)
        has_repeats(*parts[:2], 2)

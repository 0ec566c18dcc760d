"""Compiled products that BLAS lacks, or that SciPy does without vector instructions."""

from typing import Any

import numpy as np

from sketch_core.compiled import compiled, frozen

_REORDER = {"reassoc", "contract", "nsz"}


def csr_parts(matrix: Any) -> tuple[np.ndarray, ...]:
    """In the one form that the loops are compiled for. Unsigned indices spare them a test for negative ones."""
    indptr, indices = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return frozen(indptr), frozen(indices), frozen(matrix.data)


@compiled(fastmath=_REORDER)
def dense_gram_times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """XᵀXv in one pass over X, which is what bounds its speed."""
    height, width = matrix.shape
    result = np.zeros(width, matrix.dtype)
    for row in range(0, height - 3, 4):
        a, b, c, d = matrix[row], matrix[row + 1], matrix[row + 2], matrix[row + 3]
        p = q = r = s = matrix.dtype.type(0)
        for j in range(width):
            p += a[j] * vector[j]
            q += b[j] * vector[j]
            r += c[j] * vector[j]
            s += d[j] * vector[j]
        for j in range(width):
            result[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
    for row in range(height - height % 4, height):
        p = matrix.dtype.type(0)
        for j in range(width):
            p += matrix[row, j] * vector[j]
        for j in range(width):
            result[j] += p * matrix[row, j]
    return result


@compiled(fastmath=_REORDER)
def sparse_gram_times(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, vector: np.ndarray) -> np.ndarray:
    result = np.zeros(len(vector), data.dtype)
    for row in range(len(indptr) - 1):
        inner = data.dtype.type(0)
        for entry in range(indptr[row], indptr[row + 1]):
            inner += data[entry] * vector[indices[entry]]
        for entry in range(indptr[row], indptr[row + 1]):
            result[indices[entry]] += inner * data[entry]
    return result


@compiled(fastmath=_REORDER)
def sparse_times(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, right: np.ndarray) -> np.ndarray:
    count = right.shape[1]
    result = np.zeros((len(indptr) - 1, count), data.dtype)
    for row in range(len(indptr) - 1):
        start, stop, out = np.int64(indptr[row]), np.int64(indptr[row + 1]), result[row]
        for at in range(start, stop - 3, 4):
            a, b, c, d = right[indices[at]], right[indices[at + 1]], right[indices[at + 2]], right[indices[at + 3]]
            p, q, r, s = data[at], data[at + 1], data[at + 2], data[at + 3]
            for j in range(count):
                out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
        for at in range(stop - (stop - start) % 4, stop):
            a, p = right[indices[at]], data[at]
            for j in range(count):
                out[j] += p * a[j]
    return result


@compiled(fastmath=_REORDER)
def sparse_transposed_times(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, right: np.ndarray, width: int
) -> np.ndarray:
    count = right.shape[1]
    result = np.zeros((width, count), data.dtype)
    for row in range(len(indptr) - 1):
        source = right[row]
        for entry in range(indptr[row], indptr[row + 1]):
            out, value = result[indices[entry]], data[entry]
            for j in range(count):
                out[j] += value * source[j]
    return result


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
        dense_gram_times(frozen(matrix), matrix[0])
        sparse_gram_times(*parts, matrix[0])
        sparse_times(*parts, matrix)
        has_repeats(*parts[:2], 2)
        sparse_transposed_times(*parts, matrix, 2)

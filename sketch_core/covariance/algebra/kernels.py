"""Compiled products that BLAS lacks, or that SciPy does without vector instructions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sketch_core.jit.compiled import compiled, frozen, prefetch
from sketch_core.jit.simd import load, multiply_add, store, zeros
from sketch_core.linalg import aligned_empty, aligned_zeros

Parts = tuple[np.ndarray, ...]
# With three rows at a time, four vectors make twelve sums, which still fit in registers.
_VECTORS = 4
# So many columns of a product at a time fit in registers, and their table in the second-level cache.
_PANEL = 32
# So many columns of all four vectors fit in registers.
_STRIP = 16
# Dense rows are used twice, so many bytes at a time, and are then still in a near cache.
_CHUNK_BYTES = 2**16


def csr_parts(matrix: Any) -> Parts:
    """In the one form that the loops are compiled for. Unsigned indices spare them a test for negative ones."""
    indptr = matrix.indptr.astype(np.uint64)
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return frozen(indptr), frozen(indices), frozen(matrix.data)


def dense_gram_operator(added: list[np.ndarray], taken: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Four vectors, as rows, times Σ XᵀX − takenᵀ·taken. Each result lasts until the next call."""
    width = taken.shape[1]
    # One more strip than needed keeps the vectors out of each other's cache sets when the width is a power of two.
    table, sums = aligned_zeros((2, _VECTORS, width + -width % _STRIP + _STRIP), taken.dtype)
    inner = np.empty((3 * min(max(_CHUNK_BYTES // (3 * width * taken.itemsize), 2), 8), _VECTORS), taken.dtype)
    terms = [(frozen(matrix), 1.0) for matrix in added] + [(frozen(taken), -1.0)]

    def times(vectors: np.ndarray) -> np.ndarray:
        table[:, :width] = vectors
        sums.fill(0)
        for matrix, sign in terms:
            _dense_gram_times(matrix, sign, table, inner, sums)
        return sums[:, :width]

    return times


def sparse_times(parts: Parts, right: np.ndarray) -> np.ndarray:
    width, count = right.shape
    result = aligned_zeros((len(parts[0]) - 1, -(-count // _PANEL) * _PANEL), parts[2].dtype)
    panel = aligned_zeros((width, _PANEL), parts[2].dtype)
    for first in range(0, count, _PANEL):
        panel[:, : count - first] = right[:, first : first + _PANEL]
        _sparse_times(*parts, panel, result, first)
    return result[:, :count]


def sparse_transposed_times(parts: Parts, right: np.ndarray, width: int) -> np.ndarray:
    height, count = right.shape
    result = np.empty((width, count), parts[2].dtype)
    panel = aligned_zeros((height, _PANEL), parts[2].dtype)
    for first in range(0, count, _PANEL):
        panel[:, : count - first] = right[:, first : first + _PANEL]
        sums = aligned_zeros((width, _PANEL), parts[2].dtype)
        _sparse_transposed_times(*parts, panel, sums)
        result[:, first : first + _PANEL] = sums[:, : count - first]
    return result


def power_sums(rows: np.ndarray, weights: np.ndarray, pivot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σ w·(x − pivot) and Σ w·(x − pivot)² for each column, in float64."""
    sums, squares = np.zeros((2, rows.shape[1]))
    _power_sums(frozen(rows), frozen(weights), frozen(pivot), sums, squares)
    return sums, squares


def shift_and_scale(
    rows: np.ndarray, pivot: np.ndarray, offset: np.ndarray, roots: np.ndarray, gains: np.ndarray, dtype: Any
) -> np.ndarray:
    """(rows − pivot − offset), each row times its root and each column its gain: in float64, then rounded once."""
    result = aligned_empty(rows.shape, dtype)
    _shift_and_scale(*map(frozen, (rows, pivot, offset, roots, gains)), result)
    return result


def hashed_rows(parts: Parts, buckets: np.ndarray, signs: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The signed sum of each bucket's sparse rows."""
    sums = np.zeros(shape, signs.dtype)
    _hashed_rows(*parts, frozen(buckets), frozen(signs), sums)
    return sums


@compiled(fastmath={"contract"})
def _power_sums(
    rows: np.ndarray, weights: np.ndarray, pivot: np.ndarray, sums: np.ndarray, squares: np.ndarray
) -> None:
    """Adds to `sums` and `squares`, (d,) float64, from (m, d) `rows`."""
    for row in range(len(rows)):
        values = rows[row]
        weight = weights[row]
        for j in range(len(values)):
            nearby = values[j] - pivot[j]
            sums[j] += weight * nearby
            squares[j] += weight * nearby * nearby


@compiled
def _shift_and_scale(
    rows: np.ndarray, pivot: np.ndarray, offset: np.ndarray, roots: np.ndarray, gains: np.ndarray, result: np.ndarray
) -> None:
    """Fills `result`, which has the shape of `rows`. `roots` is (m,) and the other vectors (d,), all float64."""
    for row in range(len(rows)):
        source = rows[row]
        target = result[row]
        root = roots[row]
        for j in range(len(source)):
            target[j] = ((source[j] - pivot[j]) - offset[j]) * root * gains[j]


@compiled(fastmath={"reassoc", "contract", "nsz"})
def _inner_products(rows: np.ndarray, vectors: np.ndarray, inner: np.ndarray) -> None:
    """Fills `inner` with rows · vectorsᵀ for four vectors. Three rows at a time make twelve sums, all in registers."""
    t = vectors[0]
    u = vectors[1]
    v = vectors[2]
    w = vectors[3]
    last = len(rows) - 1
    for i in range(0, len(rows), 3):
        # Past the end, the last row stands in, and its products go unused.
        a = rows[i]
        b = rows[min(i + 1, last)]
        c = rows[min(i + 2, last)]
        at = au = av = aw = bt = bu = bv = bw = ct = cu = cv = cw = rows.dtype.type(0)
        for j in range(rows.shape[1]):
            p = a[j]
            q = b[j]
            r = c[j]
            at = at + p * t[j]
            bt = bt + q * t[j]
            ct = ct + r * t[j]
            au = au + p * u[j]
            bu = bu + q * u[j]
            cu = cu + r * u[j]
            av = av + p * v[j]
            bv = bv + q * v[j]
            cv = cv + r * v[j]
            aw = aw + p * w[j]
            bw = bw + q * w[j]
            cw = cw + r * w[j]
        inner[i, 0] = at
        inner[i, 1] = au
        inner[i, 2] = av
        inner[i, 3] = aw
        inner[i + 1, 0] = bt
        inner[i + 1, 1] = bu
        inner[i + 1, 2] = bv
        inner[i + 1, 3] = bw
        inner[i + 2, 0] = ct
        inner[i + 2, 1] = cu
        inner[i + 2, 2] = cv
        inner[i + 2, 3] = cw


@compiled
def _dense_gram_times(
    matrix: np.ndarray, sign: float, vectors: np.ndarray, inner: np.ndarray, sums: np.ndarray
) -> None:
    """Adds sign · vectors · XᵀX to `sums`, in one pass over the (m, d) `matrix`. All are contiguous, of one type.

    `vectors` and `sums` have four rows of at least d values. `inner` is room for a chunk's products with the vectors:
    four columns, and a multiple of three rows.
    """
    height, width = matrix.shape
    stride = sums.shape[1]
    for first in range(0, height, len(inner)):
        count = min(len(inner), height - first)
        _inner_products(matrix[first : first + count], vectors, inner)
        if sign < 0:
            np.negative(inner, inner)
        for j in range(0, width - _STRIP + 1, _STRIP):
            t_sum = load(sums, j, _STRIP)
            u_sum = load(sums, stride + j, _STRIP)
            v_sum, w_sum = load(sums, 2 * stride + j, _STRIP), load(sums, 3 * stride + j, _STRIP)
            for i in range(count):
                strip = load(matrix, (first + i) * width + j, _STRIP)
                prefetch(matrix, (first + count) * width + j * count + i * _STRIP)  # the next chunk, in order
                t_sum, u_sum = multiply_add(inner[i, 0], strip, t_sum), multiply_add(inner[i, 1], strip, u_sum)
                v_sum, w_sum = multiply_add(inner[i, 2], strip, v_sum), multiply_add(inner[i, 3], strip, w_sum)
            store(sums, j, t_sum)
            store(sums, stride + j, u_sum)
            store(sums, 2 * stride + j, v_sum)
            store(sums, 3 * stride + j, w_sum)
        for j in range(width - width % _STRIP, width):
            for i in range(count):
                for vector in range(_VECTORS):
                    sums[vector, j] += inner[i, vector] * matrix[first + i, j]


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
def _hashed_rows(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, buckets: np.ndarray, signs: np.ndarray, sums: np.ndarray
) -> None:
    for row in range(len(indptr) - 1):
        target = sums[buckets[row]]
        sign = signs[row]
        for entry in range(indptr[row], indptr[row + 1]):
            target[indices[entry]] += sign * data[entry]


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
        dense_gram_operator([matrix], matrix)(np.ones((_VECTORS, 2)))
        power_sums(matrix, np.ones(2), np.ones(2))
        for rounded in (np.float32, np.float64):
            shift_and_scale(matrix, *np.ones((4, 2)), rounded)  # type: ignore[call-arg]
        sparse_times(parts, matrix)
        sparse_transposed_times(parts, matrix, 2)
        hashed_rows(parts, np.arange(2), matrix[0], (2, 2))
        has_repeats(*parts[:2], 2)

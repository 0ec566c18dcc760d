"""Dense linear algebra that several kinds share."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from sketch_core import allowance
from sketch_core.results import fix_signs

EPSILON = float(np.finfo(np.float64).eps)
# Up to this width, a dense eigendecomposition of the Gram matrix takes milliseconds.
_GRAM_WIDTH = 600
# Finding some eigenvectors beats finding all where they are at most one in this many.
_PARTIAL_EIGH_SHARE = 7
# Rows that are this near to orthonormal would come out of another pass no better.
_ORTHONORMAL = 1e-14


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """It starts on a cache line. NumPy's own arrays need not, and a vector load across two lines costs double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + 64, np.uint8)
    start = -room.ctypes.data % 64
    return room[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def descending_eigh(gram: np.ndarray, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of a positive semi-definite matrix, largest first and none below zero, and their vectors.

    With `count`, only so many.
    """
    try:
        if count and _PARTIAL_EIGH_SHARE * count <= len(gram):
            values, vectors = scipy.linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))
            if len(values) < count:  # bisection can miss part of a cluster of equal eigenvalues
                raise np.linalg.LinAlgError
        else:
            values, vectors = np.linalg.eigh(gram)
    except np.linalg.LinAlgError:
        # The fast drivers fail on rare matrices where the slower QR iteration does not.
        values, vectors = scipy.linalg.eigh(gram, driver="ev")
    return np.maximum(values[::-1][:count], 0), vectors[:, ::-1][:, :count]


def thin_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return tuple(np.linalg.svd(matrix, full_matrices=False))  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def numerical_rank(values: np.ndarray, extent: int) -> int:
    """How many of these descending values stand above the rounding of a decomposition of this size."""
    return int((values > extent * EPSILON * values[0]).sum()) if len(values) else 0


def ridge_leverage_scores(a: np.ndarray, k: int) -> np.ndarray:
    """aᵢ(AᵀA + λI)⁺aᵢᵀ for each row, with λ = ‖A − A_k‖²_F / k."""
    left, values, _ = thin_svd(a)
    squares = values**2
    ridge = max(squares[k:].sum() / k, 1e-20 * squares[0], 1e-300)
    return left**2 @ (squares / (squares + ridge))


def complete_rows(rows: np.ndarray, count: int) -> np.ndarray:
    """`count` orthonormal rows that start with `rows`, which must be orthonormal or nearly so."""
    known, width = rows.shape
    overlaps = rows @ rows.T
    if np.abs(overlaps - np.eye(known)).max(initial=0) > _ORTHONORMAL:
        # Row by row, so that a weak late direction cannot disturb a strong early one.
        rows = np.linalg.solve(np.linalg.cholesky(overlaps), rows)
    if known == count:
        return np.ascontiguousarray(rows)
    # Among the first `count` coordinates alone there is room for the rest.
    extra = np.zeros((count - known, width))
    extra[:, :count] = np.linalg.qr(rows[:, :count].T, mode="complete")[0][:, known:].T
    return np.vstack([rows, extra])


def safe_norm(vector: np.ndarray) -> float:
    """The 2-norm, also where the squares would overflow or underflow."""
    if 1e-200 < (energy := float(np.vdot(vector, vector))) < math.inf:
        return math.sqrt(energy)
    peak = float(np.abs(vector).max(initial=0))
    return peak * float(np.linalg.norm(vector / peak)) if 0 < peak < math.inf else peak


def reciprocals(values: np.ndarray) -> np.ndarray:
    """One over each positive value, and zero for the others."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def padded(values: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([values[:count], np.zeros(max(count - len(values), 0))])


def truncated_svd(matrix: Any, k: int, tolerance: float = 1e-10) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and Vᵀ of a dense or sparse matrix: at most k, and none that is zero to within rounding."""
    height, width = matrix.shape
    if height < width:
        right, values, left = truncated_svd(matrix.T, k, tolerance)
        return left.T, values, right.T
    if sp.issparse(matrix) and matrix.nnz > 0.2 * height * width:
        matrix = matrix.toarray()
    if not matrix.size:
        return np.zeros((height, 0)), np.zeros(0), np.zeros((0, width))
    if width <= max(_GRAM_WIDTH, 3 * k):
        gram = matrix.T @ matrix
        basis = descending_eigh(gram.toarray() if sp.issparse(gram) else gram)[1][:, :k]
    else:
        transposed = matrix.T

        def gram_times(vector: np.ndarray) -> np.ndarray:
            allowance.current().go_on()
            return transposed @ (matrix @ vector)

        gram = LinearOperator((width, width), gram_times, dtype=np.result_type(matrix.dtype, np.float32))
        basis = np.linalg.qr(eigsh(gram, k, tol=tolerance, rng=0)[1])[0]
    # The Gram matrix finds the subspace; the values come from the matrix itself, where they keep all their digits.
    left, values, rotation = thin_svd(matrix @ basis)
    rank = numerical_rank(values, 4 * height)
    return left[:, :rank], values[:rank], rotation[:rank] @ basis.T


def completed_svd(left: np.ndarray, values: np.ndarray, right: np.ndarray, k: int) -> tuple[np.ndarray, ...]:
    """Exactly k factors with their signs fixed: past the rank, zero values and any orthonormal vectors."""
    left = complete_rows(left.T[:k], k).T
    right = complete_rows(right[:k], k)
    fix_signs(right, left)
    return np.ascontiguousarray(left), padded(values, k), right

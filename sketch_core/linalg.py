"""Dense linear algebra that several kinds share."""

import numpy as np
import scipy.linalg

EPSILON = float(np.finfo(np.float64).eps)


def descending_eigh(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of a positive semi-definite matrix, largest first and none below zero, and their vectors."""
    try:
        values, vectors = np.linalg.eigh(gram)
    except np.linalg.LinAlgError:
        # Divide and conquer fails on rare matrices where the slower QR iteration does not.
        values, vectors = scipy.linalg.eigh(gram, driver="ev")
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def thin_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return tuple(np.linalg.svd(matrix, full_matrices=False))  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def numerical_rank(values: np.ndarray, extent: int) -> int:
    """How many of these descending values stand above the rounding of a decomposition of this size."""
    return int((values > extent * EPSILON * values[0]).sum()) if len(values) else 0


def complete_rows(rows: np.ndarray, count: int) -> np.ndarray:
    """`count` orthonormal rows that start with `rows`, which must be orthonormal or nearly so."""
    known, width = rows.shape
    if known:
        # Row by row, so that a weak late direction cannot disturb a strong early one.
        rows = np.linalg.solve(np.linalg.cholesky(rows @ rows.T), rows)
    if known == count:
        return np.ascontiguousarray(rows)
    # Among the first `count` coordinates alone there is room for the rest.
    extra = np.zeros((count - known, width))
    extra[:, :count] = np.linalg.qr(rows[:, :count].T, mode="complete")[0][:, known:].T
    return np.vstack([rows, extra])


def padded(values: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([values[:count], np.zeros(max(count - len(values), 0))])

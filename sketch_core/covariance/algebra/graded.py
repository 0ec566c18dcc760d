"""Decompositions that keep the small factors of a graded matrix: one whose columns are in very different units.

`eigh` finds each eigenvalue to within a rounding of the largest, so beside a column of byte counts it loses all the
others. The Jacobi SVD errs by a rounding of each column instead (Demmel and Veselić, 1992; Drmač and Veselić, 2008).
It is several times slower, and so is used only where `is_steep` and `is_graded` both hold.
"""

import numpy as np
from scipy.linalg.lapack import dgejsv, dpstrf

from sketch_core.linalg import EPSILON, padded, thin_svd

# An eigenvalue this far below the largest still has eight digits from `eigh`.
_STEEP = 1e-8
# Columns whose norms are within a thousandfold of each other count as being in like units.
_GRADED = 1e-6
# Some hundreds of roundings: a singular value below this share of the columns that it is made of is noise.
_NOISE = 1e-13
# Past this many rows the Jacobi sweeps cost more than an ordinary SVD that cuts the rows down first...
_JACOBI_ROWS = 256
# ...which costs no digits while the columns that matter have this share of the largest one's energy.
_ORDINARY_SVD = 1e-22


def is_steep(energies: np.ndarray, count: int) -> bool:
    """Whether `eigh` may have lost any of the first `count` of these descending eigenvalues."""
    return bool(len(energies)) and padded(energies, count)[-1] < _STEEP * energies[0]


def is_graded(column_energies: np.ndarray) -> bool:
    used = column_energies[column_energies > 0]
    return bool(len(used)) and used.min() < _GRADED * used.max()


def jacobi_svd(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and Vᵀ of `rows`, less the factors that are only rounding noise."""
    norms = np.sqrt(np.einsum("ij,ij->j", rows, rows))
    # LAPACK would sort the columns too, but in time quadratic in their number.
    order = np.argsort(-norms, kind="stable")[: np.count_nonzero(norms)]
    if not len(order):
        return np.zeros((len(rows), 0)), np.zeros(0), np.zeros((0, rows.shape[1]))
    if len(order) >= len(rows):
        turned, values, left = _tall_svd(rows[:, order].T)
    else:
        left, values, turned = _tall_svd(rows[:, order])
    real = values > _NOISE * np.linalg.norm(norms[order, None] * turned, axis=0)
    right = np.zeros((np.count_nonzero(real), rows.shape[1]))
    right[:, order] = turned[:, real].T
    return left[:, real], values[real], right


def graded_eigh(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues of a Gram matrix, or as many as its rank, and their vectors as columns."""
    root = _pivoted_cholesky(gram)
    energies = gram.diagonal()[gram.diagonal() > 0]
    if len(root) > max(count, _JACOBI_ROWS) and np.sort(energies)[-count:][0] > _ORDINARY_SVD * energies.max():
        root = thin_svd(root)[0][:, :count].T @ root
    _, values, right = jacobi_svd(root)
    return values[:count] ** 2, right[:count].T


def _pivoted_cholesky(gram: np.ndarray) -> np.ndarray:
    """R with RᵀR = `gram`. The rank is judged at a unit diagonal, where every column counts alike."""
    norms = np.sqrt(gram.diagonal())
    used = np.flatnonzero(norms)
    correlations = gram[np.ix_(used, used)] / norms[used] / norms[used, None]
    factor, pivots, rank, _ = dpstrf(correlations, tol=4 * (len(used) + 32) * EPSILON)
    root = np.zeros((rank, len(gram)))
    root[:, used[pivots - 1]] = np.triu(factor[:rank])
    return root * norms


def _tall_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and V. The options ask for accuracy under any scaling of the rows and columns, and for no perturbation."""
    values, left, right, work, _, failed = dgejsv(matrix, joba=2, jobp=0)
    if failed:
        left, values, rotation = thin_svd(matrix)
        return left, values, rotation.T
    return left, values * (work[0] / work[1]), right

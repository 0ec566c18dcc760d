"""Factors of BᵀB, where B is A or a sketch of it: by Cholesky where that is accurate, and by QR where it is not."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from sketch_core import allowance
from sketch_core.linalg import EPSILON, descending_eigh, thin_svd
from sketch_core.linear.embeddings import dense
from sketch_core.validation import Rows

# A Gram matrix squares the condition number. Up to this one, its smallest eigenvalue keeps a few digits.
_GRAM_CONDITION = 1e6
# Enough rows for BLAS to run at full speed, and few enough to hold densely and to stop between.
_GRAM_BLOCK = 4096
# Measured: SciPy's sparse product takes about as long for one term as BLAS does for so many.
_SPARSE_TERM_COST = 300
# Four normal vectors all but never miss a direction together, and cost about as much as one.
_PROBES = 4


@dataclass(frozen=True)
class Hessian:
    """BᵀB as ``root.T @ root``, and an inverse on its range as ``inverse_root @ inverse_root.T``.

    - `root`, `inverse_root`: (rank, d) and (d, rank).
    - `null_probes`: (d, 4), random directions that were dropped as rounding. They are so long that a matrix which is
      not zero there maps them to lengths far above 1.
    """

    root: np.ndarray
    inverse_root: np.ndarray
    null_probes: np.ndarray

    def probes(self) -> np.ndarray:
        """Random directions that B maps to a length near 1. Where A makes them much longer, B has lost part of A."""
        rank = len(self.root)
        return self.inverse_root @ _normal_vectors(rank) / np.sqrt(max(rank, 1)) + self.null_probes


def factor(rows: np.ndarray, units: np.ndarray) -> Hessian:
    """The Hessian of any dense `rows`. Columns count in their `units`, so a tiny one is not mistaken for rounding."""
    return factor_gram(rows, units) or _factor_rows(rows, units)


def factor_gram(rows: Rows, units: np.ndarray) -> Hessian | None:
    """The Hessian from the Gram matrix, or None if the rows are too badly conditioned for that."""
    gram = _gram(rows) / units / units[:, None]
    triangle, failed = lapack.dpotrf(gram)
    if not failed and (hessian := _from_triangle(triangle, units, _GRAM_CONDITION)):
        return hessian
    squares, axes = descending_eigh(gram)
    hessian = _from_spectrum(np.sqrt(squares), axes.T, units, _GRAM_CONDITION, _rounding(rows))
    # The Gram matrix cannot tell a weak direction from a dependent column, but the rows can.
    return hessian if np.linalg.norm(rows @ hessian.null_probes) <= 1 else None


def gram_terms(rows: Rows) -> float:
    """The time of the Gram matrix, in dense terms."""
    height, width = rows.shape
    if isinstance(rows, np.ndarray):
        return height * width**2
    return min(height * width**2, _SPARSE_TERM_COST * float(np.square(np.diff(rows.indptr), dtype=float).sum()))


def _gram(rows: Rows) -> np.ndarray:
    height, width = rows.shape
    is_dense_faster = gram_terms(rows) == height * width**2
    # A block of sparse rows has about as many entries as a dense one.
    count = _GRAM_BLOCK if is_dense_faster else _GRAM_BLOCK * height * width // max(rows.size, 1)
    gram = np.zeros((width, width))
    for start in range(0, height, count):
        allowance.current().go_on()
        block = rows[start : start + count]
        if sp.issparse(block) and is_dense_faster:
            block = dense(block)
        gram += dense(block.T @ block)
    return gram


def _factor_rows(rows: np.ndarray, units: np.ndarray) -> Hessian:
    allowance.current().go_on()
    # This recursive QR takes half the time of NumPy's on a tall matrix.
    reflected = lapack.dgeqrt(min(32, *rows.shape), np.divide(rows, units, order="F"), overwrite_a=True)[0]
    triangle = np.triu(reflected[: len(units)])
    rounding = _rounding(rows)
    if len(triangle) == len(units) and (hessian := _from_triangle(triangle, units, 1 / rounding)):
        return hessian
    allowance.current().go_on()
    _, values, right = thin_svd(triangle)
    return _from_spectrum(values, right, units, 1 / rounding, rounding)


def _from_triangle(triangle: np.ndarray, units: np.ndarray, condition: float) -> Hessian | None:
    """None if the triangle's condition number seems to be past `condition`."""
    inverse, singular = lapack.dtrtri(triangle)
    with np.errstate(over="ignore", invalid="ignore"):
        if singular or not np.linalg.norm(inverse) * np.linalg.norm(triangle, axis=0).max() <= condition:
            return None
    return Hessian(triangle * units, inverse / units[:, None], np.zeros((len(units), _PROBES)))


def _from_spectrum(
    values: np.ndarray, right: np.ndarray, units: np.ndarray, condition: float, rounding: float
) -> Hessian:
    """From the singular values within `condition` of the largest, and their right vectors."""
    kept = values > values[0] / condition
    largest = values[0] or 1.0
    values, right = values[kept], right[kept]
    root = values[:, None] * right * units
    inverse_root = (right / units).T / values
    # Of equally good solutions, prefer the shortest, as LAPACK does. Units far apart can make that one inaccurate.
    row_space = np.linalg.qr(root.T)[0]
    shortest = row_space @ (row_space.T @ inverse_root)
    with np.errstate(over="ignore", invalid="ignore"):
        if np.linalg.norm(shortest * units[:, None]) * largest * rounding < 1e-3:
            inverse_root = shortest if np.allclose(root @ shortest, np.eye(len(root))) else inverse_root
    probes = _normal_vectors(len(units))
    null = probes - right.T @ (right @ probes)
    length = rounding * largest * np.sqrt(_PROBES * max(len(units) - len(root), 1))
    return Hessian(root, inverse_root, null / length / units[:, None])


def _rounding(rows: Rows) -> float:
    """The share of the largest singular value below which one counts as zero. It grows with the size, as NumPy's."""
    return 4 * EPSILON * max(64, min(rows.shape[0], 20 * rows.shape[1] + 200), rows.shape[1])


def _normal_vectors(length: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((length, _PROBES))

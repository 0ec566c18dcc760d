"""Finding the few combinations of a block's rows that hold most of it."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from sketch_core.covariance.algebra.row_operator import RowOperator, gram_difference
from sketch_core.linalg import descending_eigh

# In float64, a difference of two energies that is below this share of them is rounding.
_NEGLIGIBLE = 1e-13
# How many roundings from orthonormal a basis may be: few where the bound rests on it, and many for mere directions.
_CLOSELY = 3.0
LOOSELY = 1e3
_NEARLY_ORTHOGONAL = 1.7
"""About the root of `_CLOSELY`."""


def cholesky_qr(columns: np.ndarray) -> tuple[np.ndarray, float]:
    """T for which `columns` · T is orthonormal, and about how much T magnifies the rounding in `columns`.

    Directions that are lost in that rounding are left out.
    """
    if columns.dtype == np.float32:
        # The Gram matrix's own rounding is magnified twice, so float32 does only for nearly orthogonal columns.
        with np.errstate(over="ignore", invalid="ignore"):
            gram, scale = _unit_gram(columns)
        if (found := _inverse_cholesky(gram, scale)) and found[1] <= _NEARLY_ORTHOGONAL:
            return found
    gram, scale = _unit_gram(columns.astype(np.float64, copy=False), np.finfo(columns.dtype).tiny ** 0.8)
    floor = 1e-10 if columns.dtype == np.float32 else 1e-13
    if (found := _inverse_cholesky(gram, scale)) and found[1] ** 2 * len(gram) < 1 / floor:
        return found
    values, vectors = descending_eigh(gram)
    values = values[values > floor * len(gram)]
    magnification = math.sqrt(float((1 / values).mean())) if len(values) else 1.0
    return scale[:, None] * vectors[:, : len(values)] / np.sqrt(values), magnification


def _unit_gram(columns: np.ndarray, shortest: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrix of the columns times a scale that makes them unit vectors, and that scale.

    Columns up to the length `shortest` are left out, so that the scale can be cast to a narrower type.
    """
    gram = (columns.T @ columns).astype(np.float64, copy=False)
    norms = np.sqrt(gram.diagonal())
    # A shorter column's squares may have underflowed.
    least = max(1e-30 * norms.max(initial=0), np.finfo(columns.dtype).tiny ** 0.4, shortest)
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > least)
    return gram * scale * scale[:, None], scale


def _inverse_cholesky(gram: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, float] | None:
    factor, failed = dpotrf(gram, lower=True)
    if failed:
        return None
    inverse = dtrtri(factor, lower=True)[0]
    return scale[:, None] * inverse.T, math.sqrt(float(np.vdot(inverse, inverse)) / len(gram))


def orthonormal(columns: np.ndarray, tolerance: float = 1.5) -> np.ndarray:
    """A basis of the span of `columns`, in their type, and orthonormal to about `tolerance` roundings."""
    for _ in range(3):
        if not columns.size:
            return columns[:, :0]
        transform, magnification = cholesky_qr(columns)
        columns = columns @ transform.astype(columns.dtype)
        if magnification <= tolerance:
            return columns
    return np.linalg.qr(columns)[0]


def power_step(block: RowOperator, directions: np.ndarray) -> np.ndarray:
    """Better directions, with no basis of the block's height. The same ones, if the spectrum is too steep for that."""
    better = orthonormal(block.combine(block.times(directions.T)).T, LOOSELY).T
    return better if len(better) == len(directions) else directions


class Projection:
    """P = ZᵀX, for an orthonormal basis Z of X · directionsᵀ. Then XᵀX − PᵀP is RᵀR, for the residual R = X − ZP.

    X is `parts`, one on top of the other, and `bases` holds the rows of Z for each.
    """

    def __init__(self, parts: list[RowOperator], directions: np.ndarray) -> None:
        self._parts = parts
        directions = directions.astype(parts[0].matrix.dtype, copy=False)
        images = [part.times(directions.T) for part in parts]
        basis = self.orthonormal(np.concatenate(images) if len(parts) > 1 else images[0], _CLOSELY)
        self.bases = np.split(basis, np.cumsum([len(part) for part in parts[:-1]], dtype=int))
        self.rows = np.ascontiguousarray(parts[-1].combine(self.bases[-1]))
        for part, weights in zip(parts[:-1], self.bases, strict=False):
            self.rows += part.combine(weights)
        self.row_energies = np.vecdot(self.rows, self.rows).astype(np.float64)

    def improved(self) -> "Projection":
        """After one step of subspace iteration."""
        return type(self)(self._parts, self.next_directions()) if len(self.rows) else self

    def next_directions(self) -> np.ndarray:
        return self.orthonormal(self.rows.T, LOOSELY).T

    def energy_at(self, rank: int) -> float:
        """Roughly that eigenvalue of PᵀP, counted from zero: the rows are nearly orthogonal."""
        return float(np.sort(self.row_energies)[-1 - rank]) if rank < len(self.rows) else 0.0

    def residual_energy(self, energy: float, rounding: float) -> tuple[float, float]:
        """Bounds on ‖R‖_F², given ‖X‖_F² and the float32 rounding. Both are zero if R is only float64's rounding."""
        lost = energy - float(self.row_energies.sum())
        if not rounding and lost <= _NEGLIGIBLE * energy:
            return 0.0, 0.0
        return max(lost - rounding, 0.0), max(lost, 0.0) + rounding

    def residual_operator(self, more: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
        """A function for vectors · RᵀR, with any `more` rows on top of R."""
        return gram_difference(self._parts if more is None else [RowOperator(more), *self._parts], self.rows)

    orthonormal = staticmethod(orthonormal)


class GradedProjection(Projection):
    """For columns in very different units: nothing of a small column is found by subtracting two large numbers.

    It takes one part, in float64.
    """

    def residual_energy(self, energy: float, rounding: float) -> tuple[float, float]:
        (block,) = self._parts
        whole = block.column_energies()
        lost = whole - RowOperator(self.rows).column_energies()
        doubt = _NEGLIGIBLE * whole
        if (lost <= doubt).all():
            return 0.0, 0.0
        return float(np.maximum(lost - doubt, 0).sum()), float(np.maximum(lost + doubt, 0).sum())

    def residual_operator(self, more: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
        assert more is None
        return self._residual_times

    def _residual_times(self, vectors: np.ndarray) -> np.ndarray:
        (block,) = self._parts
        (basis,) = self.bases
        images = block.times(vectors.T)
        for _ in range(2):  # the first pass leaves a rounding of the large columns, and the second removes that
            images = images - basis @ (basis.T @ images)
        return block.combine(images)

    @staticmethod
    def orthonormal(columns: np.ndarray, tolerance: float = 0) -> np.ndarray:
        return np.linalg.qr(columns)[0]

"""The Mahalanobis distance of rows from a sketch's, on standardized columns, and each column's part in it.

Where the sketch holds AᵀA, the correlation matrix is inverted with a ridge. Otherwise it is modelled as in factor
analysis: the top factors, plus each column's exact variance less what they explain.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from sketch_core import allowance
from sketch_core.covariance.monitor import kernels
from sketch_core.covariance.options import MAX_ENERGY
from sketch_core.covariance.timelines.segment import Segment
from sketch_core.snapshot import State, damaged
from sketch_core.validation import Rows

# On the unit diagonal. Columns that are exact combinations of others then still have a finite distance.
RIDGE = 1e-3
# Twice what the ridge allows in a projection.
_LARGEST_ENTRY = 2 / math.sqrt(RIDGE)
# The inverse takes d³ operations for each step of a monitor, and d² for each row.
MOST_INVERTED_COLUMNS = 1024
# Any change in a column that has been constant counts as so many times a usual row's distance.
_CONSTANT_CHANGED = 10
# Standardized values are cut off here, so that their squares are safe in float32.
LARGEST_VALUE = 1e12
_CHUNK_VALUES = 2**18
# From this width on, half the operations make up for a slower routine.
_TRIANGULAR_FROM = 64


@dataclass(frozen=True, eq=False)
class Mahalanobis:
    """With u = (row − mean)·gains, the squared distance is ‖u·projection‖², or if `is_low_rank` ‖u‖² less that."""

    mean: np.ndarray
    gains: np.ndarray
    """Zero for a constant column."""
    projection: np.ndarray
    """float32, and upper triangular unless `is_low_rank`."""
    is_low_rank: bool

    @classmethod
    def of_segment(cls, whole: Segment) -> "Mahalanobis":
        """About the mean if it has one, and else about zero."""
        width = whole.spec.dim
        mean = whole.mean.high if whole.mean else np.zeros(width)
        gains = whole.gains_for(whole.norms)
        norms = whole.engine_norms()
        to_unit = np.divide(1, norms, out=np.zeros(width), where=(gains > 0) & (norms > 1e-140))
        if width <= MOST_INVERTED_COLUMNS and (held := whole.engine.gram()):
            return cls(mean, gains, _inverse_root(held[0] * to_unit * to_unit[:, None]), False)
        reading = whole.engine.read(whole.engine.size + 1)
        # With few rows, the last factors would be those rows' own noise.
        count = min(whole.engine.size, int(min(whole.weight, whole.count) / 4))
        factors = (reading.estimate or reading.held).rows[:count] * to_unit
        rest = np.sqrt(np.maximum(1 - np.einsum("ij,ij->j", factors, factors), 0) + RIDGE)
        factors /= rest
        energies, vectors = np.linalg.eigh(factors @ factors.T)
        projection = factors.T @ (vectors / np.sqrt(1 + np.maximum(energies, 0)))
        return cls(mean, gains / rest, projection.astype(np.float32), True)

    def distances(self, rows: Rows) -> np.ndarray:
        found = [self._distances(chunk) for chunk in self._standardized(rows)]
        return found[0] if len(found) == 1 else np.concatenate([np.empty(0), *found])

    def gains_from_mending(self, rows: Rows) -> np.ndarray:
        """(m, d): how much smaller each row's squared distance would be if one column alone were put right."""
        found = []
        for chunk in self._standardized(rows):
            pull = chunk @ self.projection @ self.projection.T
            found.append(np.square(chunk - pull if self.is_low_rank else pull, dtype=np.float64) / self._precisions)
        return found[0] if len(found) == 1 else np.concatenate([np.empty((0, len(self.mean))), *found])

    def contributions(self, rows: Rows, distances: np.ndarray) -> np.ndarray:
        """Those gains, scaled to sum to each row's squared distance."""
        gains = self.gains_from_mending(rows)
        gains /= np.maximum(gains.sum(axis=1, keepdims=True), 1e-300)
        gains *= distances[:, None] ** 2
        return gains

    @property
    def nbytes(self) -> int:
        return self.mean.nbytes + self.gains.nbytes + self.projection.nbytes

    def state(self) -> State:
        arrays = {"mean": self.mean, "gains": self.gains, "projection": self.projection}
        return State({"is_low_rank": int(self.is_low_rank)}, arrays)

    @classmethod
    def restore(cls, state: State, width: int, most_columns: int) -> "Mahalanobis":
        mean, gains = (state.array(name, np.float64, (width,)) for name in ("mean", "gains"))
        projection = state.array("projection", np.float32, (width, None))
        is_low_rank = bool(state.integer("is_low_rank", 0, 1))
        if not (0 if is_low_rank else width) <= projection.shape[1] <= most_columns:
            raise damaged("the monitor's model has the wrong shape")
        if np.abs(mean).max() > 2 * math.sqrt(MAX_ENERGY):
            raise damaged("the monitor's mean is out of range")
        return cls(mean, gains, projection.clip(-_LARGEST_ENTRY, _LARGEST_ENTRY), is_low_rank)

    @cached_property
    def _precisions(self) -> np.ndarray:
        """The diagonal of the inverse."""
        energies = np.einsum("ij,ij->i", self.projection, self.projection, dtype=np.float64)
        return np.maximum(1 - energies if self.is_low_rank else energies, 1e-6)

    def _distances(self, chunk: np.ndarray) -> np.ndarray:
        """The chunk may be overwritten."""
        if self.is_low_rank or len(self.mean) < _TRIANGULAR_FROM:
            projected = chunk @ self.projection
        else:
            projected = blas.strmm(1, self.projection.T, chunk.T, lower=True, overwrite_b=True).T
        return kernels.lengths(chunk, projected, self.is_low_rank)

    def _standardized(self, rows: Rows) -> Iterator[np.ndarray]:
        width = len(self.mean)
        step = max(_CHUNK_VALUES // width, 64)
        changed = _CONSTANT_CHANGED * math.sqrt(width)
        for start in range(0, rows.shape[0], step):
            allowance.current().go_on()
            chunk = rows if rows.shape[0] <= step else rows[start : start + step]
            dense = chunk if isinstance(chunk, np.ndarray) else chunk.toarray()
            yield kernels.standardized(dense, self.mean, self.gains, changed, LARGEST_VALUE)


def _inverse_root(correlations: np.ndarray) -> np.ndarray:
    """P with P·Pᵀ the inverse of the matrix, once that has the ridge on its diagonal."""
    np.fill_diagonal(correlations, 1 + RIDGE)
    upper, failure = lapack.dpotrf(correlations)
    root = lapack.dtrtri(upper)[0]
    if failure or not np.abs(root).max() <= _LARGEST_ENTRY:  # rounding has made it indefinite, or nearly so
        values, vectors = np.linalg.eigh(np.clip(correlations, -2, 2))
        upper, _ = lapack.dpotrf(vectors * np.maximum(values, RIDGE) @ vectors.T)
        root = lapack.dtrtri(upper)[0]
    return np.ascontiguousarray(root, np.float32)

"""The Mahalanobis distance of rows from a sketch's, on standardized columns, and each column's part in it.

Where the sketch holds AᵀA, the correlation matrix is inverted with a ridge. Otherwise it is modelled as in factor
analysis: the top factors, plus each column's exact variance less what they explain.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from sketch_core import allowance
from sketch_core.covariance.monitor import gaps, kernels
from sketch_core.covariance.options import MAX_ENERGY
from sketch_core.covariance.timelines.segment import Segment, rounding_spread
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
ROUNDINGS_IN_A_CHANGE = 4
"""A constant column has changed if it is off by so many times the deviation that rounding can give it."""
NO_READING = 1e30
"""A value this large that is also past the cut-off is a code, such as float32's largest. It never becomes normal."""
# A larger guess for a gap could overflow the sketch, at the largest weight.
_LARGEST_GUESS = 1e90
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
    rounding: float
    """As in `Segment`."""

    @classmethod
    def of_segment(cls, whole: Segment) -> "Mahalanobis":
        """About the mean if it has one, and else about zero."""
        width = whole.spec.dim
        mean = whole.mean.high if whole.mean else np.zeros(width)
        gains = whole.signal_gains()
        norms = whole.engine_norms()
        to_unit = np.divide(1, norms, out=np.zeros(width), where=(gains > 0) & (norms > 1e-140))
        if width <= MOST_INVERTED_COLUMNS and (held := whole.engine.gram()):
            correlations = held[0] * to_unit * to_unit[:, None]
            np.fill_diagonal(correlations, 1 + RIDGE)
            return cls(mean, gains, inverse_root(correlations, RIDGE), False, whole.rounding)
        reading = whole.engine.read(whole.engine.size + 1)
        # With few rows, the last factors would be those rows' own noise.
        count = min(whole.engine.size, int(min(whole.weight, whole.count) / 4))
        factors = (reading.estimate or reading.held).rows[:count] * to_unit
        rest = np.sqrt(np.maximum(1 - np.einsum("ij,ij->j", factors, factors), 0) + RIDGE)
        factors /= rest
        energies, vectors = np.linalg.eigh(factors @ factors.T)
        projection = factors.T @ (vectors / np.sqrt(1 + np.maximum(energies, 0)))
        return cls(mean, gains / rest, projection.astype(np.float32), True, whole.rounding)

    def about(self, mean: np.ndarray) -> "Mahalanobis":
        """With another mean for the columns that vary."""
        return replace(self, mean=np.where((self.gains > 0) & (np.abs(mean) < NO_READING), mean, self.mean))

    def completed(self, rows: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
        """With the likeliest value in each gap. A row's distance is then that of its other cells alone."""
        rows = rows.copy()
        places = np.flatnonzero(is_gap.any(axis=1))
        largest = min(_LARGEST_GUESS, float(np.finfo(rows.dtype).max))
        start = 0
        for chunk in self._standardized(rows[places]):
            some = places[start : start + len(chunk)]
            start += len(chunk)
            values = gaps.completed(chunk, is_gap[some], self._pull_of, self._precisions)
            with np.errstate(over="ignore"):
                guesses = self.mean + np.divide(values, self.gains, out=np.zeros_like(values), where=self.gains > 0)
            rows[some] = np.where(is_gap[some] & (np.abs(guesses) < largest), guesses, rows[some])
        return rows

    def distances(self, rows: Rows) -> np.ndarray:
        found = [self._distances(chunk) for chunk in self._standardized(rows)]
        return found[0] if len(found) == 1 else np.concatenate([np.empty(0), *found])

    def gains_from_mending(self, rows: Rows) -> np.ndarray:
        """(m, d): how much smaller each row's squared distance would be if one column alone were put right."""
        pulls = map(self._pull_of, self._standardized(rows))
        found = [np.square(pull, dtype=np.float64) / self._precisions for pull in pulls]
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
        return State({"is_low_rank": int(self.is_low_rank), "rounding": self.rounding}, arrays)

    @classmethod
    def restore(cls, state: State, width: int, most_columns: int) -> "Mahalanobis":
        mean, gains = (state.array(name, np.float64, (width,)) for name in ("mean", "gains"))
        projection = state.array("projection", np.float32, (width, None))
        is_low_rank = bool(state.integer("is_low_rank", 0, 1))
        if not (0 if is_low_rank else width) <= projection.shape[1] <= most_columns:
            raise damaged("the monitor's model has the wrong shape")
        if np.abs(mean).max() > 2 * math.sqrt(MAX_ENERGY):
            raise damaged("the monitor's mean is out of range")
        rounding = state.number("rounding", 0, 1) if "rounding" in state.fields else rounding_spread(False)
        return cls(mean, gains, projection.clip(-_LARGEST_ENTRY, _LARGEST_ENTRY), is_low_rank, rounding)

    def _pull_of(self, standard: np.ndarray) -> np.ndarray:
        """Standardized rows times the inverse."""
        pull = standard @ self.projection @ self.projection.T
        return standard - pull if self.is_low_rank else pull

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
        changed = _CONSTANT_CHANGED * math.sqrt(len(self.mean))
        return standardized_chunks(rows, self.mean, self.gains, changed, ROUNDINGS_IN_A_CHANGE * self.rounding)


def standardized_chunks(
    rows: Rows, mean: np.ndarray, gains: np.ndarray, changed: float, least: float
) -> Iterator[np.ndarray]:
    """As in `kernels.standardized`, a few dense rows at a time."""
    step = max(_CHUNK_VALUES // len(mean), 64)
    for start in range(0, rows.shape[0], step):
        allowance.current().go_on()
        chunk = rows if rows.shape[0] <= step else rows[start : start + step]
        dense = chunk if isinstance(chunk, np.ndarray) else chunk.toarray()
        yield kernels.standardized(dense, mean, gains, changed, least, LARGEST_VALUE)


def inverse_root(matrix: np.ndarray, ridge: float) -> np.ndarray:
    """Upper triangular P, with P·Pᵀ the inverse of a covariance `matrix` that has the `ridge` on its diagonal."""
    upper, failure = lapack.dpotrf(matrix)
    root = lapack.dtrtri(upper)[0]
    if failure or not np.abs(root).max() <= 2 / math.sqrt(ridge):  # rounding has made it indefinite, or nearly so
        values, vectors = np.linalg.eigh(np.clip(matrix, -2, 2))
        upper, _ = lapack.dpotrf(vectors * np.maximum(values, ridge) @ vectors.T)
        root = lapack.dtrtri(upper)[0]
    return np.ascontiguousarray(root, np.float32)


def tamed(squares: np.ndarray) -> np.ndarray:
    """What to scale a column by, whose usual excursions have these `squares` in its standard deviations.

    Such an excursion comes about once in that many rows. It should count like a normal value that is as rare, whose
    square is near 2·log of that. The four leaves columns with ordinary tails as they are.
    """
    squares = np.maximum(squares, 1)
    return np.sqrt(np.minimum((4 + 2 * np.log(squares)) / squares, 1))

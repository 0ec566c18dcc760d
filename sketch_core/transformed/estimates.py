"""Sums over f(A) from a sample: each kept cell counts for the inverse of its chance (Horvitz and Thompson)."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import SketchError
from sketch_core.results import Estimate
from sketch_core.transformed.margins import Margins
from sketch_core.transformed.sample import Sample
from sketch_core.transformed.transforms import Transform

# About how far float32 has moved a narrow cell.
_NARROW_ERROR = 2e-6


class Transformed:
    """f of a sample's cells, divided by `unit` so that their squares are safe."""

    def __init__(self, sample: Sample, margins: Margins, f: Transform) -> None:
        self.sample, self.margins, self._f = sample, margins, f
        self.shape = len(sample.rates), len(sample.whole)
        self.exact = sample.is_complete and not sample.rounded
        with np.errstate(all="ignore"):
            values = f.of_cells(sample.values, sample.i, sample.j, margins.totals())
        self.unit = float(_power_of_two(np.abs(require_representable(values)).max(initial=0)))
        self.values = values / self.unit

    @cached_property
    def weights(self) -> np.ndarray:
        return self.sample.weights()

    @cached_property
    def variances(self) -> np.ndarray:
        """An unbiased estimate of the variance of each cell's weighted value."""
        return self.values**2 * self._relative_variances

    @cached_property
    def _relative_variances(self) -> np.ndarray:
        return self.weights * (self.weights - 1) + self.sample.rounded * _NARROW_ERROR**2

    def matrix(self, values: np.ndarray, axis: int = 0) -> sp.coo_array:
        """These values in the sample's places; transposed for axis 1."""
        matrix = sp.coo_array((values, (self.sample.i, self.sample.j)), self.shape)
        return matrix.T if axis else matrix

    def product(self, b: np.ndarray, axis: int = 0) -> Estimate:
        """f(A)·b for axis 0, and f(A)ᵀ·b for axis 1."""
        scale = _power_of_two(np.abs(b).max(axis=0, initial=0))
        value, variance = self._sum(self.values, b / scale, axis, power=1)
        with np.errstate(over="ignore"):
            value, stderr = value * scale * self.unit, np.sqrt(variance) * scale * self.unit
        return Estimate(require_representable(value), np.minimum(stderr, np.finfo(float).max), self.exact)

    def coordinates(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An unbiased estimate of f(A)ᵀ·basis in this unit, and its variance as the sample alone tells it."""
        return self.matrix(self.values * self.weights, 1) @ basis, self.matrix(self.variances, 1) @ basis**2

    def norms(self, axis: int) -> Estimate:
        """The 2-norm of each row (axis 0) or column."""
        squares, variance = (
            part[:, 0] for part in self._sum(self.values**2, np.ones((self.shape[1 - axis], 1)), axis, 2)
        )
        norms = np.sqrt(squares)
        with np.errstate(over="ignore"):
            stderr = (np.sqrt(squares + np.sqrt(variance)) - norms) * self.unit
            return Estimate(
                require_representable(norms * self.unit), np.minimum(stderr, np.finfo(float).max), self.exact
            )

    def _sum(self, terms: np.ndarray, b: np.ndarray, axis: int, power: int) -> tuple[np.ndarray, np.ndarray]:
        """`terms` are the cells' values to this `power`."""
        value = self.matrix(terms * self.weights, axis) @ b
        if self.exact:
            return value, np.zeros_like(value)
        spread = terms**2 * self._relative_variances
        variance = self.matrix(spread, axis) @ b**2
        if not self.sample.is_complete:
            variance += np.outer(self._unseen_variance(spread, axis, power), self._mean_square(b, axis))
        return value, variance

    def _mean_square(self, b: np.ndarray, axis: int) -> np.ndarray:
        """Of b, over the places where a cell could be missing."""
        return (b[self.sample.rates < 1 if axis else self.sample.whole == 0] ** 2).mean(axis=0)

    def _unseen_variance(self, spread: np.ndarray, axis: int, power: int) -> np.ndarray:
        """What a line's own sample cannot tell of its error.

        A sample that lacks the line's largest cell looks calm and is far off. The margins give the norm of the cells
        that are missing; what the sample does not explain of it is taken as one hidden cell. And a line with very
        few sampled cells knows little of their spread, so each is also given that of one average cell.
        """
        sample, line = self.sample, self.sample.j if axis else self.sample.i
        unseen = self.margins.unseen_norms(sample.i, sample.j, sample.values, axis)
        unit = max(np.abs(sample.values).max(initial=0), unseen.max()) or 1
        squares, extent = (sample.values / unit) ** 2, self.shape[axis]
        explained = np.bincount(line, squares * (self.weights - 1), extent)
        rounding = (1e-8 if sample.rounded else 1e-22) * np.bincount(line, squares, extent)
        has_gaps = (sample.whole == 0 if axis else sample.rates < 1) & ((unseen / unit) ** 2 > rounding)
        hidden = np.sqrt(np.maximum((unseen / unit) ** 2 - explained - rounding, 0)) * unit
        typical = spread[self.weights > 1].mean() if (self.weights > 1).any() else 0.0
        with np.errstate(all="ignore"):
            hidden = np.fmin(np.abs(self._f.of_values(hidden) / self.unit) ** (2 * power), 1e300)
        return np.where(has_gaps, hidden + typical, 0)


def _power_of_two(magnitudes: np.ndarray) -> np.ndarray:
    """One near each magnitude. Scaling by it rounds nothing, so sums of counts stay whole."""
    return np.ldexp(1.0, np.frexp(magnitudes)[1] - 1)


def require_representable(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise SketchError("gives values that are not finite on this data", "f")
    return values

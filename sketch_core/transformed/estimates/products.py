"""f(A)·B from a sample: exact, unbiased, or with the least error.

The product is the kept cells' part, which is known, plus the missing cells' part. Weighting each kept cell by 1/p
estimates the second without bias, but for a B that has nothing to do with the data it adds only noise. So the default
splits B into its mean, for which the missing cells' totals answer, and the rest. Of the rest's estimate it takes the
share that the data shows to be signal. docs/algorithms.md derives that share.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from sketch_core.linalg import aligned_empty, safe_norm
from sketch_core.results import Estimate
from sketch_core.transformed.estimates.missing import Missing, beyond_noise, missing_cells, quotient
from sketch_core.transformed.estimates.shares import concentrations, group_means, missing_shares
from sketch_core.transformed.estimates.transformed_cells import (
    ROUNDING_ERROR,
    Squared,
    TransformedCells,
    add_product,
    as_table,
    power_of_two,
    require_representable,
    times,
)

# A group's signal is discounted by so many times its sampling variance, so that chance alone seldom passes for one.
# The lower the rates, the more such a mistake costs, and the discount grows with their logarithm.
_CAUTION = 1.5
# A negative signal, as in dense rows, takes from the error; but it is only an estimate, and may not take it all.
_LEAST_ERROR_SHARE = 0.25
_LARGEST = float(np.finfo(float).max)


class Estimator:
    """Sums over one f of one sample. It keeps what it has worked out about the missing cells."""

    def __init__(self, cells: TransformedCells) -> None:
        self.cells = cells
        self.is_sampled = cells.sample.rates is not None

    @cached_property
    def missing(self) -> tuple[Missing, Missing]:
        return missing_cells(self.cells)

    @cached_property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        return missing_shares(self.cells, *self.missing)

    @property
    def nbytes(self) -> int:
        return sum(side.nbytes for side in vars(self).get("missing", ()))

    def product(self, b: np.ndarray, axis: int = 0, unbiased: bool = False, lines: Any = None) -> Estimate:
        """f(A)·b for axis 0, and f(A)ᵀ·b for axis 1; only the rows of that at the indices `lines`, if given."""
        cells = self.cells
        if lines is not None and cells.exact and axis == 0:
            return self._exact_rows(b, lines)
        if lines is not None:  # an estimate for one line draws on all the others
            return some_lines(self.product(b, axis, unbiased), lines, is_unbiased=unbiased)
        if cells.exact:
            value = require_representable(times(cells.chunks(), cells.shape, b, axis))
            return Estimate(value, np.zeros(value.shape), exact=True, relative_error=0.0)
        scales = power_of_two(np.maximum(b.max(axis=0, initial=0), -b.min(axis=0, initial=0)))
        estimate = self._least_error if self.is_sampled and not unbiased else self._unbiased
        value, stderr = estimate(as_table(b / scales), axis)
        np.sqrt(stderr, out=stderr)
        with np.errstate(over="ignore"):
            for array in (value, stderr):
                array *= scales
                array *= cells.unit
        return _estimate(require_representable(value), stderr, is_unbiased=unbiased)

    def norms(self, axis: int) -> Estimate:
        """The 2-norm of each row (axis 0) or column."""
        found = Estimator(Squared(self.cells)).product(np.ones((self.cells.shape[1 - axis], 1)), axis)
        squares = np.maximum(found.value[:, 0], 0)
        norms = np.sqrt(squares)
        with np.errstate(over="ignore"):
            stderr = (np.sqrt(squares + found.stderr[:, 0]) - norms) * self.cells.unit
            norms = require_representable(norms * self.cells.unit)
        return Estimate(norms, stderr, True, 0.0) if found.exact else _estimate(norms, stderr, is_unbiased=False)

    def _exact_rows(self, b: np.ndarray, rows: np.ndarray) -> Estimate:
        distinct, places = np.unique(rows, return_inverse=True)
        chunks = self.cells.chunks_of_rows(distinct)
        renumbered = (chunk._replace(i=distinct.searchsorted(chunk.i).astype(np.uint32)) for chunk in chunks)
        value = require_representable(times(renumbered, [len(distinct)], b, 0)[places])
        return Estimate(value, np.zeros(value.shape), exact=True, relative_error=0.0)

    def _unbiased(self, b: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Horvitz and Thompson's estimate, and its variance."""
        cells = self.cells
        value, variance = cells.sums(b.shape[1], axis), cells.sums(b.shape[1], axis)
        squares = as_table(b**2)
        for terms in cells.terms():
            add_product(terms.placed(terms.values * (1 + terms.extra_weights)), b, value, axis)
            spread = terms.values**2 * cells.relative_variances(terms.extra_weights)
            add_product(terms.placed(spread), squares, variance, axis)
        if self.is_sampled:
            variance += np.outer(self.missing[axis].unsampled_variance, _mean(squares, self.missing[1 - axis].energy))
        return value, variance

    def _least_error(self, b: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The estimate, and its mean squared error. Both take the place of their inputs, to save memory."""
        part = MissingPart(self, b, axis)
        value = part.upweighted
        error = part.noise
        for column in range(b.shape[1]):
            value[:, column], error[:, column], _ = part.estimate(column)
        for chunk in self.cells.scaled():
            add_product(chunk, b, value, axis)
        if self.cells.sample.rounded:
            energies = self.cells.sample.by_axis(self.cells.energies())[axis]
            error += np.outer(energies, ROUNDING_ERROR**2 * np.abs(b).max(axis=0, initial=0) ** 2)
        return value, error


class MissingPart:
    """The missing cells' part of a product."""

    def __init__(self, estimator: Estimator, b: np.ndarray, axis: int) -> None:
        cells = estimator.cells
        self._lines = estimator.missing[axis]
        across = estimator.missing[1 - axis]
        self._means = _mean(b, across.size)
        centred = np.subtract(b, self._means, out=aligned_empty(b.shape, np.float64))
        self._group_offsets = estimator.shares[axis] @ group_means(centred, across)
        concentration = (estimator.shares[axis] ** 2 @ concentrations(across))[self._lines.groups.numbers]
        self._foreseen = np.minimum(self._lines.size**2 * concentration, (1 - _LEAST_ERROR_SHARE) * self._lines.energy)
        """The part of each line's missing energy that the means answer for. It is much of it where A is dense."""
        extras = (t.placed(t.values * t.extra_weights) for t in cells.terms())
        self.upweighted = times(extras, cells.shape, centred, axis)
        """The unbiased estimate for the centred b."""
        squares = np.square(centred, out=centred)
        self._mean_squares = _mean(squares, across.energy)
        squared_extras = (t.placed((t.values * t.extra_weights) ** 2) for t in cells.terms())
        self.noise = times(squared_extras, cells.shape, squares, axis)
        """What each cell adds to the square of that on its own."""

    def estimate(self, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For that column of b: the estimate, its mean squared error, and the share of `upweighted` that is in it."""
        lines = self._lines
        mean_square = self._mean_squares[column]
        offset = self._group_offsets[lines.groups.numbers, column]
        mean = self._means[column] + offset
        upweighted = (self.upweighted[:, column] - offset * lines.plain_total) * (lines.size > 0)
        own_noise = self.noise[:, column] * (lines.size > 0)
        # A line's own noise shows the rare cell of great weight; the usual noise is steadier.
        noise = (own_noise + lines.noise * mean_square) / 2
        # The signal is the expected product of the missing part with its unbiased estimate.
        usual = -self._foreseen * mean_square
        signal, suspected = (usual + more for more in _signal(lines, upweighted**2 - own_noise - usual, noise))
        shrinkage = np.maximum(quotient(signal, np.maximum(signal + noise, noise / 2)), -1)
        scatter = lines.energy * mean_square
        bias = (1 - shrinkage) ** 2 * np.maximum(signal, suspected)
        error = np.maximum(scatter + shrinkage**2 * noise + bias, _LEAST_ERROR_SHARE * scatter)
        return shrinkage * upweighted + mean * lines.total, error + mean**2 * lines.total_variance, shrinkage


def _signal(lines: Missing, products: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expectation of each line's noisy `products`.

    Within a group it is taken to grow with the square of the line's missing size. It comes twice: as far as it is safe
    to act on, and as far as it is likely.
    """
    groups = lines.groups
    squares = lines.size**2
    found = groups.ratio(products, squares) * squares
    # The scatter of a few lines can be small by chance, but the square of Gaussian noise sets a floor.
    variance = np.maximum(groups.total((products - found) ** 2), groups.total(2 * noise**2))
    strength = groups.total(products) ** 2
    caution = _CAUTION * (1 + np.log1p(groups.ratio(lines.noise, lines.energy)))
    return found * beyond_noise(strength, caution * variance), found * beyond_noise(strength, variance)


def _mean(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each column, over the lines that lack cells; over all, if none is known to."""
    return weights @ table / weights.sum() if weights.any() else table.mean(axis=0)


def _estimate(value: np.ndarray, stderr: np.ndarray, *, is_unbiased: bool) -> Estimate:
    np.minimum(stderr, _LARGEST, out=stderr)
    return Estimate(value, stderr, relative_error=relative_error(value, stderr, is_unbiased=is_unbiased))


def some_lines(whole: Estimate, lines: np.ndarray, *, is_unbiased: bool) -> Estimate:
    value, stderr = whole.value[lines], whole.stderr[lines]
    return Estimate(value, stderr, whole.exact, relative_error(value, stderr, is_unbiased=is_unbiased))


def relative_error(value: np.ndarray, stderr: np.ndarray, *, is_unbiased: bool) -> float:
    """The error's norm over the truth's. An estimate of least error is short of the truth by about its error."""
    error, size = safe_norm(stderr.ravel()), safe_norm(value.ravel())
    if not 0 < error < math.inf:
        return float(error > 0)
    if is_unbiased:  # its noise is on top of the truth, and past some point hides how small that is
        return 1 / math.sqrt(max(min(size / error, 1e150) ** 2 - 1, 1e-2))
    return error / math.hypot(error, size)

"""What a batch adds to A: its rows centred, weighted and scaled, but only once an engine has chosen a precision."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.covariance.algebra.row_operator import COMPILED_PASS_FROM, RowOperator
from sketch_core.validation import Rows

# Inside this range, sums of squares neither overflow nor lose their terms to underflow.
_SAFE_ENERGIES = 1e-200, 1e200
# Its reciprocal is still a float.
_LEAST_UNIT = 1e-300


@dataclass(frozen=True, eq=False)
class ScaledRows:
    """The rows √weights · (`rows` − pivot − offset) · gains, where `centre` is (pivot, offset) or absent.

    Sparse `rows` are less the pivot already. `norms` are those of the result's columns, found in float64.
    """

    rows: Rows
    norms: np.ndarray
    weights: np.ndarray | None = None
    centre: tuple[np.ndarray, np.ndarray] | None = None
    gains: np.ndarray | None = None
    means: np.ndarray | None = None
    """Of the columns of `rows`, weighted, where they are known."""
    has_compiler: bool = False
    """Whether the sketch has loaded the compiler anyway, so that compiled loops pay for any number of rows."""

    @classmethod
    def of_rows(cls, rows: Rows, weights: np.ndarray | None) -> "ScaledRows":
        means, norms = column_moments(rows, weights, None)
        return cls(rows, norms, weights, means=means)

    @classmethod
    def of_row(cls, row: np.ndarray) -> "ScaledRows":
        return cls(row[None], np.abs(row))

    def __len__(self) -> int:
        return self.rows.shape[0]

    @property
    def energy(self) -> float:
        return float(self.norms @ self.norms)

    def scaled(self, gains: np.ndarray) -> "ScaledRows":
        return replace(self, norms=self.norms * gains, gains=gains)

    def on_columns(self, columns: np.ndarray) -> "ScaledRows":
        """Only these columns, outside which the result must be zero."""
        rows = self.rows.take(columns, axis=1) if isinstance(self.rows, np.ndarray) else self.rows[:, columns]
        centre = self.centre and (self.centre[0][columns], self.centre[1][columns])
        gains, means = (None if vector is None else vector[columns] for vector in (self.gains, self.means))
        return replace(self, rows=rows, norms=self.norms[columns], centre=centre, gains=gains, means=means)

    def block(self, dtype: Any = np.float64) -> RowOperator:
        """The rows, rounded once. They may be the caller's own array: never write to them."""
        if not isinstance(self.rows, np.ndarray):
            return self._sparse_block(dtype)
        if self.rows.dtype == dtype and self.weights is None and self.centre is None and self.gains is None:
            return RowOperator(self.rows)
        height, width = self.rows.shape
        if self.has_compiler or self.rows.size >= COMPILED_PASS_FROM:
            from sketch_core.covariance.algebra import kernels

            pivot, offset = self.centre or np.zeros((2, width))
            roots = np.ones(height) if self.weights is None else np.sqrt(self.weights)
            gains = np.ones(width) if self.gains is None else self.gains
            return RowOperator(kernels.shift_and_scale(self.rows, pivot, offset, roots, gains, dtype))
        if self.centre is None:
            rows = self.rows.astype(np.float64)
        else:
            rows = self.rows - self.centre[0]
            rows -= self.centre[1]
        if self.weights is not None:
            rows *= np.sqrt(self.weights)[:, None]
        if self.gains is not None:
            rows *= self.gains
        return RowOperator(rows.astype(dtype, copy=False))

    def _sparse_block(self, dtype: Any) -> RowOperator:
        rows: Any = self.rows
        values = rows.data
        roots = np.ones(len(self)) if self.weights is None else np.sqrt(self.weights)
        if self.weights is not None:
            values = values * np.repeat(roots, np.diff(rows.indptr))
        if self.gains is not None:
            values = values * self.gains[rows.indices]
        matrix = sp.csr_array((values.astype(dtype, copy=False), rows.indices, rows.indptr), rows.shape)
        if self.centre is None:
            return RowOperator(matrix)
        offset = self.centre[1] if self.gains is None else self.centre[1] * self.gains
        # Only their product is in the engine's units. A power of two moves the weights' size across, with no rounding.
        power = math.frexp(roots.max())[1]
        return RowOperator(matrix, (np.ldexp(roots, -power).astype(dtype), np.ldexp(offset, power).astype(dtype)))


def column_moments(
    rows: Rows, weights: np.ndarray | None, pivot: np.ndarray | None, has_compiler: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's weighted mean less `pivot`, and its weighted norm: about that mean, or with no pivot about zero."""
    heaviest = 1.0 if weights is None else float(weights.max())
    shares = np.ones(rows.shape[0]) if weights is None else weights / heaviest
    unit: np.ndarray | float = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        sums, squares = _power_sums(rows, shares, pivot, has_compiler)
        has_underflowed = sums[squares < _SAFE_ENERGIES[0]].any()
        if has_underflowed or not _SAFE_ENERGIES[0] < squares.sum() < _SAFE_ENERGIES[1]:
            sums, squares, unit = _power_sums_in_own_units(rows, shares, pivot)
    means = sums / (len(shares) if weights is None else shares.sum())
    scatter = squares if pivot is None else np.maximum(squares - sums * means, 0)
    return means * unit, np.sqrt(scatter) * unit * math.sqrt(heaviest)


def _power_sums_in_own_units(
    rows: Rows, weights: np.ndarray, pivot: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_power_sums`, but with each column over its largest weighted value; and those units."""
    roots = np.sqrt(weights)
    weighted = sp.diags_array(roots) @ (rows - pivot if isinstance(rows, np.ndarray) and pivot is not None else rows)
    peaks = abs(weighted).max(axis=0)
    units = np.maximum(peaks if isinstance(peaks, np.ndarray) else peaks.toarray().ravel(), _LEAST_UNIT)
    weighted = weighted * (1 / units)
    return roots @ weighted, (weighted * weighted).sum(axis=0), units


def _power_sums(
    rows: Rows, weights: np.ndarray, pivot: np.ndarray | None, has_compiler: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Σ w·(x − pivot) and Σ w·(x − pivot)² for each column. For sparse rows the pivot is zero."""
    if not isinstance(rows, np.ndarray):
        return weights @ rows, weights @ sp.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape)
    if has_compiler or rows.size >= COMPILED_PASS_FROM:
        from sketch_core.covariance.algebra import kernels

        return kernels.power_sums(rows, weights, np.zeros(rows.shape[1]) if pivot is None else pivot)
    if pivot is None:
        return weights @ rows, weights @ np.square(rows, dtype=np.float64)
    nearby = rows - pivot
    return weights @ nearby, weights @ np.square(nearby, out=nearby)

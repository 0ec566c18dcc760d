"""What queries return."""

from dataclasses import dataclass, field

import numpy as np

_OCCASIONAL = {"occasional": True}
"""Marks a field that an answer leaves out while it is `None`."""


@dataclass(frozen=True, eq=False)
class Factors:
    """A rank-k factorisation: ``left * singular_values @ right`` approximates the matrix.

    Fields that a kind of sketch cannot give are `None`.
    """

    singular_values: np.ndarray
    """(k,), descending; zero past the rank of the data."""
    right: np.ndarray
    """(k, d), with orthonormal rows."""
    left: np.ndarray | None = None
    """(n, k), with orthonormal columns. A covariance sketch keeps no rows, and so has none."""
    error_bound: float | None = None
    """Covariance: at least ‖AᵀA − BᵀB‖₂."""
    residual: float | None = None
    """An estimate of the Frobenius norm of what the factors leave out."""
    exact: bool | None = None
    """Whether the sketch held the whole matrix."""
    intervals: np.ndarray | None = None
    """(k, 2): each true singular value lies between these two."""
    mean: np.ndarray | None = None
    """(d,): the mean row, where the sketch is centred."""
    explained_variance: np.ndarray | None = None
    explained_variance_ratio: np.ndarray | None = None
    column_names: list[str] | None = None
    """Of the columns of `right`, as far as they have names."""
    row_names: list[str] | None = None
    """Of the rows of `left`."""
    scale: np.ndarray | None = None
    """(d,): what each column was divided by, where the sketch is standardized. It is 1 for a constant column."""
    dominant_columns: list[int] | None = None
    """The one or two columns that hold nearly all the variance, if any do: the factors then say little of the rest."""
    relative_error: float | None = None
    """Transformed: about what share of f(A)'s Frobenius norm lies in the cells that the sketch lacks."""
    exact_memory: int | None = None
    """Transformed, if not exact: about the `memory` that would have held the whole matrix."""
    row_indices: list[int] | None = field(default=None, metadata=_OCCASIONAL)
    """Where only some rows were asked for: which they are in A."""
    column_indices: list[int] | None = field(default=None, metadata=_OCCASIONAL)
    warning: str | None = field(default=None, metadata=_OCCASIONAL)
    """Why an id may not have been read as it was meant."""
    explained_variance_ranges: np.ndarray | None = field(default=None, metadata=_OCCASIONAL)
    """(k, 2): `intervals` as shares of the whole variance."""
    trusted: list[bool] | None = field(default=None, metadata=_OCCASIONAL)
    """Whether each factor's variance is certain to within a ratio of two. One that is not may still be close."""
    advised_size: int | None = field(default=None, metadata=_OCCASIONAL)
    """About the `size` at which all these factors would be trusted, where a larger one would help."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """An array with each entry's root mean squared error, bias included. Where `exact` is true, the errors are zero."""

    value: np.ndarray
    stderr: np.ndarray
    exact: bool = False
    relative_error: float | None = None
    """About the norm of the whole error, over that of the true array. Answering zero would score 1."""
    exact_memory: int | None = None
    """If not exact: about the `memory` that would have held the whole matrix."""
    row_names: list[str] | None = field(default=None, metadata=_OCCASIONAL)
    """Where `value` runs over rows of A that have names."""
    column_names: list[str] | None = field(default=None, metadata=_OCCASIONAL)
    """Likewise, for its columns."""
    warning: str | None = field(default=None, metadata=_OCCASIONAL)
    """Why an id may not have been read as it was meant."""


@dataclass(frozen=True, eq=False)
class Ranking:
    """Rows or columns of A, the best first."""

    ids: list[str]
    """Their names. One that has none is called by its index, in digits."""
    scores: np.ndarray
    relative_error: float | None = field(default=None, metadata=_OCCASIONAL)
    """If the sketch is not exact: as in `Factors`."""
    exact_memory: int | None = field(default=None, metadata=_OCCASIONAL)
    warning: str | None = field(default=None, metadata=_OCCASIONAL)
    """Why the id may not have been read as it was meant."""


@dataclass(frozen=True, eq=False)
class Scores:
    """How unusual each row is. `residual` and `leverage` are against the top k factors."""

    residual: np.ndarray
    """The row's distance from their span: large for a row that breaks the pattern."""
    leverage: np.ndarray
    """Σ (coordinate / singular value)²: large for a row that follows the pattern to an extreme."""
    distance: np.ndarray | None = None
    """The Mahalanobis distance on standardized columns, as a monitor measures it: about √d for a usual row."""
    contributions: np.ndarray | None = None
    """(m, d): each column's part of the squared distance. `None` past 2²⁴ values, as is `distance` for sparse rows."""


@dataclass(frozen=True, eq=False)
class Alarms:
    """The latest rows that a monitor has flagged, the oldest first."""

    row: np.ndarray
    """Each one's number in the stream, from 0."""
    time: np.ndarray
    """In Unix seconds."""
    distance: np.ndarray
    threshold: np.ndarray
    """The distance that it passed."""
    columns: np.ndarray
    """(m, 3): the indices of the columns most to blame, the worst first."""
    total: int = 0
    """How many alarms there have ever been."""
    names: list[list[str]] | None = field(default=None, metadata=_OCCASIONAL)
    """Those columns' names, where the sketch has any."""


@dataclass(frozen=True, eq=False)
class Regression:
    """A least-squares solution, with an `error_bound` from a covariance sketch or a `stderr` from a transformed one."""

    coefficients: np.ndarray
    """(d,). Where a column is regressed on the others, its own is zero."""
    intercept: float = 0.0
    error_bound: float | None = None
    """At least the 2-norm of the difference from the exact coefficients."""
    stderr: np.ndarray | None = None
    residual: float | None = None
    """An estimate of the 2-norm of what the fit leaves."""
    exact: bool | None = None
    residual_interval: list[float] | None = None
    """From a covariance sketch, the true 2-norm of what these coefficients leave lies between these two."""
    warning: str | None = None
    """Why the coefficients are not to be trusted and what to do, where they cannot be told from the sketch's error."""
    exact_memory: int | None = None
    """From a transformed sketch that is not exact: about the `memory` that would have held the whole matrix."""
    column_names: list[str] | None = field(default=None, metadata=_OCCASIONAL)
    """Of the coefficients."""


def fix_signs(right: np.ndarray, left: np.ndarray | None = None) -> None:
    """Flip factors in place so that each row of `right` has a positive inner product with one fixed vector.

    "The largest entry is positive" flips whenever two entries of opposite sign trade places, which is all the
    time for a contrast such as (1, −1)/√2. The fixed vector has positive, irregular entries, so structured
    factors are not orthogonal to it, and a factor with no negative entries stays that way.
    """
    reference = 0.05 + (np.arange(1, right.shape[1] + 1) * 0.6180339887498949 % 1) ** 2
    signs = np.where(right @ reference < 0, -1.0, 1.0)
    right *= signs[:, None]
    if left is not None:
        left *= signs

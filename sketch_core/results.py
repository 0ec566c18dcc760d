"""What queries return."""

import time
from dataclasses import dataclass, field

import numpy as np

USABLE_ERROR = 0.1
"""A factor whose likely error is larger is marked as not to be relied on, and a larger size is advised."""
MOST_CONTRIBUTIONS = 2**24
"""`Scores` leaves out its contributions past so many, which take 128 MiB."""
_OCCASIONAL = {"occasional": True}
"""Marks a field that an answer leaves out while it is `None`."""


@dataclass(frozen=True, eq=False)
class _Dated:
    clock: float | None = field(default=None, kw_only=True, metadata=_OCCASIONAL)

    @property
    def clock_age(self) -> float | None:
        """The seconds from `clock` until now. Nothing expires while no rows come, so the answer is that old."""
        return None if self.clock is None else time.time() - self.clock


@dataclass(frozen=True, eq=False)
class Factors(_Dated):
    """A rank-k factorisation: ``left * singular_values @ right`` approximates the matrix.

    Fields that a kind of sketch cannot give are `None`.

    - `singular_values`: (k,), descending; zero past the rank of the data.
    - `right`: (k, d), with orthonormal rows.
    - `left`: (n, k), with orthonormal columns. A covariance sketch keeps no rows, and so has none.
    - `error_bound`: from a covariance sketch, at least ‖AᵀA − BᵀB‖₂.
    - `residual`: an estimate of the Frobenius norm of what the factors leave out.
    - `exact`: whether the sketch held the whole matrix.
    - `intervals`: (k, 2), each true singular value lies between these two.
    - `mean`: (d,), the mean row, where the sketch is centred.
    - `explained_variance`: (k,), the variance along each factor.
    - `explained_variance_ratio`: (k,), each factor's share of the whole variance.
    - `column_names`: of the columns of `right`, as far as they have names.
    - `row_names`: of the rows of `left`.
    - `scale`: (d,), what each column was divided by, where the sketch is standardized. It is 1 for a constant column.
    - `dominant_columns`: the one or two columns that hold nearly all the variance, if any do: the factors then say
      little of the rest.
    - `relative_error`: from a transformed sketch, about what share of f(A)'s Frobenius norm lies in the cells that the
      sketch lacks.
    - `exact_memory`: from a transformed sketch that is not exact, about the `memory` that would have held the whole
      matrix.
    - `row_indices`: where only some rows were asked for: which they are in A.
    - `column_indices`: likewise, for columns.
    - `warning`: why an id may not have been read as it was meant.
    - `explained_variance_ranges`: (k, 2), `intervals` as shares of the whole variance.
    - `trusted`: whether each factor's variance is certain to within a ratio of two. One that is not may still be close.
    - `advised_size`: about the `size` at which no likely error would pass 10%, where a larger one would help.
    - `likely_errors`: (k,), about how far off each variance is, as a share of it. Some 95% of the true errors are
      smaller. It is 0 where the sketch is exact, and 1 for a factor that it does not hold.
    - `clock`: from a sketch that forgets by time: the time of its latest row, in Unix seconds. See `clock_age`.
    """

    singular_values: np.ndarray
    right: np.ndarray
    left: np.ndarray | None = None
    error_bound: float | None = None
    residual: float | None = None
    exact: bool | None = None
    intervals: np.ndarray | None = None
    mean: np.ndarray | None = None
    explained_variance: np.ndarray | None = None
    explained_variance_ratio: np.ndarray | None = None
    column_names: list[str] | None = None
    row_names: list[str] | None = None
    scale: np.ndarray | None = None
    dominant_columns: list[int] | None = None
    relative_error: float | None = None
    exact_memory: int | None = None
    row_indices: list[int] | None = field(default=None, metadata=_OCCASIONAL)
    column_indices: list[int] | None = field(default=None, metadata=_OCCASIONAL)
    warning: str | None = field(default=None, metadata=_OCCASIONAL)
    explained_variance_ranges: np.ndarray | None = field(default=None, metadata=_OCCASIONAL)
    trusted: list[bool] | None = field(default=None, metadata=_OCCASIONAL)
    advised_size: int | None = field(default=None, metadata=_OCCASIONAL)
    likely_errors: np.ndarray | None = field(default=None, metadata=_OCCASIONAL)


@dataclass(frozen=True, eq=False)
class Estimate:
    """An array with each entry's root mean squared error, bias included. Where `exact` is true, the errors are zero.

    - `value`: the estimate itself.
    - `stderr`: of each entry of `value`.
    - `exact`: whether the sketch held the whole matrix.
    - `relative_error`: about the norm of the whole error, over that of the true array. Answering zero would score 1.
    - `exact_memory`: if not exact: about the `memory` that would have held the whole matrix.
    - `row_names`: where `value` runs over rows of A that have names.
    - `column_names`: likewise, for its columns.
    - `warning`: why an id may not have been read as it was meant.
    """

    value: np.ndarray
    stderr: np.ndarray
    exact: bool = False
    relative_error: float | None = None
    exact_memory: int | None = None
    row_names: list[str] | None = field(default=None, metadata=_OCCASIONAL)
    column_names: list[str] | None = field(default=None, metadata=_OCCASIONAL)
    warning: str | None = field(default=None, metadata=_OCCASIONAL)


@dataclass(frozen=True, eq=False)
class Ranking:
    """Rows or columns of A, the best first.

    - `ids`: their names. One that has none is called by its index, in digits.
    - `scores`: one for each id, descending.
    - `relative_error`: if the sketch is not exact: as in `Factors`.
    - `exact_memory`: as in `Factors`.
    - `warning`: why the id may not have been read as it was meant, or why not all of the list rests on its data.
    - `personal`: from the default recommender: how many of the first ids occur together with the row's own columns.
      The rest are merely popular.
    """

    ids: list[str]
    scores: np.ndarray
    relative_error: float | None = field(default=None, metadata=_OCCASIONAL)
    exact_memory: int | None = field(default=None, metadata=_OCCASIONAL)
    warning: str | None = field(default=None, metadata=_OCCASIONAL)
    personal: int | None = field(default=None, metadata=_OCCASIONAL)


@dataclass(frozen=True, eq=False)
class Rankings:
    """The best columns for each of many rows.

    - `rows`: the rows' names.
    - `ids`: for each row, a list of columns, the best first.
    - `scores`: for each row, a list with a score for each of those.
    - `personal`: for each row, how many of its ids rest on its own data.
    - `cursor`: where there is a next page, what to ask for it with.
    - `relative_error`, `exact_memory`, `warning`: as in `Ranking`.
    """

    rows: list[str]
    ids: list[list[str]]
    scores: list[list[float]]
    personal: list[int]
    cursor: str | None = None
    relative_error: float | None = field(default=None, metadata=_OCCASIONAL)
    exact_memory: int | None = field(default=None, metadata=_OCCASIONAL)
    warning: str | None = field(default=None, metadata=_OCCASIONAL)


@dataclass(frozen=True, eq=False)
class Scores(_Dated):
    """How unusual each row is. `residual` and `leverage` are against the top k factors.

    - `residual`: the row's distance from their span: large for a row that breaks the pattern.
    - `leverage`: σ (coordinate / singular value)²: large for a row that follows the pattern to an extreme.
    - `distance`: the Mahalanobis distance on standardized columns, as a monitor measures it: about √d for a usual row.
    - `contributions`: (m, d), each column's part of the squared distance. `None` past 2²⁴ values, as is `distance` for
      sparse rows.
    - `warning`: if k is more than the sketch holds.
    - `clock`: as in `Factors`.
    """

    residual: np.ndarray
    leverage: np.ndarray
    distance: np.ndarray | None = None
    contributions: np.ndarray | None = None
    warning: str | None = field(default=None, metadata=_OCCASIONAL)


@dataclass(frozen=True, eq=False)
class Alarms(_Dated):
    """The latest rows that a monitor has flagged, the oldest first.

    - `row`: each one's number in the stream, from 0.
    - `time`: in Unix seconds.
    - `distance`: its Mahalanobis distance from the rows before it.
    - `threshold`: the distance that it passed.
    - `columns`: (m, 3), the indices of the columns most to blame, the worst first.
    - `total`: how many alarms there have ever been.
    - `names`: those columns' names, where the sketch has any.
    - `clock`: as in `Factors`.
    """

    row: np.ndarray
    time: np.ndarray
    distance: np.ndarray
    threshold: np.ndarray
    columns: np.ndarray
    total: int = 0
    names: list[list[str]] | None = field(default=None, metadata=_OCCASIONAL)


@dataclass(frozen=True, eq=False)
class Incidents(_Dated):
    """The latest faults that a monitor has found, the oldest first. Only the last can be open.

    - `first_row`: the number in the stream, from 0, of each one's first row.
    - `last_row`: that of its last faulty row so far.
    - `start`: the time of the first row, in Unix seconds.
    - `end`: that of the last.
    - `peak`: its highest score. The threshold is 1.
    - `is_open`: whether it may still go on.
    - `columns`: (m, 3), the indices of the columns most to blame, the worst first.
    - `total`: how many incidents there have ever been.
    - `trace_row`: for a plot, one of every eight of the latest 2,048 rows: that with the highest score.
    - `trace_time`: those rows' times.
    - `trace_score`: their scores.
    - `names`: the names of `columns`, where the sketch has any.
    - `clock`: as in `Factors`.
    """

    first_row: np.ndarray
    last_row: np.ndarray
    start: np.ndarray
    end: np.ndarray
    peak: np.ndarray
    is_open: np.ndarray
    columns: np.ndarray
    total: int
    trace_row: np.ndarray
    trace_time: np.ndarray
    trace_score: np.ndarray
    names: list[list[str]] | None = field(default=None, metadata=_OCCASIONAL)


@dataclass(frozen=True, eq=False)
class Regression(_Dated):
    """A least-squares solution, with an `error_bound` from a covariance sketch or a `stderr` from a transformed one.

    - `coefficients`: (d,). Where a column is regressed on the others, its own is zero.
    - `intercept`: zero unless the sketch is centred.
    - `error_bound`: at least the 2-norm of the difference from the exact coefficients.
    - `stderr`: (d,), of each coefficient.
    - `residual`: an estimate of the 2-norm of what the fit leaves.
    - `exact`: whether the sketch held the whole matrix.
    - `residual_interval`: from a covariance sketch, the true 2-norm of what these coefficients leave lies between these
      two.
    - `warning`: why the coefficients are not to be trusted and what to do, where they cannot be told from the sketch's
      error.
    - `exact_memory`: from a transformed sketch that is not exact: about the `memory` that would have held the whole
      matrix.
    - `column_names`: of the coefficients.
    - `clock`: as in `Factors`.
    """

    coefficients: np.ndarray
    intercept: float = 0.0
    error_bound: float | None = None
    stderr: np.ndarray | None = None
    residual: float | None = None
    exact: bool | None = None
    residual_interval: list[float] | None = None
    warning: str | None = None
    exact_memory: int | None = None
    column_names: list[str] | None = field(default=None, metadata=_OCCASIONAL)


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

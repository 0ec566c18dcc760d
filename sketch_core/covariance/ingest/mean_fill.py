"""Filling missing cells with their column's running mean."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import SketchError
from sketch_core.validation import as_table, is_float32_or_less, require_finite


def gaps_in(rows: Any, width: int) -> np.ndarray | None:
    """Which cells are NaN, if any is. Sparse rows have no gaps."""
    if sp.issparse(rows):
        return None
    rows = as_table(rows, width)
    return is_gap if rows.dtype.kind == "f" and (is_gap := np.isnan(rows, order="C")).any() else None


def filled(rows: Any, width: int, mean: np.ndarray, weight: float) -> Any:
    """Each NaN becomes the mean of `weight` earlier rows and of the values above it; with neither, of those below."""
    rows = rows if sp.issparse(rows) else as_table(rows, width)
    if (is_gap := gaps_in(rows, width)) is None:
        return rows
    rows = np.array(rows, np.float32 if is_float32_or_less(rows) else np.float64)
    require_finite(np.where(is_gap, 0, rows), "rows")
    for column in np.flatnonzero(is_gap.any(axis=0)).tolist():
        gaps = is_gap[:, column]
        if not weight and gaps.all():
            raise SketchError("is missing, and its column has no value yet to take a mean of", f"rows[0][{column}]")
        # From one of its own values, so that a constant column stays exactly so.
        pivot = np.float64(mean[column] if weight else rows[gaps.argmin(), column])
        sums = np.cumsum(np.where(gaps, 0, rows[:, column] - pivot))
        counts = weight + np.cumsum(~gaps)
        means = np.divide(sums, counts, out=np.full(len(sums), sums[-1] / counts[-1]), where=counts > 0)
        rows[gaps, column] = pivot + means[gaps]
    return rows

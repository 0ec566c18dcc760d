"""Using the factors on new rows."""

import numpy as np

from sketch_core.covariance.algebra.centring import about
from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.errors import SketchError
from sketch_core.linalg import reciprocals
from sketch_core.results import Factors, Scores
from sketch_core.validation import Rows

# A difference of two energies that is below this share of them has fewer than eight digits left.
_CANCELLED = 1e-8
_DENSIFIED_VALUES = 2**22


def project(factors: Factors, rows: Rows, whiten: bool) -> np.ndarray:
    with np.errstate(all="ignore"):
        coordinates = _as_sketched(rows, factors).times(factors.right.T)
        return _finite(coordinates * reciprocals(_spreads(factors)) if whiten else coordinates, "rows")


def reconstruct(factors: Factors, coordinates: np.ndarray, whiten: bool) -> np.ndarray:
    with np.errstate(all="ignore"):
        rows = (coordinates * _spreads(factors) if whiten else coordinates) @ factors.right
        if factors.scale is not None:
            rows *= factors.scale
        return _finite(rows if factors.mean is None else rows + factors.mean, "coordinates")


def scores(factors: Factors, rows: Rows) -> Scores:
    with np.errstate(all="ignore"):
        block = _as_sketched(rows, factors)
        right = factors.right[factors.singular_values > 0]  # the rest are arbitrary, and must explain nothing
        coordinates = block.times(right.T)
        leverage = ((coordinates / factors.singular_values[: len(right)]) ** 2).sum(axis=1)
        residual = np.sqrt(_residual_energies(block, coordinates, right))
        return Scores(_finite(residual, "rows"), _finite(leverage, "rows"))


def _residual_energies(block: RowOperator, coordinates: np.ndarray, right: np.ndarray) -> np.ndarray:
    if not block.is_sparse:
        return RowOperator(block.matrix - coordinates @ right).row_energies()
    energies = block.row_energies()
    residuals = energies - (coordinates**2).sum(axis=1)
    doubtful = np.flatnonzero(residuals < _CANCELLED * energies)
    step = max(_DENSIFIED_VALUES // block.width, 1)
    for start in range(0, len(doubtful), step):
        some = doubtful[start : start + step]
        residuals[some] = _residual_energies(RowOperator(block.take(some).dense()), coordinates[some], right)
    return residuals


def _as_sketched(rows: Rows, factors: Factors) -> RowOperator:
    """The rows centred and standardized as the sketch's own were."""
    block = RowOperator(rows) if factors.mean is None else about(rows, factors.mean)
    if factors.scale is None:
        return block
    matrix = (
        block.matrix / factors.scale if isinstance(block.matrix, np.ndarray) else (block.matrix / factors.scale).tocsr()
    )
    return RowOperator(matrix, block.shift and (block.shift[0], block.shift[1] / factors.scale))


def _spreads(factors: Factors) -> np.ndarray:
    assert factors.explained_variance is not None
    return np.sqrt(factors.explained_variance)


def _finite(values: np.ndarray, place: str) -> np.ndarray:
    if not np.isfinite(values).all():
        raise SketchError("are so large that the answer is no float", place)
    return values

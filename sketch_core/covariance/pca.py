"""Using the factors on new rows, and regression from the sketch."""

import math

import numpy as np

from sketch_core.covariance import answers
from sketch_core.covariance.blocks import Block
from sketch_core.covariance.centring import about
from sketch_core.covariance.segment import Summary
from sketch_core.errors import SketchError
from sketch_core.linalg import numerical_rank, thin_svd
from sketch_core.results import Factors, Regression, Scores
from sketch_core.validation import Rows


def project(factors: Factors, rows: Rows, whiten: bool) -> np.ndarray:
    with np.errstate(all="ignore"):
        coordinates = _less_mean(rows, factors).times(factors.right.T)
        return _finite(coordinates * _inverse(_spreads(factors)) if whiten else coordinates, "rows")


def reconstruct(factors: Factors, coordinates: np.ndarray, whiten: bool) -> np.ndarray:
    with np.errstate(all="ignore"):
        rows = (coordinates * _spreads(factors) if whiten else coordinates) @ factors.right
        return _finite(rows if factors.mean is None else rows + factors.mean, "coordinates")


def scores(factors: Factors, rows: Rows) -> Scores:
    with np.errstate(all="ignore"):
        block = _less_mean(rows, factors)
        right = factors.right[factors.singular_values > 0]  # the rest are arbitrary, and must explain nothing
        coordinates = block.times(right.T)
        leverage = ((coordinates / factors.singular_values[: len(right)]) ** 2).sum(axis=1)
        if block.is_sparse:
            squares = np.maximum(block.row_energies() - (coordinates**2).sum(axis=1), 0)
        else:
            squares = Block(block.matrix - coordinates @ right).row_energies()
        return Scores(_finite(np.sqrt(squares), "rows"), _finite(leverage, "rows"))


def ridge_regression(summary: Summary, target: int, ridge: float) -> Regression:
    """With E = AᵀA − BᵀB, the true solution differs by (C + ridge·I)⁻¹·E·(−x, 1), where C is the others' covariance."""
    rows, unit = summary.spectrum.rows, -2 * summary.exponent
    penalty = math.ldexp(ridge, unit) if not ridge or math.log2(ridge) + unit < 1000 else 1e300
    others = np.arange(rows.shape[1]) != target
    x, weakest = np.zeros(rows.shape[1]), 0.0
    if rows[:, others].size:
        left, values, right = thin_svd(rows[:, others])
        values[numerical_rank(values**2, len(x)) :] = 0
        x[others] = (values * _inverse(values**2 + penalty) * (left.T @ rows[:, target])) @ right
        weakest = float(values[-1] ** 2) if len(values) == others.sum() else 0.0
    bound, floor = answers.bound_of(summary), ridge + summary.in_data_units(max(weakest - summary.excess, 0))
    error = bound * math.sqrt(1 + x @ x) / floor if bound is not None and floor > 0 else math.inf
    intercept = 0.0 if summary.mean is None else float(summary.mean[target] - summary.mean @ x)
    residual = math.ldexp(float(np.linalg.norm(rows @ x - rows[:, target])), summary.exponent)
    return Regression(x, intercept, error_bound=error if error < math.inf else None, residual=residual)


def _less_mean(rows: Rows, factors: Factors) -> Block:
    return Block(rows) if factors.mean is None else about(rows, factors.mean)


def _spreads(factors: Factors) -> np.ndarray:
    assert factors.explained_variance is not None
    return np.sqrt(factors.explained_variance)


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def _finite(values: np.ndarray, place: str) -> np.ndarray:
    if not np.isfinite(values).all():
        raise SketchError("are so large that the answer is no float", place)
    return values

"""Rank-k factors of f(A) from one pass.

Whole columns, each weighted by the inverse of its chance, estimate f(A)·f(A)ᵀ, and so give the left factors and the
singular values. The right factors are then f(A)ᵀ·left: known for the whole columns, and estimated for the others.
"""

import math

import numpy as np
import scipy.sparse as sp

from sketch_core.linalg import completed_svd, thin_svd, truncated_svd
from sketch_core.results import Factors
from sketch_core.transformed.estimates import Transformed, require_representable


def factors_of(cells: Transformed, k: int) -> Factors:
    sample = cells.sample
    chances = sample.whole[sample.j]
    if sample.is_complete or np.count_nonzero(np.bincount(sample.j[chances > 0])) < k:
        left, values, right = _svd_of_used(cells, cells.values * cells.weights, k)
        total = float(cells.values**2 @ cells.weights)
        # Sampling adds its own variance to each direction: far too much for the total to be trusted after it.
        held = float(values @ values) if sample.is_complete else _held_by(cells, left)
    else:
        scaled = np.divide(cells.values, np.sqrt(chances), out=np.zeros_like(chances), where=chances > 0)
        left, values, _ = _svd_of_used(cells, scaled, k)
        turn, _, basis = thin_svd(values[:, None] * _coordinates(cells, left).T)
        right, total, held = turn @ basis, float(scaled @ scaled), float(values @ values)
    left, values, right = completed_svd(left, values, right, k)
    with np.errstate(over="ignore"):
        values = require_representable(values * cells.unit)
    residual = min(math.sqrt(max(total - held, 0)) * cells.unit, np.finfo(float).max)
    return Factors(values, right, left, residual=residual, exact=cells.exact)


def _svd_of_used(cells: Transformed, values: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The SVD of these values in the sample's places, found on the rows and columns that have any."""
    used, (height, width) = values != 0, cells.shape
    (rows, i), (columns, j) = _renumbered(cells.sample.i[used], height), _renumbered(cells.sample.j[used], width)
    u, singular_values, vt = truncated_svd(sp.csr_array((values[used], (i, j)), (len(rows), len(columns))), k)
    left, right = np.zeros((height, len(singular_values))), np.zeros((len(singular_values), width))
    left[rows], right[:, columns] = u, vt
    return left, singular_values, right


def _renumbered(indices: np.ndarray, extent: int) -> tuple[np.ndarray, np.ndarray]:
    present = np.bincount(indices, minlength=extent) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[indices]


def _held_by(cells: Transformed, left: np.ndarray) -> float:
    estimate, variance = cells.coordinates(left)
    return max(float((estimate**2 - variance).sum()), 0)


def _coordinates(cells: Transformed, left: np.ndarray) -> np.ndarray:
    """f(A)ᵀ·left, with less error than the sampled cells alone would give.

    A column's total predicts its coordinates, by a regression on the whole columns that resemble the evicted ones.
    Its few sampled cells then move that prediction as far as their noise allows.
    """
    estimate, variance = cells.coordinates(left)
    whole, totals = cells.sample.whole, np.abs(cells.margins.totals().columns)
    evicted, like_evicted = whole == 0, (whole > 0) & (whole < 1)
    if like_evicted.sum() < 8:
        return estimate
    relative = totals / (totals[like_evicted].max() or 1)
    features = np.minimum(relative, 1)[:, None] ** np.array([0.25, 0.5, 1])
    odds = 1 / whole[like_evicted] - 1
    roots = np.sqrt(odds)[:, None]
    predicted = features @ np.linalg.lstsq(features[like_evicted] * roots, estimate[like_evicted] * roots, 1e-6)[0]
    signal = odds @ (estimate - predicted)[like_evicted] ** 2 / odds.sum()
    noise = variance[evicted].mean(axis=0)
    trust = np.divide(signal, signal + noise, out=np.ones_like(signal), where=signal + noise > 0)
    estimate[evicted] = (predicted + trust * (estimate - predicted))[evicted]
    return estimate

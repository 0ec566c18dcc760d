"""Factors from a *panel*: a random sample of the columns, whose cells are kept at far higher rates than the others'.

A sketch of snapshot format 1 spent most of its memory on one. Its other columns have too few cells for the iteration
in `factors`, which would shrink their part of f(A) away. But the panel's columns stand for them: weighted by the
inverse of their chances, they estimate f(A)·f(A)ᵀ, which gives the left factors and the singular values. The right
factors follow from f(A)ᵀ·left, which is known for the panel and predicted for the rest.
"""

from collections.abc import Iterator

import numpy as np

from sketch_core.linalg import numerical_rank, thin_svd
from sketch_core.transformed.estimates.missing import quotient
from sketch_core.transformed.estimates.products import Estimator
from sketch_core.transformed.estimates.sample import Chunk
from sketch_core.transformed.estimates.transformed_cells import TransformedCells, times
from sketch_core.transformed.factoring.krylov import leading_vectors

# Far below the error of sampling the columns.
_TOLERANCE = 1e-3
# Where noise is more than this share of most factors, the panel has been thinned so far that the iteration does better.
_MOST_NOISE = 0.5
# Two estimates of one energy that differ by more than this factor tell of an outlier in one, not of the other's error.
_MOST_DISAGREEMENT = 2.0
# A regression on fewer columns predicts worse than none.
_LEAST_PEERS = 8
# A column's coordinates are regressed on these powers of its total, which suit an f from log1p to the identity.
_POWERS = np.array([0.25, 0.5, 1])
# Smaller singular values of those features, relatively, are taken for zero.
_COLLINEAR = 1e-6


def panel_factors(estimator: Estimator, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
    """U, s and V, and the energy that they leave out; `None` without a panel that can give them."""
    cells = estimator.cells
    if cells.sample.rates is None or cells.sample.rates.chances is None:
        return None
    chances = cells.sample.rates.chances.astype(np.float64)
    kept = cells.sample.line_sums(chunk._replace(values=chunk.values**2) for chunk in cells.scaled())
    energies = cells.sample.by_axis(kept)[1] + estimator.missing[1].energy
    weights = _weights(chances, energies, is_signed=cells.sample.totals.columns.min() < 0)
    if np.count_nonzero(weights) < k or weights.max() <= 1:
        return None
    if (found := _left_factors(cells, weights, energies, k)) is None:
        return None
    left, squares = found
    order = np.argsort(-squares, kind="stable")
    order = order[: numerical_rank(squares[order], cells.shape[0])]
    if not len(order):
        return None
    left = left[:, order]
    values = np.sqrt(squares[order])
    coordinates = _coordinates(estimator, left, weights, energies, chances == 0)
    # The orthonormal vectors that fit best with these values.
    basis, _, rotation = thin_svd(coordinates * values)
    right = basis @ rotation
    fitted = np.minimum((coordinates * right).sum(axis=0), values)
    return left, values, right, float(weights @ energies - values @ (2 * fitted - values))


def _upweighted(cells: TransformedCells) -> Iterator[Chunk]:
    return (terms.placed(terms.values * (1 + terms.extra_weights)) for terms in cells.terms())


def _variances(cells: TransformedCells) -> Iterator[Chunk]:
    return (t.placed(t.values**2 * t.extra_weights * (1 + t.extra_weights)) for t in cells.terms())


def _weights(chances: np.ndarray, energies: np.ndarray, *, is_signed: bool) -> np.ndarray:
    """How many columns each one counts for, itself included; 0 outside the panel.

    The panel and the other columns' own estimates both tell the energy of those. Their geometric mean is taken,
    unless the values are signed: the columns' totals then do not steady their estimates.
    """
    is_member = (chances > 0) & (energies > 0)
    odds = quotient(is_member * (1 - chances), chances)
    if is_signed:
        return is_member + odds
    ratio = quotient(energies[chances == 0].sum(), odds @ energies)
    return is_member + odds * np.sqrt(ratio.clip(1 / _MOST_DISAGREEMENT, _MOST_DISAGREEMENT))


def _left_factors(
    cells: TransformedCells, weights: np.ndarray, energies: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """U and s², unless they are mostly noise.

    Later writes and merges may have thinned the panel too. The variance of that adds to the diagonals of both its Gram
    matrices, and so to s². It is taken off, and so is what a column gains by pulling a factor toward itself, which the
    columns that it stands for would not.
    """
    shape = cells.shape
    weights = weights[:, None]
    row_noise = times(_variances(cells), shape, weights, 0)
    column_noise = times(_variances(cells), shape, np.ones((shape[0], 1)), 1) * weights

    def gram_times(table: np.ndarray) -> np.ndarray:
        inner = times(_upweighted(cells), shape, table, 1)
        return times(_upweighted(cells), shape, weights * inner, 0) - row_noise * table

    found = leading_vectors(gram_times, shape[0], k, _TOLERANCE)
    left = found.vectors[:, :k]
    explained = times(_upweighted(cells), shape, left, 1) ** 2
    shares = quotient(weights * explained, weights.T @ explained)
    noise = (shares * column_noise).sum(axis=0)
    if np.median(quotient(noise, found.values[:k])) > _MOST_NOISE:
        return None
    unexplained = np.maximum(energies[:, None] - explained.cumsum(axis=1), 0)
    overfit = (shares * (weights - 1) * unexplained).sum(axis=0)
    return left, np.maximum(found.values[:k] - noise - overfit, 0)


def _coordinates(
    estimator: Estimator, left: np.ndarray, weights: np.ndarray, energies: np.ndarray, is_outside: np.ndarray
) -> np.ndarray:
    """f(A)ᵀ·left. For a column outside the panel, its own few cells move a prediction as far as their noise allows."""
    cells = estimator.cells
    rows, columns = estimator.missing
    # The mean of `left` multiplies a column's missing total, which is known far better than its sample tells it.
    mean = quotient(rows.size @ left, rows.size.sum())
    own = times(_upweighted(cells), cells.shape, left, 1) + np.outer(columns.total - columns.plain_total, mean)
    odds = np.maximum(weights - 1, 0)
    if np.count_nonzero(odds) < _LEAST_PEERS or not is_outside.any():
        return own
    predicted = _predicted(own, cells.sample.totals.columns, odds)

    # The spread about the prediction, and the usual noise, grow with a column's energy.
    sizes = quotient(energies[is_outside, None], energies[is_outside].mean())
    signal = sizes * (odds @ (own - predicted) ** 2 / odds.sum())
    noise = times(_variances(cells), cells.shape, (left - mean) ** 2, 1) + np.outer(columns.total_variance, mean**2)
    noise = (noise[is_outside] + sizes * noise[is_outside].mean(axis=0)) / 2
    own[is_outside] -= quotient(noise, signal + noise) * (own - predicted)[is_outside]
    return own


def _predicted(coordinates: np.ndarray, totals: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """From the columns' totals, by a regression in which each counts for the `odds` others that it stands for."""
    is_peer = odds > 0
    largest = np.abs(totals[is_peer]).max() or 1.0
    relative = totals.clip(-largest, largest) / largest
    features = np.column_stack([np.abs(relative)[:, None] ** _POWERS, np.minimum(relative, 0)])
    roots = np.sqrt(odds[is_peer])[:, None]
    return features @ np.linalg.lstsq(features[is_peer] * roots, coordinates[is_peer] * roots, _COLLINEAR)[0]

"""Rank-k factors of f(A) from one pass, in O(k·(n + d)) memory besides the packed cells.

The kept cells' own factors are exact if no cell is missing, and else a steady start. They are then multiplied by
f(A) in turn, with the product of least error. A factor that came from the sample echoes the sample's noise, which
would grow into spurious factors, so each step subtracts that, as the Onsager term of approximate message passing.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from sketch_core.linalg import aligned_zeros, completed_svd, numerical_rank, thin_svd
from sketch_core.results import Factors
from sketch_core.transformed.estimates.products import Estimator, MissingPart
from sketch_core.transformed.estimates.sample import Chunk
from sketch_core.transformed.estimates.transformed_cells import (
    ROUNDING_ERROR,
    TransformedCells,
    add_product,
    as_table,
    require_representable,
    times,
)
from sketch_core.transformed.factoring.krylov import leading_vectors
from sketch_core.transformed.factoring.panel import panel_factors
from sketch_core.transformed.factoring.warm_starts import WarmStarts

# The error of an exact sketch's last vectors; that of its singular values is about the square. A small matrix can
# afford all the digits.
_TOLERANCE = 1e-5
_SMALL_TOLERANCE = 1e-10
_SMALL_CELLS = 500_000
# The columns' Gram matrix takes one pass and the rows' two, which is worth vectors up to so many times as long.
_ONE_PASS_WORTH = 3
# A sample's own factors are only a start.
_START_TOLERANCE = 0.1
# Each is a product with f(A) or its transpose. More gain under 1% on text, ratings and images.
_STEPS = 4
# The multiple of a noisy factor that fits f(A) best is below the true singular value, and the sample's own value is
# above it. The answer is their geometric mean, but at most this times the first, which spoils little of the fit.
_MOST_LIFT = 1.4


def factors_of(estimator: Estimator, k: int, starts: WarmStarts | None = None) -> Factors:
    cells = estimator.cells
    count = 0
    kept = 0.0
    for chunk in cells.scaled():
        count += len(chunk.values)
        kept += float(chunk.values @ chunk.values)
    missing = float(estimator.missing[0].energy.sum()) if estimator.is_sampled else 0.0
    relative_error = max(math.sqrt(missing / (kept + missing or 1)), ROUNDING_ERROR * cells.sample.rounded)
    left, values, right, left_out = panel_factors(estimator, k) or _iterated(
        estimator, k, starts, count, kept + missing
    )
    left, values, right = completed_svd(left, values, right.T, k)
    with np.errstate(over="ignore"):
        values = require_representable(values * cells.unit)
    residual = min(math.sqrt(max(left_out, 0)) * cells.unit, np.finfo(float).max)
    return Factors(values, right, left, residual=residual, exact=cells.exact, relative_error=relative_error)


def _iterated(
    estimator: Estimator, k: int, starts: WarmStarts | None, count: int, energy: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """U, s and V from the `count` kept cells, and how much of f(A)'s `energy` they leave out."""
    cells = estimator.cells
    energies = cells.sample.by_axis(cells.energies())
    tolerance = _START_TOLERANCE if estimator.is_sampled else _TOLERANCE if count > _SMALL_CELLS else _SMALL_TOLERANCE
    # The rough start of a sample's factors shows in the result, and a small matrix is quickly done in any case.
    left, values, right = _svd_of_kept(cells, energies, k, tolerance, starts if tolerance == _TOLERANCE else None)
    if estimator.is_sampled and len(values):
        return _refined(estimator, left, values, right, energy)
    return left, values, right, energy - float(values @ values)


def _svd_of_kept(
    cells: TransformedCells,
    energies: tuple[np.ndarray, np.ndarray],
    k: int,
    tolerance: float,
    starts: WarmStarts | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and V: at most k, and none that is zero. They are found on the rows and columns that have any cell."""
    used = [np.flatnonzero(energy) for energy in energies]
    counts = [len(lines) for lines in used]
    if not min(counts):
        return np.zeros((cells.shape[0], 0)), np.zeros(0), np.zeros((cells.shape[1], 0))
    # Cells of lines that have no energy are zero, and so may go to a neighbour.
    numbers = [np.maximum(np.cumsum(energy > 0) - 1, 0).astype(np.uint32) for energy in energies]

    def chunks() -> Iterator[Chunk]:
        if counts == list(cells.shape):
            return cells.scaled()
        return (Chunk(numbers[0].take(i), numbers[1].take(j), values) for i, j, values in cells.scaled())

    def row_gram_times(table: np.ndarray) -> np.ndarray:
        return times(chunks(), counts, times(chunks(), counts, table, 1), 0)

    def column_gram_times(table: np.ndarray) -> np.ndarray:
        """In one pass: a chunk's turn on the way back comes as soon as its last row is complete."""
        table = as_table(table)
        inner, sums = (aligned_zeros((count, table.shape[1])) for count in counts)
        waiting: deque[Chunk] = deque()
        for chunk in chunks():
            add_product(chunk, table, inner, 0)
            while waiting and waiting[0].i[-1] < chunk.i[-1]:
                add_product(waiting.popleft(), as_table(inner), sums, 1)
            waiting.append(chunk)
        for chunk in waiting:
            add_product(chunk, as_table(inner), sums, 1)
        return sums

    short = int(counts[1] <= _ONE_PASS_WORTH * counts[0])
    gram_times = column_gram_times if short else row_gram_times
    k = min(k, *counts)
    if starts is None:
        basis = leading_vectors(gram_times, counts[short], k, tolerance).vectors[:, :k]
    else:
        basis = starts.leading_vectors((cells.f, cells.unit, short), gram_times, used[short], k, tolerance)
    # The Gram matrix finds the subspace; the values come from the matrix itself, where they keep all their digits.
    long_side, values, rotation = thin_svd(times(chunks(), counts, basis, 1 - short))
    rank = numerical_rank(values, 4 * max(counts))
    sides = {short: basis @ rotation[:rank].T, 1 - short: long_side[:, :rank]}
    del basis, long_side
    left, right = (_spread(sides.pop(axis), used[axis], cells.shape[axis]) for axis in (0, 1))
    return left, values[:rank], right


def _spread(rows: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    if len(rows) == count:
        return rows
    spread = np.zeros((count, rows.shape[1]))
    spread[places] = rows
    return spread


def _refined(
    estimator: Estimator, left: np.ndarray, values: np.ndarray, right: np.ndarray, energy: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """U, s and V of f(A) from those of the kept cells, and how much of its `energy` they leave out."""
    cells = estimator.cells
    # `vectors` are the last product, normalised. `source` is what it was a product with, in the same scale, and
    # `shrinkage` the share that it took of each line's unbiased estimate.
    vectors = right
    source = left / values
    shrinkage = np.zeros(right.shape)
    for step in range(_STEPS):
        axis = step % 2
        vectors = as_table(vectors)
        onsager_term = source * _feedback(cells, shrinkage, axis)
        part = MissingPart(estimator, vectors, axis)
        part.upweighted -= onsager_term
        product = part.upweighted
        shrinkage = part.noise
        error = 0.0
        for column in range(product.shape[1]):
            product[:, column], errors, shrinkage[:, column] = part.estimate(column)
            error += float(errors.sum())
        for chunk in cells.scaled():
            add_product(chunk, vectors, product, axis)
        basis, fitted, rotation = thin_svd(product)
        rank = numerical_rank(fitted, 4 * max(cells.shape))
        fitted = fitted[:rank]
        rotation = rotation[:rank].T
        uncorrected = np.linalg.norm((product + shrinkage * onsager_term) @ rotation, axis=0)
        source = vectors @ (rotation / fitted)
        vectors = basis[:, :rank]
        shrinkage = shrinkage @ rotation**2
    values = fitted * np.sqrt(uncorrected / fitted).clip(1, _MOST_LIFT)
    order = np.argsort(-values, kind="stable")
    residual = max(energy - float(values @ (2 * fitted - values)), error)
    return (source * fitted)[:, order], values[order], vectors[:, order], residual


def _feedback(cells: TransformedCells, shrinkage: np.ndarray, axis: int) -> np.ndarray:
    """How much of a line's own entry of `source` comes back to it in the upweighted product.

    A kept cell entered the last product with the weight 1 + trust·(1/p − 1), and enters this one with 1/p − 1.
    """
    sums = cells.sums(shrinkage.shape[1], axis)
    plain = cells.sums(1, axis)
    shrinkage = as_table(shrinkage)
    ones = as_table(np.ones((len(shrinkage), 1)))
    for terms in cells.terms():
        spread = terms.values**2 * terms.extra_weights
        add_product(terms.placed(spread), ones, plain, axis)
        add_product(terms.placed(spread * terms.extra_weights), shrinkage, sums, axis)
    sums += plain
    return sums

"""From scores to a list. Whatever the scores say nothing of comes last or not at all, and is told apart."""

from typing import NamedTuple

import numpy as np

from sketch_core.factorization import Factorization, highest
from sketch_core.linalg import reciprocals
from sketch_core.transformed.estimates.products import Estimator
from sketch_core.transformed.ranking.cooccurrence import Cooccurrence

# Below this share of a row's largest score, or as a cosine, a value is rounding.
_ROUNDING = 1e-8
# A product with f(A) would magnify the rounding of factors that are weaker than this beside the first.
_CHECKED_FACTORS = 1e-4


class Listed(NamedTuple):
    lines: np.ndarray
    scores: np.ndarray
    personal: int
    """How many of them rest on the data of the line that was asked about."""


class Row(NamedTuple):
    """Cells of A, from the sketch or from a visitor."""

    columns: np.ndarray
    amounts: np.ndarray
    number: int = -1
    """Its index, if it is in the sketch."""


def by_cooccurrence(
    model: Cooccurrence, row: Row, n: int, is_allowed: np.ndarray, is_sure: np.ndarray | None
) -> Listed:
    """A sampled sketch `is_sure` only of some columns that the row lacks them. The others come after those."""
    first = _filled(model, row, n, is_allowed if is_sure is None else is_allowed & is_sure)
    if is_sure is None or len(first.lines) == n:
        return first
    rest = _filled(model, row, n - len(first.lines), is_allowed & ~is_sure)
    scores = np.minimum.accumulate(np.append(first.scores, rest.scores))
    return Listed(np.append(first.lines, rest.lines), scores, first.personal)


def _filled(model: Cooccurrence, row: Row, n: int, is_allowed: np.ndarray) -> Listed:
    """Where too few columns co-occur with the row's, the most popular ones fill the list."""
    columns, scores, evidence, rounding = model.scored(*row, n, is_allowed)
    if len(columns) == n:
        return Listed(columns, scores, n)
    is_neutral = np.abs(evidence) <= rounding
    fill = model.popular[(is_neutral & is_allowed)[model.popular]][: n - len(columns)]
    fill_scores = np.full(len(fill), scores.min(initial=0)) if len(row.columns) else model.popularity[fill]
    return Listed(np.append(columns, fill), np.append(scores, fill_scores), len(columns))


class Neighbours:
    """What one set of factors says of pairs of lines, with all that is only the solver's error set to zero."""

    def __init__(self, factorization: Factorization, estimator: Estimator) -> None:
        factors = factorization.factors
        assert factors.left is not None
        self._sides = factors.left, factors.right.T
        self._values = factors.singular_values
        self._weights = self._values / (self._values.max(initial=0) or 1)
        sample = estimator.cells.sample
        counts = sample.line_sums(chunk._replace(values=np.ones(len(chunk.i))) for chunk in sample.chunks())
        self.has_cells = sample.by_axis((counts > 0) | (False if sample.lost is None else sample.lost != 0))
        lengths = [self._lengths(side) for side in self._sides]
        errors = self._errors(estimator) if factors.exact and self._values.any() else (np.zeros(1), np.zeros(1))
        self.lengths = [
            np.where(own > np.maximum(_ROUNDING * own.max(initial=0), 2 * error), own, 0)
            for own, error in zip(lengths, errors, strict=True)
        ]
        """Of each line's factors times the singular values, over the first of those. Zero for one that they miss."""

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.lengths, *self.has_cells))

    def row_scores(self, index: int, more_columns: np.ndarray, more_values: np.ndarray) -> np.ndarray:
        """That row of the rank-k matrix, if the index is not −1, plus the projection of some more values of f."""
        left, right = self._sides
        coordinates = (more_values * (self.lengths[1][more_columns] > 0)) @ right[more_columns] * (self._values > 0)
        if index >= 0 and self.lengths[0][index]:
            coordinates += left[index] * self._values
        scores = right @ coordinates
        sizes = np.abs(scores)
        return np.where((sizes > _ROUNDING * sizes.max(initial=0)) & (self.lengths[1] > 0), scores, 0)

    def cosines(self, axis: int, index: int) -> np.ndarray:
        side = self._sides[axis]
        lengths = self.lengths[axis]
        cosines = side @ (side[index] * self._weights**2) * reciprocals(lengths * lengths[index])
        return np.where(np.abs(cosines) > _ROUNDING, cosines.clip(-1, 1), 0)

    def _lengths(self, side: np.ndarray) -> np.ndarray:
        weights = self._weights[: side.shape[1]]
        return np.sqrt(np.einsum("lk,lk,k->l", side, side, weights**2))

    def _errors(self, estimator: Estimator) -> tuple[np.ndarray, np.ndarray]:
        """How far each line's factors move under products with f(A). True ones stay, and a solver's error dies out."""
        values = self._values[self._weights > _CHECKED_FACTORS]
        left, right = (side[:, : len(values)] for side in self._sides)
        moved_left = estimator.product(estimator.product(left, 1).value / values, 0).value / values
        moved_right = estimator.product(moved_left, 1).value / values
        return self._lengths(moved_left - left), self._lengths(moved_right - right)


def by_scores(scores: np.ndarray, n: int, is_allowed: np.ndarray) -> Listed:
    best = highest(np.where(is_allowed, scores, -np.inf), n)
    return Listed(best, scores[best], int(np.count_nonzero(scores[best])))

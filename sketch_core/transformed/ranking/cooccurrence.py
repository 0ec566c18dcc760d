"""The default recommender: co-occurrences of columns, with the strongest tastes turned down.

With R for f(A), scaled down by its rows' and columns' sums, a row x scores x·H. H is RᵀR with its few largest
eigenvalues clipped. It is never formed: x·RᵀR takes two sparse products, and the clipping takes a few vectors.
docs/algorithms.md derives it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sketch_core.linalg import truncated_svd
from sketch_core.transformed.estimates.products import Estimator
from sketch_core.transformed.estimates.sample import Chunk
from sketch_core.transformed.estimates.transformed_cells import require_representable
from sketch_core.transformed.ranking import loops
from sketch_core.transformed.ranking.loops import Lines
from sketch_core.transformed.transforms import Transform

# Added to each line's sum, in cells of mean size. Without it, a line with one cell would outweigh all the others.
_PRIOR_CELLS = 10
# Quality changes little between 10 and 40.
_CLIPPED_VECTORS = 20
# Nothing is clipped below so many times the mean eigenvalue. A small catalogue has only noise down there.
_LEAST_CLIP = 3
# Rankings need only two digits of the eigenpairs.
_TOLERANCE = 1e-2
# Of a kept cell's weight. All of it would be unbiased, but would let a few rare cells decide each list.
_WEIGHT_POWER = 0.5
# R by rows and by columns, with a float32 and an int32 for each cell.
_BYTES_PER_CELL = 16
# The eigensolver's basis and its results, in float32.
_SOLVER_BYTES_PER_LINE = 4 * 5 * _CLIPPED_VECTORS


class Scored(NamedTuple):
    columns: np.ndarray
    """The best first, of those that co-occur with the row's own more for than against."""
    scores: np.ndarray
    evidence: np.ndarray
    """(d,): how much each column co-occurs with the row's own; −∞ for those themselves."""
    rounding: float
    """Evidence of no more than this size says nothing."""


@dataclass(frozen=True, eq=False)
class Cooccurrence:
    """Of a sketch at one moment. It never changes, so threads and copies of the sketch share it."""

    f: Transform
    unit: float
    """The mean size of f's non-zero values."""
    by_row: Lines
    by_column: Lines
    column_scales: np.ndarray
    """(d,) float32: what each column of R has been multiplied by."""
    vectors: np.ndarray
    """(d, r) float32: the leading eigenvectors of RᵀR, each times the root of what is clipped off its eigenvalue."""
    lengths: np.ndarray
    """(d,) float32: of the rows of `vectors`."""
    popular: np.ndarray
    """The columns that are liked on the whole, the most first."""
    popularity: np.ndarray
    """(d,): each column's sum, in units."""
    column_totals: np.ndarray
    """(d,): of A itself."""

    @staticmethod
    def peak_bytes(cells: int, shape: tuple[int, int]) -> int:
        return _BYTES_PER_CELL * cells + _SOLVER_BYTES_PER_LINE * sum(shape)

    @classmethod
    def of(cls, estimator: Estimator, most_cells: int) -> "Cooccurrence":
        cells = estimator.cells
        sample = cells.sample
        sizes = sample.line_sums(chunk._replace(values=np.abs(chunk.values)) for chunk in _signed(estimator))
        popularity = sample.by_axis(sample.line_sums(_signed(estimator)))[1]
        mean = float(sample.by_axis(sizes)[0].sum()) / (sum(np.count_nonzero(c.values) for c in cells.scaled()) or 1)
        mean = mean or 1.0
        if estimator.is_sampled:
            assert sample.lost is not None
            missing = np.abs(np.concatenate([side.total for side in estimator.missing]))
            sizes += missing
            popularity += sample.by_axis(np.copysign(missing, sample.lost))[1]
        scales = sample.by_axis((sizes / mean + _PRIOR_CELLS) ** -0.5)
        matrix = _scaled_matrix(estimator, scales[0] / mean, scales[1], most_cells)
        vectors = _clipped_vectors(matrix)
        popular = np.argsort(-popularity, kind="stable")[
            : np.count_nonzero(popularity > loops.ROUNDING * sample.by_axis(sizes)[1])
        ]
        return cls(
            cells.f,
            mean * cells.unit,
            Lines.of(matrix),
            Lines.of(matrix.tocsc()),
            scales[1].astype(np.float32),
            vectors,
            np.linalg.norm(vectors, axis=1),
            popular,
            popularity / mean,
            sample.totals.columns.copy(),
        )

    @property
    def width(self) -> int:
        return len(self.column_scales)

    @property
    def cell_count(self) -> int:
        return len(self.by_row.values)

    @property
    def nbytes(self) -> int:
        vectors = self.column_scales, self.vectors, self.lengths, self.popular, self.popularity, self.column_totals
        return sum(array.nbytes for array in (*self.by_row, *self.by_column, *vectors))

    def scored(self, columns: np.ndarray, amounts: np.ndarray, own_row: int, n: int, is_allowed: np.ndarray) -> Scored:
        """For a row of A with these cells, which may be newer than the model. Its own columns are left out.

        `own_row` is its index, or −1. What the model knows of that row is out of date, and is passed over.
        """
        likes = require_representable(self.f.of_row(columns, amounts, self.column_totals))
        row = columns.astype(np.int64), _with_signs(likes, amounts), own_row
        matrix = self.by_row, self.by_column, self.column_scales
        clipping = self.vectors, self.lengths
        found, scores, evidence, rounding, peak = loops.scored(matrix, clipping, row, min(n, self.width), is_allowed)
        best = np.argsort(-scores, kind="stable")[:n]
        # So that an absurd amount cannot make a score infinite.
        return Scored(found[best], scores[best] * min(peak / self.unit, 1e200), evidence, rounding)


def _with_signs(values: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Most transforms drop the sign, but a negative amount counts against."""
    return np.where(amounts < 0, -np.abs(values), values)


def _signed(estimator: Estimator) -> Iterator[Chunk]:
    cells = estimator.cells
    return (chunk._replace(values=_with_signs(cells.in_unit(chunk), chunk.values)) for chunk in cells.sample.chunks())


def _scaled_matrix(estimator: Estimator, rows: np.ndarray, columns: np.ndarray, most_cells: int) -> sp.csr_array:
    """R, filled in place from cells that come in the order of their rows."""
    sample = estimator.cells.sample
    index_type = np.int32 if most_cells < 2**31 else np.int64
    starts: np.ndarray = np.zeros(len(rows) + 1, index_type)
    places = np.empty(most_cells, index_type)
    values = np.empty(most_cells, np.float32)
    count = 0
    for chunk in _signed(estimator):
        if not len(chunk.i):
            continue
        span = slice(count, count := count + len(chunk.i))
        lifted = chunk.values * sample.weights(chunk) ** _WEIGHT_POWER if estimator.is_sampled else chunk.values
        values[span] = lifted * rows[chunk.i] * columns[chunk.j]
        places[span] = chunk.j
        starts[chunk.i[0] + 1 : chunk.i[-1] + 2] += np.bincount(chunk.i - chunk.i[0]).astype(index_type)
    for array in places, values:
        array.resize(count, refcheck=False)
    return sp.csr_array((values, places, starts.cumsum(dtype=index_type)), (len(rows), len(columns)))


def _clipped_vectors(matrix: sp.csr_array) -> np.ndarray:
    if not matrix.data.any():
        return np.zeros((matrix.shape[1], 0), np.float32)
    _, values, right = truncated_svd(matrix, _CLIPPED_VECTORS, _TOLERANCE)
    eigenvalues = values**2
    is_used = np.zeros(matrix.shape[1], bool)
    is_used[matrix.indices] = True
    mean = float(matrix.data @ matrix.data) / is_used.sum()
    excess = eigenvalues - max(eigenvalues.min(initial=np.inf), _LEAST_CLIP * mean)
    return np.ascontiguousarray(right[excess > 0].T * np.sqrt(excess[excess > 0]), np.float32)

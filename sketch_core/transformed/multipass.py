"""Rank-k factors of f(A) in several passes over the updates: Algorithm 2 of Liang et al."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import SketchError
from sketch_core.linalg import completed_svd, descending_eigh, numerical_rank, ridge_leverage_scores, thin_svd
from sketch_core.results import Factors
from sketch_core.transformed.estimates.products import Estimator
from sketch_core.transformed.estimates.transformed_cells import TransformedCells
from sketch_core.transformed.factoring.factors import factors_of
from sketch_core.transformed.options import DEFAULT_MEMORY
from sketch_core.transformed.sketch import TransformedSketch
from sketch_core.transformed.spec import TransformedSpec
from sketch_core.transformed.transforms import parse_transform
from sketch_core.validation import as_count, as_updates

Source = Callable[[], Iterable[Any]] | Iterable[Any]
LEAST_PASSES = 3
MOST_PASSES = 64
# Adaptive sampling gives each column at least this share of its norm, in case its residual was estimated too low.
_ADAPTIVE_FLOOR = 0.05
# Noise turns the factors, while an error in a column's weight mostly only stretches them.
_NOISE_WEIGHT = 10


def multipass_factors(
    source: Source,
    shape: tuple[int, int],
    k: int,
    f: Any = "log1p",
    memory: int | str = DEFAULT_MEMORY,
    passes: int = LEAST_PASSES,
    seed: int = 0,
) -> Factors:
    """The rank-`k` factors of `f`(A), in several passes over its updates (Liang et al., 2020, Algorithm 2).

    - `source`: a list of (i, j, delta) batches, or a function that yields them anew each time.
    - `shape`, `memory`, `seed`: as for `TransformedSketch`.
    - `passes`: 3 to 64. Pass 1 samples cells in half of the memory; if A fits, the answer is exact and no other pass is
      made. Pass 2 reads whole the columns of high leverage, and pass 3 those that they explain badly. f(A) is then
      projected on all these columns. Each further pass samples the cells afresh, and so lowers the noise.

    Raises `SketchError` for bad input, or if the source changes between passes.

    >>> multipass_factors([([0, 1], [0, 1], [9.0, 16.0])], shape=(2, 2), k=2, f="sqrt").singular_values
    array([4., 3.])
    """
    spec = TransformedSpec.parse({"shape": shape, "memory": memory, "f": f, "seed": seed})
    if spec.is_open:
        raise SketchError("is required: several passes need whole columns of a known height", "shape")
    k = as_count(k, "k", 1, min(spec.matrix_shape()))
    passes = as_count(passes, "passes", LEAST_PASSES, MOST_PASSES)
    if isinstance(source, Iterator):
        raise SketchError("can be read only once; give a list, or a function that returns a new iterator", "source")
    reader = _Reader(source, spec, f)
    rng = np.random.default_rng(spec.seed)
    cells = reader.sampled_cells(0)
    if cells.exact:
        return factors_of(Estimator(cells), k)
    height, width = spec.matrix_shape()
    count = min(spec.memory // 2 // (8 * height), width)
    if count < k:
        raise SketchError(f"must be at least {16 * height * k:,} bytes for {k} whole columns and a sample", "memory")

    first, first_probabilities = _draw(_leverage_scores(cells, k, rng), max(count // 2, k), rng)
    columns = reader.whole_columns(first, cells)
    squares = cells.sample.by_axis(cells.energies())[1]
    explained, variance = cells.coordinates(_basis(columns))
    scores = np.maximum(squares - (explained**2 - variance).sum(axis=1), _ADAPTIVE_FLOOR * squares)
    second, second_probabilities = _draw(scores, count - len(first), rng, first)
    chosen = np.concatenate([first, second])
    columns = np.hstack([columns, reader.whole_columns(second, cells)])

    basis = _basis(columns)
    unit = cells.unit
    others = np.isin(np.arange(width), chosen, invert=True)
    draws = passes - LEAST_PASSES + 1
    projection = np.zeros((width, basis.shape[1]))
    row_noise = np.zeros(height)
    for draw in range(draws):
        cells = reader.sampled_cells(draw) if draw else cells
        ratio = cells.unit / unit / draws
        projection += ratio * cells.coordinates(basis)[0]
        row_noise += ratio**2 * (cells.matrix(cells.variances) @ others)
    projection[chosen] = columns.T @ basis
    probabilities = 1 - (1 - first_probabilities[chosen]) * (1 - second_probabilities[chosen])
    noise = (basis.T * row_noise) @ basis
    energies, rotation = descending_eigh(
        _blended_gram(projection, noise, projection[chosen] / np.sqrt(probabilities)[:, None])
    )
    rank = min(k, numerical_rank(energies, height))
    u, _, vt = thin_svd((projection @ rotation[:, :rank] * np.sqrt(energies[:rank])).T)
    total = squares[others].sum() + (columns**2).sum()
    left, values, right = completed_svd(basis @ rotation[:, :rank], np.sqrt(energies[:rank]) * unit, u @ vt, k)
    return Factors(values, right, left, residual=math.sqrt(max(total - energies[:rank].sum(), 0)) * unit, exact=False)


class _Reader:
    """One pass for each call."""

    def __init__(self, source: Source, spec: TransformedSpec, f: Any) -> None:
        self._source = source
        self._spec = spec
        self._f = f
        self._count: int | None = None

    def sampled_cells(self, draw: int) -> TransformedCells:
        seed = (self._spec.seed + draw) % 2**63
        sketch = TransformedSketch(
            self._spec.matrix_shape(), self._spec.memory // 2, self._f, column_share=0, seed=seed
        )
        for batch in self._batches():
            sketch.update(*batch)
        return sketch.cells()

    def whole_columns(self, chosen: np.ndarray, like: TransformedCells) -> np.ndarray:
        """Those columns of f(A), in the unit of `like`."""
        height, width = self._spec.matrix_shape()
        places = np.full(width, -1)
        sums = np.zeros((height, len(chosen)))
        peaks = np.zeros(len(chosen))
        places[chosen] = np.arange(len(chosen))
        for i, j, delta in self._batches():
            wanted = np.flatnonzero(places[j] >= 0)
            np.add.at(sums.reshape(-1), i[wanted] * len(chosen) + places[j[wanted]], delta[wanted])
            np.maximum.at(peaks, places[j[wanted]], np.abs(delta[wanted]))
        i, j = np.nonzero(np.abs(sums) > 2.0**-46 * peaks)
        values = parse_transform(self._f).for_cells(lambda: like.sample.totals)(i, chosen[j], sums[i, j])
        sums[:] = 0
        sums[i, j] = values / like.unit
        return sums

    def _batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        count = 0
        for i, j, delta in self._source() if callable(self._source) else self._source:
            batch = as_updates(i, j, delta, self._spec.matrix_shape())
            yield batch
            count += len(batch[0])
        if self._count not in (None, count):
            raise SketchError(f"gave {self._count} updates in one pass and {count} in another", "source")
        self._count = count


def _blended_gram(projection: np.ndarray, noise: np.ndarray, weighted_columns: np.ndarray) -> np.ndarray:
    """The paper uses the sampled projection alone. Where that is noisy, the whole columns know better."""
    from_cells = projection.T @ projection - noise
    from_columns = weighted_columns.T @ weighted_columns
    blend = from_columns.trace() / (from_columns.trace() + _NOISE_WEIGHT * noise.trace() or 1)
    return blend * from_cells + (1 - blend) * from_columns


def _leverage_scores(cells: TransformedCells, k: int, rng: np.random.Generator) -> np.ndarray:
    """Of the columns of R·f(A), where R stacks the positive and the negative part of a CountSketch.

    They are ridge scores for rank k: plain ones would count the sample's noise as fully as its strongest directions.
    """
    height = cells.shape[0]
    size = 2 * k * max(1, math.ceil(math.log(k)))
    parts = sp.csr_array((np.ones(height), (np.arange(height), rng.integers(size, size=height))), (height, size))
    sketched = (cells.matrix(cells.values * cells.weights, 1) @ parts).toarray()
    return ridge_leverage_scores(sketched, k)


def _basis(columns: np.ndarray) -> np.ndarray:
    left, values, _ = thin_svd(columns)
    return left[:, : numerical_rank(values, len(columns))]


def _draw(scores: np.ndarray, count: int, rng: np.random.Generator, taken: Any = ()) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` indices that are not `taken`, by priority sampling; and the chance that each index had."""
    priorities = scores / (1 - rng.random(len(scores)))
    priorities[list(taken)] = 0
    order = np.argsort(-priorities)
    threshold = priorities[order[count]] if count < len(order) else 0.0
    probabilities = np.minimum(scores / threshold, 1) if threshold else np.ones(len(scores))
    return order[:count][priorities[order[:count]] > 0], probabilities

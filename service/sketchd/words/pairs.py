"""Counts of pairs of words, and the factors of their PMI.

A plain SciPy matrix holds them while it is small: a sketch's compiled loops alone take 100 MB and a second to load,
which is more than a usual vocabulary needs. Past that size the counts move to a transformed sketch, which packs them
and keeps to its budget.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.results import fix_signs
from sketchd.errors import InvalidInput

# word2vec's exponent for the counts of contexts.
_SMOOTHING = 0.75
# The paper's weights let the ten commonest words drown all others, which suits its error measure but not neighbours.
PMI_FOR_WORDS = {"name": "pmi", "weighted": False, "smoothing": _SMOOTHING}
# The plain matrix peaks at three times its size, and past this the sketch is the smaller.
_MOST_PLAIN_BYTES = 64 * 2**20
_PLAIN_PEAK = 3
# Each sum is a pass over the matrix, so pairs wait until there are so many.
_PAIRS_PER_SUM = 2**19
_CELLS_PER_UPDATE = 2**20
# ARPACK cannot give nearly all the factors, and is slower than a dense SVD well before that.
_DENSE_WORDS_PER_FACTOR = 3

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Two words' indices, and what they add to each other's count."""


class PairCounts:
    def __init__(self, words: int, memory: int) -> None:
        self._memory = memory
        self._lower = sp.csr_array((words, words))
        """The counts are this plus its transpose."""
        self._waiting: list[Pairs] = []
        self._sketch: Any = None

    def add(self, first: np.ndarray, second: np.ndarray, amounts: np.ndarray) -> None:
        if self._sketch is not None:
            self._sketch.update(np.concatenate([first, second]), np.concatenate([second, first]), np.tile(amounts, 2))
            return
        self._waiting.append((np.maximum(first, second), np.minimum(first, second), amounts))
        if sum(len(part[0]) for part in self._waiting) >= _PAIRS_PER_SUM:
            self._sum_waiting()

    def factors(self, k: int) -> sc.Factors:
        """It can be asked once."""
        self._sum_waiting()
        if self._sketch is not None:
            return self._sketch.factors(k)
        if not self._lower.nnz:
            raise InvalidInput("no two of the words stand within one window", "--window")
        lower, upper = _pmi_triangles(self._lower)
        del self._lower
        left, values, right = _svd(lower, upper, k)
        fix_signs(right, left)
        return sc.Factors(values, right, left, exact=True)

    def _sum_waiting(self) -> None:
        if not self._waiting:
            return
        i, j, amounts = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting = []
        self._lower += sp.csr_array((amounts, (i, j)), self._lower.shape)
        if self._lower.data.nbytes + self._lower.indices.nbytes > min(_MOST_PLAIN_BYTES, self._memory / _PLAIN_PEAK):
            self._move_to_sketch()

    def _move_to_sketch(self) -> None:
        self._sketch = sc.TransformedSketch(self._lower.shape, self._memory, PMI_FOR_WORDS)
        cells = self._lower.tocoo(copy=False)
        del self._lower
        for start in range(0, cells.nnz, _CELLS_PER_UPDATE):
            self.add(*(part[start : start + _CELLS_PER_UPDATE] for part in (cells.row, cells.col, cells.data)))


def _pmi_triangles(lower: sp.csr_array) -> tuple[sp.csr_array, sp.csc_array]:
    """`PMI_FOR_WORDS` of the counts, as the sum of two float32 matrices that share their indices."""
    ones = np.ones(lower.shape[0])
    totals = lower @ ones + ones @ lower
    shares = totals**_SMOOTHING
    shares /= shares.sum() or 1
    below, above = np.empty((2, lower.nnz), np.float32)
    for word, (start, stop) in enumerate(zip(lower.indptr[:-1], lower.indptr[1:], strict=True)):
        others = lower.indices[start:stop]
        is_itself = others == word
        counts = lower.data[start:stop] * (1 + is_itself)
        below[start:stop] = np.log1p(counts / (totals[word] * shares[others]))
        above[start:stop] = np.log1p(counts / (totals[others] * shares[word])) * ~is_itself
    places = lower.indices, lower.indptr
    return sp.csr_array((below, *places), lower.shape), sp.csc_array((above, *places), lower.shape)


def _svd(lower: sp.csr_array, upper: sp.csc_array, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from scipy.sparse.linalg import LinearOperator, svds

    if lower.shape[0] <= _DENSE_WORDS_PER_FACTOR * k:
        left, values, right = np.linalg.svd((lower + upper).toarray())
        return left[:, :k], values[:k], right[:k]

    def times(vectors: np.ndarray) -> np.ndarray:
        return lower @ vectors + upper @ vectors

    def transpose_times(vectors: np.ndarray) -> np.ndarray:
        return lower.T @ vectors + upper.T @ vectors

    matrix = LinearOperator(lower.shape, times, transpose_times, times, np.float32, transpose_times)
    left, values, right = svds(matrix, k, rng=0)
    order = np.argsort(-values)
    return left[:, order], values[order], right[order]

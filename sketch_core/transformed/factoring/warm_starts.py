"""Factoring a matrix that has changed little, from the vectors of the last time.

A search from old vectors could miss a new direction that they do not touch, such as a new group of users with items of
their own. So a few random *probes* outside the old vectors are kept with their images. How far those images have moved
estimates the norm of the Gram matrix's change out there. Only if that is well below the gap between the k-th old
eigenvalue and the last one kept can no new direction have entered the top k.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from sketch_core.transformed.factoring.krylov import GramTimes, Leading, leading_vectors, refined_vectors
from sketch_core.transformed.kernels import LANES

# The estimate from eight probes falls below half the truth about once in fifty times, if the change has rank one. Even
# then, a miss needs that direction to lie just below the vectors kept, and to be cut off from them.
_SAFETY = 2
# A warm start takes about eight times its vectors' memory while it runs.
_MOST_BYTES = 64 * 2**20
# Besides the latest: a dashboard and a recommender ask for different k.
_OTHER_STARTS = 1


class _Start(NamedTuple):
    lines: np.ndarray
    """Those of A that the vectors have an entry for, ascending."""
    vectors: np.ndarray
    gap: float
    probes: np.ndarray
    images: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self.lines, self.vectors, self.probes, self.images))


class WarmStarts:
    """Threads may share it: the starts are only ever replaced whole."""

    def __init__(self) -> None:
        self._starts: dict[Hashable, _Start] = {}

    @property
    def nbytes(self) -> int:
        return sum(start.nbytes for start in self._starts.values())

    def leading_vectors(
        self, key: Hashable, gram_times: GramTimes, lines: np.ndarray, k: int, tolerance: float
    ) -> np.ndarray:
        """As `krylov.leading_vectors`, for a Gram matrix over these lines. `key` tells it from unrelated ones."""
        start = self._starts.get((key, k))
        vectors = None if start is None else _usable(start, gram_times, lines)
        found = None if vectors is None else refined_vectors(gram_times, vectors, k, tolerance)
        found = found or leading_vectors(gram_times, len(lines), k, tolerance)
        others = [(name, other) for name, other in self._starts.items() if name != (key, k)]
        starts = dict(others[-_OTHER_STARTS:])
        if len(found.values) > k and found.vectors.nbytes <= _MOST_BYTES:
            starts[key, k] = _start_from(found, gram_times, lines, k)
        self._starts = starts
        return np.ascontiguousarray(found.vectors[:, :k])


def _start_from(found: Leading, gram_times: GramTimes, lines: np.ndarray, k: int) -> _Start:
    probes = np.random.default_rng(1).standard_normal((len(lines), LANES))
    probes -= found.vectors @ (found.vectors.T @ probes)
    gap = float(found.values[k - 1] - found.values[-1])
    return _Start(lines, found.vectors.astype(np.float32), gap, probes, gram_times(probes))


def _usable(start: _Start, gram_times: GramTimes, lines: np.ndarray) -> np.ndarray | None:
    """The old vectors on today's lines, unless the matrix has changed too much."""
    places = lines.searchsorted(start.lines).clip(max=len(lines) - 1)
    if not np.array_equal(lines[places], start.lines):
        return None
    vectors = np.zeros((len(lines), start.vectors.shape[1]))
    vectors[places] = start.vectors
    probes = np.random.default_rng(2).standard_normal((len(lines), LANES))  # the old matrix is zero on new lines
    probes[places] = start.probes
    change = gram_times(probes)
    change[places] -= start.images
    change -= vectors @ (vectors.T @ change)
    return vectors if _SAFETY * np.sqrt(np.linalg.norm(change.T @ change, 2) / LANES) < start.gap else None

"""Greedy search for positions (Li et al., Algorithm 3).

Adding ±row to a bucket changes SA by rank one. All 2·size outcomes lie in the span of SA and that row, each as a
hyperplane of it. So one eigendecomposition serves them all: the eigenvalues on the hyperplane with normal z are the
roots μ of Σ zᵢ²/(λᵢ − μ), one between each two neighbouring λ.
"""

from collections.abc import Sequence

import numpy as np

from sketch_core.jit.compiled import compiled
from sketch_core.learned.losses import inverse_square_root
from sketch_core.learned.values import Progress
from sketch_core.linalg import descending_eigh

# Each root to about 10⁻¹¹ of its interval.
_BISECTIONS = 36


@compiled(fastmath={"reassoc", "contract"})
def _energy_lost(values: np.ndarray, normals: np.ndarray, k: int) -> np.ndarray:
    """By how much the k largest eigenvalues fall on each hyperplane; `normals` holds the squares zᵢ²."""
    lost = np.zeros(len(normals))
    for at in range(len(normals)):
        for root in range(min(k, len(values) - 1)):
            low = values[root + 1]
            high = values[root]
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                total = 0.0
                for i in range(len(values)):
                    total += normals[at, i] / (values[i] - middle)
                low, high = (low, middle) if total > 0 else (middle, high)
            lost[at] += values[root] - (low + high) / 2
        if k >= len(values):
            lost[at] += values[-1]
    return lost


class Placement:
    """A half-built SA for one matrix, with the next row to place beneath it."""

    def __init__(self, a: np.ndarray, size: int) -> None:
        self._a = a
        self._rows = np.zeros((size + 1, a.shape[1]))
        self._images = np.zeros((size + 1, len(a)))

    def energy_kept(self, row: int, k: int) -> np.ndarray:
        """‖X‖²_F for the best rank-k X, if `row` is added to each bucket, and then if it is subtracted from each."""
        self._rows[-1] = self._a[row]
        self._images[-1] = self._a @ self._a[row]
        identity = np.eye(len(self._rows))
        gram = self._rows @ self._rows.T
        inverse_root = inverse_square_root(gram)
        if not inverse_root.size:
            return np.zeros(2 * len(gram) - 2)
        values, rotation = descending_eigh(inverse_root.T @ (self._images @ self._images.T) @ inverse_root)
        ties = np.vstack([identity[-1] - identity[:-1], identity[-1] + identity[:-1]])
        # Where the bucket is empty or the rows are dependent, tying their coefficients costs no dimension.
        binding = (ties @ (inverse_root / np.linalg.norm(inverse_root, axis=0))) ** 2 @ np.ones(len(values)) > 2 - 1e-8
        kept = np.full(len(ties), values[:k].sum())
        kept[binding] -= _energy_lost(np.ascontiguousarray(values), (ties[binding] @ inverse_root @ rotation) ** 2, k)
        return kept

    def place(self, bucket: int, sign: float) -> None:
        """Settle the row that `energy_kept` last tried."""
        self._rows[bucket] += sign * self._rows[-1]
        self._images[bucket] += sign * self._images[-1]


def greedy_search(
    matrices: Sequence[np.ndarray], size: int, k: int, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Buckets and signs: each row in turn, the longest first, goes where the summed squared error is least."""
    height = len(matrices[0])
    placements = [Placement(a, size) for a in matrices]
    buckets = np.zeros(height, np.int64)
    signs = np.ones(height)
    loads = np.zeros(size)
    for done, row in enumerate(np.argsort(-sum((a**2).sum(axis=1) for a in matrices), kind="stable")):
        kept = np.sum([placement.energy_kept(row, k) for placement in placements], axis=0)
        # Of equally good buckets, take the emptiest.
        choice = int(np.where(kept >= kept.max() * (1 - 1e-12), np.tile(loads, 2), np.inf).argmin())
        buckets[row] = choice % size
        signs[row] = 1 if choice < size else -1
        loads[buckets[row]] += 1
        for placement in placements:
            placement.place(buckets[row], signs[row])
        progress((done + 1) / height)
    return buckets, signs

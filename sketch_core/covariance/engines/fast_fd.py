"""`fast_fd_dense` and `fast_fd_sparse`: Algorithms 4 to 7 of Huang (2019).

A coarse sketch of 3k rows takes the top of the spectrum. What its shrinks remove, C, is small, so a few rows sampled
from it suffice; they go to a second sketch Q of 1/α rows. The answer stacks the two.

Q may overshoot, and the paper's guarantee hides a constant. The bound given here needs neither: AᵀA − BᵀB is CᵀC − QᵀQ,
a difference of positive semi-definite matrices whose norms are both known.
"""

import math
from typing import Self

import numpy as np

from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.spectrum import Spectrum, Stack, shrink
from sketch_core.covariance.algebra.subspace import orthonormal
from sketch_core.covariance.engines.engine import Bound, Reading, RowEngine, norm_of
from sketch_core.covariance.engines.fd import shrunk_with
from sketch_core.covariance.options import CovarianceOptions


class FastDenseFD(RowEngine):
    _bounds = ("error",)
    _energies = ("removed",)
    _parts = ("coarse", "fine")
    error: Bound
    removed: float
    """‖C‖_F², the paper's F."""
    coarse: Spectrum
    fine: Spectrum

    def __init__(self, spec: CovarianceOptions) -> None:
        super().__init__(spec)
        self._k = spec.k or max(1, self.size // 6)
        self._coarse_size = self.size if self.size == self.width else min(3 * self._k, self.size)
        self._fine_size = self.size - self._coarse_size

    def add(self, block: RowOperator) -> None:
        self._add_coarsely(block, self._rng())

    def absorb(self, other: Self) -> None:
        self.error = self.error + other.error
        self.removed = self.removed + other.removed
        self._add_finely(other.fine.rows)
        self._add_coarsely(RowOperator(other.coarse.rows), self._rng())

    def read(self, count: int) -> Reading:
        stack = Stack(self.coarse, RowOperator(self.fine.rows))
        return Reading(stack.spectrum(stack.energies), norm_of(self.error), self.fine.top)

    def _add_coarsely(self, block: RowOperator, rng: np.random.Generator) -> None:
        sampled: list[np.ndarray] = []
        for piece in block.pieces(self._coarse_size):
            stack = Stack(self.coarse, piece)
            energies, cut = shrink(stack.energies, self._coarse_size)
            removed = np.minimum(stack.energies, cut)
            self.coarse = stack.spectrum(energies)
            self.error = self.error + cut
            chosen, probabilities = self._sample(removed, rng)
            sampled.extend(stack.rows(chosen, removed[chosen] / probabilities) if len(chosen) else ())
            if len(sampled) >= self.size:
                self._add_finely(np.array(sampled))
                sampled.clear()
        self._add_finely(np.array(sampled))

    def _sample(self, energies: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Rows drawn with p = min(1, energy / (α²F)), and their p. A drawn row is then scaled by 1/√p."""
        self.removed += float(energies.sum())
        probabilities = np.minimum(energies * self._fine_size**2 / (self.removed or math.inf), 1)
        chosen = np.flatnonzero(rng.random(len(probabilities)) < probabilities)
        return chosen, probabilities[chosen]

    def _add_finely(self, rows: np.ndarray) -> None:
        if len(rows):
            self.fine, _ = shrunk_with(self.fine, RowOperator(rows), self._fine_size)


class FastSparseFD(FastDenseFD):
    """Each block is first split into a weak low-rank approximation, for the dense method, and a residual to sample."""

    def add(self, block: RowOperator) -> None:
        rng = self._rng()
        rank = 2 * self._k + 2
        for piece in block.pieces(min(max(self.width // self._k, 16 * rank), 2**14)):
            if piece.energy <= 0:
                continue
            compact, columns = piece.without_empty_columns()
            basis = orthonormal(compact.times(self._embedding(compact.width, rank, rng)))
            top = compact.combine(basis)
            # The rows of the residual X − Z·top have these norms, found without forming them.
            inner = 2 * compact.times(top.T) - basis @ (top @ top.T)
            energies = np.maximum(compact.row_energies() - np.einsum("ij,ij->i", basis, inner), 0)
            energies[energies < 1e-14 * piece.energy / len(piece)] = 0
            self.error = self.error + float(energies.sum())
            chosen, probabilities = self._sample(energies, rng)
            for start in range(0, len(chosen), self.size):
                some = chosen[start : start + self.size]
                scales = probabilities[start : start + self.size, None] ** -0.5
                self._add_finely(self._widened((compact.take(some).dense() - basis[some] @ top) * scales, columns))
            self._add_coarsely(RowOperator(self._widened(top, columns)), rng)

    def _embedding(self, width: int, rank: int, rng: np.random.Generator) -> np.ndarray:
        """A CountSketch to O(k²) columns and then a Gaussian to O(k), as one matrix."""
        gaussian = rng.standard_normal((min(4 * rank**2, width), rank))
        if len(gaussian) == width:
            return gaussian
        return gaussian[rng.integers(len(gaussian), size=width)] * rng.choice([-1.0, 1.0], (width, 1))

    def _widened(self, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        if columns is None:
            return rows
        wide = np.zeros((len(rows), self.width))
        wide[:, columns] = rows
        return wide

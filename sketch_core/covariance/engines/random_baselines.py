"""Liberty's random baselines. Each gives an unbiased BᵀB, with an error near ‖A‖_F² / √size and no certificate."""

import math
from typing import Self

import numpy as np
import scipy.sparse as sp

from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.spectrum import MAX_STORED_ENERGY, Spectrum
from sketch_core.covariance.engines.engine import Reading, RowEngine
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.snapshot import State, damaged

# Bounds the memory of the random signs.
_BLOCK_ROWS = 4096


class RandomRows(RowEngine):
    def __init__(self, spec: CovarianceOptions) -> None:
        super().__init__(spec)
        self.size = spec.size
        self.rows = np.zeros((self.size, self.width))

    @classmethod
    def max_rows(cls, spec: CovarianceOptions) -> int:
        return spec.size

    def absorb(self, other: Self) -> None:
        # Two sketches of one seed have drawn the same numbers. Fresh signs keep their sum unbiased all the same.
        self.draws = max(self.draws, other.draws)
        self.rows = self.rows + self._rng().choice([-1.0, 1.0], (self.size, 1)) * other.rows

    def read(self, count: int) -> Reading:
        return Reading(Spectrum.of_rows(self.rows), math.inf, math.inf)

    def scale(self, factor: float) -> None:
        self.rows = self.rows * math.sqrt(factor)

    def largest(self) -> float:
        return float(np.abs(self.rows).max()) ** 2

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    def state(self) -> State:
        return State(super().state().fields, {"rows": self.rows})

    def restore(self, state: State) -> None:
        super().restore(state)
        self.rows = state.array("rows", np.float64, self.rows.shape)
        if np.abs(self.rows).max() > MAX_STORED_ENERGY:
            raise damaged("rows is out of range")

    def _held_rows(self) -> np.ndarray:
        return self.rows

    def _scale_held_columns(self, ratios: np.ndarray) -> None:
        self.rows = self.rows * ratios


class RowHashing(RandomRows):
    """Each row is added, with a random sign, to a random row of B."""

    def add(self, block: RowOperator) -> None:
        rng = self._rng()
        count = len(block)
        signs = rng.choice([-1.0, 1.0], count)
        buckets = rng.integers(self.size, size=count)
        hashed = sp.csr_array((signs, (buckets, np.arange(count))), (self.size, count))
        shift = block.shift and (hashed @ block.shift[0], block.shift[1])
        self.rows = self.rows + RowOperator(hashed @ block.matrix, shift).dense()


class RandomProjection(RandomRows):
    """Each row is added, with random signs, to every row of B."""

    def add(self, block: RowOperator) -> None:
        rng = self._rng()
        step = 1 / math.sqrt(self.size)
        for piece in block.pieces(_BLOCK_ROWS):
            self.rows = self.rows + piece.combine(rng.choice([-step, step], (len(piece), self.size)))


class RowSampling(RandomRows):
    """Each row of B is a row of A, drawn in proportion to its squared norm and scaled so that ‖B‖_F = ‖A‖_F."""

    def add(self, block: RowOperator) -> None:
        energies = block.row_energies()
        if (total := float(energies.sum())) > 0:
            rng = self._rng()
            drawn = rng.choice(len(block), self.size, p=energies / total)
            self._contend(block.take(drawn).dense() * np.sqrt(total / self.size / energies[drawn])[:, None], rng)

    def absorb(self, other: Self) -> None:
        self.draws = max(self.draws, other.draws)
        self._contend(other.rows, self._rng())

    def _contend(self, rows: np.ndarray, rng: np.random.Generator) -> None:
        """Each of `rows` takes its place with the probability of its stream's share of the energy."""
        ours = float(np.vdot(self.rows, self.rows))
        theirs = float(np.vdot(rows, rows))
        if theirs > 0:
            replaced = rng.random((self.size, 1)) * (ours + theirs) >= ours
            total = math.sqrt(ours + theirs)
            self.rows = np.where(replaced, rows / math.sqrt(theirs), self.rows / (math.sqrt(ours) or 1)) * total

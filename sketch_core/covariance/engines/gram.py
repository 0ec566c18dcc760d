"""The whole d × d matrix AᵀA: Liberty's brute-force baseline, and the default method wherever it is as cheap."""

import math
from typing import Self

import numpy as np
from scipy.linalg.lapack import dtpttr, dtrttp, strttp

from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.scaled_rows import ScaledRows
from sketch_core.covariance.algebra.spectrum import LEAST_ENERGY, MAX_STORED_ENERGY, Spectrum
from sketch_core.covariance.engines.engine import FLOAT32_FROM, Bound, Reading, RowEngine, float32_rounding, norm_of
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.snapshot import State, damaged

# Up to this many times `size` columns, float64 costs little, and keeps the digits that `solve` can use.
_FLOAT64_SIZES = 3


def packed(gram: np.ndarray) -> np.ndarray:
    """The lower triangle of a symmetric matrix, row by row."""
    return (strttp if gram.dtype == np.float32 else dtrttp)(gram.T)[0]


class ExactGram(RowEngine):
    """Products of float32 rows are taken in float32 and summed in float64, while FD's guarantee has room for that."""

    _bounds = ("error", "excess")
    _energies = ("slack", "backoff")
    error: Bound
    excess: Bound
    slack: float
    """How much more rounding the guarantee is known to have room for."""
    backoff: float
    """How much more energy is taken in float64, after float32 has been found to need more room than there is."""

    def __init__(self, spec: CovarianceOptions) -> None:
        super().__init__(spec)
        self._triangle = np.zeros(self.width * (self.width + 1) // 2)

    @classmethod
    def max_rows(cls, spec: CovarianceOptions) -> int:
        # A query unpacks the triangle. That is no small matter for `exact`, whose width has no bound.
        return spec.dim if spec.method == "exact" else (spec.dim + 1) // 2

    def take(self, increment: ScaledRows) -> None:
        is_wide = self.spec.method == "auto" and self.width > _FLOAT64_SIZES * self.size
        may_round = is_wide and increment.rows.dtype == np.float32 and increment.energy > FLOAT32_FROM
        if may_round and not self.backoff and self._try_float32(increment):
            return
        self.backoff = max(self.backoff - increment.energy, 0.0)
        self.add(increment.block())

    def add(self, block: RowOperator) -> None:
        self._triangle = self._triangle + packed(block.column_gram())

    def absorb(self, other: Self) -> None:
        self._triangle = self._triangle + other._triangle
        self.error = self.error + other.error
        self.excess = self.excess + other.excess
        self.slack += other.slack

    def read(self, count: int) -> Reading:
        gram, deficit, excess = self.gram()
        spectrum, coarse_energy = Spectrum.of_gram(gram, count)
        return Reading(spectrum, deficit, excess, spectrum, coarse_energy)

    def gram(self) -> tuple[np.ndarray, float, float]:
        upper = dtpttr(self.width, self._triangle)[0]
        gram = upper + upper.T
        np.fill_diagonal(gram, upper.diagonal())
        return gram, norm_of(self.error), norm_of(self.excess)

    def scale(self, factor: float) -> None:
        super().scale(factor)
        self._triangle = self._triangle * factor

    def largest(self) -> float:
        return max(super().largest(), float(np.abs(self._triangle).max()))

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._triangle.nbytes

    def state(self) -> State:
        state = super().state()
        state.arrays["triangle"] = self._triangle
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        self._triangle = state.array("triangle", np.float64, self._triangle.shape)
        if self.largest() > MAX_STORED_ENERGY:
            raise damaged("the triangle is out of range")

    def is_sound(self, norms: np.ndarray) -> bool:
        own = np.sqrt(np.maximum(self._diagonal(self._triangle), 0))
        most = 2 * packed(np.outer(own, own)) + 1e-9 * own.max() ** 2 + LEAST_ENERGY
        return super().is_sound(norms) and bool((np.abs(self._triangle) <= most).all())

    def _held_rows(self) -> np.ndarray:
        energies, vectors = np.linalg.eigh(self.gram()[0])
        return (vectors * np.sqrt(np.maximum(energies, 0))).T

    def _scale_held_columns(self, ratios: np.ndarray) -> None:
        self._triangle = packed(self.gram()[0] * ratios * ratios[:, None])
        self.slack = 0.0

    def _try_float32(self, increment: ScaledRows) -> bool:
        rounding = float32_rounding(len(increment), increment.energy)
        triangle = self._triangle + packed(increment.block(np.float32).column_gram())
        slack = self.slack
        if slack < rounding:
            # The guarantee exceeds B's own error by the tail over `size`. Half is for the rounding of the tail itself.
            slack = self._least_tail(triangle) / self.size / 2 - norm_of(self.error)
        if slack < rounding:
            self.backoff = 2 * float(self._diagonal(triangle).sum())
            return False
        self._triangle = triangle
        self.slack = slack - rounding
        self.error = self.error + rounding
        self.excess = self.excess + rounding
        return True

    def _diagonal(self, triangle: np.ndarray) -> np.ndarray:
        columns = np.arange(self.width)
        return triangle[columns * (columns + 3) // 2]

    def _least_tail(self, triangle: np.ndarray) -> float:
        """At most the sum of the eigenvalues past `size`: by interlacing, that sum for the heaviest columns alone."""
        chosen = np.argsort(self._diagonal(triangle), kind="stable")[-_FLOAT64_SIZES * self.size :]
        later = np.maximum.outer(chosen, chosen)
        part = triangle[later * (later + 1) // 2 + np.minimum.outer(chosen, chosen)]
        return math.fsum(np.linalg.eigvalsh(part)[: -self.size])

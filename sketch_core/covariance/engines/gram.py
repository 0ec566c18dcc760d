"""The whole d × d matrix AᵀA: Liberty's brute-force baseline, and the default method wherever it is as cheap."""

import math
from typing import Self

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dspr, ssyrk
from scipy.linalg.lapack import dtpttr, dtrttp, strttp

from sketch_core.covariance.algebra.eigenpairs import leading_eigenpairs
from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.scaled_rows import ScaledRows
from sketch_core.covariance.algebra.spectrum import LEAST_ENERGY, MAX_STORED_ENERGY, Spectrum
from sketch_core.covariance.engines.engine import FLOAT32_FROM, Bound, Reading, RowEngine, float32_rounding, norm_of
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.linalg import padded
from sketch_core.snapshot import State, damaged

# Up to this many times `size` columns, float64 costs little, and keeps the digits that `solve` can use.
_FLOAT64_SIZES = 3
# With `single_precision`, that goes for so many columns.
_FLOAT64_COLUMNS = 128
PARTIAL_FROM = 256
"""From this width on, it pays to find only the eigenvectors that are asked for."""
# Rows are multiplied uncentred while each column's mean is within so many deviations, and all means together hold no
# more than this share of the centred energy. The rounding is then hardly larger, and a pass over the rows is saved.
_NEAR_MEAN = 4
_NEAR_MEANS_SHARE = 0.5
# float32 finds a vector to about its own rounding over the gap, which leaves too few digits past this fall.
_FLOAT32_FALL = 1e-4


def packed(gram: np.ndarray) -> np.ndarray:
    """The lower triangle of a symmetric matrix, row by row."""
    return (strttp if gram.dtype == np.float32 else dtrttp)(gram.T)[0]


def _float32_triangle(block: RowOperator) -> np.ndarray:
    """By SciPy's BLAS, like the steps around it. NumPy has its own, and the idle threads of one slow the other."""
    return packed(block.column_gram()) if block.is_sparse else strttp(ssyrk(1.0, block.matrix.T))[0]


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
        most = min(_FLOAT64_SIZES * self.size, _FLOAT64_COLUMNS if self.spec.single_precision else self.width)
        is_wide = self.spec.method == "auto" and self.width > most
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
        deficit, excess = norm_of(self.error), norm_of(self.excess)
        if count < self.size:
            dtype = np.float32 if self.spec.single_precision and deficit else np.float64
            energies, vectors, every = leading_eigenpairs(self._triangle, count, dtype)
            if energies[-1] > _FLOAT32_FALL * energies[0] > LEAST_ENERGY:
                spectrum = Spectrum.of_basis(vectors.T, energies)
                cut = float(padded(every, self.size + 1)[self.size])
                return Reading(
                    spectrum, deficit, excess, spectrum, float(self._diagonal(self._triangle).sum()), cut=cut
                )
            count = self.size + 1
        spectrum, coarse_energy = Spectrum.of_gram(self.gram()[0], count)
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
        triangle, energy = self._plus_float32(increment)
        rounding = float32_rounding(len(increment), energy)
        slack = self.slack
        if slack < rounding:
            # Half is for the rounding of the room itself.
            slack = self._least_room(triangle) / 2 - norm_of(self.error)
        if slack < rounding:
            self.backoff = 2 * float(self._diagonal(triangle).sum())
            return False
        self._triangle = triangle
        self.slack = slack - rounding
        self.error = self.error + rounding
        self.excess = self.excess + rounding
        return True

    def _plus_float32(self, increment: ScaledRows) -> tuple[np.ndarray, float]:
        """The triangle with these rows, and the energy of those that were multiplied."""
        rows, means, centre = increment.rows, increment.means, increment.centre
        if centre and means is not None and increment.weights is None and increment.gains is None:
            with np.errstate(over="ignore"):
                offsets = len(increment) * means**2
            is_near = (offsets <= (_NEAR_MEAN * increment.norms) ** 2).all()
            if is_near and offsets.sum() <= _NEAR_MEANS_SHARE * increment.energy:
                triangle = self._triangle + _float32_triangle(RowOperator(rows))
                # About a centre c, the scatter is XᵀX − m·μμᵀ + m·(μ − c)(μ − c)ᵀ.
                for sign, vector in (-1, means), (1, means - centre[0] - centre[1]):
                    triangle = dspr(self.width, sign * len(increment), vector, triangle, overwrite_ap=True)
                return triangle, increment.energy + float(offsets.sum())
        return self._triangle + _float32_triangle(increment.block(np.float32)), increment.energy

    def _diagonal(self, triangle: np.ndarray) -> np.ndarray:
        columns = np.arange(self.width)
        return triangle[columns * (columns + 3) // 2]

    def _least_room(self, triangle: np.ndarray) -> float:
        """At most by how much the guarantee exceeds B's own error.

        That is the sum of the eigenvalues past `size`, over `size`; or if there are none, the last eigenvalue. By
        interlacing, the heaviest columns alone give no more.
        """
        count = (2 if self.spec.single_precision else _FLOAT64_SIZES) * self.size
        chosen = np.sort(np.argsort(self._diagonal(triangle), kind="stable")[-count:])
        lower = triangle[(chosen * (chosen + 1) // 2)[:, None] + np.minimum(chosen, chosen[:, None])]
        dtype = np.float32 if self.spec.single_precision else np.float64
        values = scipy.linalg.eigvalsh(lower.astype(dtype).T, lower=False, check_finite=False, driver="ev")
        return math.fsum(values[: -self.size]) / self.size if len(values) > self.size else float(values[0])

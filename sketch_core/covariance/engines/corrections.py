"""What turns the default method's kept rows, which are biased low, into estimates of AᵀA's eigenpairs.

The kept directions V are close to the true ones, but their energies lack two things. The shrinks took some, and that
is simply remembered. And when V turns, the earlier rows' energy along the new directions is gone. A CountSketch ΩA of
the whole stream measures that: with Y for the rows' coordinates as the sketch has them, it is ‖A·Vᵀ − Y‖², column by
column, of which ‖ΩA·Vᵀ − ΩY‖² is an unbiased estimate. Its noise is a share of that small term, not of the whole.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.spectrum import MAX_STORED_ENERGY, Spectrum
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.snapshot import State, damaged

# With fewer, the noise would be more than half of the term that it measures.
_LEAST_BUCKETS = 8
# The energy of float32's rounding in one sum, as a share of the sum's own, with a margin of sixteen.
_FLOAT32_NOISE = 2.0**-44
# ΩA has about the energy of A. With less than this share, it has not seen the older rows, as after an upgrade.
_LEAST_HASHED_SHARE = 0.25
# Fitted so that 97% of the errors were smaller, on images, text, video and made-up streams that drift, merge or are
# flat; `loadtest.likely_errors` tries them.
_NOISE_FACTOR = 7.3
_MISSED_POWER = 0.56
_CROWDING_POWER = 3
_LEAST_ERROR = 0.002
_NEIGHBOURS = 2


def bucket_count(spec: CovarianceOptions) -> int:
    """In float32 they take the memory of `size` rows; half of that in a window, which has many segments."""
    return max(spec.size * (1 if spec.window else 2), _LEAST_BUCKETS)


def random_signs(rng: Generator, count: int) -> np.ndarray:
    return np.copysign(1, rng.random(count) - 0.5)


@dataclass(frozen=True, eq=False)
class Corrections:
    """For a basis V of n directions. Never changed in place."""

    taken: np.ndarray
    """(n, n): what the shrinks have taken, in that basis."""
    hashed: np.ndarray
    """(buckets, d), float32: ΩA."""
    hashed_coordinates: np.ndarray
    """(buckets, n): ΩY."""

    @classmethod
    def zeros(cls, spec: CovarianceOptions, count: int = 0) -> "Corrections":
        buckets = bucket_count(spec)
        return cls(np.zeros((count, count)), np.zeros((buckets, spec.dim), np.float32), np.zeros((buckets, count)))

    @classmethod
    def max_bytes(cls, spec: CovarianceOptions, count: int) -> int:
        return 8 * count**2 + bucket_count(spec) * (4 * spec.dim + 8 * count)

    def rotated(self, rotation: np.ndarray) -> "Corrections":
        """For the basis V′, given V·V′ᵀ."""
        return Corrections(rotation.T @ self.taken @ rotation, self.hashed, self.hashed_coordinates @ rotation)

    def hash(self, block: RowOperator, signs: np.ndarray) -> np.ndarray:
        """Ω times the block, for the part of Ω that has these signs."""
        return block.hashed(signs, len(self.hashed))

    def with_rows(self, block: RowOperator, columns: np.ndarray | None, signs: np.ndarray) -> "Corrections":
        """With more rows of A, which are zero outside `columns` if those are given."""
        if columns is None:
            hashed = self.hash(block, signs).astype(np.float32, copy=False)
            hashed += self.hashed
        else:
            hashed = self.hashed.copy()
            hashed[:, columns] += self.hash(block, signs)
        return Corrections(self.taken, hashed, self.hashed_coordinates)

    def after_shrink(self, taken: np.ndarray, held: np.ndarray | float) -> "Corrections":
        """It has `taken` these energies, and `held` is Ω times the coordinates of the rows that it brought in."""
        return Corrections(self.taken + np.diag(taken), self.hashed, self.hashed_coordinates + held)

    def merged(self, other: "Corrections", rng: Generator) -> "Corrections":
        """Both must be for one basis. Fresh signs make two sketches of one seed independent."""
        signs = random_signs(rng, len(self.hashed)).astype(np.float32)[:, None]
        coordinates = self.hashed_coordinates + signs * other.hashed_coordinates
        return Corrections(self.taken + other.taken, self.hashed + signs * other.hashed, coordinates)

    def scaled(self, factor: float, count: int) -> "Corrections":
        """With AᵀA times `factor`, on the first `count` directions."""
        root = math.sqrt(factor)
        hashed = (self.hashed * np.float64(root)).astype(np.float32)
        return Corrections(self.taken[:count, :count] * factor, hashed, self.hashed_coordinates[:, :count] * root)

    def with_columns_scaled(self, ratios: np.ndarray) -> "Corrections":
        return Corrections(self.taken, (self.hashed * ratios).astype(np.float32), self.hashed_coordinates)

    def estimate(self, kept: Spectrum, deficit: float, steps: int) -> tuple[Spectrum, np.ndarray | None]:
        """The eigenpairs of AᵀA, and their likely errors.

        `kept` lacks at most `deficit`, and there have been so many sums into `hashed`.
        """
        if not len(kept):
            return kept, None
        unshrunk, _ = Spectrum.of_gram(np.diag(kept.energies) + self.taken, len(kept))
        rotation = unshrunk.basis()
        basis = rotation @ kept.basis()
        missed = ((self.hashed @ basis.T.astype(np.float32) - self.hashed_coordinates @ rotation.T) ** 2).sum(axis=0)
        column_energies = np.einsum("ij,ij->j", self.hashed, self.hashed, dtype=np.float64)
        noise = _FLOAT32_NOISE * (steps + 1) * np.einsum("ij,ij,j->i", basis, basis, column_energies)
        room = np.maximum(deficit - ((rotation @ self.taken) * rotation).sum(axis=1), 0)
        energies = unshrunk.energies + np.where(missed > noise, np.minimum(missed, room), 0)
        order = np.argsort(-energies, kind="stable")
        estimate = Spectrum.of_basis(basis[order], energies[order])
        if not len(estimate) or column_energies.sum() < _LEAST_HASHED_SHARE * energies.sum():
            return estimate, None
        return estimate, _likely_errors(estimate.energies, np.minimum(missed, room)[order], len(self.hashed))

    def largest(self) -> float:
        peaks = (float(np.abs(array).max(initial=0)) for array in (self.hashed, self.hashed_coordinates))
        return max(float(np.abs(self.taken).max(initial=0)), max(peaks) ** 2)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values())

    def state(self) -> State:
        return State({}, dict(vars(self)))

    @classmethod
    def restore(cls, state: State, spec: CovarianceOptions, kept: Spectrum) -> "Corrections":
        blank = vars(cls.zeros(spec, len(kept)))
        arrays = {name: state.array(name, like.dtype, like.shape) for name, like in blank.items()}
        if any(np.abs(array).max(initial=0) > np.float64(MAX_STORED_ENERGY) for array in arrays.values()):
            raise damaged("the corrections are out of range")
        return cls(**arrays)


def _likely_errors(energies: np.ndarray, missed: np.ndarray, buckets: int) -> np.ndarray:
    """As shares of the descending `energies`. There are two causes.

    The measure of what was `missed` is noisy. And the directions themselves are off: the more so, the more they and
    their neighbours had missed, and the nearer their energy is to those of the directions that were not kept.
    """
    missed = missed[: len(energies)]
    window = 2 * _NEIGHBOURS + 1
    nearby = np.convolve(np.pad(missed, _NEIGHBOURS, "edge"), np.ones(window) / window, "valid")
    crowding = energies[-1] / energies
    astray = (nearby / energies) ** _MISSED_POWER * crowding**_CROWDING_POWER
    return _NOISE_FACTOR * missed / energies / math.sqrt(buckets) + astray + _LEAST_ERROR

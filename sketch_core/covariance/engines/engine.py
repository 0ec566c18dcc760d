"""What a method of the covariance kind must do. Buffering, scaling, centring and forgetting are done above it."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.scaled_rows import ScaledRows
from sketch_core.covariance.algebra.spectrum import LEAST_ENERGY, MAX_STORED_ENERGY, Spectrum
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.linalg import safe_norm
from sketch_core.snapshot import State, damaged

Bound = Any
"""A number b that stands for the matrix b·I. In a standardized sketch it is a vector, and stands for diag(b)."""
FLOAT32_FROM = 1e-20
"""The least energy of a block whose squares are normal numbers in float32."""
# The random methods can hold more than their rows have, but not so many times their norm.
_MOST_OVERSHOOT = 1e3


class Reading(NamedTuple):
    """The eigenpairs of a matrix H that the engine holds, with −excess·I ⪯ AᵀA − H ⪯ deficit·I. B is their first rows.

    A method with no certificate has infinite bounds.
    """

    held: Spectrum
    deficit: float
    excess: float
    estimate: Spectrum | None = None
    """The best estimate of AᵀA's own eigenpairs, from a method that has one beside B."""
    coarse_energy: float = math.inf
    """The largest energy whose rounding may have reached every column. Other rounding is relative to each column."""
    likely_errors: np.ndarray | None = None
    """Of each of the estimate's energies, as a share of it, where more is known than the bounds."""
    cut: float | None = None
    """H's eigenvalue just past B's, where `held` does not reach that far."""


class RowEngine(ABC):
    """Its attributes are replaced and never changed in place, so a shallow copy is a free, independent sketch.

    The rows that it is given are scaled so that their squares are safe, in float32 too.
    """

    _bounds: ClassVar[tuple[str, ...]] = ()
    """The attributes that are a `Bound`."""
    _energies: ClassVar[tuple[str, ...]] = ()
    """Those that are another non-negative number in the units of AᵀA."""
    _parts: ClassVar[tuple[str, ...]] = ()
    """Those that are a `Spectrum`."""

    def __init__(self, spec: CovarianceOptions) -> None:
        self.spec = spec
        self.size = min(spec.size, spec.dim)
        self.width = spec.dim
        self.draws = 0
        for name in self._bounds:
            setattr(self, name, np.zeros(self.width) if spec.standardize else 0.0)
        for name in self._energies:
            setattr(self, name, 0.0)
        for name in self._parts:
            setattr(self, name, Spectrum.empty(self.width))

    @classmethod
    def max_rows(cls, spec: CovarianceOptions) -> int:
        """The most rows of full width that it holds."""
        return min(spec.size, spec.dim)

    @classmethod
    def max_bytes(cls, spec: CovarianceOptions) -> int:
        return 8 * (spec.dim + 1) * (cls.max_rows(spec) + spec.standardize * len(cls._bounds))

    def take(self, increment: ScaledRows) -> None:
        """Add a batch. A method that can work in float32 chooses so here."""
        self.add(increment.block())

    @abstractmethod
    def add(self, block: RowOperator) -> None:
        """Add rows in float64."""

    @abstractmethod
    def absorb(self, other: Self) -> None: ...

    @abstractmethod
    def read(self, count: int) -> Reading:
        """With at least `count` eigenpairs, or all that it has."""

    def gram(self) -> tuple[np.ndarray, float, float] | None:
        """All of H with its deficit and excess, from a method that holds the d × d matrix itself."""
        return None

    def make_room(self) -> None:  # noqa: B027
        """Say that this copy serves one query and is never stored, so it may hold more than its spec allows."""

    def copy(self) -> Self:
        return copy.copy(self)

    def scale(self, factor: float) -> None:
        """Multiply AᵀA by `factor`."""
        for name in (*self._bounds, *self._energies):
            setattr(self, name, getattr(self, name) * factor)
        for name in self._parts:
            setattr(self, name, getattr(self, name).scaled(factor))

    def scale_columns(self, ratios: np.ndarray, energy: float) -> None:
        """Multiply each column of A by its ratio, after which ‖A‖_F² is `energy`."""
        for name in self._bounds:
            with np.errstate(over="ignore"):
                bound = getattr(self, name) * ratios * ratios
            # No error is larger than all of A.
            setattr(self, name, bound if bound.max() <= energy else np.full(self.width, energy))
        for name in self._energies:
            setattr(self, name, min(getattr(self, name), energy))
        self._scale_held_columns(ratios)

    def largest(self) -> float:
        """The largest energy that it holds, which the rows' own must make plausible."""
        tops = [getattr(self, name).top for name in self._parts]
        return max([*tops, *(norm_of(getattr(self, name)) for name in (*self._bounds, *self._energies))], default=0.0)

    def is_sound(self, norms: np.ndarray) -> bool:
        """Whether a restored state agrees with itself, and with the exact `norms` of its rows' columns."""
        is_plausible = math.sqrt(self.largest()) <= _MOST_OVERSHOOT * safe_norm(norms)
        return is_plausible and all(getattr(self, name).is_orthogonal() for name in self._parts)

    def rebuilt(self, norms: np.ndarray) -> Self:
        """A sound engine, from as much of this one's rows as the `norms` allow. Its bounds promise nothing of them."""
        rows = self._held_rows()
        lengths = np.linalg.norm(rows, axis=0)
        rows = rows * np.divide(np.minimum(norms, lengths), lengths, out=np.zeros(self.width), where=lengths > 0)
        fresh = type(self)(self.spec)
        fresh.draws = self.draws
        if RowOperator(rows).energy > LEAST_ENERGY:
            fresh.add(RowOperator(rows))
        for name in self._bounds:
            setattr(fresh, name, getattr(fresh, name) + float(norms @ norms))
        return fresh

    @property
    def nbytes(self) -> int:
        vectors = 8 * self.width * len(self._bounds) if self.spec.standardize else 0
        return vectors + sum(getattr(self, name).nbytes for name in self._parts)

    def state(self) -> State:
        state = State({name: getattr(self, name) for name in ("draws", *self._energies)})
        for name in self._bounds:
            (state.arrays if self.spec.standardize else state.fields)[name] = getattr(self, name)
        for name in self._parts:
            state.put(name, getattr(self, name).state())
        return state

    def restore(self, state: State) -> None:
        self.draws = state.counter("draws")
        vectors = self._bounds if self.spec.standardize else ()
        for name in (*self._bounds, *self._energies):
            value = (
                stored_energies(state, name, self.width)
                if name in vectors
                else state.number(name, 0, MAX_STORED_ENERGY)
            )
            setattr(self, name, value)
        for name in self._parts:
            setattr(self, name, Spectrum.restore(state.part(name), self.width, self.max_rows(self.spec)))

    def _held_rows(self) -> np.ndarray:
        """Rows whose Gram matrix is about the one that it holds, also if it is not sound."""
        return np.vstack([getattr(self, name).rows for name in self._parts])

    def _scale_held_columns(self, ratios: np.ndarray) -> None:
        for name in self._parts:
            setattr(self, name, Spectrum.of_rows(getattr(self, name).rows * ratios))

    def _rng(self) -> np.random.Generator:
        """Fresh randomness that a restored sketch would draw too."""
        self.draws += 1
        return np.random.default_rng([self.spec.seed, self.draws])


def norm_of(bound: Bound) -> float:
    """The spectral norm of the matrix that it stands for."""
    return bound if isinstance(bound, float) else float(np.max(bound))


def float32_rounding(height: int, energy: float) -> float:
    """A bound on what working in float32 changes in the Gram matrix of so many rows, in the spectral norm."""
    # Rounding errors of a sum of m terms grow like √m. Eight times that is far in their tail.
    return 8 * 2.0**-24 * math.sqrt(height) * energy


def stored_energies(state: State, name: str, count: int) -> np.ndarray:
    energies = state.array(name, np.float64, (count,))
    if energies.min() < 0 or energies.max() > MAX_STORED_ENERGY:
        raise damaged(f"{name} is out of range")
    return energies

"""What a method of the covariance kind must do. Buffering, scaling, centring and forgetting are done above it."""

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np

from sketch_core.covariance.blocks import Block
from sketch_core.covariance.spec import CovarianceSpec
from sketch_core.covariance.spectrum import MAX_STORED_ENERGY, Spectrum
from sketch_core.snapshot import State


class Reading(NamedTuple):
    """B, and numbers for which −excess·I ⪯ AᵀA − BᵀB ⪯ deficit·I. A method with no certificate has infinite ones."""

    spectrum: Spectrum
    deficit: float
    excess: float


class Engine(ABC):
    """Its attributes are replaced and never changed in place, so a shallow copy is a free, independent sketch.

    The rows that it is given are scaled so that their squares are safe, in float32 too.
    """

    _energies: ClassVar[tuple[str, ...]] = ()
    """The attributes that are a non-negative number in the units of AᵀA."""
    _parts: ClassVar[tuple[str, ...]] = ()
    """Those that are a `Spectrum`."""

    def __init__(self, spec: CovarianceSpec) -> None:
        self.spec, self.size, self.width = spec, min(spec.size, spec.dim), spec.dim
        self.draws = 0
        for name in self._energies:
            setattr(self, name, 0.0)
        for name in self._parts:
            setattr(self, name, Spectrum.empty(self.width))

    @classmethod
    def max_rows(cls, spec: CovarianceSpec) -> int:
        """The most rows of full width that it holds."""
        return min(spec.size, spec.dim)

    @abstractmethod
    def add(self, block: Block) -> None: ...

    @abstractmethod
    def absorb(self, other: Self) -> None: ...

    @abstractmethod
    def read(self) -> Reading: ...

    def copy(self) -> Self:
        return copy.copy(self)

    def scale(self, factor: float) -> None:
        """Multiply AᵀA by `factor`."""
        for name in self._energies:
            setattr(self, name, getattr(self, name) * factor)
        for name in self._parts:
            setattr(self, name, getattr(self, name).scaled(factor))

    def largest(self) -> float:
        """The largest energy that it holds, which the rows' own must make plausible."""
        tops = [getattr(self, name).top for name in self._parts]
        return max([*tops, *(getattr(self, name) for name in self._energies)], default=0.0)

    @property
    def nbytes(self) -> int:
        return sum(getattr(self, name).nbytes for name in self._parts)

    def state(self) -> State:
        state = State({name: getattr(self, name) for name in ("draws", *self._energies)})
        for name in self._parts:
            state.put(name, getattr(self, name).state())
        return state

    def restore(self, state: State) -> None:
        self.draws = state.integer("draws", 0, 2**62)
        for name in self._energies:
            setattr(self, name, state.number(name, 0, MAX_STORED_ENERGY))
        for name in self._parts:
            setattr(self, name, Spectrum.restore(state.part(name), self.width, self.max_rows(self.spec)))

    def _rng(self) -> np.random.Generator:
        """Fresh randomness that a restored sketch would draw too."""
        self.draws += 1
        return np.random.default_rng([self.spec.seed, self.draws])

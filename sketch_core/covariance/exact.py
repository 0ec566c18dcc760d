"""The whole d × d matrix AᵀA: Liberty's brute-force baseline, and the cheapest method where d is small."""

from typing import Self

import numpy as np

from sketch_core.covariance.blocks import Block
from sketch_core.covariance.engine import Engine, Reading
from sketch_core.covariance.spec import CovarianceSpec
from sketch_core.covariance.spectrum import Spectrum
from sketch_core.linalg import padded
from sketch_core.snapshot import State


class ExactGram(Engine):
    def __init__(self, spec: CovarianceSpec) -> None:
        super().__init__(spec)
        self._gram = np.zeros((self.width, self.width))

    @classmethod
    def max_rows(cls, spec: CovarianceSpec) -> int:
        return spec.dim

    def add(self, block: Block) -> None:
        self._gram = self._gram + block.column_gram()

    def absorb(self, other: Self) -> None:
        self._gram = self._gram + other._gram

    def read(self) -> Reading:
        whole = Spectrum.of_gram(self._gram)
        cut = float(padded(whole.energies, self.size + 1)[self.size])
        return Reading(whole.with_energies(whole.energies[: self.size]), cut, 0.0)

    def scale(self, factor: float) -> None:
        self._gram = self._gram * factor

    def largest(self) -> float:
        return float(np.abs(self._gram).max())

    @property
    def nbytes(self) -> int:
        return self._gram.nbytes

    def state(self) -> State:
        return State({}, {"gram": self._gram})

    def restore(self, state: State) -> None:
        self._gram = state.array("gram", np.float64, self._gram.shape)

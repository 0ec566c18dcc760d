"""What a method knows of A at query time: some of its cells, and the chance that each had of being known."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Sample:
    """Non-zero cells. A cell is here if its column is whole, and otherwise with its row's probability in `rates`."""

    i: np.ndarray
    j: np.ndarray
    values: np.ndarray
    rates: np.ndarray
    """(n,)"""
    whole: np.ndarray
    """(d,): the chance that a whole column had of being one; 0 for the others."""
    rounded: bool = False
    """Whether some values have been through float32."""

    @property
    def is_complete(self) -> bool:
        return bool((self.rates == 1).all() or (self.whole > 0).all())

    def weights(self) -> np.ndarray:
        """How many cells each one stands for."""
        return np.where(self.whole[self.j] > 0, 1, 1 / self.rates[self.i])

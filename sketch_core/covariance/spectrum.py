"""A sketch as orthogonal rows, and the shrink that all Frequent Directions variants share."""

from dataclasses import dataclass

import numpy as np

from sketch_core.covariance.blocks import Block
from sketch_core.linalg import descending_eigh, numerical_rank, padded
from sketch_core.snapshot import State, damaged

MAX_STORED_ENERGY = 1e40


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Orthogonal `rows`, whose squared norms `energies` descend and are positive. Never changed in place."""

    rows: np.ndarray
    energies: np.ndarray

    @classmethod
    def empty(cls, width: int) -> "Spectrum":
        return cls(np.zeros((0, width)), np.zeros(0))

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> "Spectrum":
        stack = Stack(cls.empty(rows.shape[1]), Block(rows))
        return stack.spectrum(stack.energies)

    @classmethod
    def of_gram(cls, gram: np.ndarray) -> "Spectrum":
        energies, vectors = descending_eigh(gram)
        rank = numerical_rank(energies, len(gram))
        return cls(np.sqrt(energies[:rank, None]) * vectors[:, :rank].T, energies[:rank])

    def __len__(self) -> int:
        return len(self.energies)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.energies.nbytes

    @property
    def top(self) -> float:
        return float(self.energies[0]) if len(self) else 0.0

    def basis(self) -> np.ndarray:
        return self.rows / np.sqrt(self.energies)[:, None]

    def with_energies(self, energies: np.ndarray) -> "Spectrum":
        """The leading directions with new, descending energies."""
        energies = energies[: len(self)]
        energies = energies[energies > 1e-280]
        count = len(energies)
        return Spectrum(self.rows[:count] * np.sqrt(energies / self.energies[:count])[:, None], energies)

    def scaled(self, factor: float) -> "Spectrum":
        return self.with_energies(self.energies * factor)

    def state(self) -> State:
        return State({}, {"rows": self.rows, "energies": self.energies})

    @classmethod
    def restore(cls, state: State, width: int, most: int) -> "Spectrum":
        rows = state.array("rows", np.float64, (None, width))
        energies = state.array("energies", np.float64, (len(rows),))
        sound = (energies > 0).all() and (energies < MAX_STORED_ENERGY).all() and (np.diff(energies) <= 0).all()
        if len(rows) > min(most, width) or not sound or np.abs(rows).max(initial=0) > MAX_STORED_ENERGY:
            raise damaged("the sketch's rows are too many, or their energies do not descend")
        spectrum = cls(rows, energies)
        with np.errstate(all="ignore"):
            basis = spectrum.basis()
            if not np.abs(basis @ basis.T - np.eye(len(rows))).sum(axis=1).max(initial=0) < 0.9:
                raise damaged("the sketch's rows are not orthogonal")
        return spectrum


class Stack:
    """The SVD of a spectrum's rows on top of a block, from their small Gram matrix.

    With `columns`, the block is zero outside those columns, and holds only them.
    """

    def __init__(self, above: Spectrum, below: Block, columns: np.ndarray | None = None) -> None:
        self._above, self._below, self._columns = above, below, columns
        overlap = above.rows if columns is None else above.rows[:, columns]
        if below.is_sparse and columns is None:
            narrow, used = below.without_empty_columns()
            cross = narrow.times((overlap if used is None else overlap[:, used]).T)
        else:
            cross = below.times(overlap.T)
        gram = np.block([[np.diag(above.energies), cross.T], [cross, below.row_gram()]])
        energies, self._vectors = descending_eigh(gram)
        rank = min(numerical_rank(energies, 4 * len(gram)), above.rows.shape[1])
        self.energies = energies[:rank]

    def spectrum(self, energies: np.ndarray) -> Spectrum:
        """The leading directions with these descending energies."""
        energies = energies[energies > 1e-280]
        return Spectrum(self.rows(np.arange(len(energies)), energies), energies)

    def rows(self, directions: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """The directions with these numbers, as rows with these energies."""
        weights = self._vectors[:, directions] * np.sqrt(energies / self.energies[directions])
        split, below, columns = len(self._above), self._below, self._columns
        rows = weights[:split].T @ self._above.rows
        if columns is None:
            below, columns = below.without_empty_columns()
        rows[:, slice(None) if columns is None else columns] += below.combine(weights[split:])
        return rows


def shrink(energies: np.ndarray, keep: int) -> tuple[np.ndarray, float]:
    """Liberty's shrink: the `keep` largest energies, each less the first one dropped, δ; and δ."""
    cut = float(padded(energies, keep + 1)[keep])
    return energies[:keep] - cut, cut


def thrifty_shrink(energies: np.ndarray, keep: int, size: int, credit: float) -> tuple[np.ndarray, float, float]:
    """Shrink no more than Frequent Directions' proof needs. Gives the kept energies, δ and the new credit.

    The proof needs only that the energy removed so far is at least `size` times the error admitted so far. `credit`
    is by how much it is. The dropped tail usually pays for δ alone; what it does not is taken from the weakest
    kept directions, at most δ from each, so the strongest stay unbiased. A credit below zero could not be paid.
    """
    kept, cut = energies[:keep], float(padded(energies, keep + 1)[keep])
    credit += float(energies[keep:].sum()) - size * cut
    if credit >= 0:
        return kept, cut, credit
    taken = np.clip(-credit - cut * np.arange(len(kept))[::-1], 0, cut)
    return kept - taken, cut, min(credit + cut * len(kept), 0.0)

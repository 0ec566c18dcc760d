"""A sketch as orthogonal rows, and the shrink that all Frequent Directions variants share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sketch_core.covariance.algebra.graded import graded_eigh, is_graded, is_steep, jacobi_svd
from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.linalg import descending_eigh, numerical_rank, padded
from sketch_core.snapshot import State, damaged

# Far above what an engine's units allow, and safe to square and sum.
MAX_STORED_ENERGY = 1e40
LEAST_ENERGY = 1e-280
"""A direction or a block with less is dropped, before its squares underflow."""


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
        stack = Stack(cls.empty(rows.shape[1]), RowOperator(rows))
        return stack.spectrum(stack.energies)

    @classmethod
    def of_gram(cls, gram: np.ndarray, count: int) -> tuple["Spectrum", float]:
        """The `count` leading eigenpairs, and the energy to whose rounding they are known; zero if to their own."""
        energies, vectors = descending_eigh(gram, count)
        coarse_energy = float(gram.trace())
        if is_steep(energies, len(energies)) and is_graded(gram.diagonal()):
            energies, vectors = graded_eigh(gram, count)
            coarse_energy = 0.0
        else:
            energies = energies[: numerical_rank(energies, len(gram))]
        return cls.of_basis(vectors.T, energies), coarse_energy

    @classmethod
    def of_basis(cls, basis: np.ndarray, energies: np.ndarray) -> "Spectrum":
        """The leading rows of an orthonormal basis, with these descending energies."""
        energies = energies[energies > LEAST_ENERGY]
        return cls(np.sqrt(energies)[:, None] * basis[: len(energies)], energies)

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

    def rotation_to(self, coordinates: np.ndarray) -> np.ndarray:
        """V·V′ᵀ, from the coordinates of these rows on a basis V′."""
        return coordinates / np.sqrt(self.energies)[:, None]

    def with_energies(self, energies: np.ndarray) -> "Spectrum":
        """The leading directions with new, descending energies."""
        energies = energies[: len(self)]
        energies = energies[energies > LEAST_ENERGY]
        count = len(energies)
        return Spectrum(self.rows[:count] * np.sqrt(energies / self.energies[:count])[:, None], energies)

    def scaled(self, factor: float) -> "Spectrum":
        return self.with_energies(self.energies * factor)

    def widened(self, places: np.ndarray, width: int) -> "Spectrum":
        return Spectrum(widened(self.rows, places, width), self.energies)

    def state(self) -> State:
        return State({}, {"rows": self.rows, "energies": self.energies})

    @classmethod
    def restore(cls, state: State, width: int, most: int) -> "Spectrum":
        rows = state.array("rows", np.float64, (None, width))
        energies = state.array("energies", np.float64, (len(rows),))
        sound = (energies > 0).all() and (energies < MAX_STORED_ENERGY).all() and (np.diff(energies) <= 0).all()
        if len(rows) > min(most, width) or not sound or np.abs(rows).max(initial=0) > MAX_STORED_ENERGY:
            raise damaged("the sketch's rows are too many, or their energies do not descend")
        return cls(rows, energies)

    def is_orthogonal(self) -> bool:
        """Nearly enough for its rows to be independent, and about as long as their energies say."""
        with np.errstate(all="ignore"):
            basis = self.basis()
            return bool(np.abs(basis @ basis.T - np.eye(len(self))).sum(axis=1).max(initial=0) < 0.9)


def widened(array: np.ndarray, places: np.ndarray, width: int) -> np.ndarray:
    """With its columns at these places among so many, and zeros in the others."""
    wide = np.zeros((*array.shape[:-1], width), array.dtype)
    wide[..., places] = array
    return wide


class Stack:
    """The SVD of a spectrum's rows on top of a block, from their small Gram matrix.

    With `columns`, the block is zero outside those columns, and holds only them. A dense block may be float32.
    """

    def __init__(self, above: Spectrum, below: RowOperator, columns: np.ndarray | None = None) -> None:
        self._above = above
        self._below = below
        self._columns = columns
        split = len(above)
        self._rows = None
        if below.matrix.dtype == np.float32 and columns is None:  # it must be copied anyway
            self._rows = np.concatenate([above.rows, below.matrix], dtype=np.float64)
            self._below = below = RowOperator(self._rows[split:])
        elif below.matrix.dtype == np.float32:
            self._below = below = RowOperator(below.matrix.astype(np.float64))
        overlap = above.rows if columns is None else above.rows[:, columns]
        if below.is_sparse and columns is None:
            compact, used = below.without_empty_columns()
            cross = compact.times((overlap if used is None else overlap[:, used]).T)
        else:
            cross = below.times(overlap.T)
        gram = np.diag(padded(above.energies, split + len(below)))
        gram[split:, :split] = cross
        gram[:split, split:] = cross.T
        gram[split:, split:] = below.row_gram()
        energies, self._vectors = descending_eigh(gram)
        rank = min(numerical_rank(energies, 4 * len(gram)), above.rows.shape[1])
        self.energies = energies[:rank]
        self.coarse_energy = float(gram.trace())
        """The energy to whose rounding the result is known."""

    def spectrum(self, energies: np.ndarray) -> Spectrum:
        """The leading directions with these descending energies."""
        energies = energies[energies > LEAST_ENERGY]
        return Spectrum(self.rows(np.arange(len(energies)), energies), energies)

    def rows(self, directions: np.ndarray, energies: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        """The directions with these numbers, as rows with these energies."""
        weights = self._vectors[:, directions] * np.sqrt(energies / self.energies[directions])
        if self._rows is not None:
            return weights.T.astype(dtype, copy=False) @ self._rows.astype(dtype, copy=False)
        split = len(self._above)
        below = self._below
        columns = self._columns
        rows = weights[:split].T @ self._above.rows
        if columns is None:
            below, columns = below.without_empty_columns()
        rows[:, slice(None) if columns is None else columns] += below.combine(weights[split:])
        return rows.astype(dtype, copy=False)

    def cut(self, keep: int) -> float:
        """δ, the largest energy that keeping so many directions drops."""
        return float(self.energies[keep]) if keep < len(self.energies) else 0.0

    def coordinates(self, count: int) -> np.ndarray:
        """Of each of the stack's rows, on the first `count` directions: U·√Λ, with no product of full width."""
        return self._vectors[:, :count] * np.sqrt(self.energies[:count])

    def refined(self, count: int) -> "Stack":
        """This stack, or its Jacobi SVD if the columns' units have cost it any of the first `count` directions."""
        if not is_steep(self.energies, min(count, len(self._vectors))):
            return self
        energies = RowOperator(self._above.rows).column_energies()
        energies[slice(None) if self._columns is None else self._columns] += self._below.column_energies()
        return GradedStack(self._above, self._below, self._columns) if is_graded(energies) else self


class GradedStack(Stack):
    """The same SVD from the rows themselves, accurate in each column's own units."""

    def __init__(self, above: Spectrum, below: RowOperator, columns: np.ndarray | None) -> None:
        rows = np.vstack([above.rows, np.zeros((len(below), above.rows.shape[1]))])
        rows[len(above) :, slice(None) if columns is None else columns] = below.dense()
        self._vectors, values, self._basis = jacobi_svd(rows)
        self.energies = values**2
        self.coarse_energy = 0.0

    def rows(self, directions: np.ndarray, energies: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        return (np.sqrt(energies)[:, None] * self._basis[directions]).astype(dtype, copy=False)


def shrink(energies: np.ndarray, keep: int) -> tuple[np.ndarray, float]:
    """Liberty's shrink: the `keep` largest energies, each less the first one dropped, δ; and δ."""
    cut = float(padded(energies, keep + 1)[keep])
    return energies[:keep] - cut, cut


def thrifty_shrink(energies: np.ndarray, keep: int, slack: float) -> tuple[np.ndarray, float]:
    """Shrink no more than Frequent Directions' proof needs. Gives the kept energies and the new slack.

    The proof needs only that the energy removed so far is at least `size` times the error admitted so far. `slack`
    is by how much it is, with this shrink's error counted already. What the dropped tail does not make up is taken
    from the weakest kept directions, at most δ from each. The caller has made sure that this is enough.
    """
    kept = energies[:keep]
    slack += float(energies[keep:].sum())
    if slack >= 0:
        return kept, slack
    cut = float(padded(energies, keep + 1)[keep])
    return kept - np.clip(-slack - cut * np.arange(len(kept))[::-1], 0, cut), 0.0

"""Some consecutive rows of the stream with their weights, as they were given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sketch_core.covariance.algebra.row_operator import RowOperator, without_repeats
from sketch_core.covariance.algebra.scaled_rows import ScaledRows
from sketch_core.covariance.options import MAX_WEIGHT
from sketch_core.snapshot import State, damaged
from sketch_core.times import as_times
from sketch_core.validation import Rows, as_row_weights, as_rows


@dataclass(eq=False, slots=True)
class GivenRows:
    """Never changed in place."""

    rows: Rows
    """Once checked: in float64, or in float32 if they came dense and so."""
    weights: np.ndarray | None
    increment: ScaledRows | None = None
    """What it adds to A, where checking it has shown that already."""
    times: np.ndarray | None = None
    """For a sketch that forgets by time."""

    @classmethod
    def joined(cls, pieces: Sequence["GivenRows"]) -> "GivenRows":
        """A copy of them all, one after the other. It is sparse if any of them is."""
        if all(piece.is_dense for piece in pieces):
            rows = np.concatenate([piece.rows for piece in pieces])
        else:
            rows = sp.vstack([sp.csr_array(piece.rows, dtype=np.float64) for piece in pieces], format="csr")
        has_weights = any(piece.weights is not None for piece in pieces)
        weights = np.concatenate([piece.all_weights() for piece in pieces]) if has_weights else None
        times = [piece.times for piece in pieces if piece.times is not None]
        return cls(rows, weights, times=np.concatenate(times) if times else None)

    @property
    def count(self) -> int:
        return self.rows.shape[0]

    @property
    def earliest(self) -> float:
        return math.inf if self.times is None else float(self.times.min())

    @property
    def latest(self) -> float:
        return -math.inf if self.times is None else float(self.times.max())

    @property
    def is_dense(self) -> bool:
        return isinstance(self.rows, np.ndarray)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.state().arrays.values())

    def part(self, start: int, stop: int) -> "GivenRows":
        if start == 0 and stop >= self.rows.shape[0]:
            return self
        return self._taken(slice(start, stop))

    def chosen(self, mask: np.ndarray) -> "GivenRows":
        """Of which there is at least one."""
        places = np.flatnonzero(mask)
        is_a_run = places[-1] - places[0] == len(places) - 1
        return self.part(places[0], places[-1] + 1) if is_a_run else self._taken(places)

    def at(self, times: np.ndarray) -> "GivenRows":
        return GivenRows(self.rows, self.weights, times=times)

    def dated(self, time: float) -> "GivenRows":
        return self.at(np.full(self.count, time))

    def _taken(self, places: slice | np.ndarray) -> "GivenRows":
        weights = None if self.weights is None else self.weights[places]
        return GivenRows(self.rows[places], weights, times=None if self.times is None else self.times[places])

    def all_weights(self) -> np.ndarray:
        return np.ones(self.count) if self.weights is None else self.weights

    def norm(self) -> float:
        """At least the Frobenius norm, weighted or not. It may be infinite."""
        with np.errstate(over="ignore"):
            energies = RowOperator(self.rows.astype(np.float64)).row_energies()
            return math.sqrt(energies @ np.maximum(self.all_weights(), 1))

    def state(self) -> State:
        rows = self.rows
        state = State({}, {} if self.weights is None else {"weights": self.weights})
        if self.times is not None:
            state.arrays["times"] = self.times
        if isinstance(rows, np.ndarray):
            state.arrays["rows"] = rows
        else:
            state.arrays["values"] = rows.data
            state.arrays["columns"] = rows.indices.astype(np.int32, copy=False)
            state.arrays["starts"] = rows.indptr.astype(np.int64, copy=False)
        return state

    @classmethod
    def restore(cls, state: State, width: int, is_timed: bool = False) -> "GivenRows":
        rows: Rows
        if "rows" in state.arrays:
            is_float32 = state.arrays["rows"].dtype == np.float32
            rows = state.array("rows", np.float32 if is_float32 else np.float64, (None, width))
        else:
            values = state.array("values", np.float64, (None,))
            starts = state.array("starts", np.int64, (None,))
            try:
                parts = values, state.array("columns", np.int32, values.shape), starts
                rows = without_repeats(as_rows(sp.csr_array(parts, (len(starts) - 1, width)), width, canonical=False))
            except (ValueError, IndexError) as error:
                raise damaged(f"the stored rows are not a sparse matrix: {error}") from None
        weights = times = None
        if "weights" in state.arrays:
            weights = as_row_weights(state.array("weights", np.float64, (None,)), rows.shape[0], MAX_WEIGHT)
        if is_timed and rows.shape[0]:
            times = as_times(state.array("times", np.float64, rows.shape[:1]), rows.shape[0])
        return cls(rows, weights, times=times)

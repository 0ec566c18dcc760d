"""Linear summaries of each row and column: totals for PMI, and enough to notice what a sample has missed."""

import numpy as np

from sketch_core.compiled import frozen
from sketch_core.snapshot import State, damaged
from sketch_core.transformed import kernels
from sketch_core.transformed.transforms import Totals

BYTES_PER_LINE = 8 * kernels.MARGIN_WORDS
MAX_VOLUME = 1e305
"""The largest sum of all |Δ|, under which no cell or total can overflow."""


class Margins:
    def __init__(self, shape: tuple[int, int], salt: np.uint64) -> None:
        self._salt = salt
        self.rows, self.columns = (np.zeros((extent, kernels.MARGIN_WORDS)) for extent in shape)

    def add(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray) -> None:
        kernels.add_to_margins(frozen(i), frozen(j), frozen(delta), self._salt, self.rows, self.columns)

    def absorb(self, other: "Margins") -> None:
        self.rows, self.columns = self.rows + other.rows, self.columns + other.columns

    def totals(self) -> Totals:
        return Totals(self.rows[:, 0], self.columns[:, 0])

    def unseen_norms(self, i: np.ndarray, j: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
        """For each row (axis 0) or column, an estimate of the 2-norm of all its cells but these."""
        seen = Margins((len(self.rows), len(self.columns)), self._salt)
        seen.add(i, j, values)
        rest = (self.columns - seen.columns if axis else self.rows - seen.rows)[:, 1:]
        return np.hypot.reduce(rest, axis=1)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.columns.nbytes

    def state(self) -> State:
        return State({}, lines_state("rows", self.rows) | lines_state("columns", self.columns))

    def restore(self, state: State) -> None:
        restore_lines(state, "rows", self.rows)
        restore_lines(state, "columns", self.columns)


def lines_state(name: str, lines: np.ndarray) -> dict[str, np.ndarray]:
    """A table of sums for a snapshot. Untouched lines are left out where that is much shorter."""
    used = np.flatnonzero(lines.any(axis=1))
    return {name: lines[used], f"{name}_used": used} if len(used) < len(lines) // 2 else {name: lines}


def restore_lines(state: State, name: str, lines: np.ndarray) -> None:
    used = np.arange(len(lines))
    if f"{name}_used" in state.arrays:
        used = state.array(f"{name}_used", np.int64, (None,))
    stored = state.array(name, np.float64, (len(used), lines.shape[1]))
    if ((used < 0) | (used >= len(lines))).any() or (np.abs(stored) > 2 * MAX_VOLUME).any():
        raise damaged(f"the sums of the {name} are out of range")
    lines[used] = stored

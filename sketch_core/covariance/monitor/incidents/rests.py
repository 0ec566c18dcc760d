"""How long each column rests at one value, and how far it jumps from there. A stuck sensor rests far too long."""

import math
from dataclasses import dataclass

import numpy as np

from sketch_core.covariance.monitor.incidents.features import LARGEST_READING
from sketch_core.jit.compiled import compiled
from sketch_core.snapshot import State, damaged
from sketch_core.times import MAX_TIME

# A column is stuck once it has rested for so many times its longest rest, and so many rows more...
_STUCK_TIMES = 4
_STUCK_ROWS = 12
# ...if it has moved so often that its longest rest says something.
_LEAST_MOVES = 100
# The longest rest fades over so many moves.
_REMEMBERED_MOVES = 4000
# A move is a jump if it ends a rest of so many rows. A column's usual jump is known from so many, and follows so many.
_RESTED_ROWS = 4
_LEAST_JUMPS = 3
_REMEMBERED_JUMPS = 32
_VALUE, _REST, _SINCE, _LONGEST, _MOVES, _PARDON, _JUMPS, _LOG_JUMP, _FIELDS = range(9)
# A pardoned rest is no fault. One that was accepted, or lay in the warm-up, also counts toward the longest.
_OUTLASTED = 1
_ACCEPTED = 2

OVERDUE, COLUMN, ROWS, SINCE = range(4)
"""Of a row's most stuck column: its rest over its limit, its index, its rest, and the time at which that began."""
NO_GAPS = np.zeros((0, 0), bool)


@dataclass(frozen=True, eq=False)
class Rests:
    table: np.ndarray
    """A line for each field, with a value for each column."""

    @classmethod
    def of_width(cls, dim: int) -> "Rests":
        return cls(np.zeros((_FIELDS, dim)))

    def after(
        self, rows: np.ndarray, is_gap: np.ndarray, times: np.ndarray, rounding: float, is_armed: bool
    ) -> tuple["Rests", np.ndarray]:
        """Also gives (m, 4) on each row's most stuck column, or zeros. A move within the share `rounding` is none."""
        table = self.table.copy()
        stuck = np.zeros((len(rows), 4))
        _follow_rests(rows, is_gap, times, rounding, is_armed, table, stuck)
        return Rests(table), stuck

    def pardoned(self, is_accepted: bool) -> "Rests":
        """With no column stuck until it has moved again."""
        table = self.table.copy()
        is_stuck = table[_REST] > _STUCK_TIMES * table[_LONGEST] + _STUCK_ROWS
        table[_PARDON, is_stuck] = _ACCEPTED if is_accepted else _OUTLASTED
        return Rests(table)

    @property
    def moves(self) -> np.ndarray:
        return self.table[_MOVES]

    @property
    def jumps(self) -> np.ndarray:
        """Each column's usual move from a rest. Zero for one that does not rest."""
        return np.exp(self.table[_LOG_JUMP]) * (self.table[_JUMPS] >= _LEAST_JUMPS)

    @classmethod
    def restore(cls, state: State, dim: int) -> "Rests":
        table = state.array("rests", np.float64, (_FIELDS, dim))
        counts = table[[_REST, _LONGEST, _MOVES, _JUMPS]]
        if (
            not 0 <= counts.min() <= counts.max() <= 2**62
            or np.abs(table[_SINCE]).max() > MAX_TIME
            or np.abs(table[_VALUE]).max() > LARGEST_READING
            or not -750 < table[_LOG_JUMP].min() <= table[_LOG_JUMP].max() < math.log(3 * LARGEST_READING)
        ):
            raise damaged("the monitor's rests are out of range")
        return cls(table)


@compiled
def _follow_rests(
    rows: np.ndarray,
    is_gap: np.ndarray,
    times: np.ndarray,
    rounding: float,
    is_armed: bool,
    table: np.ndarray,
    stuck: np.ndarray,
) -> None:
    """Changes `table`, and fills `stuck`. `is_gap` has the shape of the float64 `rows`, or is empty."""
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            if len(is_gap) and is_gap[i, j]:
                continue
            move = abs(rows[i, j] - table[_VALUE, j])
            rest = table[_REST, j]
            limit = _STUCK_TIMES * table[_LONGEST, j] + _STUCK_ROWS
            if move <= rounding * abs(rows[i, j]):
                table[_REST, j] = rest = rest + 1
                if rest > limit and table[_MOVES, j] >= _LEAST_MOVES and not table[_PARDON, j]:
                    if not is_armed:
                        table[_PARDON, j] = _ACCEPTED
                    elif rest / limit > stuck[i, OVERDUE]:
                        stuck[i, OVERDUE] = rest / limit
                        stuck[i, COLUMN] = j
                        stuck[i, ROWS] = rest
                        stuck[i, SINCE] = table[_SINCE, j]
                continue
            if rest:
                is_usual = rest <= limit or table[_MOVES, j] < _LEAST_MOVES or table[_PARDON, j] == _ACCEPTED
                if is_usual and table[_MOVES, j] > 1:  # the first rest is from before the column came to life
                    table[_LONGEST, j] = max(table[_LONGEST, j], rest)
                if is_usual and rest >= _RESTED_ROWS:
                    table[_JUMPS, j] = min(table[_JUMPS, j] + 1, _REMEMBERED_JUMPS)
                    table[_LOG_JUMP, j] += (math.log(move) - table[_LOG_JUMP, j]) / table[_JUMPS, j]
                table[_REST, j] = table[_PARDON, j] = 0
            table[_VALUE, j] = rows[i, j]
            table[_SINCE, j] = times[i]
            table[_LONGEST, j] *= 1 - 1 / _REMEMBERED_MOVES
            table[_MOVES, j] += 1

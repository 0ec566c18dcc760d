"""Which cells a full sketch keeps: those whose hash is below a rate that their row and their column set together.

Each line has a *level*, and a cell's inclusion probability is 2^(−(row's level + column's level) / 8), or 1 if that is
more. Levels only rise, so a cell that is kept has been kept from the start, and has seen all of its updates.
docs/algorithms.md shows why weighting it by the inverse of its probability is unbiased.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sketch_core.jit.compiled import bits_of, compiled, float_of, mix
from sketch_core.snapshot import State, damaged
from sketch_core.transformed.storage.cells import Run

# A step lowers a rate by 8%, and 256 levels reach 2⁻³².
LEVELS_PER_HALVING = 8
THRESHOLDS = np.ceil(2 ** (32 - np.arange(256) / LEVELS_PER_HALVING)).astype(np.uint64)
"""A cell at level l is kept if its 32 random bits are below THRESHOLDS[l]. Part of the stored format."""
_WEIGHTS = 2**32 / THRESHOLDS
WHOLE = -128
"""The level of a line that keeps every cell, whatever the other line's level. All start with it."""
# The largest int8.
_TOP = 127
# A line that has been light so far may yet become heavy, and its rate can never rise again; and very low rates make
# very large weights. So each line counts as having a share of a fairly heavy line's energy besides its own.
_HEAVY_QUANTILE = 0.9
_PRIOR_SHARE = 0.3
# No line is aimed further than this from that one's level, so that the sum of two can still reach any rate.
_FARTHEST = 100
_BISECTIONS = 14
# The share of the rows that leave all of their level to the columns outside a panel. The rest are outliers.
_SPARED_ROWS = 0.9
# A chance is at least its column's draw, which has 32 bits.
_LEAST_CHANCE = 2.0**-33
# Its multiples spread evenly between 0 and 1.
_GOLDEN = 0.6180339887498949


class Draws(NamedTuple):
    """A cell's random bits come from the salt plus its key; or, where lines have hashes, plus those of its two."""

    salt: np.uint64
    rows: np.ndarray = np.empty(0, np.uint64)
    columns: np.ndarray = np.empty(0, np.uint64)


@dataclass(frozen=True, eq=False)
class Rates:
    """A cell's level is the sum of its row's and its column's. It is kept if its fixed draw passes that level, so a
    cell that has been dropped never comes back.
    """

    rows: np.ndarray
    """(n,) int8 levels."""
    columns: np.ndarray
    """(d,)"""
    chances: np.ndarray | None = None
    """(d,) float32, where there is a `panel`: the chance that each of its columns had, and 0 for the others."""

    @classmethod
    def whole(cls, shape: tuple[int, int]) -> "Rates":
        return cls(np.full(shape[0], WHOLE, np.int8), np.full(shape[1], WHOLE, np.int8))

    @classmethod
    def by_row(cls, levels: np.ndarray, chances: np.ndarray) -> "Rates":
        """From the level of each row's cells, 0 to 254, outside the whole columns, which are those with a chance."""
        levels = levels.astype(np.int64)
        has_panel = chances.any()
        # The columns take half, as they do in `lowered`, so that a merge with such rates loses little. But what the
        # rows take would fall on a panel too, as soon as that is no longer whole.
        aim = np.quantile(levels, _SPARED_ROWS) if has_panel else levels.mean() / 2
        moved = min(max(int(aim), int(levels.max()) - _TOP), _TOP)
        rows = np.minimum(levels - moved, _TOP).astype(np.int8)
        return cls(rows, np.where(chances > 0, WHOLE, moved).astype(np.int8), chances if has_panel else None)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.columns.nbytes + (0 if self.chances is None else self.chances.nbytes)

    def levels(self, axis: int) -> np.ndarray:
        return self.columns if axis else self.rows

    def may_lack_cells(self, axis: int) -> np.ndarray:
        """For each row (axis 0) or column."""
        return self.levels(axis) > -int(self.levels(1 - axis).max())

    def weights(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The inverse of each of these cells' inclusion probability."""
        return _weights(i, j, self.rows, self.columns)

    def kept(self, run: Run, draws: Draws, lost: np.ndarray) -> Run:
        """The cells that pass, moved to the run's start. The others are added to `lost`: rows first, then columns."""
        return run.part(0, _keep(*run, *draws, self.rows, self.columns, lost))

    def lowest(self, other: "Rates") -> "Rates":
        """Rates that are nowhere above these or the other's."""
        panels = [rates.chances for rates in (self, other) if rates.chances is not None]
        chances = np.minimum.reduce(panels) if panels else None
        return Rates(np.maximum(self.rows, other.rows), np.maximum(self.columns, other.columns), chances)

    def within(self, shape: tuple[int, int]) -> "Rates":
        """Of the first lines. Only a sketch with a shape can have a panel, and that uses all its lines."""
        return replace(self, rows=self.rows[: shape[0]], columns=self.columns[: shape[1]])

    def lowered(
        self,
        energies: tuple[np.ndarray, np.ndarray],
        powers: tuple[float, float],
        i: np.ndarray,
        j: np.ndarray,
        share: float,
    ) -> "Rates":
        """Rates under which `share` of the cells (i, j) should stay, aimed at a power of each line's energy.

        A line with no energy is left as it is, so one that has not been touched yet starts whole.
        """
        row_aims, column_aims = map(_aims, energies, powers)
        before = self.weights(i, j)
        # Each of these cells as the only one of its row and of its column.
        own = Rates(self.rows[i], self.columns[j])
        own_aims = row_aims[i], column_aims[j]
        numbers = np.arange(len(i), dtype=np.uint32)
        low = -float(_FARTHEST)
        high = float(_FARTHEST + _TOP)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if (before / own._raised(*own_aims, middle).weights(numbers, numbers)).mean() > share:
                low = middle
            else:
                high = middle
        return self._raised(row_aims, column_aims, high)

    def state(self) -> State:
        panel = {} if self.chances is None else {"chances": self.chances}
        return State({}, {"rows": self.rows, "columns": self.columns} | panel)

    @classmethod
    def restore(cls, state: State, shape: tuple[int, int]) -> "Rates":
        rows, columns = state.array("rows", np.int8, shape[:1]), state.array("columns", np.int8, shape[1:])
        return cls(rows, columns, stored_chances(state, shape[1]) if "chances" in state.arrays else None)

    def _raised(self, row_aims: np.ndarray, column_aims: np.ndarray, offset: float) -> "Rates":
        rows, columns = (np.floor(aims + offset).clip(WHOLE, _TOP).astype(np.int8) for aims in (row_aims, column_aims))
        return self.lowest(Rates(rows, columns))


def stored_chances(state: State, width: int) -> np.ndarray:
    chances = state.array("chances", np.float32, (width,))
    if not ((chances == 0) | ((chances > _LEAST_CHANCE) & (chances <= 1))).all():
        raise damaged("a column's chance is out of range")
    return chances


def _aims(energies: np.ndarray, power: float) -> np.ndarray:
    """Each line's level, up to a common offset."""
    is_used = energies > 0
    heavy = np.quantile(energies[is_used], _HEAVY_QUANTILE) if is_used.any() else 1.0
    with np.errstate(over="ignore"):
        aims = -LEVELS_PER_HALVING * power * np.log2(np.minimum(energies / heavy, 1e300) + _PRIOR_SHARE)
    # A fraction of a level, different for each line, keeps equal lines from all taking a step at once.
    aims = np.maximum(aims, -_FARTHEST) + np.arange(len(aims)) * _GOLDEN % 1
    return np.where(is_used, aims, -np.inf).astype(np.float32)


@compiled(forceinline=True)
def _level(row_level: int, column_level: int) -> np.uint64:
    return np.uint64(max(row_level + column_level, 0))


@compiled
def _weights(i: np.ndarray, j: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    weights = np.empty(len(i))
    for at in range(len(i)):
        weights[at] = _WEIGHTS[_level(rows[i[at]], columns[j[at]])]
    return weights


@compiled(_nrt=False)
def _keep(
    keys: np.ndarray,
    values: np.ndarray,
    histories: np.ndarray,
    salt: np.uint64,
    row_hashes: np.ndarray,
    column_hashes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lost: np.ndarray,
) -> int:
    width = len(columns)
    count = np.uint64(0)
    at = np.uint64(0)
    while at < len(keys):
        row = keys[at] // width
        row_level = rows[row]
        row_salt = salt + (row_hashes[row] if len(row_hashes) else np.uint64(row * width))
        row_lost = 0.0
        while at < len(keys) and keys[at] < (row + 1) * width:
            key, value = keys[at], values[at]
            column = np.uint64(key - row * width)
            draw = mix(row_salt + (column_hashes[column] if len(column_hashes) else column)) & np.uint64(2**32 - 1)
            # The outcome is random, so nothing branches on it.
            is_kept = draw < THRESHOLDS[_level(row_level, columns[column])]
            dropped = float_of(bits_of(value) & np.uint64(is_kept) - np.uint64(1))
            row_lost += dropped
            lost[np.uint64(len(rows)) + column] += dropped
            keys[count] = key
            values[count] = value
            histories[count] = histories[at]
            count += np.uint64(is_kept)
            at += np.uint64(1)
        lost[row] += row_lost
    return int(count)

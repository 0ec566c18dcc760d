"""The default method: all of A while it fits, then whole columns and sampled cells.

A cell is kept if its column is whole, or if its hash is below its row's rate. Columns are never taken back and rates
only fall, so a kept cell has seen every one of its updates. None of this depends on B, and only the choice of columns
depends on f, so the one sample answers any later query.
"""

from typing import Self

import numpy as np

from sketch_core.compiled import frozen, salt_of
from sketch_core.snapshot import State, damaged
from sketch_core.transformed import kernels
from sketch_core.transformed.kernels import EVICTED, IN_TABLE, KEY_MASK
from sketch_core.transformed.margins import BYTES_PER_LINE, MAX_VOLUME, Margins
from sketch_core.transformed.sample import Sample
from sketch_core.transformed.spec import HEADER_BYTES, TransformedSpec
from sketch_core.transformed.table import MAX_LOAD, SLOT_BYTES, Table
from sketch_core.transformed.thinning import RATES, THRESHOLDS, depths_of, lowered_chances, raised_levels
from sketch_core.transformed.transforms import Custom, parse_transform

# Thinning leaves the table this full, and a little of the whole budget free besides. Choosing among whole columns is
# the costly part of it, so a sketch that has none can afford to thin more often, and keep more cells.
_FILL, _FILL_WITHOUT_COLUMNS = 0.75, 0.92
_USABLE = 0.99
_MIN_CELLS_PER_ROW, _MIN_CELLS = 2, 64


def _fixed_bytes(shape: tuple[int, int]) -> int:
    return HEADER_BYTES + shape[0] * (BYTES_PER_LINE + 1) + shape[1] * (BYTES_PER_LINE + 8)


def _least_sample_bytes(shape: tuple[int, int]) -> float:
    return SLOT_BYTES / MAX_LOAD / _FILL * (_MIN_CELLS + shape[0] * min(_MIN_CELLS_PER_ROW, shape[1]))


class CellsAndColumns:
    def __init__(self, spec: TransformedSpec) -> None:
        self._spec, (self._height, self._width) = spec, spec.shape
        self._salt = salt_of(spec.seed, 0)
        self._budget = spec.memory - _fixed_bytes(spec.shape)
        self._cell_bytes = SLOT_BYTES / MAX_LOAD / (_FILL if spec.column_share else _FILL_WITHOUT_COLUMNS)
        self.margins = Margins(spec.shape, self._salt)
        self._levels = np.zeros(self._height, np.uint8)
        self._chances = np.ones(self._width, np.float32)
        self._homes = np.full(self._width, IN_TABLE, np.int32)
        """For each column: its row of `_dense`, `IN_TABLE` or `EVICTED`."""
        self._dense = np.zeros((0, self._height), np.float32)
        self._table = Table(self._max_slots(), self._salt)
        self._rounded = False

    @staticmethod
    def least_memory(spec: TransformedSpec) -> int:
        return _fixed_bytes(spec.shape) + int(_least_sample_bytes(spec.shape) / _USABLE) + 1

    @property
    def nbytes(self) -> int:
        parts = (self._levels, self._chances, self._homes, self._dense, self._table.slots)
        return self.margins.nbytes + sum(part.nbytes for part in parts)

    @property
    def is_exact(self) -> bool:
        return not (self._rounded or self._levels.any())

    def update(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray) -> None:
        i, j, delta = frozen(i), frozen(j), frozen(delta)
        self.margins.add(i, j, delta)
        while len(i):
            if self._table.room <= 0:
                self._make_room()
            table, cells = self._table, (self._levels, THRESHOLDS, self._homes, self._dense)
            done, added, rounded = kernels.apply_updates(i, j, delta, self._salt, table.slots, table.room, *cells)
            table.count += added
            self._rounded |= rounded
            i, j, delta = i[done:], j[done:], delta[done:]

    def merge(self, other: Self) -> None:
        words, values = map(np.concatenate, zip(self._all_cells(), other._all_cells(), strict=True))
        self.margins.absorb(other.margins)
        self._levels = np.maximum(self._levels, other._levels)
        self._chances = np.minimum(self._chances, other._chances)
        self._homes = np.where(self._chances > 0, IN_TABLE, EVICTED).astype(np.int32)
        self._dense, self._rounded = self._dense[:0].copy(), self._rounded or other._rounded
        words, values = Table.of(words, values, 2 * len(words) + 2, self._salt).cells()
        i, j = self._places(words)
        kept = (self._chances[j] > 0) | (self._depths(words) >= self._levels[i])
        if kept.sum() < MAX_LOAD * self._max_slots() - 1:
            self._table = Table.of(words[kept], values[kept], self._max_slots(), self._salt)
        else:
            self._thin(words[kept], values[kept])

    def sample(self) -> Sample:
        words, values = self._all_cells()
        return Sample(*self._places(words), values, RATES[self._levels], self._chances.astype(float), self._rounded)

    def state(self) -> State:
        state = State({"rounded": int(self._rounded)}, {"dense": self._dense})
        if self._levels.any() or (self._homes != IN_TABLE).any() or (self._chances < 1).any():
            state.arrays |= {"levels": self._levels, "chances": self._chances, "homes": self._homes}
        state.put("margins", self.margins.state())
        state.put("table", self._table.state())
        return state

    def restore(self, state: State) -> None:
        self._rounded = bool(state.integer("rounded", 0, 1))
        self._dense = state.array("dense", np.float32, (None, self._height), finite=False)
        if "levels" in state.arrays:
            self._levels = state.array("levels", np.uint8, (self._height,))
            self._chances = state.array("chances", np.float32, (self._width,))
            self._homes = state.array("homes", np.int32, (self._width,))
        homes, chances = self._homes, self._chances
        if not (
            np.array_equal(np.sort(homes[homes >= 0]), np.arange(len(self._dense)))
            and np.where(homes == EVICTED, chances == 0, (homes >= IN_TABLE) & (chances > 1e-12) & (chances <= 1)).all()
            and self._max_slots() >= _MIN_CELLS
            and not np.isinf(self._dense).any()
        ):
            raise damaged("the whole columns do not agree with their index, or with the memory budget")
        self.margins.restore(state.part("margins"))
        self._table = Table(self._max_slots(), self._salt)
        self._table.restore(state.part("table"), self._height * self._width, MAX_VOLUME)

    def _max_slots(self) -> int:
        return (self._budget - self._dense.nbytes) // SLOT_BYTES

    def _places(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        keys = (words & KEY_MASK).view(np.int64)
        i = keys // self._width
        return i, keys - i * self._width

    def _depths(self, words: np.ndarray) -> np.ndarray:
        return depths_of(kernels.draws(words & KEY_MASK, self._salt))

    def _narrow_cells(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The words and values of the narrow cells in these dense columns."""
        block = self._dense[self._homes[columns]]
        which, i = np.nonzero(np.abs(block) > 0)
        values = block[which, i].astype(np.float64)
        return kernels.widened((i * self._width + columns[which]).view(np.uint64), values), values

    def _all_cells(self) -> tuple[np.ndarray, np.ndarray]:
        (words, values), narrow = self._table.cells(), self._narrow_cells(np.flatnonzero(self._homes >= 0))
        return np.concatenate([words, narrow[0]]), np.concatenate([values, narrow[1]])

    def _make_room(self) -> None:
        words, values = self._table.cells()
        if len(words) * self._cell_bytes + self._dense.nbytes <= _USABLE * self._budget:
            self._table = Table.of(words, values, self._max_slots(), self._salt)
        else:
            self._thin(words, values)

    def _thin(self, words: np.ndarray, values: np.ndarray) -> None:
        """Rebuild the table from these cells and make everything fit, with room to spare."""
        i, j = self._places(words)
        narrow = kernels.narrowed(frozen(words), frozen(values))
        as_cells = self._cell_bytes * np.bincount(j, minlength=self._width)
        as_dense = 4 * self._height + self._cell_bytes * np.bincount(j[np.isnan(narrow)], minlength=self._width)
        was_dense, whole = self._homes >= 0, self._homes != EVICTED
        costs = np.where(was_dense, 4 * self._height + as_cells, np.minimum(as_cells, as_dense)) * whole

        usable = _USABLE * self._budget
        if costs.sum() + as_cells[~whole].sum() > usable:
            share = min(self._spec.column_share * usable, usable - _least_sample_bytes(self._spec.shape))
            self._evict_columns(i, j, values, costs, share)
            whole = self._chances > 0
        freed = self._narrow_cells(np.flatnonzero(was_dense & ~whole))

        stays_dense, turns_dense = was_dense & whole, ~was_dense & whole & (as_dense < as_cells)
        self._rehome(stays_dense, turns_dense)
        moving = turns_dense[j]
        self._dense[self._homes[j[moving]], i[moving]] = narrow[moving]
        moved = moving & ~np.isnan(narrow)
        self._rounded |= bool((narrow[moved] != values[moved]).any())

        staying = whole[j] & ~moved
        loose = [np.concatenate([mine[~whole[j]], theirs]) for mine, theirs in zip((words, values), freed, strict=True)]
        sampled = self._sample_cells(loose[0], int((usable - costs[whole].sum()) / self._cell_bytes))
        kept = (
            np.concatenate([mine[staying], rest[sampled]]) for mine, rest in zip((words, values), loose, strict=True)
        )
        self._table = Table.of(next(kept), next(kept), self._max_slots(), self._salt)

    def _evict_columns(self, i: np.ndarray, j: np.ndarray, values: np.ndarray, costs: np.ndarray, share: float) -> None:
        if not self._spec.column_share:
            self._chances[:] = 0
        elif costs.sum() > share:
            draws = (kernels.draws(np.arange(self._width, dtype=np.uint64), salt_of(self._spec.seed, 1)) + 1) / 2**32
            lowered = lowered_chances(self._chances.astype(float), draws, self._energies(i, j, values), costs, share)
            self._chances = lowered.astype(np.float32)

    def _energies(self, i: np.ndarray, j: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of each whole column under the spec's f, up to a common factor."""
        f, totals = parse_transform(self._spec.f), self.margins.totals()
        f = parse_transform("log1p") if isinstance(f, Custom) else f  # a restored sketch must choose the same
        columns, whole = np.flatnonzero(self._homes >= 0), self._homes[j] != EVICTED
        i, j = i[whole], j[whole]
        with np.errstate(all="ignore"):
            narrow = np.fmax(np.abs(self._dense[self._homes[columns]]), 0)
            block = f.of_cells(narrow, np.arange(self._height)[None], columns[:, None], totals)
            cells = np.minimum(np.abs(f.of_cells(values[whole], i, j, totals)), 1e300)
            on_dense = np.fmin(np.einsum("ij,ij->i", block, block, dtype=np.float64), 1e300) ** 0.5
            unit = max(cells.max(initial=0), on_dense.max(initial=0)) or 1
            energies = np.bincount(j, (cells / unit) ** 2, self._width).astype(float)
        energies[columns] += (on_dense / unit) ** 2
        return np.nan_to_num(energies)

    def _rehome(self, stays_dense: np.ndarray, turns_dense: np.ndarray) -> None:
        staying, turning = np.flatnonzero(stays_dense), np.flatnonzero(turns_dense)
        if len(turning) or len(staying) < len(self._dense):
            fresh = np.zeros((len(turning), self._height), np.float32)
            self._dense = np.concatenate([self._dense[self._homes[staying]], fresh])
            self._homes[np.concatenate([staying, turning])] = np.arange(len(self._dense))
        self._homes[self._chances == 0] = EVICTED

    def _sample_cells(self, words: np.ndarray, budget: int) -> np.ndarray:
        """Lower the rates until at most `budget` of these cells are left, and tell which."""
        i, depths = self._places(words)[0], self._depths(words)
        sampled = depths >= self._levels[i]
        self._levels = raised_levels(self._levels, i[sampled], depths[sampled], budget)
        return depths >= self._levels[i]

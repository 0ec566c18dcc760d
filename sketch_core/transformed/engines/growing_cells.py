"""The default method for an open sketch, whose axes grow.

Keys and rates are laid out for a *grid* whose sides are powers of two, so the cells are rewritten only when the number
of columns has doubled. Whether a cell is sampled follows from its two names and not from its key. It is therefore the
same after growth, and in another sketch that met the names in another order.

A line's hash, rate and lost sum belong with its name, outside the budget: new names must never crowd out the cells.
"""

import copy
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np

from sketch_core.naming.names import AxisNames, stable_hashes
from sketch_core.snapshot import State, damaged
from sketch_core.transformed.engines.packed_cells import PackedCells
from sketch_core.transformed.options import TransformedOptions
from sketch_core.transformed.storage.cells import Cells, Run
from sketch_core.transformed.storage.margins import MAX_VOLUME
from sketch_core.transformed.storage.rates import WHOLE, Draws, Rates
from sketch_core.transformed.storage.sorting import sum_by_key
from sketch_core.transformed.storage.update_buffer import UpdateBuffer

Places = tuple[np.ndarray, np.ndarray]
"""For each row, and for each column, its index in another sketch; or −1 for one that has no cells and stays behind."""

# One for each axis, so that the cells (a, b) and (b, a) are drawn apart. Part of the stored format.
_AXIS_SALTS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)


class GrowingCells(PackedCells):
    """As `PackedCells`, and each cell lies in a row and a column that have a name."""

    def __init__(self, spec: TransformedOptions) -> None:
        super().__init__(spec, (1, 1))
        self._shape = 0, 0
        self._draws = Draws(self._draws.salt, np.zeros(1, np.uint64), np.zeros(1, np.uint64))
        self._shares_hashes = False
        self._dense_lost = np.empty(0)
        """In place of the packed sums, which would cost O(n + d) at each change. Empty until there are rates."""

    def grow(self, names: AxisNames) -> None:
        """To these names, which start with those of the last call."""
        shape = len(names.rows), len(names.columns)
        grid = _grid_side(shape[0]), _grid_side(shape[1])
        must_rewrite = grid != self._grid
        if must_rewrite:
            self._add([self._pending.taken()])
            self._move_to(grid)
        elif self._shares_hashes:
            self._draws = Draws(self._draws.salt, self._draws.rows.copy(), self._draws.columns.copy())
        self._shares_hashes = False
        for axis, hashes in enumerate((self._draws.rows, self._draws.columns)):
            new = slice(self._shape[axis], shape[axis])
            if new.stop > new.start:
                hashes[new] = stable_hashes(names[axis][new], _AXIS_SALTS[axis])
        self._shape = shape
        self.forget()
        if must_rewrite:
            self._fit()

    def copy(self) -> Self:
        twin = super().copy()
        twin._shares_hashes = True
        return twin

    def without(self, rows: np.ndarray, columns: np.ndarray, names: AxisNames) -> Self:
        emptied = super().without(rows, columns, names)
        places = _closed_up(self._shape[0], rows), _closed_up(self._shape[1], columns)
        twin = type(self)(self.spec)
        twin._dithers = emptied._dithers
        twin.grow(names)
        twin.merge(emptied.renumbered(places, twin))
        twin._loss = emptied._loss
        return twin

    def renumbered(self, places: Places, like: Self) -> Self:
        """The same content on the grid of `like`, only for merging into that."""
        twin = copy.copy(like)
        twin._cells = Cells()
        twin._cells.rounded = self._cells.rounded
        twin._pending = UpdateBuffer(like._grid)
        for runs in self._cells, [self._pending.summed()]:
            for run in _joined(runs, like._sortable):
                twin._cells.add([self._moved(run, places, like._grid)])
        twin._rates, twin._dense_lost = self._lines_at(places, like._grid)
        return twin

    def state(self) -> State:
        state = super().state()
        state.version = 3
        return state

    @property
    def _line_bytes(self) -> int:
        return 0

    def _lost_sums(self) -> np.ndarray:
        return self._dense_lost if len(self._dense_lost) else np.zeros(sum(self._grid))

    def _store_lost(self, sums: np.ndarray) -> None:
        self._dense_lost = sums.clip(-MAX_VOLUME, MAX_VOLUME, out=sums)

    def _lost_state(self) -> State:
        return State({}, {"sums": self._used_part(self._dense_lost)})

    def _restore_lost(self, state: State) -> None:
        sums = state.array("sums", np.float64, (sum(self._shape),))
        if (np.abs(sums) > 2 * MAX_VOLUME).any():
            raise damaged("the lost sums are out of range")
        height, width = self._shape
        self._dense_lost = np.zeros(sum(self._grid))
        self._dense_lost[:height] = sums[:height]
        self._dense_lost[self._grid[0] :][:width] = sums[height:]

    def restore(self, state: State) -> None:
        if "cells" not in state.fields:
            raise damaged("the part cells is missing")
        super().restore(state)
        for keys in (run.keys for runs in (self._cells, [self._pending.summed()]) for run in runs if len(run.keys)):
            if keys[-1] // self._grid[1] >= self._shape[0] or (keys % self._grid[1]).max() >= self._shape[1]:
                raise damaged("a cell lies in a row or a column that has no name")

    def _move_to(self, grid: tuple[int, int]) -> None:
        if grid[1] != self._grid[1]:
            width = self._grid[1]
            self._cells.rekey(lambda keys: keys + keys // width * (grid[1] - width))
        self._rates, self._dense_lost = self._lines_at((np.arange(self._shape[0]), np.arange(self._shape[1])), grid)
        rows = np.pad(self._draws.rows, (0, grid[0] - self._grid[0]))
        columns = np.pad(self._draws.columns, (0, grid[1] - self._grid[1]))
        self._draws = Draws(self._draws.salt, rows, columns)
        self._pending = UpdateBuffer(grid)
        self._grid = grid

    def _lines_at(self, places: Places, grid: tuple[int, int]) -> tuple[Rates | None, np.ndarray]:
        """The rates and the lost sums on another grid."""
        if self._rates is None:
            return None, np.empty(0)
        rates = Rates(np.full(grid[0], WHOLE, np.int8), np.full(grid[1], WHOLE, np.int8))
        lost = np.zeros(sum(grid))
        for axis, lines in enumerate(places):
            staying = np.flatnonzero(lines >= 0)
            rates.levels(axis)[lines[staying]] = self._rates.levels(axis)[staying]
            lost[axis * grid[0] + lines[staying]] = self._dense_lost[axis * self._grid[0] + staying]
        return rates, lost

    def _moved(self, run: Run, places: Places, grid: tuple[int, int]) -> Run:
        i, j = np.divmod(run.keys, self._grid[1])
        keys = (places[0][i].astype(np.int64) * grid[1] + places[1][j]).astype(np.uint64)
        # No key stands twice, so the "sums" of the positions are the order. This is faster than argsort.
        ordered = sum_by_key(keys, np.arange(len(keys), dtype=np.float64), grid[0] * grid[1])
        order = ordered.values.astype(np.int64)
        return Run(ordered.keys, run.values[order], run.histories[order])


def _closed_up(count: int, gone: np.ndarray) -> np.ndarray:
    is_kept = np.ones(count, bool)
    is_kept[gone] = False
    return np.where(is_kept, is_kept.cumsum() - 1, -1)


def _grid_side(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


def _joined(runs: Iterable[Run], size: int) -> Iterator[Run]:
    """The same cells in runs of about this size."""
    held: list[Run] = []
    for run in runs:
        if len(run.keys):
            held.append(run)
        if sum(len(part.keys) for part in held) >= size:
            yield Run.joined(held)
            held = []
    if held:
        yield Run.joined(held)

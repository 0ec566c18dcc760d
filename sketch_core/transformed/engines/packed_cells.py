"""The default method: all of A in packed cells while they fit, then a weighted sample of them.

Updates wait in whatever room is free, and are then sorted and merged into the cells. When the cells outgrow their room,
fractions are first cut to float32's precision. After that the rates fall, least for the rows and columns that hold
most of f(A). None of this depends on B, and only the rates depend on f, so the one sample answers any later query.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np

from sketch_core.jit.compiled import frozen, salt_of, sum_of_magnitudes
from sketch_core.naming.names import AxisNames
from sketch_core.snapshot import State, damaged
from sketch_core.transformed import format1, kernels
from sketch_core.transformed.engines.engine import SamplingEngine
from sketch_core.transformed.engines.thinning import ThinningLoss, ThinningPlan
from sketch_core.transformed.estimates.sample import Chunk, Sample
from sketch_core.transformed.factoring.warm_starts import WarmStarts
from sketch_core.transformed.options import HEADER_BYTES, TransformedOptions
from sketch_core.transformed.storage.cells import BLOCK_CELLS, NO_DITHER, Cells, Run
from sketch_core.transformed.storage.margins import LEAST_BYTES_PER_LINE, MAX_VOLUME, packed_sums, unpacked_sums
from sketch_core.transformed.storage.rates import Draws, Rates
from sketch_core.transformed.storage.sorting import MOST_SORTED, SORTING_BYTES
from sketch_core.transformed.storage.update_buffer import UpdateBuffer
from sketch_core.transformed.transforms import parse_transform

# The cells may take this share of their room. The rest spares small batches a merge each.
_FULL = 0.98
# Thinning frees a share of the room between these. It is a pass over all cells, so it must not come often; but it takes
# no more than has been lost already, so that a sketch that only just overflows is only just inexact.
_LEAST_STEP = 0.02
_MOST_STEP = 0.15
# A pass over more cells than this takes a good part of the time. Once such a sketch has lost many, it keeps up to so
# much more of its room free, so that twice as many updates can wait for each pass.
_LARGE = 8 * BLOCK_CELLS
_MOST_RESERVE = 0.08
# Waiting updates may take this share of the cells' bytes: more would save little time, and hold on to cancelled cells.
_PENDING_SHARE = 0.75
_LEAST_PENDING_BYTES = 2**15
# Sorting may take this share of the budget on top of it.
_SORTING_SHARE = 1.5
# With the default column_share, a rate goes as its row's energy to the power 0.72, and its column's to the power 1.2.
# On text, ratings and images, lower powers cost the factors, and higher ones the products.
_POWER_PER_SHARE = 0.9, 1.5
_LEAST_CELL_BYTES = 2048
# Each round removes its aim in expectation; only levels that have reached their end can need so many.
_MOST_THINNING_ROUNDS = 64
# The lines' sums may have left no room for now, and be cut short in the next round.
_LEAST_KEPT_SHARE = 1 / 8
_FIRST_DITHER_PURPOSE = 4
# An upgraded sketch keeps all its cells until it next changes. One of four bytes in format 1 takes at most this many
# times as much packed.
_MOST_UPGRADED_SHARE = 5
# A panel's chances take under a tenth of a budget of format 1. In a far smaller one, they would crowd out the cells.
_MOST_CHANCES_SHARE = 1 / 8


class PackedCells(SamplingEngine):
    """A cell that it holds has the cell's whole sum, and the sum of each other is in the lost sums of its row and
    column. Rates only ever fall. It is within its budget after every update.
    """

    fixed_fields = tuple(name for name in SamplingEngine.fixed_fields if name != "memory")

    def __init__(self, spec: TransformedOptions, grid: tuple[int, int] | None = None) -> None:
        super().__init__(spec)
        self._shape = self._grid = grid or spec.matrix_shape()
        """Keys and rates are laid out for the grid. Only an open sketch's shape is smaller."""
        self._draws = Draws(salt_of(spec.seed, 0))
        self._cells = Cells()
        self._pending = UpdateBuffer(self._grid)
        self._rates: Rates | None = None
        self._lost = Cells()
        """The sum of the cells that each line has lost, by the line's number."""
        self._loss: ThinningLoss | None = None
        """As of when it last gave something up; `None` while it is exact."""
        self._dithers = 0
        """How many it has drawn."""

    @classmethod
    def least_memory(cls, spec: TransformedOptions) -> int:
        return HEADER_BYTES + _LEAST_CELL_BYTES + (1 + LEAST_BYTES_PER_LINE) * sum(spec.shape or ())

    @property
    def nbytes(self) -> int:
        return self._cells.nbytes + self._pending.nbytes + self._line_bytes

    def least_volume(self) -> float:
        magnitudes = sum(sum_of_magnitudes(frozen(run.values)) for run in self._cells)
        return magnitudes + self._pending.volume()

    def accuracy(self) -> dict[str, Any]:
        if self._loss is None:
            return {"exact": True}
        return {"exact": False} | self._loss.figures(self._cells.count)

    def copy(self) -> Self:
        twin = super().copy()
        twin._cells = self._cells.copy()
        twin._pending = self._pending.copy()
        return twin

    def update(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray) -> None:
        self.forget()
        count = self._pending.count + len(delta)
        worthwhile = max(int(_PENDING_SHARE * self._cells.nbytes), _LEAST_PENDING_BYTES)
        room = min(self._room - self._cells.nbytes, worthwhile)
        if count < self._sortable and self._pending.hold(i, j, delta, room):
            return
        # In equal pieces. The waiting updates go with the first.
        step = math.ceil(count / math.ceil(count / self._sortable))
        stops = [*range(max(step - self._pending.count, 0), len(delta), step), len(delta)]
        for piece in map(slice, [0, *stops], stops):
            self._add([self._pending.taken(i[piece], j[piece], delta[piece])])
            self._fit()

    def merge(self, other: Self) -> None:
        self.forget()
        # Their parts are set aside first, since they may be ours.
        parts = other._cells.copy(), [other._pending.summed()]
        if other._is_lossy and not self._is_lossy:
            self._cells.round(self._dither())
        self._cells.rounded |= other._cells.rounded
        if other._rates:
            lost = self._lost_sums() + other._lost_sums()
            rates = other._rates.lowest(self._rates or other._rates)
            self._keep_only(rates if self._affords_chances else Rates(rates.rows, rates.columns), lost)
        for changes in ([self._pending.taken()], *parts):
            self._add(changes)
        if self._is_lossy:
            self._loss = self._survey().loss(None, self._cells.count)
        self._fit()

    def sample(self) -> Sample:
        cells = self._cells.copy()
        waiting = self._pending.summed()
        sample = partial(Sample, self._shape, stride=self._grid[1])
        if self._rates is None:
            cells.add([waiting])
            nbytes = cells.bytes_besides(self._cells)
            return sample(cells.__iter__, None, None, cells.rounded, nbytes, read_around=cells.around)
        # Estimates take more memory than exact answers, so here the merged blocks are not kept.
        lost = self._lost_sums().copy()
        waiting = Run(*(part.copy() for part in self._rates.kept(waiting, self._draws, lost)))
        return sample(
            partial(cells.plus, [waiting]),
            self._rates.within(self._shape),
            self._used_part(lost),
            cells.rounded,
            lost.nbytes + sum(part.nbytes for part in waiting),
            read_around=lambda spans: cells.around(spans).plus([waiting.within(spans)]),
        )

    def most_cells(self) -> int:
        return self._cells.count + self._pending.count

    def cells_of_rows(self, rows: np.ndarray) -> Chunk:
        """It touches only their own blocks and waiting updates, and so is quick after a write too."""
        spans = (rows[:, None] + [0, 1]) * self._grid[1]
        runs: Iterable[Run] = [run.within(spans) for run in self._cells.around(spans)]
        if (waiting := self._pending.of_rows(rows)).count:
            cells = Cells()
            cells.add(runs)
            runs = cells.plus([waiting.summed()])
        placed = ((kernels.places(run.keys, self._grid[1]), run.values) for run in runs)
        return Chunk.joined(Chunk(i, j, values) for (i, j), values in placed)

    def sure_columns(self, row: int, width: int) -> np.ndarray | None:
        if self._rates is None:
            return None
        first = row * self._grid[1]
        every = Run(np.arange(first, first + width), np.zeros(width), np.zeros(width, np.uint8))
        is_sure = np.zeros(width, bool)
        is_sure[self._rates.kept(every, self._draws, np.zeros(sum(self._grid))).keys - first] = True
        return is_sure

    def has_lost_cells(self, row: int) -> bool:
        return self._rates is not None and super().has_lost_cells(row)

    def without(self, rows: np.ndarray, columns: np.ndarray, names: AxisNames) -> Self:
        """A copy that has nothing of the lines with these indices, and so suits the new `names`."""
        twin = self.copy()
        twin._starts = WarmStarts()
        twin._add([twin._pending.taken()])

        def others(run: Run) -> Run:
            i, j = np.divmod(run.keys, self._grid[1])
            kept = np.flatnonzero(~(np.isin(i, rows) | np.isin(j, columns)))
            for part in run:
                part[: len(kept)] = part[kept]
            return run.part(0, len(kept))

        twin._cells.keep(others)
        if twin._rates:
            lost = twin._lost_sums()
            lost[rows] = lost[self._grid[0] + columns] = 0
            twin._store_lost(lost)
        twin._fit()
        return twin

    def state(self) -> State:
        state = State({"dithers": self._dithers})
        state.put("cells", self._cells.state())
        state.put("pending", self._pending.state())
        if self._rates:
            state.put("rates", self._rates.state())
            state.put("lost", self._lost_state())
        if self._loss:
            state.put("loss", self._loss.state())
        return state

    def restore(self, state: State) -> None:
        if format1.is_format_1(state):
            self._upgrade(state)
        else:
            self._dithers = state.integer("dithers")
            self._cells = Cells.restore(state.part("cells"), math.prod(self._grid), 2 * MAX_VOLUME)
            self._pending.restore(state.part("pending"), 2 * MAX_VOLUME)
            if "rates" in state.fields:
                self._rates = Rates.restore(state.part("rates"), self._grid)
                self._restore_lost(state.part("lost"))
                if self._affords_chances and format1.has_lost_chances(self._rates, self.spec):
                    self._rates = format1.with_chances(self._rates, self._survey().energies[1])
            self._loss = ThinningLoss.restore(state.part("loss")) if self._is_lossy else None
        if self.nbytes > _MOST_UPGRADED_SHARE * self.spec.memory:
            raise damaged("the cells do not fit the memory budget")

    def _upgrade(self, state: State) -> None:
        shape = self._shape
        self._cells.add([format1.cells_of(state, shape)])
        self._cells.rounded = bool(state.integer("rounded", 0, 1))
        if rates := format1.rates_of(state, shape):
            self._store_lost(self.sample().lost_from(format1.totals_of(state, shape)))
            self._rates = rates
        if self._is_lossy:
            self._loss = self._survey().loss(None, self._cells.count)

    @property
    def _is_lossy(self) -> bool:
        return self._cells.rounded or self._rates is not None

    @property
    def _affords_chances(self) -> bool:
        return np.float32().nbytes * self._grid[1] <= _MOST_CHANCES_SHARE * self.spec.memory

    @property
    def _line_bytes(self) -> int:
        return self._rates.nbytes + self._lost.nbytes if self._rates else 0

    @property
    def _room(self) -> int:
        """For the cells and the waiting updates."""
        return self.spec.memory - HEADER_BYTES - self._line_bytes

    @property
    def _sortable(self) -> int:
        """How many updates may be sorted at once."""
        return min(max(int(_SORTING_SHARE * self.spec.memory) // SORTING_BYTES, BLOCK_CELLS), MOST_SORTED)

    def _dither(self) -> np.uint64:
        """Fresh bits for rounding, and never `NO_DITHER`."""
        self._dithers = (self._dithers + 1) % 2**62
        return salt_of(self.spec.seed, _FIRST_DITHER_PURPOSE + self._dithers) | np.uint64(1)

    def _lost_sums(self) -> np.ndarray:
        """For the whole grid. After a change to them, `_store_lost` must follow."""
        return unpacked_sums(self._lost, sum(self._grid))

    def _store_lost(self, sums: np.ndarray) -> None:
        self._lost = packed_sums(sums, self.spec.memory - HEADER_BYTES - sum(self._grid), self._dither())

    def _lost_state(self) -> State:
        return self._lost.state()

    def _restore_lost(self, state: State) -> None:
        self._lost = Cells.restore(state, sum(self._grid), 2 * MAX_VOLUME)

    def _used_part(self, lines: np.ndarray) -> np.ndarray:
        """From a value for each line of the grid, those of the shape."""
        return np.concatenate([lines[: self._shape[0]], lines[self._grid[0] :][: self._shape[1]]])

    def _kept(self, runs: Iterable[Run]) -> Iterator[Run]:
        """What the rates let through. Once all has been read, the rest has been counted as lost."""
        if self._rates is None:
            yield from runs
            return
        lost = self._lost_sums()
        yield from (self._rates.kept(run, self._draws, lost) for run in runs)
        self._store_lost(lost)

    def _add(self, changes: Iterable[Run]) -> None:
        self._cells.add(self._kept(changes), self._dither() if self._is_lossy else NO_DITHER)

    def _keep_only(self, rates: Rates, lost: np.ndarray) -> None:
        """Go on at these lower rates. What the lines have `lost` so far is added to."""
        self._rates = rates
        self._cells.keep(lambda run: rates.kept(run, self._draws, lost))
        self._store_lost(lost)

    def _survey(self) -> ThinningPlan:
        f = parse_transform(self.spec.f)
        f = parse_transform("log1p") if f.name == "custom" else f  # a restored sketch must choose the same
        sample = Sample(self._grid, self._cells.__iter__, self._rates, self._lost_sums(), self._cells.rounded)
        return ThinningPlan(sample, f, self._cells.count, self._cells.nbytes)

    def _fit(self) -> None:
        lost_share = self._loss.lost_share if self._loss else 0
        full = _FULL - (min(lost_share**2 / 2, _MOST_RESERVE) if self._cells.count > _LARGE else 0)
        if self._cells.nbytes <= full * self._room:
            return
        fill = full - min(max(lost_share, _LEAST_STEP), _MOST_STEP)
        enough = (fill + full) / 2
        if not self._is_lossy:
            self._cells.round(self._dither())
            if self._cells.rounded:
                self._loss = self._survey().loss(None, self._cells.count)
        for _ in range(_MOST_THINNING_ROUNDS):
            if self._cells.nbytes <= enough * self._room or not self._cells.count:
                return
            self._thin(fill)

    def _thin(self, fill: float) -> None:
        self._rates = self._rates or Rates.whole(self._grid)
        survey = self._survey()
        share = max(fill * self._room / self._cells.nbytes, _LEAST_KEPT_SHARE)
        powers = _POWER_PER_SHARE[0] * self.spec.column_share, _POWER_PER_SHARE[1] * self.spec.column_share
        self._keep_only(self._rates.lowered(survey.energies, powers, survey.i, survey.j, share), self._lost_sums())
        self._loss = survey.loss(self._rates, self._cells.count)

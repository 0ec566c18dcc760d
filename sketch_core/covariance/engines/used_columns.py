"""The default method for very wide rows, such as hashed text, of whose columns most are never used.

`CertifiedBlocks` works on the columns that have had a value, so time and memory follow those. A zero column changes
neither side of its invariant. Once half of the columns are in use, it works on all, and is stored as it is on its own.
"""

from typing import Self

import numpy as np

from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.scaled_rows import ScaledRows
from sketch_core.covariance.engines.certified_blocks import CertifiedBlocks
from sketch_core.covariance.engines.engine import Reading, RowEngine
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.snapshot import State, damaged

LEAST_WIDTH = 2**15
"""A narrower sketch takes a few dozen megabytes at the default size, which are not worth the bookkeeping."""
# So many times `size` columns always count as used, so that the inner engine has room for all its directions.
_LEAST_SIZES = 8


class UsedColumns(RowEngine):
    """Outside `columns`, all the rows so far are zero."""

    def __init__(self, spec: CovarianceOptions) -> None:
        self.spec = spec
        self.size = min(spec.size, spec.dim)
        self.width = spec.dim
        self.columns = self._or_all(np.arange(_LEAST_SIZES * self.size + 16))
        """Ascending; `None` for all."""
        self.inner = CertifiedBlocks(self._inner_spec(self.columns))

    @property
    def draws(self) -> int:
        return self.inner.draws

    @draws.setter
    def draws(self, draws: int) -> None:
        self.inner.draws = draws

    @classmethod
    def max_bytes(cls, spec: CovarianceOptions) -> int:
        return CertifiedBlocks.max_bytes(spec)

    def copy(self) -> Self:
        twin = super().copy()
        twin.inner = self.inner.copy()
        return twin

    def take(self, increment: ScaledRows) -> None:
        self._use(np.flatnonzero(increment.norms))
        self.inner.take(increment if self.columns is None else increment.on_columns(self.columns))

    def add(self, block: RowOperator) -> None:
        self.take(ScaledRows.of_rows(block.dense(), None))

    def absorb(self, other: Self) -> None:
        other = other.copy()
        self._use(other.columns)
        other._use(self.columns)
        self.inner.absorb(other.inner)

    def read(self, count: int) -> Reading:
        reading = self.inner.read(count)
        if self.columns is None:
            return reading
        held, estimate = (part and part.widened(self.columns, self.width) for part in (reading.held, reading.estimate))
        return reading._replace(held=held or reading.held.empty(self.width), estimate=estimate)

    def make_room(self) -> None:
        self.inner.make_room()

    def scale(self, factor: float) -> None:
        self.inner.scale(factor)

    def scale_columns(self, ratios: np.ndarray, energy: float) -> None:
        self.inner.scale_columns(self._used(ratios), energy)

    def largest(self) -> float:
        return self.inner.largest()

    def is_sound(self, norms: np.ndarray) -> bool:
        return self.inner.is_sound(self._used(norms))

    def rebuilt(self, norms: np.ndarray) -> Self:
        twin = self.copy()
        twin._use(np.flatnonzero(norms))
        twin.inner = twin.inner.rebuilt(twin._used(norms))
        return twin

    @property
    def nbytes(self) -> int:
        return self.inner.nbytes + (0 if self.columns is None else self.columns.nbytes)

    def state(self) -> State:
        state = self.inner.state()
        return state if self.columns is None else State(state.fields, state.arrays | {"columns": self.columns}, 4)

    def restore(self, state: State) -> None:
        self.columns = columns = state.array("columns", np.int64, (None,)) if "columns" in state.arrays else None
        if columns is not None:
            is_sized = _LEAST_SIZES * self.size <= len(columns) <= self.width // 2
            if not (is_sized and (np.diff(columns) > 0).all() and 0 <= columns.min() <= columns.max() < self.width):
                raise damaged("the columns in use are out of order, or out of range")
        self.inner = CertifiedBlocks(self._inner_spec(columns))
        self.inner.restore(state)

    def _use(self, more: np.ndarray | None) -> None:
        if self.columns is None:
            return
        is_few = more is not None and len(more) <= self.width // 2
        columns = self._or_all(np.union1d(self.columns, more)) if more is not None and is_few else None
        if columns is None or len(columns) > len(self.columns):
            places = self.columns if columns is None else columns.searchsorted(self.columns)
            self.inner = self.inner.widened(self._inner_spec(columns), places)
            self.columns = columns

    def _or_all(self, columns: np.ndarray) -> np.ndarray | None:
        return columns if len(columns) <= self.width // 2 else None

    def _inner_spec(self, columns: np.ndarray | None) -> CovarianceOptions:
        return self.spec if columns is None else self.spec.model_copy(update={"dim": len(columns)})

    def _used(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.columns is None else vector[self.columns]

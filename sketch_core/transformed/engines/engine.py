"""What `TransformedSketch` needs of a method."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from sketch_core.errors import SketchError
from sketch_core.jit.compiled import frozen
from sketch_core.results import Estimate, Factors
from sketch_core.snapshot import State
from sketch_core.transformed.estimates.products import Estimator
from sketch_core.transformed.estimates.sample import Chunk, Sample
from sketch_core.transformed.estimates.transformed_cells import TransformedCells
from sketch_core.transformed.factoring.factors import factors_of
from sketch_core.transformed.factoring.warm_starts import WarmStarts
from sketch_core.transformed.options import TransformedOptions
from sketch_core.transformed.storage.margins import MAX_VOLUME
from sketch_core.transformed.transforms import Transform, parse_transform
from sketch_core.validation import widened_updates

_AS_IT_IS = parse_transform("identity")


def for_loops(i: np.ndarray, j: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Updates in the one form that the loops are compiled for."""
    i, j, delta = widened_updates(i, j, delta)
    return frozen(i), frozen(j), frozen(delta)


class CellEngine(ABC):
    """The state of one method. Its input has been checked."""

    fixed_fields: ClassVar[tuple[str, ...]] = ("shape", "method", "seed", "memory", "column_share", "f", "b")
    """Those of the spec that must be equal in a merge."""

    def __init__(self, spec: TransformedOptions) -> None:
        self.spec = spec
        """Replaced when the budget is raised."""

    @classmethod
    @abstractmethod
    def least_memory(cls, spec: TransformedOptions) -> int: ...

    @classmethod
    def max_volume(cls, spec: TransformedOptions) -> float:
        """The largest sum of all |Δ| that it can take."""
        return MAX_VOLUME

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @property
    def cached_bytes(self) -> int:
        return 0

    def copy(self) -> Self:
        """Independent of this one."""
        twin = copy.copy(self)
        vars(twin).update({name: held.copy() for name, held in vars(self).items() if isinstance(held, np.ndarray)})
        return twin

    @abstractmethod
    def least_volume(self) -> float:
        """The least sum of all |Δ| that could have led to what it holds, up to rounding. It may be infinite."""

    @abstractmethod
    def accuracy(self) -> dict[str, Any]:
        """What it knows without a query: `exact`, and perhaps `relative_error` and `exact_memory`."""

    @abstractmethod
    def update(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray) -> None:
        """The arrays are of any numeric type; `for_loops` converts them."""

    @abstractmethod
    def merge(self, other: Self) -> None:
        """`other` may be this very engine."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None:
        """Fill this empty engine from an untrusted state, of any format version."""

    @abstractmethod
    def estimator(self, f: Transform) -> Estimator:
        """For any sum over f(A)."""

    def most_cells(self) -> int:
        """At least as many as its estimators see."""
        return sum(len(chunk.i) for chunk in self.estimator(_AS_IT_IS).cells.sample.chunks())

    def cells_of_rows(self, rows: np.ndarray) -> Chunk:
        """The known cells of these distinct, ascending int64 rows."""
        return Chunk.joined(self.estimator(_AS_IT_IS).cells.sample.chunks_of_rows(rows))

    def sure_columns(self, row: int, width: int) -> np.ndarray | None:
        """For each of the first columns, whether a cell there in this row would be known. `None` if it cannot tell."""
        return None

    def has_lost_cells(self, row: int) -> bool:
        lost = self.estimator(_AS_IT_IS).cells.sample.lost
        return lost is not None and bool(lost[row])

    @abstractmethod
    def product(self, b: np.ndarray | None, f: Transform, unbiased: bool, rows: np.ndarray | None = None) -> Estimate:
        """f(A)·b for a (d, m) b, or for the spec's; all of it, or these rows."""

    @abstractmethod
    def factors(self, k: int, f: Transform) -> Factors: ...


class SamplingEngine(CellEngine):
    """A method that answers from a sample of the cells. It must `forget` whenever it changes."""

    def __init__(self, spec: TransformedOptions) -> None:
        super().__init__(spec)
        self._starts = WarmStarts()
        self.forget()

    @abstractmethod
    def sample(self) -> Sample: ...

    def copy(self) -> Self:
        """It shares the warm starts, so that each copy's factors start from those of the last."""
        twin = super().copy()
        twin.forget()
        return twin

    def forget(self) -> None:
        self._sample: Sample | None = None
        self._last: tuple[Transform, Estimator] | None = None

    @property
    def cached_bytes(self) -> int:
        sample = self._sample.nbytes if self._sample else 0
        return sample + (self._last[1].nbytes if self._last else 0) + self._starts.nbytes

    def estimator(self, f: Transform) -> Estimator:
        self._sample = self._sample or self.sample()
        if not self._last or self._last[0] != f:
            self._last = f, Estimator(TransformedCells(self._sample, f))
        return self._last[1]

    def product(self, b: np.ndarray | None, f: Transform, unbiased: bool, rows: np.ndarray | None = None) -> Estimate:
        if b is None:
            raise SketchError("is required", "b")
        return self.estimator(f).product(b, 0, unbiased, rows)

    def factors(self, k: int, f: Transform) -> Factors:
        return factors_of(self.estimator(f), k, self._starts)

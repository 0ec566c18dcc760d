"""The linear sketch as users meet it."""

from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.sparse as sp

from sketch_core.base import query
from sketch_core.cellwise import CellwiseSketch
from sketch_core.errors import SketchError, quoted
from sketch_core.jit.compiled import frozen, sum_of_magnitudes
from sketch_core.linear.hashing import RANGE, Axis, add_rows, add_updates
from sketch_core.linear.spec import LinearSpec
from sketch_core.linear.two_sided import two_sided_factors
from sketch_core.naming.texts import Texts
from sketch_core.results import Factors
from sketch_core.snapshot import State, damaged
from sketch_core.spec import Spec
from sketch_core.validation import as_count, as_indices, as_rows, require_affordable, widened_updates

if TYPE_CHECKING:
    from sketch_core.learned import LearnedSketch

# Of all |Δ|. No table can then overflow.
MAX_VOLUME = 1e250
MAX_COUNT = 2**62


class LinearSketch(CellwiseSketch):
    """Rank-k factors of a matrix A that arrives as (i, j, Δ) updates or indexed rows, in any order, with deletions.

    - `shape`: (n, d).
    - `size`: the largest k that it can give; best 4k or more. It holds about size·(n + d + 16·size) floats.
    - `operator`: a `LearnedSketch` to take the place of the random S.
    - `seed`: the source of its randomness.

    It holds SA and ARᵀ for CountSketches S and R, and two small sketches of both sides: one to fit the factors, one to
    estimate their error. An update costs O(1). Sketches merge by addition if their shape, size, seed and operator are
    the same. Bad input raises `SketchError`, and changes nothing. After Clarkson and Woodruff (2009, 2017).

    >>> sketch = LinearSketch(shape=(1000, 500), size=8)
    >>> sketch.update([0, 7, 7], [3, 9, 9], [2.0, 8.0, -3.0])
    >>> sketch.factors(2).singular_values.round(6)
    array([5., 2.])
    """

    spec_type = LinearSpec
    takes = ("updates", "rows")
    spec: LinearSpec
    _updates: int

    def __init__(
        self, shape: tuple[int, int], size: int, operator: "LearnedSketch | None" = None, seed: int = 0
    ) -> None:
        name = None if operator is None else "learned"
        self._start(LinearSpec.parse({"shape": shape, "size": size, "operator": name, "seed": seed}))
        if operator is not None:
            self._adopt(operator)

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        """An empty sketch. If the `spec` names an operator, the registry goes on to adopt or restore it."""
        sketch = cls.__new__(cls)
        sketch._start(LinearSpec.parse(spec.as_json()))
        return sketch

    @classmethod
    def example_specs(cls, rows: int, columns: int) -> list[dict[str, Any]]:
        return [{"kind": "linear", "shape": [rows, columns], "size": 16}]

    @classmethod
    def warm_up(cls) -> None:
        sketch = cls(shape=(2, 2), size=2)
        sketch.update([0], [0], [1.0])
        sketch.update_rows([[1.0, 2.0]], [1])

    def update_rows(self, rows: Any, indices: Any) -> None:
        """Add the (m, d) `rows`, dense or sparse, to the rows of A at these m `indices`. Each cell is an update."""
        rows, names, _ = self._aligned(rows)
        rows = as_rows(rows, self.spec.shape[1])
        indices = as_indices(indices, self.spec.shape[0], "indices")
        if len(indices) != rows.shape[0]:
            raise SketchError(
                f"must have one index for each of the {rows.shape[0]} rows, not {len(indices)}", "indices"
            )
        if isinstance(rows, sp.csr_array):
            cells = np.repeat(indices, np.diff(rows.indptr)), rows.indices.astype(np.int64), rows.data
            self._add(add_updates, "rows", *cells)
        else:
            self._add(add_rows, "rows", indices, rows)
        self._updates = min(self._updates + int(rows.size), MAX_COUNT)
        self._take_names(names)
        self._factorizations = {}

    @query("factors")
    def factors(self, k: int, *, rows: Any = None, columns: Any = None, top: int | None = None) -> Factors:
        """The rank-`k` factors of A, for k up to `size`. Their `residual` estimates the Frobenius norm of their error.

        `rows`, `columns` and `top` keep only a part of them, as in `TransformedSketch.factors`.
        """
        k = as_count(k, "k", 1, min(self.spec.size, *self.spec.shape))
        require_affordable(k * sum(self.spec.shape), "k")
        compute = partial(two_sided_factors, self._sums, self._down, self._across, k)
        return self._with_warning(self._factors_answer(partial(self._factorization, k, compute), rows, columns, top))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self._sums.values(), *self._down.tables, *self._across.tables))

    def summary(self) -> dict[str, Any]:
        return {"updates": self._updates}

    def _add_cells(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray, new_names: tuple[Texts, Texts]) -> None:
        self._add(add_updates, "delta", *widened_updates(i, j, delta))
        self._updates = min(self._updates + len(delta), MAX_COUNT)
        self._append_names(new_names)

    def _start(self, spec: LinearSpec) -> None:
        super().__init__(spec)
        self._down, self._across = (Axis(spec.shape[at], spec.bucket_counts(at), spec.seed, at) for at in (0, 1))
        self._sums = {name: np.zeros(shape) for name, shape in spec.table_shapes().items()}
        self._updates = 0
        self._volume = 0.0

    def _adopt(self, operator: Any) -> None:
        from sketch_core.learned import LearnedSketch

        if not isinstance(operator, LearnedSketch):
            raise SketchError(f"must be a LearnedSketch, not {quoted(operator)}", "spec.operator")
        size, height = operator.matrix.shape
        if (size, height) != (self.spec.size, self.spec.shape[0]):
            ours = f"{self.spec.shape[0]} rows and size {self.spec.size}"
            raise SketchError(f"was learned for {height} rows and size {size}, not {ours}", "spec.operator")
        # Scaling a bucket leaves the row space of SA alone, and weights up to 1 keep every sum below the volume.
        largest = np.full(size, np.finfo(float).tiny)
        np.maximum.at(largest, operator.buckets, np.abs(operator.values))
        self._down.buckets[:, RANGE] = operator.buckets
        self._down.weights[:, RANGE] = operator.values / largest[operator.buckets]

    def _add(self, loop: Any, place: str, *arrays: np.ndarray) -> None:
        if arrays[-1].size:
            volume = self._volume_with(sum_of_magnitudes(frozen(arrays[-1].ravel())), place)
            loop(tuple(self._sums.values()), self._down.tables, self._across.tables, *map(frozen, arrays))
            self._volume = volume

    def _volume_with(self, more: float, place: str) -> float:
        volume = self._volume + more
        if not volume <= MAX_VOLUME:
            raise SketchError(f"the magnitudes of all values would sum past {MAX_VOLUME:g}; scale them down", place)
        return volume

    def _merge(self, other: Self) -> None:
        self._require_same(other, "shape", "size", "seed")
        if not all(map(np.array_equal, self._down.tables, other._down.tables)):
            raise SketchError("the sketches differ in operator: they must use the very same learned matrix", "merge")
        self._volume = self._volume_with(other._volume, "merge")
        self._updates = min(self._updates + other._updates, MAX_COUNT)
        for name, table in self._sums.items():
            table += other._sums[name]

    def _state(self) -> State:
        arrays: dict[str, np.ndarray] = dict(self._sums)
        if self.spec.operator is not None:
            arrays |= {"buckets": self._down.buckets[:, RANGE], "weights": self._down.weights[:, RANGE]}
        return State({"updates": self._updates, "volume": self._volume}, arrays)

    def _restore(self, state: State) -> None:
        self._updates = state.integer("updates", 0, MAX_COUNT)
        self._volume = state.number("volume", 0, MAX_VOLUME)
        for name, shape in self.spec.table_shapes().items():
            self._sums[name] = table = state.array(name, np.float64, shape)
            if max(table.max(), -table.min()) > 2 * self._volume:
                raise damaged(f"{name} holds more than was ever added")
        if self.spec.operator is not None:
            buckets = state.array("buckets", np.int32, self.spec.shape[:1])
            weights = state.array("weights", np.float64, self.spec.shape[:1])
            if buckets.min() < 0 or buckets.max() >= self._down.counts[RANGE] or np.abs(weights).max() > 1:
                raise damaged("the operator's buckets or weights are out of range")
            self._down.buckets[:, RANGE] = buckets
            self._down.weights[:, RANGE] = weights

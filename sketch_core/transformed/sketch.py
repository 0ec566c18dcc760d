"""The transformed sketch as users meet it."""

import dataclasses
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp

from sketch_core.base import Sketch, query
from sketch_core.compiled import frozen, sum_of_magnitudes
from sketch_core.errors import SketchError, quoted
from sketch_core.labels import AXES
from sketch_core.registry import from_bytes
from sketch_core.results import Estimate, Factors, Regression
from sketch_core.snapshot import State
from sketch_core.transformed import format1
from sketch_core.transformed.estimates import Transformed
from sketch_core.transformed.methods import ENGINES
from sketch_core.transformed.pending import WIDENED_AT_ONCE
from sketch_core.transformed.regression import regress
from sketch_core.transformed.spec import DEFAULT_COLUMN_SHARE, DEFAULT_MEMORY, Method, TransformedSpec
from sketch_core.transformed.transforms import Transform, parse_transform
from sketch_core.validation import as_count, as_flag, as_floats, as_weight, checked_updates, require_affordable


class TransformedSketch(Sketch):
    """Answers about f(A), for an entrywise f and a matrix A that arrives as (i, j, Δ) updates, within `memory` bytes.

    While A fits, at about two bytes for each non-zero count, answers are exact and say so. After that they come from a
    sample of the cells, and say how large their error is and what `memory` would have been exact. An update costs
    O(1), amortized. Sketches merge if their specs are equal; for the default method, `memory` may differ.

    >>> sketch = TransformedSketch(shape=(2, 3), f="sqrt")
    >>> sketch.update([0, 0, 1, 0], [0, 2, 1, 2], [4.0, 10.0, 25.0, -1.0])
    >>> estimate = sketch.product(np.ones(3))
    >>> estimate.value, estimate.exact
    (array([5., 5.]), True)
    """

    spec_type = TransformedSpec
    takes = ("updates",)
    spec: TransformedSpec

    def __init__(
        self,
        shape: tuple[int, int],
        memory: int | str = DEFAULT_MEMORY,
        f: Any = "log1p",
        method: Method = "auto",
        column_share: float = DEFAULT_COLUMN_SHARE,
        seed: int = 0,
        b: Any = None,
    ) -> None:
        fields = {"shape": shape, "memory": memory, "f": f, "method": method, "column_share": column_share}
        super().__init__(TransformedSpec.parse(fields | {"seed": seed, "b": b}))
        self._f = parse_transform(f)
        self._engine = ENGINES[self.spec.method](self.spec)
        self._max_volume = self._engine.max_volume(self.spec)
        self._count = 0
        self._volume = 0.0

    @classmethod
    def example_specs(cls, rows: int, columns: int) -> list[dict[str, Any]]:
        spec = {"kind": "transformed", "shape": [rows, columns], "memory": "1MiB"}
        fixed = {"f": "sqrt", "b": [[1.0]] * columns, "memory": 2**14 + 64 * columns + 22_000 * rows}
        return [spec, spec | {"method": "logsum"}, spec | {"method": "polysum"} | fixed]

    @classmethod
    def warm_up(cls) -> None:
        i, j = np.divmod(np.arange(4096), 64)
        # Keys of 64 bits and of 32, in a sketch that must thin.
        for shape, memory in ((2**17, 2**16), 2**20), ((64, 128), 4700):
            sketch = cls(shape, memory)
            for delta in np.ones(4096), np.sqrt(np.arange(4096)):
                sketch.update(i, j, delta)
        sketch.merge(from_bytes(sketch.to_bytes()))
        sketch.factors(1)
        for spec in cls.example_specs(1, 1)[1:]:
            sketch = cls.from_spec(TransformedSpec.parse(spec))
            sketch.update([0], [0], [1])
            sketch.factors(1)

    def update(self, i: Any, j: Any, delta: Any) -> None:
        """Add each delta to the cell (i, j); three equally long arrays."""
        i, j, delta = checked_updates(i, j, delta, self.spec.shape)
        if len(delta):
            slices = (delta[start : start + WIDENED_AT_ONCE] for start in range(0, len(delta), WIDENED_AT_ONCE))
            added = sum(sum_of_magnitudes(frozen(some.astype(np.float64, copy=False))) for some in slices)
            volume = self._volume_with(added, "delta")
            self._engine.update(i, j, delta)
            self._count += len(delta)
            self._volume = volume

    def raise_memory(self, memory: int | str) -> None:
        """Go on with a larger budget, in bytes or as a size such as "1GiB". Only the default method can.

        An exact sketch stays exact for longer. A sampled one loses no more, but what it has lost does not come back.
        """
        self.spec = self._engine.spec = self.spec.with_memory(memory)

    @query("product")
    def product(self, b: Any = None, f: Any = None, unbiased: bool = False) -> Estimate:
        """f(A)·b, for b of shape (d, m) or (d,). The method polysum knows only its spec's b and f.

        From a sample, it is the estimate of least error, and `stderr` covers its bias too. With `unbiased` it is
        noisier, but linear in b and right on average, which suits sums over many sketches.
        """
        unbiased = as_flag(unbiased, "unbiased")
        columns, is_vector = (None, False) if b is None else self._as_columns(b, "b", 0)
        return self._shaped(self._engine.product(columns, self._transform(f), unbiased), is_vector, 0)

    @query("left_product")
    def left_product(self, c: Any, f: Any = None, unbiased: bool = False) -> Estimate:
        """c·f(A), for c of shape (m, n) or (n,); otherwise as `product`."""
        unbiased = as_flag(unbiased, "unbiased")
        if c is None:
            raise SketchError("is required", "c")
        columns, is_vector = self._as_columns(c, "c", 1)
        return self._shaped(self._engine.estimator(self._transform(f)).product(columns, 1, unbiased), is_vector, 1)

    @query("norms")
    def norms(self, axis: Literal["rows", "columns"] = "rows", f: Any = None) -> Estimate:
        """The 2-norm of each row, or of each column, of f(A)."""
        if not isinstance(axis, str) or axis not in AXES:
            raise SketchError(f'must be "rows" or "columns", not {quoted(axis)}', "axis")
        found = self._engine.estimator(self._transform(f)).norms(AXES.index(axis))
        return dataclasses.replace(found, exact_memory=self._exact_memory)

    @query("solve")
    def solve(self, b: Any, f: Any = None, ridge: float = 0.0, sketch_size: int | None = None) -> Regression:
        """argmin ‖f(A)·x − b‖² + ridge·‖x‖², for b of n entries; on a CountSketch of the rows if given its size."""
        b, (height, width) = as_floats(b, "b"), self.spec.shape
        if b.shape not in ((height,), (height, 1)):
            raise SketchError(f"must have one entry for each of the {height} rows, not the shape {b.shape}", "b")
        size = None if sketch_size is None else as_count(sketch_size, "sketch_size", min(width, height), height)
        found = regress(self.cells(f), b.ravel(), as_weight(ridge, "ridge"), size, self.spec.seed)
        return dataclasses.replace(found, exact_memory=self._exact_memory)

    @query("factors")
    def factors(self, k: int, f: Any = None) -> Factors:
        """Rank-k factors of f(A). `residual` estimates ‖f(A) − left·diag(singular_values)·right‖_F."""
        k = as_count(k, "k", 1, min(self.spec.shape))
        require_affordable(k * sum(self.spec.shape), "k")
        return dataclasses.replace(
            self._engine.factors(k, self._transform(f)),
            row_names=list(self.labels.rows) or None,
            column_names=list(self.labels.columns) or None,
            exact_memory=self._exact_memory,
        )

    @property
    def nbytes(self) -> int:
        return self._engine.nbytes

    @property
    def cached_bytes(self) -> int:
        return self._engine.cached_bytes

    def summary(self) -> dict[str, Any]:
        return {"updates": self._count} | self._engine.accuracy()

    def cells(self, f: Any = None) -> Transformed:
        """f of the known cells, with their weights: the start of any other estimate."""
        transform = self._transform(f)
        # A copy, so that the cells that a caller unpacks do not stay in the engine's cache.
        return Transformed(dataclasses.replace(self._engine.estimator(transform).cells.sample), transform)

    @property
    def _exact_memory(self) -> int | None:
        return self._engine.accuracy().get("exact_memory")

    def _transform(self, f: Any) -> Transform:
        return self._f if f is None else parse_transform(f)

    def _as_columns(self, factor: Any, place: str, axis: int) -> tuple[np.ndarray, bool]:
        """The vectors that f(A) (axis 0) or its transpose is to multiply, and whether one came as a vector."""
        inner, outer = self.spec.shape[1 - axis], self.spec.shape[axis]
        if sp.issparse(factor):
            require_affordable(int(np.prod(factor.shape, dtype=float)), place)
            factor = factor.toarray()
        factor = as_floats(factor, place)
        columns = factor.T if axis else factor
        if factor.ndim not in (1, 2) or len(columns) != inner:
            wanted = f"(m, {inner})" if axis else f"({inner}, m)"
            raise SketchError(f"must have the shape {wanted} or ({inner},), not {factor.shape}", place)
        require_affordable(outer * (factor.size // inner), place)
        return np.ascontiguousarray(columns.reshape(inner, factor.size // inner)), factor.ndim == 1

    def _shaped(self, found: Estimate, is_vector: bool, axis: int) -> Estimate:
        value, stderr = (a[:, 0] if is_vector else a.T if axis else a for a in (found.value, found.stderr))
        return dataclasses.replace(found, value=value, stderr=stderr, exact_memory=self._exact_memory)

    def _volume_with(self, more: float, place: str) -> float:
        if not self._volume + more <= self._max_volume:
            raise SketchError(f"the sum of all |delta| would pass {self._max_volume:.3g}; scale the data down", place)
        return self._volume + more

    def _merge(self, other: Self) -> None:
        self._require_same(other, *self._engine.fixed_fields)
        volume = self._volume_with(other._volume, "merge")
        self._engine.merge(other._engine)
        self._count, self._volume = min(self._count + other._count, 2**62), volume

    def __getstate__(self) -> dict[str, Any]:
        # A snapshot leaves out a caller's function, but a pickle can name it.
        return super().__getstate__() | ({"_f": self._f} if self._f.name == "custom" else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_snapshot" in state:
            super().__setstate__(state)
            return
        spec, stored = format1.state_of_attributes(state)
        vars(self).update(vars(self.from_spec(spec)))
        self._restore(stored)
        # Its labels, its function, and whatever the caller has added.
        vars(self).update({name: value for name, value in state.items() if name == "_f" or name[0] != "_"})
        self.spec = spec

    def _state(self) -> State:
        state = State({"updates": self._count, "volume": self._volume})
        state.put("engine", self._engine.state())
        return state

    def _restore(self, state: State) -> None:
        self._count, self._volume = state.integer("updates", 0, 2**62), state.number("volume", 0, self._max_volume)
        self._engine.restore(state.part("engine"))

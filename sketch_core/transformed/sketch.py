"""The transformed sketch as users meet it."""

import dataclasses
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp

from sketch_core.base import Sketch, query
from sketch_core.compiled import frozen, sum_of_magnitudes
from sketch_core.errors import SketchError, quoted
from sketch_core.labels import AXES
from sketch_core.linalg import completed_svd, numerical_rank, thin_svd, truncated_svd
from sketch_core.results import Estimate, Factors, Regression
from sketch_core.snapshot import State
from sketch_core.transformed.estimates import Transformed
from sketch_core.transformed.factors import factors_of
from sketch_core.transformed.margins import MAX_VOLUME
from sketch_core.transformed.methods import ENGINES
from sketch_core.transformed.polysum import PolySum
from sketch_core.transformed.regression import regress
from sketch_core.transformed.spec import DEFAULT_COLUMN_SHARE, DEFAULT_MEMORY, Method, TransformedSpec
from sketch_core.transformed.transforms import parse_transform
from sketch_core.validation import as_count, as_floats, as_updates, as_weight, require_affordable


class TransformedSketch(Sketch):
    """Answers about f(A), for an entrywise f and a matrix A that arrives as (i, j, Δ) updates, within `memory` bytes.

    While A fits, answers are exact and say so. After that, products are unbiased and come with standard errors, and
    factors with an estimate of their residual. An update costs O(1). Sketches merge if their specs are equal.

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
        self._max_volume = MAX_VOLUME if b is None else PolySum.max_volume(self.spec)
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
        sketch = cls(shape=(64, 64), memory=16_000)
        sketch.update(i, j, np.ones(4096))
        sketch.factors(1)
        for spec in cls.example_specs(1, 1)[1:]:
            sketch = cls.from_spec(TransformedSpec.parse(spec))
            sketch.update([0], [0], [1])
            sketch.factors(1)

    def update(self, i: Any, j: Any, delta: Any) -> None:
        """Add each delta to the cell (i, j); three equally long arrays."""
        i, j, delta = as_updates(i, j, delta, self.spec.shape)
        if len(delta):
            volume = self._volume_with(sum_of_magnitudes(frozen(delta)), "delta")
            self._engine.update(i, j, delta)
            self._count, self._volume = self._count + len(delta), volume

    @query("product")
    def product(self, b: Any = None, f: Any = None) -> Estimate:
        """f(A)·b, for b of shape (d, m) or (d,). The method polysum knows only its spec's b and f."""
        if isinstance(self._engine, PolySum):
            return self._fixed_product(b, f)
        return self._product(b, "b", 0, f)

    @query("left_product")
    def left_product(self, c: Any, f: Any = None) -> Estimate:
        """c·f(A), for c of shape (m, n) or (n,)."""
        return self._product(c, "c", 1, f)

    @query("norms")
    def norms(self, axis: Literal["rows", "columns"] = "rows", f: Any = None) -> Estimate:
        """The 2-norm of each row, or of each column, of f(A)."""
        if not isinstance(axis, str) or axis not in AXES:
            raise SketchError(f'must be "rows" or "columns", not {quoted(axis)}', "axis")
        return self.cells(f).norms(AXES.index(axis))

    @query("solve")
    def solve(self, b: Any, f: Any = None, ridge: float = 0.0, sketch_size: int | None = None) -> Regression:
        """argmin ‖f(A)·x − b‖² + ridge·‖x‖², for b of n entries; on a CountSketch of the rows if given its size."""
        b, (height, width) = as_floats(b, "b"), self.spec.shape
        if b.shape not in ((height,), (height, 1)):
            raise SketchError(f"must have one entry for each of the {height} rows, not the shape {b.shape}", "b")
        size = None if sketch_size is None else as_count(sketch_size, "sketch_size", min(width, height), height)
        return regress(self.cells(f), b.ravel(), as_weight(ridge, "ridge"), size, self.spec.seed)

    @query("factors")
    def factors(self, k: int, f: Any = None) -> Factors:
        """Rank-k factors of f(A). `residual` estimates ‖f(A) − left·leftᵀ·f(A)‖_F."""
        k = as_count(k, "k", 1, min(self.spec.shape))
        require_affordable(k * sum(self.spec.shape), "k")
        names = {"row_names": list(self.labels.rows) or None, "column_names": list(self.labels.columns) or None}
        found = self._fixed_factors(k, f) if isinstance(self._engine, PolySum) else factors_of(self.cells(f), k)
        return dataclasses.replace(found, **names)  # type: ignore[arg-type]

    @property
    def nbytes(self) -> int:
        return self._engine.nbytes

    def summary(self) -> dict[str, Any]:
        return {"updates": self._count, "exact": self._engine.is_exact}

    def cells(self, f: Any = None) -> Transformed:
        """f of the known cells, with their weights: the start of any other estimate."""
        if isinstance(self._engine, PolySum):
            raise SketchError("the method polysum answers only product and factors; use auto for others", "query")
        transform = self._f if f is None else parse_transform(f)
        return Transformed(self._engine.sample(), self._engine.margins, transform)

    def _fixed_product(self, b: Any, f: Any) -> Estimate:
        if f is not None and parse_transform(f) != self._f:
            raise SketchError(f"must be the spec's, {self.spec.f}, for the method polysum", "f")
        given = self._engine.b if b is None else as_floats(b, "b")
        if not np.array_equal(given[:, None] if given.ndim == 1 else given, self._engine.b):
            raise SketchError("must be the spec's, or left out, for the method polysum", "b")
        found = self._engine.product()
        return Estimate(found.value[:, 0], found.stderr[:, 0]) if given.ndim == 1 else found

    def _fixed_factors(self, k: int, f: Any) -> Factors:
        """Of f(A)·B·B⁺, which is all of f(A) that polysum sees."""
        unit = np.abs(self._engine.b).max() or 1
        span, weights, turn = truncated_svd(self._engine.b / unit, self._engine.b.shape[1])
        left, values, right = thin_svd(self._fixed_product(None, f).value / unit @ turn.T / weights)
        rank = numerical_rank(values, len(left))
        left, values, right = completed_svd(left[:, :rank], values[:rank], right[:rank] @ span.T, k)
        return Factors(values, right, left, exact=False)

    def _product(self, factor: Any, place: str, axis: int, f: Any) -> Estimate:
        if factor is None:
            raise SketchError("is required", place)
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
        found = self.cells(f).product(columns.reshape(inner, factor.size // inner), axis)
        value, stderr = (a[:, 0] if factor.ndim == 1 else a.T if axis else a for a in (found.value, found.stderr))
        return Estimate(value, stderr, found.exact)

    def _volume_with(self, more: float, place: str) -> float:
        if not self._volume + more <= self._max_volume:
            raise SketchError(f"the sum of all |delta| would pass {self._max_volume:.3g}; scale the data down", place)
        return self._volume + more

    def _merge(self, other: Self) -> None:
        self._require_same(other, "shape", "method", "seed", "memory", "column_share", "f", "b")
        volume = self._volume_with(other._volume, "merge")
        self._engine.merge(other._engine)
        self._count, self._volume = min(self._count + other._count, 2**62), volume

    def __getstate__(self) -> dict[str, Any]:
        # A snapshot leaves out a caller's function, but a pickle can name it.
        return super().__getstate__() | ({"_f": self._f} if self._f.name == "custom" else {})

    def _state(self) -> State:
        state = State({"updates": self._count, "volume": self._volume})
        state.put("engine", self._engine.state())
        return state

    def _restore(self, state: State) -> None:
        self._count, self._volume = state.integer("updates", 0, 2**62), state.number("volume", 0, self._max_volume)
        self._engine.restore(state.part("engine"))

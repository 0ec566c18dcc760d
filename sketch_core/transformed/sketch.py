"""The transformed sketch as users meet it."""

import dataclasses
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dasum

from sketch_core.base import Sketch, query
from sketch_core.errors import SketchError
from sketch_core.results import Estimate, Factors
from sketch_core.snapshot import State
from sketch_core.transformed.estimates import Transformed
from sketch_core.transformed.factors import factors_of
from sketch_core.transformed.margins import MAX_VOLUME
from sketch_core.transformed.methods import ENGINES
from sketch_core.transformed.spec import DEFAULT_COLUMN_SHARE, DEFAULT_MEMORY, Method, TransformedSpec
from sketch_core.transformed.transforms import parse_transform
from sketch_core.validation import as_count, as_floats, as_updates, require_affordable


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
    ) -> None:
        fields = {"shape": shape, "memory": memory, "f": f, "method": method, "column_share": column_share}
        super().__init__(TransformedSpec.parse(fields | {"seed": seed}))
        self._f = parse_transform(f)
        self._engine = ENGINES[self.spec.method](self.spec)
        self._count = 0
        self._volume = 0.0

    @classmethod
    def example_specs(cls, rows: int, columns: int) -> list[dict[str, Any]]:
        return [{"kind": "transformed", "shape": [rows, columns], "memory": "1MiB"}]

    @classmethod
    def warm_up(cls) -> None:
        i, j = np.divmod(np.arange(4096), 64)
        sketch = cls(shape=(64, 64), memory=16_000)
        sketch.update(i, j, np.ones(4096))
        sketch.factors(1)

    def update(self, i: Any, j: Any, delta: Any) -> None:
        """Add each delta to the cell (i, j); three equally long arrays."""
        i, j, delta = as_updates(i, j, delta, self.spec.shape)
        if len(delta):
            volume = self._volume_with(dasum(delta), "delta")
            self._engine.update(i, j, delta)
            self._count, self._volume = self._count + len(delta), volume

    @query("product")
    def product(self, b: Any, f: Any = None) -> Estimate:
        """f(A)·b, for b of shape (d, m) or (d,)."""
        return self._product(b, "b", 0, f)

    @query("factors")
    def factors(self, k: int, f: Any = None) -> Factors:
        """Rank-k factors of f(A). `residual` estimates ‖f(A) − left·leftᵀ·f(A)‖_F."""
        k = as_count(k, "k", 1, min(self.spec.shape))
        require_affordable(k * sum(self.spec.shape), "k")
        names = {"row_names": list(self.labels.rows) or None, "column_names": list(self.labels.columns) or None}
        return dataclasses.replace(factors_of(self._cells(f), k), **names)  # type: ignore[arg-type]

    @property
    def nbytes(self) -> int:
        return self._engine.nbytes

    def summary(self) -> dict[str, Any]:
        return {"updates": self._count, "exact": self._engine.is_exact}

    def _cells(self, f: Any) -> Transformed:
        transform = self._f if f is None else parse_transform(f)
        return Transformed(self._engine.sample(), self._engine.margins, transform)

    def _product(self, factor: Any, place: str, axis: int, f: Any) -> Estimate:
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
        found = self._cells(f).product(columns.reshape(inner, factor.size // inner), axis)
        value, stderr = (a[:, 0] if factor.ndim == 1 else a.T if axis else a for a in (found.value, found.stderr))
        return Estimate(value, stderr, found.exact)

    def _volume_with(self, more: float, place: str) -> float:
        if not self._volume + more <= MAX_VOLUME:
            raise SketchError(f"the sum of all |delta| would pass {MAX_VOLUME:g}; scale the data down", place)
        return self._volume + more

    def _merge(self, other: Self) -> None:
        self._require_same(other, "shape", "method", "seed", "memory", "column_share", "f")
        volume = self._volume_with(other._volume, "merge")
        self._engine.merge(other._engine)
        self._count, self._volume = min(self._count + other._count, 2**62), volume

    def _state(self) -> State:
        state = State({"updates": self._count, "volume": self._volume})
        state.put("engine", self._engine.state())
        return state

    def _restore(self, state: State) -> None:
        self._count, self._volume = state.integer("updates", 0, 2**62), state.number("volume", 0, MAX_VOLUME)
        self._engine.restore(state.part("engine"))

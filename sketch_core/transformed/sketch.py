"""The transformed sketch as users meet it."""

import dataclasses
import warnings
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp

from sketch_core.base import query
from sketch_core.errors import SketchError, SketchWarning
from sketch_core.factorization import Factorization
from sketch_core.jit.compiled import frozen, sum_of_magnitudes
from sketch_core.labels import AXES, axis_number
from sketch_core.naming.names import AxisNames
from sketch_core.naming.texts import Texts
from sketch_core.registry import from_bytes
from sketch_core.results import Estimate, Factors, Regression
from sketch_core.snapshot import State
from sketch_core.transformed import format1
from sketch_core.transformed.engines.growing_cells import GrowingCells
from sketch_core.transformed.engines.methods import ENGINES
from sketch_core.transformed.engines.packed_cells import PackedCells
from sketch_core.transformed.estimates.regression import regress
from sketch_core.transformed.estimates.transformed_cells import TransformedCells
from sketch_core.transformed.options import DEFAULT_COLUMN_SHARE, DEFAULT_MEMORY, MAX_NAMES, Method
from sketch_core.transformed.ranking.queries import RankingSketch
from sketch_core.transformed.ranking.renewal import Models
from sketch_core.transformed.spec import TransformedSpec
from sketch_core.transformed.storage.update_buffer import WIDENED_AT_ONCE
from sketch_core.transformed.transforms import Transform, parse_transform
from sketch_core.validation import as_count, as_flag, as_floats, as_weight, require_affordable

Axis = Literal["rows", "columns"]
# Measured peaks, in the sizes of the factors or the product: 3 to 6 for an exact sketch, and up to 8 for a sampled one.
_WORKING_COPIES = 8
_SPARE_VECTORS = 64


class TransformedSketch(RankingSketch):
    """Factors, products and recommendations of f(A), for an entrywise f and a matrix A that arrives as (i, j, Δ)
    updates.

    - `shape`: (n, d). With none, the sketch is *open*: ids are names, the axes grow in the order in which names first
      arrive, and a merge matches lines by name.
    - `memory`: the budget, in bytes or as a size such as "1GiB"; 64 MiB by default. Names are no part of it.
    - `f`: "log1p", "sqrt", "identity", "pmi", a dict such as ``{"name": "power", "p": 1.5}``, or a vectorised function
      with f(0) = 0. Each query may give another.
    - `column_share`: once A does not fit, how far sampling favours heavy rows and columns, from 0 to 1.
    - `method`: "auto", or the paper's own "logsum" or "polysum".
    - `b`: for "polysum" alone, the (d, m) matrix of every product.
    - `seed`: the source of its randomness.

    While A fits, at about two bytes for each non-zero count, answers are exact and say so. After that they come from a
    sample of the cells, and say how large their error is and what `memory` would have been exact. An update costs O(1),
    amortized. Sketches merge if their specs are equal; for the default method, `memory` may differ. Bad input raises
    `SketchError`, and changes nothing. After Liang, Song, Wang, Yang and Yang, *Sketching transformed matrices with
    applications to natural language processing* (2020).

    >>> sketch = TransformedSketch(shape=(2, 3), f="sqrt")
    >>> sketch.update([0, 0, 1, 0], [0, 2, 1, 2], [4.0, 10.0, 25.0, -1.0])
    >>> estimate = sketch.product(np.ones(3))
    >>> estimate.value, estimate.exact
    (array([5., 5.]), True)

    >>> likes = TransformedSketch(f="identity")
    >>> likes.update(["ann", "bo", "bo", "cy"], ["tea", "tea", "cake", "beer"], 1)
    >>> likes.recommend("ann", n=1).ids
    ['cake']
    """

    spec_type = TransformedSpec
    takes = ("updates",)
    spec: TransformedSpec

    def __init__(
        self,
        shape: tuple[int, int] | None = None,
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
        self._engine = (GrowingCells if self.spec.is_open else ENGINES[self.spec.method])(self.spec)
        self._max_volume = self._engine.max_volume(self.spec)
        self._count = 0
        self._volume = 0.0
        self._models = Models()

    @classmethod
    def example_specs(cls, rows: int, columns: int) -> list[dict[str, Any]]:
        spec = {"kind": "transformed", "shape": [rows, columns], "memory": "1MiB"}
        fixed = {"f": "sqrt", "b": [[1.0]] * columns, "memory": 2**14 + 64 * columns + 22_000 * rows}
        return [spec, spec | {"method": "logsum"}, spec | {"method": "polysum"} | fixed]

    @classmethod
    def warm_up(cls) -> None:
        format1.warm_up()
        i, j = np.divmod(np.arange(4096), 64)
        # Keys of 64 bits and of 32, in a sketch that must thin.
        for shape, memory in ((2**17, 2**16), 2**20), ((64, 128), 4700):
            sketch = cls(shape, memory)
            for delta in np.ones(4096), np.sqrt(np.arange(4096)):
                sketch.update(i, j, delta)
        sketch.merge(from_bytes(sketch.to_bytes()))
        sketch.factors(1)
        sketch.factors(1, f="pmi")
        named = cls()
        for ids in ["a"], [1]:
            named.update(ids, ids, [1])
        named.merge(from_bytes(named.to_bytes()))
        with warnings.catch_warnings(action="ignore", category=SketchWarning):
            named.recommend_many(limit=1)
            named.similar("a")
        for spec in cls.example_specs(1, 1)[1:]:
            sketch = cls.from_spec(TransformedSpec.parse(spec))
            sketch.update([0], [0], [1])
            sketch.factors(1)

    def raise_memory(self, memory: int | str) -> None:
        """Go on with a larger `memory`, in bytes or as a size such as "1GiB". Only the default method can.

        An exact sketch stays exact for longer. A sampled one loses no more, but what it has lost does not come back.
        """
        self.spec = self._engine.spec = self.spec.with_memory(memory)

    @query("product")
    def product(
        self, b: Any = None, f: Any = None, unbiased: bool = False, *, rows: Any = None, columns: Any = None
    ) -> Estimate:
        """f(A)·b, of shape (n, m) or (n,), with each entry's standard error.

        - `b`: (d, m) or (d,). A frame, a pandas Series or a dict is matched with the columns' names.
        - `f`: the spec's by default. The method polysum knows only its spec's b and f.
        - `unbiased`: from a sample, the default is the estimate of least error, whose `stderr` covers its bias too.
          This one is noisier, but linear in b and right on average, which suits sums over many sketches.
        - `rows`: the ids of the only rows to give.
        - `columns`: the ids of the columns that b's rows stand for. The others count as zero.
        """
        unbiased = as_flag(unbiased, "unbiased")
        wanted, given, warning = self._chosen(rows, columns)
        b = self._aligned_factor(b, 1, given, inner_axis=0)
        vectors, is_vector = (None, False) if b is None else self._as_columns(b, "b", 0, given)
        found = self._engine.product(vectors, self._transform(f), unbiased, wanted)
        return self._with_warning(self._shaped(found, is_vector, 0, wanted, warning))

    @query("left_product")
    def left_product(
        self, c: Any, f: Any = None, unbiased: bool = False, *, rows: Any = None, columns: Any = None
    ) -> Estimate:
        """c·f(A), for `c` of shape (m, n) or (n,). `f` and `unbiased` are as in `product`.

        `columns` are the ids of the only columns to give, and `rows` those of the rows that c's columns stand for.
        """
        unbiased = as_flag(unbiased, "unbiased")
        if c is None:
            raise SketchError("is required", "c")
        given, wanted, warning = self._chosen(rows, columns)
        vectors, is_vector = self._as_columns(self._aligned_factor(c, 0, given, inner_axis=1), "c", 1, given)
        found = self._engine.estimator(self._transform(f)).product(vectors, 1, unbiased, wanted)
        return self._with_warning(self._shaped(found, is_vector, 1, wanted, warning))

    @query("norms")
    def norms(self, axis: Axis = "rows", f: Any = None) -> Estimate:
        """The 2-norm of each row of `f`(A), or with `axis` "columns" of each column, with its standard error."""
        number = axis_number(axis)
        return self._named(self._engine.estimator(self._transform(f)).norms(number), number)

    @query("solve")
    def solve(self, b: Any, f: Any = None, ridge: float = 0.0, sketch_size: int | None = None) -> Regression:
        """argmin ‖`f`(A)·x − `b`‖² + `ridge`·‖x‖², for b of n entries, with each coefficient's standard error.

        With `sketch_size`, it is solved on a CountSketch of so many rows. Raises `LimitError` for a sampled matrix of
        over 4,096 columns.
        """
        b = as_floats(self._aligned_factor(b, 0, None, inner_axis=0), "b")
        height, width = self.shape
        if not height:
            raise SketchError("there is nothing to fit: the sketch has no rows yet", "solve")
        if b.shape not in ((height,), (height, 1)):
            raise SketchError(f"must have one entry for each of the {height} rows, not the shape {b.shape}", "b")
        size = None if sketch_size is None else as_count(sketch_size, "sketch_size", min(width, height), height)
        found = regress(self.cells(f), b.ravel(), as_weight(ridge, "ridge"), size, self.spec.seed)
        return dataclasses.replace(found, exact_memory=self._exact_memory, column_names=self._names_of(1))

    @query("factors")
    def factors(
        self, k: int, f: Any = None, *, rows: Any = None, columns: Any = None, top: int | None = None
    ) -> Factors:
        """The rank-`k` factors of `f`(A). Their `residual` estimates ‖f(A) − left·diag(singular_values)·right‖_F.

        - `rows`, `columns`: the ids of the only rows of `left` and columns of `right` to give.
        - `top`: for a side with no such ids, only the lines that are among the so many largest of any factor.

        An open sketch with fewer than k rows or columns gives that many. The factors are kept until the sketch changes.
        """
        k = as_count(k, "k", 1, None if self.spec.is_open else min(self.shape))
        return self._with_warning(self._factors_answer(partial(self._factored, k, f), rows, columns, top))

    def forget(self, rows: Any = (), columns: Any = ()) -> int:
        """Remove the `rows` and `columns` with these ids: their cells and their names. Returns how many it knew.

        Unknown ids are passed over, with a warning. In an open sketch, the later lines move up. With a shape, the
        others keep their indices, and a forgotten line's name becomes empty. Only the default method can forget. It
        takes a pass over all cells, so forget many ids at once. In a sampled sketch, the cells that had been dropped
        stay in the other axis's totals.
        """
        engine = self._engine
        if not isinstance(engine, PackedCells):
            raise SketchError(f"the method {self.spec.method} cannot forget; use auto", "forget")
        found = [self._addressing(axis).among_known(ids, AXES[axis]) for axis, ids in enumerate((rows, columns))]
        gone = [np.unique(lines.indices[lines.indices >= 0]) for lines in found]
        if count := sum(map(len, gone)):
            pairs = zip(self._names, gone, strict=True)
            names = AxisNames(*(names.without(lines, keep_places=not self.spec.is_open) for names, lines in pairs))
            self._engine = engine.without(gone[0], gone[1], names)
            self._names = names
            self._factorizations = {}
            self._models = Models()
        self._with_warning(found[0] if found[0].warning else found[1])
        return count

    @property
    def nbytes(self) -> int:
        return self._engine.nbytes

    @property
    def cached_bytes(self) -> int:
        return super().cached_bytes + self._engine.cached_bytes + self._models.nbytes

    def summary(self) -> dict[str, Any]:
        shape = {"shape": list(self.shape)} if self.spec.is_open else {}
        return {"updates": self._count} | shape | self._engine.accuracy()

    def cells(self, f: Any = None) -> TransformedCells:
        """`f` of the known cells, with their weights: the start of any other estimate."""
        transform = self._transform(f)
        # A copy, so that the cells that a caller unpacks do not stay in the engine's cache.
        return TransformedCells(dataclasses.replace(self._engine.estimator(transform).cells.sample), transform)

    @property
    def _exact_memory(self) -> int | None:
        return self._engine.accuracy().get("exact_memory")

    def _transform(self, f: Any) -> Transform:
        return self._f if f is None else parse_transform(f)

    def _add_cells(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray, new_names: tuple[Texts, Texts]) -> None:
        slices = (delta[start : start + WIDENED_AT_ONCE] for start in range(0, len(delta), WIDENED_AT_ONCE))
        added = sum(sum_of_magnitudes(frozen(some.astype(np.float64, copy=False))) for some in slices)
        volume = self._volume_with(added, "delta")
        self._models.before_change(self._count)
        self._grow(new_names)
        self._engine.update(i, j, delta)
        self._models.note(j, delta, self.shape[1])
        self._count += len(delta)
        self._volume = volume

    def _detach(self) -> None:
        self._engine = self._engine.copy()
        self._models = self._models.copy(self._count)

    def _grow(self, new_names: tuple[Texts, Texts]) -> None:
        if any(new_names):
            self._append_names(new_names)
            if isinstance(self._engine, GrowingCells):
                self._engine.grow(self._names)

    def _factored(self, k: int, f: Any) -> Factorization:
        """At rank k, or at the most that the shape allows."""
        k = min(k, *self.shape)
        transform = self._transform(f)

        def compute() -> Factors:
            # The eigensolver's basis has some more vectors, however few are asked for.
            require_affordable(k * sum(self.shape), "k", _WORKING_COPIES + _SPARE_VECTORS // max(k, 1))
            if not k:
                return Factors(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), None, 0.0, True, relative_error=0.0)
            return dataclasses.replace(self._engine.factors(k, transform), exact_memory=self._exact_memory)

        return self._factorization((k, transform), compute)

    def _as_columns(self, factor: Any, place: str, axis: int, lines: np.ndarray | None) -> tuple[np.ndarray, bool]:
        """The vectors that f(A) (axis 0) or its transpose is to multiply, and whether one came as a vector.

        `lines` are those that the factor's entries stand for, if not all.
        """
        inner = self.shape[1 - axis]
        outer = self.shape[axis]
        length = inner if lines is None else len(lines)
        if sp.issparse(factor):
            require_affordable(int(np.prod(factor.shape, dtype=float)), place)
            factor = factor.toarray()
        factor = as_floats(factor, place)
        columns = factor.T if axis else factor
        if factor.ndim not in (1, 2) or len(columns) != length:
            wanted = f"(m, {length})" if axis else f"({length}, m)"
            cause = f"must have the shape {wanted} or ({length},), not {factor.shape}"
            advice = f"; {AXES[1 - axis]} can say which ids it is for" if self.spec.is_open and lines is None else ""
            raise SketchError(cause + advice, place)
        columns = columns if factor.ndim == 2 else columns[:, None]
        require_affordable(max(outer, inner) * columns.shape[1], place, _WORKING_COPIES)
        if lines is None:
            return np.ascontiguousarray(columns), factor.ndim == 1
        spread = np.zeros((inner, columns.shape[1]))
        np.add.at(spread, lines, columns)
        return spread, factor.ndim == 1

    def _shaped(self, found: Estimate, is_vector: bool, axis: int, lines: Any, warning: str | None) -> Estimate:
        value, stderr = (a[:, 0] if is_vector else a.T if axis else a for a in (found.value, found.stderr))
        return self._named(dataclasses.replace(found, value=value, stderr=stderr, warning=warning), axis, lines)

    def _named(self, found: Estimate, axis: int, lines: np.ndarray | None = None) -> Estimate:
        names: dict[str, Any] = {"column_names" if axis else "row_names": self._names_of(axis, lines)}
        return dataclasses.replace(found, exact_memory=self._exact_memory, **names)

    def _volume_with(self, more: float, place: str) -> float:
        if not self._volume + more <= self._max_volume:
            raise SketchError(f"the sum of all |delta| would pass {self._max_volume:.3g}; scale the data down", place)
        return self._volume + more

    def _merge(self, other: Self) -> None:
        self._require_same(other, *self._engine.fixed_fields)
        volume = self._volume_with(other._volume, "merge")
        self._engine.merge(other._engine)
        self._count = min(self._count + other._count, 2**62)
        self._volume = volume

    def _merge_with_names(self, other: Self) -> None:
        self._models.before_change(self._count)
        ours = self._engine
        theirs = other._engine
        if not (isinstance(ours, GrowingCells) and isinstance(theirs, GrowingCells)):
            self._require_same(other, "shape")
            super()._merge_with_names(other)
            return
        self._require_same(other, *ours.fixed_fields)
        volume = self._volume_with(other._volume, "merge")
        rows, columns = (
            self._addressing(axis).for_update(other._names[axis], "merge", has_data=True) for axis in (0, 1)
        )
        self._grow((rows.new_names, columns.new_names))
        ours.merge(theirs.renumbered((rows.indices, columns.indices), ours))
        self._count = min(self._count + other._count, 2**62)
        self._volume = volume
        self._factorizations = {}

    def _names_state(self) -> State:
        return self._names.state() if self.spec.is_open else super()._names_state()

    def _restore_names(self, state: State) -> None:
        if isinstance(self._engine, GrowingCells):
            self._names = AxisNames.restore(state, MAX_NAMES)
            self._engine.grow(self._names)
        else:
            super()._restore_names(state)

    def __getstate__(self) -> dict[str, Any]:
        # A snapshot leaves out a caller's function, but a pickle can name it.
        return super().__getstate__() | ({"_f": self._f} if self._f.name == "custom" else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_snapshot" in state:
            super().__setstate__(state)
            return
        spec = TransformedSpec.parse({name: value for name, value in vars(state["spec"]).items() if value is not None})
        vars(self).update(vars(self.from_spec(spec)))
        self._restore(format1.state_of_attributes(state, spec))
        # Its labels, its function, and whatever the caller has added.
        super().__setstate__({name: value for name, value in state.items() if name == "_f" or name[0] != "_"})
        self.spec = spec

    def _state(self) -> State:
        state = State({"updates": self._count, "volume": self._volume})
        state.put("engine", self._engine.state())
        return state

    def _restore(self, state: State) -> None:
        self._count = state.integer("updates", 0, 2**62)
        self._volume = state.number("volume", 0, self._max_volume)
        self._engine.restore(state.part("engine"))
        # The limit on the volume is all that keeps later sums in range. The margin is for rounding.
        if (least := self._engine.least_volume()) > 1.5 * self._volume:
            self._volume = min(least, self._max_volume)

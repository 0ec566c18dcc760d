"""The covariance sketch as users meet it."""

import copy
import math
from typing import Any, Self, get_args

import numpy as np

from sketch_core.base import Sketch, query
from sketch_core.covariance import answers, pca
from sketch_core.covariance.blocks import sum_of_squares, without_repeats
from sketch_core.covariance.pending import Pending, stacked
from sketch_core.covariance.segment import Summary
from sketch_core.covariance.spec import MAX_ENERGY, CovarianceSpec, Method
from sketch_core.covariance.timeline import Timeline
from sketch_core.errors import LimitError, SketchError
from sketch_core.results import Factors, Regression, Scores
from sketch_core.snapshot import State, damaged
from sketch_core.validation import (
    Rows,
    as_count,
    as_flag,
    as_floats,
    as_indices,
    as_rows,
    as_weight,
    require_affordable,
    require_finite,
)

MAX_COVARIANCE_COLUMNS = 8192


class FrequentDirections(Sketch):
    """A matrix B of at most `size` rows that stands for all the rows A given so far.

    With the default method, ‖AᵀA − BᵀB‖₂ ≤ `error_bound()` ≤ ‖A − A_k‖_F² / (size − k) for every k below `size`, up
    to rounding and but for a chance of 10⁻⁹ for each stream. Both hold after merges too. A row costs O(size · dim),
    or O(size) for each entry if it is sparse.

    `CovarianceSpec` describes the options. With `center`, `half_life` or `window`, A is the centred, weighted or
    recent rows. A merge puts the other sketch's rows after this one's.

    >>> rows = np.random.default_rng(0).standard_normal((5000, 200)) * 0.8 ** np.arange(200)
    >>> sketch = FrequentDirections(dim=200, size=20)
    >>> sketch.update(rows)
    >>> sketch.factors(3).singular_values.round(1), np.linalg.svd(rows, compute_uv=False)[:3].round(1)
    (array([70.6, 55.9, 45.7]), array([70.6, 55.9, 45.7]))
    """

    spec_type = CovarianceSpec
    takes = ("rows",)
    spec: CovarianceSpec

    def __init__(
        self,
        dim: int,
        size: int | None = None,
        method: Method = "auto",
        center: bool = False,
        half_life: float | None = None,
        window: int | None = None,
        seed: int = 0,
        *,
        k: int | None = None,
        epsilon: float | None = None,
        alpha: float | None = None,
    ) -> None:
        fields = {"dim": dim, "method": method, "center": center, "half_life": half_life, "window": window}
        fields |= {"seed": seed, "k": k, "epsilon": epsilon, "alpha": alpha} | ({} if size is None else {"size": size})
        super().__init__(CovarianceSpec.parse(fields))
        self._timeline = Timeline(self.spec)
        self._pending = Pending(self.spec.dim, self.spec.buffer_bytes)
        self._count = 0
        self._raw_energy = 0.0

    @classmethod
    def example_specs(cls, rows: int, columns: int) -> list[dict[str, Any]]:
        spec = {"kind": "covariance", "dim": columns, "size": 8}
        return [spec | {"method": method} for method in get_args(Method)]

    @classmethod
    def warm_up(cls) -> None:
        from sketch_core.covariance import kernels

        kernels.warm_up()

    def update(self, rows: Any) -> None:
        """Add an (m, dim) or (dim,) array-like, or any SciPy sparse matrix."""
        rows = without_repeats(as_rows(rows, self.spec.dim, check_finite=False, canonical=False))
        if not rows.shape[0]:
            return
        # One pass finds the energy that the engine needs, and shows whether any value is not finite.
        energy = sum_of_squares(rows)
        if not self._raw_energy + energy <= MAX_ENERGY:
            if isinstance(rows, np.ndarray):
                require_finite(rows, "rows")
            raise SketchError(f"the sum of all squares would pass {MAX_ENERGY:g}; scale the data down", "rows")
        if not self._pending.offer(rows):
            self._timeline = self._flushed(rows, energy)
            self._pending.clear()
        self._count += rows.shape[0]
        self._raw_energy += energy

    def sketch(self) -> np.ndarray:
        """B: orthogonal rows, the longest first."""
        return answers.sketch_of(self._read())

    def error_bound(self) -> float | None:
        """At least ‖AᵀA − BᵀB‖₂. `None` for the sampling, hashing and projection methods, which have no certificate."""
        return answers.bound_of(self._read())

    def covariance(self, columns: Any = None) -> np.ndarray:
        """BᵀB, or its block for these columns. It is not divided by the number of rows."""
        return self._covariance_answer(columns)["covariance"]

    @query("factors")
    def factors(self, k: int) -> Factors:
        """The top k singular values and right vectors, with an interval for each value."""
        k = as_count(k, "k", 1, self.spec.dim)
        require_affordable(k * self.spec.dim, "k")
        return answers.factors_of(self._read(), k, list(self.labels.columns) or None)

    @query("project")
    def project(self, rows: Any, k: int, whiten: bool = False) -> np.ndarray:
        """The (m, k) coordinates of rows on the top factors; with `whiten`, in units of their standard deviations."""
        return pca.project(*self._factors_and_rows(k, rows), as_flag(whiten, "whiten"))

    @query("reconstruct")
    def reconstruct(self, coordinates: Any, whiten: bool = False) -> np.ndarray:
        """Undo `project`, as far as k factors can."""
        coordinates = np.atleast_2d(as_floats(coordinates, "coordinates"))
        if coordinates.ndim != 2 or not 0 < coordinates.shape[1] <= self.spec.dim:
            raise SketchError(f"must be (m, k) with k up to {self.spec.dim}, not {coordinates.shape}", "coordinates")
        require_affordable(len(coordinates) * self.spec.dim, "coordinates")
        return pca.reconstruct(self.factors(coordinates.shape[1]), coordinates, as_flag(whiten, "whiten"))

    @query("scores")
    def scores(self, rows: Any, k: int) -> Scores:
        """The residual and the leverage of each row against the top k factors, for finding anomalies."""
        return pca.scores(*self._factors_and_rows(k, rows))

    @query("solve")
    def solve(self, target: int | str, ridge: float = 0.0) -> Regression:
        """Regress the column `target` on the others: argmin ‖A·x − a‖² + ridge·‖x‖²."""
        columns = self._column_indices(target, "target")
        if len(columns) != 1:
            raise SketchError("must be one column, by its index or its name", "target")
        return pca.ridge_regression(self._read(), int(columns[0]), as_weight(ridge, "ridge"))

    @property
    def nbytes(self) -> int:
        return self._timeline.nbytes + self._pending.nbytes

    def summary(self) -> dict[str, Any]:
        return {"rows": self._count}

    @query("sketch")
    def _sketch_answer(self) -> dict[str, Any]:
        summary = self._read()
        return {"sketch": answers.sketch_of(summary), "error_bound": answers.bound_of(summary)}

    @query("covariance")
    def _covariance_answer(self, columns: Any = None) -> dict[str, Any]:
        chosen = range(self.spec.dim) if columns is None else self._column_indices(columns, "columns")
        if len(chosen) > MAX_COVARIANCE_COLUMNS:
            raise LimitError(f"choose at most {MAX_COVARIANCE_COLUMNS} of them, not {len(chosen)}", "columns")
        summary, chosen = self._read(), np.asarray(chosen, np.int64)
        part = answers.sketch_of(summary)[:, chosen]
        return {"covariance": part.T @ part, "columns": chosen, "error_bound": answers.bound_of(summary)}

    def _factors_and_rows(self, k: int, rows: Any) -> tuple[Factors, Rows]:
        rows = as_rows(rows, self.spec.dim)
        require_affordable(rows.shape[0] * as_count(k, "k", 1, self.spec.dim), "rows")
        return self.factors(k), rows

    def _column_indices(self, columns: Any, place: str) -> np.ndarray:
        """Columns given by index or by name."""
        if isinstance(columns, str | list | tuple):
            listed = [columns] if isinstance(columns, str) else columns
            columns = [self.labels.column_index(c, place) if isinstance(c, str) else c for c in listed]
        return as_indices(columns, self.spec.dim, place)

    def _flushed(self, rows: Rows | None = None, energy: float | None = None) -> Timeline:
        """A timeline that covers the buffered rows, and then `rows`. This sketch's own is not touched."""
        timeline = self._timeline.copy()
        if self._pending.count:
            held = self._pending.rows()
            if rows is not None and type(rows) is type(held) and rows.shape[0] <= 8 * self._pending.count:
                held, rows = stacked(held, rows), None
            timeline.add(held)
        if rows is not None:
            timeline.add(rows, energy)
        return timeline

    def _read(self) -> Summary:
        return self._flushed().read()

    def _merge(self, other: Self) -> None:
        self._require_same(other, "dim", "size", "method", "center", "half_life", "window", "k", "epsilon", "alpha")
        if not self._raw_energy + other._raw_energy <= MAX_ENERGY or self._count + other._count > 2**61:
            raise SketchError(f"the sum of all squares would pass {MAX_ENERGY:g}, or the rows 2⁶¹", "merge")
        timeline = self._flushed()
        # NumPy takes another route, with other rounding, for the product of an array with itself.
        timeline.absorb((copy.deepcopy(other) if other is self else other)._flushed())
        self._count, self._raw_energy = self._count + other._count, self._raw_energy + other._raw_energy
        self._timeline = timeline
        self._pending.clear()

    def _state(self) -> State:
        state = State({"rows": self._count, "raw_energy": self._raw_energy})
        state.put("timeline", self._timeline.state())
        state.put("pending", self._pending.state())
        return state

    def _restore(self, state: State) -> None:
        self._count, self._raw_energy = state.integer("rows", 0, 2**61), state.number("raw_energy", 0, MAX_ENERGY)
        self._timeline.restore(state.part("timeline"))
        self._pending.restore(state.part("pending"))
        held = sum(math.ldexp(s.energy, 2 * s.exponent) for s in self._timeline.segments)
        if not held + sum_of_squares(self._pending.rows()) <= 1.01 * self._raw_energy + 1e-280:
            raise damaged("the sketch holds more than its rows' energy allows")

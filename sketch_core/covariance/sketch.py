"""The covariance sketch as users meet it."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, get_args

import numpy as np

from sketch_core.base import Sketch, query
from sketch_core.covariance import format1
from sketch_core.covariance.engines.readout import Readout
from sketch_core.covariance.ingest import intake, mean_fill
from sketch_core.covariance.options import Method
from sketch_core.covariance.queries import answers, pca
from sketch_core.covariance.queries.regression import ridge_regression
from sketch_core.covariance.queries.trust import size_for
from sketch_core.covariance.spec import CovarianceSpec
from sketch_core.covariance.stream import Stream
from sketch_core.errors import LimitError, SketchError, SketchWarning, quoted
from sketch_core.factorization import part_of
from sketch_core.results import MOST_CONTRIBUTIONS, Alarms, Factors, Incidents, Regression, Scores
from sketch_core.snapshot import State
from sketch_core.times import Arrival, arrival, as_times
from sketch_core.validation import (
    Rows,
    as_count,
    as_flag,
    as_floats,
    as_rows,
    as_table,
    as_weight,
    require_affordable,
    with_nan,
)

if TYPE_CHECKING:
    from sketch_core.covariance.monitor.distances import Mahalanobis
    from sketch_core.covariance.monitor.scoring import Monitor

# The block then takes 512 MiB.
MAX_COVARIANCE_COLUMNS = 8192
# Callers ask for few different k, and each costs k rows.
_CACHED_RANKS = 4
# Past a public method, and the wrapper that locks it.
_CALLERS_FRAME = 3
_UNTIMED = Arrival(math.inf)
Answer = TypeVar("Answer", Alarms, Factors, Incidents, Regression, Scores)


class FrequentDirections(Sketch):
    """Live PCA: a few rows B that stand for all the rows A given so far, with BᵀB close to AᵀA.

    - `dim`: the width of a row.
    - `size`: the most rows that B has; 64 by default. Two to five times the factors that you need is usual. Up to
      8·`size` columns, answers are exact. Beyond, they are best estimates with certified intervals.
    - `k`, with `epsilon` or `alpha`, in place of `size`: the rank-k projection's squared error is within 1 + `epsilon`
      of the best, or ‖AᵀA − BᵀB‖₂ is within `alpha`·‖A − A_k‖_F².
    - `center`: subtract the mean row, as PCA does.
    - `standardize`: divide each column by its standard deviation.
    - `half_life`, `window`: weights halve after so many rows, or only so many last rows count. Each also takes a
      duration, such as "2h".
    - `monitor`: true, or ``{"rate": 0.01, "warm_up": 1000}``, to report `incidents` after so many rows, and `alarms`
      for that share of single rows. It also takes a `period`, such as "1d", and a `patience` in rows.
    - `method`: "auto", or one of the papers' own: "fd", "sparse_fd", "fast_fd_dense", "fast_fd_sparse", "sampling",
      "hashing", "projection" or "exact".
    - `single_precision`: multiply float32 rows in float32 also where they are under 3·`size` wide, if the guarantee has
      room for that. It is twice as fast there, and gives about seven digits.
    - `seed`: the source of its randomness.

    With the default method, ‖AᵀA − BᵀB‖₂ ≤ `error_bound()` ≤ ‖A − A_k‖_F² / (size − k) for every k below `size`, up to
    rounding and but for a chance of 10⁻⁹ for each stream. Both hold after merges too, which put the other sketch's rows
    after this one's. A row costs O(size · dim), or O(size) for each entry if it is sparse. Bad input raises
    `SketchError`, and changes nothing. After Liberty, *Simple and deterministic matrix sketching* (2013).

    >>> rows = np.random.default_rng(0).standard_normal((5000, 200)) * 0.8 ** np.arange(200)
    >>> sketch = FrequentDirections(dim=200, size=20)
    >>> sketch.update(rows)
    >>> sketch.factors(3).singular_values.round(1), np.linalg.svd(rows, compute_uv=False)[:3].round(1)
    (array([70.6, 55.9, 45.7]), array([70.6, 55.9, 45.7]))
    """

    spec_type = CovarianceSpec
    takes = ("rows",)
    spec: CovarianceSpec
    _readout: Readout | None
    _factors_by_rank: dict[int, Factors]
    _model: "Mahalanobis | None"

    def __init__(
        self,
        dim: int,
        size: int | None = None,
        method: Method = "auto",
        center: bool = False,
        half_life: float | str | None = None,
        window: int | str | None = None,
        seed: int = 0,
        *,
        k: int | None = None,
        epsilon: float | None = None,
        alpha: float | None = None,
        standardize: bool = False,
        monitor: Mapping[str, Any] | bool | None = None,
        single_precision: bool = False,
    ) -> None:
        fields: dict[str, Any] = {"dim": dim, "method": method, "center": center}
        fields |= {"half_life": half_life, "window": window}
        fields |= {"seed": seed, "k": k, "epsilon": epsilon, "alpha": alpha} | ({} if size is None else {"size": size})
        fields |= {"standardize": standardize, "monitor": monitor, "single_precision": single_precision}
        self._start(CovarianceSpec.parse(fields))

    def _start(self, spec: CovarianceSpec) -> None:
        super().__init__(spec)
        self._stream = Stream(spec)
        self._forget_answers()

    @classmethod
    def example_specs(cls, rows: int, columns: int) -> list[dict[str, Any]]:
        spec = {"kind": "covariance", "dim": columns, "size": 8}
        return [spec | {"method": method} for method in get_args(Method)]

    @classmethod
    def warm_up(cls) -> None:
        from sketch_core.covariance.algebra import kernels

        kernels.warm_up()
        for dtype in (np.float32, np.float64):
            cls(2, monitor={"warm_up": 20}).update(np.exp(np.arange(240) / 12).astype(dtype).reshape(-1, 2))

    def update(
        self,
        rows: Any,
        weights: Any = None,
        times: Any = None,
        *,
        missing: Literal["mean"] | None = None,
        piece_rows: int | None = None,
    ) -> None:
        """Add rows to A.

        - `rows`: an (m, dim) or (dim,) array-like, or any SciPy sparse matrix. The first frame, pandas Series or dict
          names the columns, and later ones are matched with those names. float32 is faster, where the guarantee has
          room for its rounding.
        - `weights`: m numbers, zero or more, or one for all. A row of weight w counts as w copies of it.
        - `times`: m Unix seconds or datetimes, or one for all. By default, the present. Rows that are too late to
          count, or that a wrong clock has dated far ahead, raise a `SketchWarning`, and `summary` counts them.
        - `missing`: "mean" fills each NaN or None with its column's running mean. Otherwise they are refused. A monitor
          scores a row on its other cells, and fills the gap with the value that those make likeliest.
        - `piece_rows`: dense rows, memory-mapped too, are read a piece at a time. This makes the pieces smaller.
        """
        rows, names, _ = self._aligned(rows if missing is None else with_nan(rows))
        is_gap = mean_fill.gaps_in(rows, self.spec.dim) if missing is not None and self.spec.monitor else None
        if missing is not None:
            rows = self.filled(rows, missing)
        batch = intake.checked(rows, weights, self.spec.dim)
        most_rows = None if piece_rows is None else as_count(piece_rows, "piece_rows")
        if not batch.count:
            return
        now = arrival() if self.spec.needs_times else _UNTIMED
        times = None if times is None else as_times(times, batch.count)
        warning = self._stream.add(batch, times, most_rows, now.time, is_gap)
        self._take_names(names)
        self._forget_answers()
        if warning:
            self._tell(now, warning)

    def filled(self, rows: Any, missing: Literal["mean"] = "mean") -> Any:
        """The `rows` as `update` adds them with this `missing` and no monitor: each NaN is its column's mean so far."""
        if missing != "mean":
            raise SketchError(f'must be "mean", not {quoted(missing)}', "missing")
        return mean_fill.filled(rows, self.spec.dim, *self._stream.mean())

    @query("alarms")
    def alarms(self, after: int = -1) -> Alarms:
        """The flagged rows with a number above `after`, among the last 1,000 alarms. The spec must have `monitor`."""
        alarmer = self._monitor("alarms").alarmer
        return self._dated(alarmer.alarms(as_count(after, "after", -1, 2**62), self._names_of(1)))

    @query("incidents")
    def incidents(self, after: int = -1) -> Incidents:
        """The faults that reach past the row `after`, among the last 1,000. The spec must have `monitor`.

        One fault is one incident for as long as it lasts. The sketch does not learn it meanwhile, until `accept` is
        called or it has outlasted the monitor's `patience`.

        >>> rows = np.random.default_rng(0).standard_normal((3000, 4))
        >>> rows[2000:2300, 2] += 6
        >>> sketch = FrequentDirections(4, monitor=True)
        >>> sketch.update(rows)
        >>> found = sketch.incidents(after=2200)
        >>> found.first_row, found.columns[:, 0], found.is_open
        (array([2000]), array([2]), array([False]))
        """
        detector = self._monitor("incidents").detector
        return self._dated(detector.incidents(as_count(after, "after", -1, 2**62), self._names_of(1)))

    def accept(self, first_row: int | None = None) -> bool:
        """Close the open incident, and take what it shows as the new normal. Returns whether there was one.

        With `first_row`, only the incident that began at that row is accepted, and not one that has opened since.
        """
        first_row = None if first_row is None else as_count(first_row, "first_row", 0, 2**62)
        is_accepted = self._monitor("accept").accept(first_row)
        self._forget_answers()
        return is_accepted

    def sketch(self) -> np.ndarray:
        """B, of up to (size, dim): orthogonal rows, the longest first. It is biased low, so read `factors` instead."""
        return answers.sketch_of(self._read())

    def error_bound(self) -> float | None:
        """At least ‖AᵀA − BᵀB‖₂. `None` for the sampling, hashing and projection methods, which have no certificate."""
        return answers.bound_of(self._read())

    def covariance(self, columns: Any = None) -> np.ndarray:
        """The best estimate of AᵀA, (dim, dim), or its block for these `columns`, by index or by name.

        It is not divided by the number of rows. Each entry is within `error_bound()` of the truth. The papers' methods
        give BᵀB. Raises `LimitError` past 8,192 columns.
        """
        return self._covariance_answer(columns)["covariance"]

    @query("factors")
    def factors(self, k: int, *, columns: Any = None) -> Factors:
        """The top `k` singular values and right vectors, with an interval for each value, and their explained variance.

        `columns`, by index or by name, keeps only those of `right`, `mean` and `scale`.
        """
        chosen = None if columns is None else self._column_indices(columns, "columns")
        return dataclasses.replace(part_of(self._factors(k), None, chosen), column_names=self._names_of(1, chosen))

    def project(self, rows: Any, k: int, whiten: bool = False) -> np.ndarray:
        """The (m, k) coordinates of (m, dim) `rows` on the top `k` factors; with `whiten`, in standard deviations.

        If the sketch does not hold so many factors, a `SketchWarning` names the size to use.
        """
        answer = self._project_answer(rows, k, whiten)
        if "warning" in answer:
            warnings.warn(answer["warning"], SketchWarning, _CALLERS_FRAME)
        return answer["value"]

    def reconstruct(self, coordinates: Any, whiten: bool = False) -> np.ndarray:
        """The (m, dim) rows that have these (m, k) `coordinates`, from `project` with the same `whiten`."""
        coordinates = np.atleast_2d(as_floats(coordinates, "coordinates"))
        if coordinates.ndim != 2 or not 0 < coordinates.shape[1] <= self.spec.dim:
            raise SketchError(f"must be (m, k) with k up to {self.spec.dim}, not {coordinates.shape}", "coordinates")
        require_affordable(len(coordinates) * self.spec.dim, "coordinates")
        return pca.reconstruct(self._factors(coordinates.shape[1]), coordinates, as_flag(whiten, "whiten"))

    def scores(self, rows: Any, k: int | None = None) -> Scores:
        """How unusual each of the (m, dim) `rows` is: one `distance`, and each column's part in it.

        The sketch does not learn them. `residual` and `leverage` are against the top `k` factors; up to 10 by default.
        A row with a NaN or None is scored on its other cells.
        """
        found = self._scores_answer(rows, k)
        if found.warning:
            warnings.warn(found.warning, SketchWarning, _CALLERS_FRAME)
        return found

    @query("solve")
    def solve(self, target: int | str, ridge: float = 0.0) -> Regression:
        """Regress the column `target`, an index or a name, on the others: argmin ‖A·x − a‖² + `ridge`·‖x‖².

        The answer has a `warning` where it cannot be told from the sketch's error. If the sketch is standardized, the
        ridge acts on the standardized columns, and the answer is in the data's own units.
        """
        columns = self._column_indices(target, "target")
        if len(columns) != 1:
            raise SketchError("must be one column, by its index or its name", "target")
        found = ridge_regression(self._read(), int(columns[0]), as_weight(ridge, "ridge"))
        return self._dated(dataclasses.replace(found, column_names=self._names_of(1)))

    @property
    def nbytes(self) -> int:
        return self._stream.nbytes

    @property
    def cached_bytes(self) -> int:
        ranks = sum(factors.right.nbytes for factors in self._factors_by_rank.values())
        return ranks + sum(part.nbytes for part in (self._readout, self._model) if part)

    def summary(self) -> dict[str, Any]:
        stream = self._stream
        found: dict[str, Any] = {"rows": stream.count}
        if monitor := stream.monitor:
            found["alarms"] = monitor.alarmer.total
            found |= {"incidents": monitor.detector.total, "open_incidents": int(monitor.detector.is_open)}
        if self.spec.is_timed:
            found |= {"late_rows": stream.clock.late_for_answers, "misdated_rows": stream.clock.misdated_rows}
            found["clock"] = self._clock
        return found

    def answer(self, name: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
        found = super().answer(name, parameters)
        return found if self._clock is None or name == "labels" else found | {"clock": self._clock}

    @query("sketch")
    def _sketch_answer(self) -> dict[str, Any]:
        readout = self._read()
        return {"sketch": answers.sketch_of(readout), "error_bound": answers.bound_of(readout)} | self._named()

    @query("project")
    def _project_answer(self, rows: Any, k: int, whiten: bool = False) -> dict[str, Any]:
        factors, rows = self._factors_and_rows(k, rows)
        warning = self._too_few(factors)
        return {"value": pca.project(factors, rows, as_flag(whiten, "whiten"))} | (
            {"warning": warning} if warning else {}
        )

    @query("scores")
    def _scores_answer(self, rows: Any, k: int | None = None) -> Scores:
        rows = self._aligned(with_nan(rows)).values
        if (is_gap := mean_fill.gaps_in(rows, self.spec.dim)) is not None:
            rows = as_rows(np.where(is_gap, 0, as_table(rows, self.spec.dim)), self.spec.dim)
            rows = self._distance_model().completed(rows, is_gap)
        factors, rows = self._factors_and_rows(self.spec.default_rank() if k is None else k, rows)
        found = self._dated(dataclasses.replace(pca.scores(factors, rows), warning=self._too_few(factors)))
        is_small = rows.shape[0] * self.spec.dim <= MOST_CONTRIBUTIONS
        if not is_small and not isinstance(rows, np.ndarray):
            return found
        model = self._distance_model()
        distances = model.distances(rows)
        contributions = model.contributions(rows, distances) if is_small else None
        return dataclasses.replace(found, distance=distances, contributions=contributions)

    def _too_few(self, factors: Factors) -> str | None:
        k = len(factors.singular_values)
        is_held = self.spec.keeps_gram or (factors.likely_errors is not None and not factors.likely_errors[-1])
        if k <= self.spec.size or is_held:
            return None
        cause = f"the sketch holds only {self.spec.size} factors, so the other {k - self.spec.size} are arbitrary"
        return f"k: {cause}; make it with size={size_for(k, self.spec)}"

    @query("reconstruct")
    def _reconstruct_answer(self, coordinates: Any, whiten: bool = False) -> dict[str, Any]:
        return {"value": self.reconstruct(coordinates, whiten)} | self._named()

    @query("covariance")
    def _covariance_answer(self, columns: Any = None) -> dict[str, Any]:
        chosen = range(self.spec.dim) if columns is None else self._column_indices(columns, "columns")
        if len(chosen) > MAX_COVARIANCE_COLUMNS:
            raise LimitError(f"choose at most {MAX_COVARIANCE_COLUMNS} of them, not {len(chosen)}", "columns")
        require_affordable(len(chosen) ** 2, "columns")
        readout = self._read()
        chosen = np.asarray(chosen, np.int64)
        return {
            "covariance": answers.covariance_of(readout, chosen),
            "columns": chosen,
            "error_bound": answers.bound_of(readout),
        } | self._named(chosen)

    def _monitor(self, place: str) -> "Monitor":
        if not self._stream.monitor:
            raise SketchError("the sketch has no monitor; make one with monitor in its spec", place)
        return self._stream.monitor

    def _distance_model(self) -> "Mahalanobis":
        from sketch_core.covariance.monitor.distances import Mahalanobis  # loads the compiler

        if not self._model:
            whole = self._stream.present().whole()
            model = Mahalanobis.of_segment(whole)
            self._model = self._stream.monitor.centred(model, whole) if self._stream.monitor else model
        return self._model

    def _named(self, columns: np.ndarray | None = None) -> dict[str, Any]:
        names = self._names_of(1, columns)
        return {} if names is None else {"column_names": names}

    def _factors(self, k: int) -> Factors:
        k = as_count(k, "k", 1, self.spec.dim)
        if k not in self._factors_by_rank:
            require_affordable(k * self.spec.dim, "k")
            if len(self._factors_by_rank) == _CACHED_RANKS:
                del self._factors_by_rank[next(iter(self._factors_by_rank))]
            self._factors_by_rank[k] = self._dated(answers.factors_of(self._read(), k))
        return self._factors_by_rank[k]

    def _factors_and_rows(self, k: int, rows: Any) -> tuple[Factors, Rows]:
        rows = as_rows(self._aligned(rows).values, self.spec.dim)
        require_affordable(rows.shape[0] * as_count(k, "k", 1, self.spec.dim), "rows")
        return self._factors(k), rows

    def _column_indices(self, columns: Any, place: str) -> np.ndarray:
        """Columns given by index or by name."""
        return self._addressing(1).for_query(columns, place).indices

    def _read(self) -> Readout:
        self._readout = self._readout or self._stream.present().read()
        return self._readout

    def _detach(self) -> None:
        self._stream = self._stream.copy()
        self._forget_answers()

    def _forget_answers(self) -> None:
        self._readout = None
        self._model = None
        self._factors_by_rank = {}

    def _merge(self, other: Self) -> None:
        shared = "dim", "size", "method", "center", "standardize", "half_life", "window", "k", "epsilon", "alpha"
        self._require_same(other, *shared, "monitor")
        now = arrival()
        warning = self._stream.absorb(other._stream, now.time)
        self._forget_answers()
        if warning:
            self._tell(now, warning)

    def _tell(self, now: Arrival, warning: str) -> None:
        now.warning = warning
        self._warn(warning)

    def _dated(self, answer: Answer) -> Answer:
        return dataclasses.replace(answer, clock=self._clock) if self.spec.is_timed else answer

    @property
    def _clock(self) -> float | None:
        time = self._stream.clock.for_answers
        return time if time > -math.inf else None

    def _state(self) -> State:
        return self._stream.state()

    def _restore(self, state: State) -> None:
        self._stream.restore(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_timeline" not in state:
            super().__setstate__(state)
            return
        spec, stored = format1.state_of_attributes(state)
        self._start(spec)
        self._restore(stored)
        self.labels = state["labels"]

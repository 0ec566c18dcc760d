"""Questions to a sketch on a server."""

from typing import Any

import numpy as np

from sketch_core.labels import AXES
from sketch_core.naming import frames
from sketch_core.results import Alarms, Estimate, Factors, Incidents, Regression, Scores
from sketch_core.validation import with_nan
from sketchd.client import row_queries
from sketchd.client.handle import Handle
from sketchd.client.wire import Result, as_result, id_list, numbers, pass_on
from sketchd.model.batches import RowBatch
from sketchd.model.refusals import refusing_bad_input


class Queries(Handle):
    def sketch(self, *, max_age: float = 0) -> np.ndarray:
        """Of a covariance sketch: B, of up to (size, dim), with BᵀB close to AᵀA. `max_age` is as in `query`."""
        return self.query("sketch", max_age=max_age)["sketch"]

    def error_bound(self, *, max_age: float = 0) -> float | None:
        """At least ‖AᵀA − BᵀB‖₂, or `None` for a method that has no guarantee. `max_age` is as in `query`."""
        return self.query("sketch", max_age=max_age).get("error_bound")

    def covariance(self, columns: Any = None, *, max_age: float = 0) -> np.ndarray:
        """The best estimate of AᵀA, (dim, dim), or its block for these `columns`, by index or by name.

        It is not divided by the number of rows. `max_age` is as in `query`.
        """
        return self.query(
            "covariance", columns=list(columns) if isinstance(columns, range) else columns, max_age=max_age
        )["covariance"]

    def factors(
        self,
        k: int | None = None,
        f: Any = None,
        *,
        rows: Any = None,
        columns: Any = None,
        top: int | None = None,
        max_age: float = 0,
    ) -> Factors:
        """The top `k` factors; up to 10 by default.

        - `f`: for a transformed sketch, a name such as "sqrt" or a dict. The spec's by default.
        - `rows`, `columns`: the ids of the only ones to fetch.
        - `top`: for a side with no such ids, only the lines that are among the so many largest of any factor.
        - `max_age`: as in `query`.
        """
        return self._ask(Factors, "factors", rows, columns, k=k, f=f, top=top, max_age=max_age)

    def product(
        self,
        b: Any = None,
        f: Any = None,
        unbiased: bool = False,
        *,
        rows: Any = None,
        columns: Any = None,
        max_age: float = 0,
    ) -> Estimate:
        """f(A)·b of a transformed sketch, with each entry's standard error.

        - `b`: (d, m) or (d,). A frame, Series or dict is matched with the columns' names.
        - `f`, `max_age`: as in `factors`.
        - `unbiased`: from a sample, an estimate that is noisier than the default, but right on average.
        - `rows`: the ids of the only rows to give.
        - `columns`: the ids of the columns that b's rows stand for.
        """
        b = self._aligned_factor(b, "b", "columns", columns)
        return self._ask(Estimate, "product", rows, columns, b=b, f=f, unbiased=unbiased or None, max_age=max_age)

    def left_product(
        self,
        c: Any,
        f: Any = None,
        unbiased: bool = False,
        *,
        rows: Any = None,
        columns: Any = None,
        max_age: float = 0,
    ) -> Estimate:
        """c·f(A), for `c` of shape (m, n) or (n,). `f`, `unbiased` and `max_age` are as in `product`.

        `columns` are the ids of the only columns to give, and `rows` those of the rows that c's columns stand for.
        """
        c = self._aligned_factor(c, "c", "rows", rows)
        return self._ask(Estimate, "left_product", rows, columns, c=c, f=f, unbiased=unbiased or None, max_age=max_age)

    def norms(self, axis: str = "rows", f: Any = None, *, max_age: float = 0) -> Estimate:
        """The 2-norm of each row of `f`(A), or with `axis` "columns" of each column. `max_age` is as in `query`."""
        return as_result(Estimate, self.query("norms", axis=axis, f=f, max_age=max_age))

    def project(self, rows: Any, k: int, whiten: bool = False, *, max_age: float = 0) -> np.ndarray:
        """The (m, k) coordinates of (m, dim) `rows` on the top `k` factors; with `whiten`, in standard deviations.

        There may be any number of rows, and all meet the same factors, even while the sketch changes. `max_age` is as
        in `query`.
        """
        return self._ask_of_rows("project", rows, max_age, k=k, whiten=whiten)["value"]

    def reconstruct(self, coordinates: Any, whiten: bool = False, *, max_age: float = 0) -> np.ndarray:
        """(m, dim) rows from their (m, k) `coordinates`: `project` with the same `whiten`, undone as far as it can be.

        `max_age` is as in `query`.
        """
        return self.query(
            "reconstruct", coordinates=numbers(coordinates, "coordinates"), whiten=whiten, max_age=max_age
        )["value"]

    def scores(self, rows: Any, k: int | None = None, *, max_age: float = 0) -> Scores:
        """How unusual each of the (m, dim) `rows` is: one `distance`, and each column's part in it.

        The sketch does not learn them. `residual` and `leverage` are against the top `k` factors (10). There may be any
        number of rows, as in `project`. `max_age` is as in `query`.
        """
        return as_result(Scores, self._ask_of_rows("scores", with_nan(rows), max_age, k=k))

    def alarms(self, after: int = -1, *, max_age: float = 0) -> Alarms:
        """The flagged rows with a number above `after`, among the last 1,000 alarms. The spec must have `monitor`.

        `max_age` is as in `query`.
        """
        return as_result(Alarms, self.query("alarms", after=after, max_age=max_age))

    def incidents(self, after: int = -1, *, max_age: float = 0) -> Incidents:
        """The faults that reach past the row `after`, among the last 1,000. The spec must have `monitor`.

        `max_age` is as in `query`.
        """
        return as_result(Incidents, self.query("incidents", after=after, max_age=max_age))

    def history(self) -> list[dict[str, Any]]:
        """The sketch's recent past, the oldest point first.

        Each has the "time" and the "rows" or "updates" so far; and where known "singular_values", "drift", "alarms",
        "alarm_rate", "incidents" and "open_incidents".
        """
        return self.query("history")["points"]

    def solve(self, problem: Any = None, /, **options: Any) -> Regression:
        """Least squares.

        - `problem`: for a covariance sketch, the column to regress on the others, by index or by name. For a
          transformed one, the n values b to fit with f(A).
        - `options`: `ridge` (0) and `max_age`; for a transformed sketch also `f` and `sketch_size`.
        """
        if problem is not None:
            options["b" if self._shape[0] else "target"] = problem
        b = self._aligned_factor(options.get("b"), "b", "rows", None)
        return as_result(Regression, self.query("solve", **options | {"b": b}))

    def _ask(self, kind: type[Result], query: str, rows: Any = None, columns: Any = None, **parameters: Any) -> Result:
        """A query that takes ids."""
        rows, columns = id_list(rows, "rows", is_open=self._is_open), id_list(columns, "columns", is_open=self._is_open)
        answer = self.query(query, rows=rows, columns=columns, **parameters)
        pass_on(answer.get("warning"))
        return as_result(kind, answer)

    def _ask_of_rows(self, query: str, rows: Any, max_age: float, **parameters: Any) -> dict[str, Any]:
        answered = row_queries.answers(self, query, [RowBatch(self._aligned(rows).values)], parameters, max_age)
        answer = row_queries.joined(answer for _, answer in answered)
        pass_on(answer.get("warning"))
        return answer

    def _aligned_factor(self, factor: Any, place: str, axis: str, ids: Any) -> Any:
        """One whose entries stand for the lines with these `ids`, or for all, in the order of their names."""
        if not frames.is_named(factor) or not (known := getattr(self.labels(), axis)):
            return numbers(factor, place)
        length = len(known) if self._is_open else self._shape[AXES.index(axis)] or 0
        if ids is not None:
            known = [
                known[id] if isinstance(id, int) and not self._is_open and 0 <= id < len(known) else str(id)
                for id in id_list(ids, axis, is_open=self._is_open) or ()
            ]
            length = len(known)
        with refusing_bad_input():
            aligned = frames.aligned_factor(factor, known, length, axis[:-1], inner_axis=int(place == "c"))
        pass_on(aligned.warning)
        return numbers(aligned.values, place)

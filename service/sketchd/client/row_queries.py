"""`project` and `scores` of any number of rows, all from one version of the sketch.

Rows that fit one request go to the server. More would take several, between which the sketch could change. So what the
query needs is fetched once, and the rows are answered here, a piece at a time.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

import sketch_core
from sketch_core.results import MOST_CONTRIBUTIONS, Factors
from sketch_core.validation import as_flag, as_rows
from sketchd.client.handle import Handle
from sketchd.client.pieces import checked_rows
from sketchd.client.wire import as_result
from sketchd.errors import InvalidInput, TooLarge
from sketchd.model.batches import RowBatch
from sketchd.model.refusals import refusing_bad_input

ROW_QUERIES = "project", "scores"
Answered = tuple[RowBatch, dict[str, Any]]
# 16 MiB in float64.
_PIECE_VALUES = 2**21


def answers(
    sketch: Handle, query: str, batches: Iterable[RowBatch], parameters: Mapping[str, Any], max_age: float
) -> Iterator[Answered]:
    """Pieces of the batches, each with its answer. All answers have the same fields."""
    batches = iter(batches)
    first = list(itertools.islice(batches, 2))
    if not first:
        return
    if "dim" not in sketch.spec:
        raise InvalidInput(f"a {sketch.spec['kind']} sketch does not answer {query!r}", "query")
    if len(first) == 1 and _bytes_of(first[0].rows) <= sketch._session.piece_bytes:
        try:
            yield first[0], sketch.query(query, rows=first[0].rows, max_age=max_age, **parameters)
            return
        except TooLarge:  # the answer can be larger than the rows
            pass
    with refusing_bad_input():
        first[0].rows = checked_rows(first[0].rows, sketch.spec["dim"], may_have_gaps=query == "scores")
        if query == "project":
            yield from _projected(sketch, itertools.chain(first, batches), parameters, max_age)
        else:
            yield from _scored(sketch, first[0], itertools.chain(first, batches), parameters)


def joined(parts: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """The answers of all pieces as one."""
    first, *later = parts
    return {
        name: np.concatenate([value, *(part[name] for part in later)])
        if later and isinstance(value, np.ndarray)
        else value
        for name, value in first.items()
    }


def factors_to_project_on(sketch: Handle, k: int | None, max_age: float) -> dict[str, Any]:
    """The answer to `factors`, with the warning that `project` gives if the sketch does not hold so many."""
    fetched = sketch.query("factors", k=k, max_age=max_age)
    k, width = fetched["right"].shape
    if not fetched.get("warning") and k > sketch.spec.get("size", 0):
        fetched["warning"] = sketch.query("project", rows=sp.csr_array((1, width)), k=k, max_age=max_age).get("warning")
    return fetched


def projections(factors: Factors, batches: Iterable[RowBatch], whiten: bool) -> Iterator[Answered]:
    """As `answers`, from factors that are at hand."""
    from sketch_core.covariance.queries import pca  # most clients never need the covariance family, and start faster

    k, width = factors.right.shape
    for batch in batches:
        for piece in _cut(batch, k if sp.issparse(batch.rows) else width):
            yield piece, {"value": pca.project(factors, as_rows(piece.rows, width), whiten)}


def _projected(
    sketch: Handle, batches: Iterable[RowBatch], parameters: Mapping[str, Any], max_age: float
) -> Iterator[Answered]:
    if unknown := parameters.keys() - {"k", "whiten"}:
        raise InvalidInput("is not a parameter of project, which takes rows, k, whiten", min(unknown)[:60])
    if parameters.get("k") is None:
        raise InvalidInput("is required", "k")
    whiten = as_flag(parameters.get("whiten", False), "whiten")
    fetched = factors_to_project_on(sketch, parameters["k"], max_age)
    shared = {name: fetched[name] for name in ("warning", "clock", "version") if fetched.get(name) is not None}
    for piece, answer in projections(as_result(Factors, fetched), batches, whiten):
        yield piece, answer | shared


def _scored(
    sketch: Handle, first: RowBatch, batches: Iterable[RowBatch], parameters: Mapping[str, Any]
) -> Iterator[Answered]:
    """A distance needs more than the factors. The first batch settles which fields are affordable."""
    width = sketch.spec["dim"]
    shared = {"version": sketch.info()["version"]}  # a snapshot has none, and covers at least this one
    local = sketch_core.from_bytes(sketch.export())
    is_brief = len(first) * width > MOST_CONTRIBUTIONS
    is_sparse = sp.issparse(first.rows)
    if is_brief:
        shared |= dict.fromkeys(("contributions", "distance") if is_sparse else ("contributions",))
    k = parameters.get("k")
    row_values = width
    if is_brief and is_sparse:
        row_values = k if isinstance(k, int) and k > 0 else local.spec.default_rank()
    for batch in batches:
        for piece in _cut(batch, row_values):
            yield piece, local.answer("scores", {**parameters, "rows": piece.rows}) | shared


def _cut(batch: RowBatch, row_values: int) -> Iterator[RowBatch]:
    step = max(_PIECE_VALUES // row_values, 1)
    return (batch.part(start, start + step) for start in range(0, len(batch), step))


def _bytes_of(rows: Any) -> int:
    """As they travel."""
    return 16 * rows.nnz + 8 * rows.shape[0] if sp.issparse(rows) else np.asarray(rows).nbytes

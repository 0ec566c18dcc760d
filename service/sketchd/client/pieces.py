"""A caller's input, checked whole and then cut into pieces that each fit one request."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import quoted
from sketch_core.naming.ids import Ids, as_ids
from sketch_core.naming.texts import Texts
from sketch_core.times import as_times
from sketch_core.validation import as_indices, as_numbers, as_row_weights, as_rows, checked_deltas, require_finite
from sketchd.errors import InvalidInput
from sketchd.model.batches import RowBatch, UpdateBatch, downcast
from sketchd.model.refusals import refusing_bad_input

# Large enough to spread the cost of a commit, and small enough to be cheap to send again.
PIECE_BYTES = 16 * 2**20
_MOST_NUMBER_BYTES = 24
"""Of one update."""


def checked_rows(rows: Any, width: int, *, may_have_gaps: bool = False) -> Any:
    """Dense rows keep their type: bytes travel as bytes."""
    if sp.issparse(rows):
        return as_rows(rows, width)
    rows = as_numbers(rows, "rows")
    if rows.ndim != 2 or rows.shape[1] != width or rows.itemsize > 8:
        rows = as_rows(rows, width, check_finite=False)
    if rows.dtype.kind == "f":
        require_finite(np.where(np.isnan(rows), 0, rows) if may_have_gaps else rows, "rows")
    return rows


def row_pieces(given: RowBatch, shape: tuple[int | None, int], piece_bytes: int) -> Iterator[RowBatch]:
    """`given` is yet unchecked."""
    rows: Any = given.rows
    index = given.index
    weights = given.weights
    times = given.times
    if given.missing not in (None, "mean"):
        raise InvalidInput(f'must be "mean", not {quoted(given.missing)}', "missing")
    height, width = shape
    with refusing_bad_input():
        rows = checked_rows(rows, width, may_have_gaps=bool(given.missing))
        if sp.issparse(rows):
            sizes = 12 * rows.indptr.astype(np.int64) + 16 * np.arange(rows.shape[0] + 1)
            cuts = np.searchsorted(sizes, np.arange(0, sizes[-1], piece_bytes))
        else:
            cuts = np.arange(0, len(rows), max(1, piece_bytes // (width * rows.itemsize + 8 + 8 * (times is not None))))
        if weights is not None:
            weights = as_row_weights(weights, rows.shape[0])
        if times is not None:
            times = np.ascontiguousarray(as_times(times, rows.shape[0]))
        if index is not None:
            index = as_indices(index, height or 2**31, "index")
            if len(index) != rows.shape[0]:
                raise InvalidInput(
                    f"must have one entry for each of the {rows.shape[0]} rows, not {len(index)}", "index"
                )
    edges = np.unique([*cuts, rows.shape[0]]).tolist()
    checked = RowBatch(rows, index, weights=weights, times=times, missing=given.missing)
    return map(checked.part, edges, edges[1:])


def update_pieces(i: Any, j: Any, delta: Any, shape: tuple[int, int] | None, piece_bytes: int) -> Iterator[UpdateBatch]:
    """An open sketch has no `shape`."""
    with refusing_bad_input():
        i, j = (_checked_ids(ids, "ij"[axis], shape and shape[axis]) for axis, ids in enumerate((i, j)))
        delta = np.ascontiguousarray(checked_deltas(delta, len(i), len(j)), np.float64)
    texts = [ids.offsets for ids in (i, j) if isinstance(ids, Texts)]
    if texts:
        sizes = sum(texts) + _MOST_NUMBER_BYTES * np.arange(len(delta) + 1)
        cuts = np.searchsorted(sizes, np.arange(0, sizes[-1], piece_bytes))
    else:
        cuts = np.arange(0, len(delta), max(1, piece_bytes // (16 if shape else _MOST_NUMBER_BYTES)))
    edges = np.unique([*cuts, len(delta)]).tolist()
    return (UpdateBatch(i[span], j[span], delta[span]) for span in map(slice, edges, edges[1:]))


def _checked_ids(values: Any, place: str, extent: int | None) -> Ids:
    ids = as_ids(values, place, is_open=extent is None)
    if isinstance(ids, Texts):
        return ids
    if extent is None:
        return downcast(ids)
    return as_indices(ids, extent, place).astype(np.min_scalar_type(extent - 1))

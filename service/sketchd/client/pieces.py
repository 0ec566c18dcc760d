"""A caller's input, checked whole and then cut into pieces that each fit one request."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.validation import as_indices, as_numbers, as_row_weights, as_rows, as_updates, require_finite
from sketchd.batches import RowBatch, UpdateBatch
from sketchd.errors import InvalidInput
from sketchd.refusals import refusing_bad_input

PIECE_BYTES = 16 * 2**20


def row_pieces(
    rows: Any, index: Any, weights: Any, shape: tuple[int | None, int], piece_bytes: int
) -> Iterator[RowBatch]:
    """Dense rows keep their type: bytes travel as bytes."""
    height, width = shape
    with refusing_bad_input():
        if sp.issparse(rows):
            rows = as_rows(rows, width)
            sizes = 12 * rows.indptr.astype(np.int64) + 16 * np.arange(rows.shape[0] + 1)
            cuts = np.searchsorted(sizes, np.arange(0, sizes[-1], piece_bytes))
        else:
            rows = as_numbers(rows, "rows")
            if rows.ndim != 2 or rows.shape[1] != width or rows.itemsize > 8:
                rows = as_rows(rows, width)
            elif rows.dtype.kind == "f":
                require_finite(rows, "rows")
            cuts = np.arange(0, len(rows), max(1, piece_bytes // (width * rows.itemsize + 8)))
        if weights is not None:
            weights = as_row_weights(weights, rows.shape[0])
        if index is not None:
            index = as_indices(index, height or 2**31, "index")
            if len(index) != rows.shape[0]:
                raise InvalidInput(
                    f"must have one entry for each of the {rows.shape[0]} rows, not {len(index)}", "index"
                )
    edges = np.unique([*cuts, rows.shape[0]]).tolist()
    spans = map(slice, edges, edges[1:])
    return (
        RowBatch(rows[span], None if index is None else index[span], weights=None if weights is None else weights[span])
        for span in spans
    )


def update_pieces(i: Any, j: Any, delta: Any, shape: tuple[int | None, int], piece_bytes: int) -> Iterator[UpdateBatch]:
    height, width = shape
    if height is None:
        raise InvalidInput("this sketch takes rows, not updates", "updates")
    with refusing_bad_input():
        i, j, delta = as_updates(i, j, delta, (height, width))
    i, j = i.astype(np.min_scalar_type(height - 1)), j.astype(np.min_scalar_type(width - 1))
    step = max(1, piece_bytes // 16)
    return (UpdateBatch(i[at : at + step], j[at : at + step], delta[at : at + step]) for at in range(0, len(i), step))

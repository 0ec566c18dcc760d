"""npy files, mapped into memory, and npz files, which are read whole."""

import mmap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import quoted
from sketch_core.spec import MAX_EXTENT
from sketch_core.validation import as_indices, as_numbers, as_rows, as_updates
from sketchd.batches import RowBatch, UpdateBatch
from sketchd.errors import InvalidInput
from sketchd.formats.arrays import is_scipy_sparse, read_npy, read_npz, scipy_sparse
from sketchd.formats.content import Content
from sketchd.formats.sources import UPDATE_FIELDS, ReadOptions, Source, Target


def open_npy(content: Content, _: ReadOptions, target: Target) -> Source:
    return matrix_source(read_npy(content.buffer(), content.name), content, target)


def open_npz(content: Content, _: ReadOptions, target: Target) -> Source:
    data = content.buffer()
    with content.naming_faults():
        arrays = read_npz(data, target.max_bytes, place="")
        if arrays.keys() - {"shape"} == set(UPDATE_FIELDS):
            return _updates(arrays, target)
        if is_scipy_sparse(arrays):
            matrix: Any = scipy_sparse(arrays, target.max_bytes or MAX_EXTENT)
        elif len(arrays) == 1:
            matrix = arrays.popitem()[1]
        else:
            expected = "a SciPy sparse matrix, one array of rows, or the arrays i, j and delta"
            raise InvalidInput(f"must hold {expected}, not {quoted(list(arrays))}")
    return matrix_source(matrix, content, target)


def matrix_source(matrix: Any, content: Content, target: Target) -> Source:
    with content.naming_faults():
        if sp.issparse(matrix):
            sparse = as_rows(matrix, matrix.shape[1])
            return Source("rows", lambda: _sparse_batches(sparse, target), (sparse.shape[0], sparse.shape[1]))
        if matrix.ndim not in (1, 2) or not matrix.shape[-1]:
            raise InvalidInput(f"must be one row or a table of rows, not an array of shape {matrix.shape}")
        rows = np.atleast_2d(matrix)
        as_numbers(rows[:1], "rows")
    return Source("rows", lambda: _dense_batches(rows, content, target), (rows.shape[0], rows.shape[1]))


def _dense_batches(rows: np.ndarray, content: Content, target: Target) -> Iterator[RowBatch]:
    step = max(1, target.batch_bytes // (8 * rows.shape[1]))
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        if block.dtype.kind == "f" and not (finite := np.isfinite(block)).all():
            row, column = np.unravel_index(finite.argmin(), finite.shape)
            raise InvalidInput(
                f"must be finite, not {block[row, column]}", f"{content.name}, rows[{start + row}][{column}]"
            )
        yield RowBatch(block)
        if content.mapped is not None:
            # Pages that were read would otherwise count as this process's memory until the end.
            content.mapped.madvise(mmap.MADV_DONTNEED)


def _sparse_batches(matrix: sp.csr_array, target: Target) -> Iterator[RowBatch]:
    entries, start = max(1, target.batch_bytes // 16), 0
    while start < matrix.shape[0]:
        fitting = int(np.searchsorted(matrix.indptr, int(matrix.indptr[start]) + entries, side="right")) - 1
        stop = min(max(fitting, start + 1), start + entries)
        yield RowBatch(matrix[start:stop])
        start = stop


def _updates(arrays: Mapping[str, np.ndarray], target: Target) -> Source:
    shape: Any = target.shape if target.shape and target.shape[0] else None
    if shape is None and "shape" in arrays:
        extents = as_indices(arrays["shape"], MAX_EXTENT + 1, "shape").tolist()
        if len(extents) != 2 or not all(extents):
            raise InvalidInput(f"must be two positive whole numbers, not {quoted(extents)}", "shape")
        shape = extents[0], extents[1]
    i, j, delta = as_updates(arrays["i"], arrays["j"], arrays["delta"], shape or (MAX_EXTENT, MAX_EXTENT))
    step = max(1, target.batch_bytes // 24)

    def batches() -> Iterator[UpdateBatch]:
        for start in range(0, len(delta), step):
            yield UpdateBatch(i[start : start + step], j[start : start + step], delta[start : start + step])

    return Source("updates", batches, shape)

"""npy files, mapped into memory, and npz files, which are read whole."""

import mmap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import SketchError, quoted
from sketch_core.spec import MAX_EXTENT
from sketch_core.validation import as_indices, as_numbers, as_rows, as_updates
from sketchd.batches import RowBatch, UpdateBatch
from sketchd.errors import InvalidInput
from sketchd.formats.arrays import is_scipy_sparse, read_npy, read_npz, scipy_sparse
from sketchd.formats.sources import UPDATE_FIELDS, ReadOptions, Source


def open_npy(path: Path, options: ReadOptions) -> Source:
    with path.open("rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    rows = _table(read_npy(memoryview(mapped), str(path)), path)

    def batches() -> Iterator[RowBatch]:
        for batch in _dense_batches(rows, path, options):
            yield batch
            # Pages that were read would otherwise count as this process's memory until the end.
            mapped.madvise(mmap.MADV_DONTNEED)

    return Source("rows", batches, (rows.shape[0], rows.shape[1]))


def open_npz(path: Path, options: ReadOptions) -> Source:
    with _inside(path):
        arrays = read_npz(path.read_bytes(), place="")
        if is_scipy_sparse(arrays):
            matrix = scipy_sparse(arrays, MAX_EXTENT)
            matrix = as_rows(matrix, matrix.shape[1])
            return Source("rows", lambda: _sparse_batches(matrix, options), (matrix.shape[0], matrix.shape[1]))
        if arrays.keys() - {"shape"} == set(UPDATE_FIELDS):
            return _updates(arrays, options)
    if len(arrays) != 1:
        expected = "a SciPy sparse matrix, one array of rows, or the arrays i, j and delta"
        raise InvalidInput(f"must hold {expected}, not {quoted(list(arrays))}", str(path))
    rows = _table(arrays.popitem()[1], path)
    return Source("rows", lambda: _dense_batches(rows, path, options), (rows.shape[0], rows.shape[1]))


@contextmanager
def _inside(path: Path) -> Iterator[None]:
    """Put the file's name before the place of a fault."""
    try:
        yield
    except (SketchError, InvalidInput) as error:
        raise InvalidInput(error.cause, f"{path}, {error.place}" if error.place else str(path)) from None


def _table(array: np.ndarray, path: Path) -> np.ndarray:
    if array.ndim not in (1, 2) or not array.shape[-1]:
        raise InvalidInput(f"must be one row or a table of rows, not an array of shape {array.shape}", str(path))
    rows = np.atleast_2d(array)
    with _inside(path):
        as_numbers(rows[:1], "rows")
    return rows


def _dense_batches(rows: np.ndarray, path: Path, options: ReadOptions) -> Iterator[RowBatch]:
    step = max(1, options.batch_bytes // (8 * rows.shape[1]))
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        if block.dtype.kind == "f" and not (finite := np.isfinite(block)).all():
            row, column = np.unravel_index(finite.argmin(), finite.shape)
            raise InvalidInput(f"must be finite, not {block[row, column]}", f"{path}, rows[{start + row}][{column}]")
        yield RowBatch(block)


def _sparse_batches(matrix: sp.csr_array, options: ReadOptions) -> Iterator[RowBatch]:
    entries, start = max(1, options.batch_bytes // 16), 0
    while start < matrix.shape[0]:
        fitting = int(np.searchsorted(matrix.indptr, int(matrix.indptr[start]) + entries, side="right")) - 1
        stop = min(max(fitting, start + 1), start + entries)
        yield RowBatch(matrix[start:stop])
        start = stop


def _updates(arrays: Mapping[str, np.ndarray], options: ReadOptions) -> Source:
    shape = options.shape
    if shape is None and "shape" in arrays:
        extents = as_indices(arrays["shape"], MAX_EXTENT + 1, "shape").tolist()
        if len(extents) != 2 or not all(extents):
            raise InvalidInput(f"must be two positive whole numbers, not {quoted(extents)}", "shape")
        shape = extents[0], extents[1]
    i, j, delta = as_updates(arrays["i"], arrays["j"], arrays["delta"], shape or (MAX_EXTENT, MAX_EXTENT))
    step = max(1, options.batch_bytes // 24)

    def batches() -> Iterator[UpdateBatch]:
        for start in range(0, len(delta), step):
            yield UpdateBatch(i[start : start + step], j[start : start + step], delta[start : start + step])

    return Source("updates", batches, shape)

"""npy and npz files, mapped into memory and read a piece at a time."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any

import numpy as np

from sketch_core.errors import SketchError, quoted
from sketch_core.naming.alignment import UPDATE_FIELDS
from sketch_core.snapshot import Buffer
from sketch_core.spec import MAX_EXTENT
from sketch_core.validation import as_indices, as_numbers, as_updates
from sketchd.codecs.arrays import coordinates_of, equal_vectors, is_scipy_sparse, read_npy, sparse_layout, unpack_npz
from sketchd.errors import InvalidInput
from sketchd.formats.matrices.row_sorter import Entries, entries_per_batch, sorted_rows
from sketchd.formats.sources import ReadOptions, Source, Target
from sketchd.formats.unpacking.content import Content
from sketchd.model.batches import RowBatch, UpdateBatch

Arrays = Mapping[str, np.ndarray]


def open_npy(content: Content, _: ReadOptions, target: Target) -> Source:
    return _dense(read_npy(content.buffer(), content.name), content, target)


def open_npz(content: Content, _: ReadOptions, target: Target) -> Source:
    def hold(member: IO[bytes], size: int) -> Buffer:
        return member.read(size) if size <= target.batch_bytes else content.spill(member)

    with content.seekable() as file, content.naming_faults():
        arrays = unpack_npz(file, hold, target.max_bytes, place="")
        if arrays.keys() - {"shape"} == set(UPDATE_FIELDS):
            return _updates(arrays, content, target)
        if is_scipy_sparse(arrays):
            layout, height, width = sparse_layout(arrays, target.max_bytes or MAX_EXTENT, "rows")
            entries = _sparse_entries(arrays, layout, (height, width), content, entries_per_batch(target))
            return sorted_rows(entries, (height, width), content.name, target)
        if len(arrays) != 1:
            expected = "a SciPy sparse matrix, one array of rows, or the arrays i, j and delta"
            raise InvalidInput(f"must hold {expected}, not {quoted(list(arrays))}")
    return _dense(arrays.popitem()[1], content, target)


def _dense(matrix: np.ndarray, content: Content, target: Target) -> Source:
    with content.naming_faults():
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
        content.release_pages()


def _in_pieces(read: Callable[[slice], Any], count: int, step: int, content: Content) -> Iterator[Any]:
    """`read` of each slice in turn. The place of a fault is counted from the start of the whole array."""
    for start in range(0, count, step):
        try:
            piece = read(slice(start, min(start + step, count)))
        except SketchError as error:
            found = re.fullmatch(r"(.*)\[(\d+)\]", error.place or "")
            raise SketchError(error.cause, f"{found[1]}[{start + int(found[2])}]" if found else error.place) from None
        yield piece
        content.release_pages()


def _sparse_entries(
    arrays: Arrays, layout: str, shape: tuple[int, int], content: Content, step: int
) -> Iterator[Entries]:
    if layout == "coo":
        row, column, data = coordinates_of(arrays, "rows")

        def read(span: slice) -> Entries:
            return (
                as_indices(row[span], shape[0], "rows.row"),
                as_indices(column[span], shape[1], "rows.col"),
                data[span],
            )

    else:
        lines, extent = shape if layout == "csr" else shape[::-1]
        indices, data = equal_vectors(arrays, ("indices", "data"), "rows")
        indptr = _checked_indptr(arrays, lines, len(data), content, step)

        def read(span: slice) -> Entries:
            line = np.searchsorted(indptr, np.arange(span.start, span.stop).astype(indptr.dtype), side="right") - 1
            across = as_indices(indices[span], extent, "rows.indices")
            return (line, across, data[span]) if layout == "csr" else (across, line, data[span])

    return _in_pieces(read, len(data), step, content)


def _checked_indptr(arrays: Arrays, lines: int, entries: int, content: Content, step: int) -> np.ndarray:
    (indptr,) = equal_vectors(arrays, ("indptr",), "rows")

    def rises(span: slice) -> bool:
        return bool((np.diff(as_indices(indptr[span.start : span.stop + 1], entries + 1, "rows.indptr")) >= 0).all())

    is_whole = indptr.dtype.kind in "iu" and len(indptr) == lines + 1 and (indptr[0], indptr[-1]) == (0, entries)
    if not (is_whole and all(_in_pieces(rises, lines, step, content))):
        raise InvalidInput(
            f"must be {lines + 1} integers that rise from 0 to {entries}, the length of data", "rows.indptr"
        )
    return indptr


def _updates(arrays: Arrays, content: Content, target: Target) -> Source:
    shape: Any = target.shape if target.shape and target.shape[0] else None
    if shape is None and "shape" in arrays:
        extents = as_indices(arrays["shape"], MAX_EXTENT + 1, "shape").tolist()
        if len(extents) != 2 or not all(extents):
            raise InvalidInput(f"must be two positive whole numbers, not {quoted(extents)}", "shape")
        shape = extents[0], extents[1]
    i, j, delta = equal_vectors(arrays, UPDATE_FIELDS, "updates")

    def read(span: slice) -> UpdateBatch:
        return UpdateBatch(*as_updates(i[span], j[span], delta[span], shape or (MAX_EXTENT, MAX_EXTENT)))

    def batches() -> Iterator[UpdateBatch]:
        with content.naming_faults():
            yield from _in_pieces(read, len(delta), max(1, target.batch_bytes // 24), content)

    return Source("updates", batches, shape)

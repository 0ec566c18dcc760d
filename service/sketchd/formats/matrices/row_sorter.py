"""A sparse matrix's entries, given in any order, as batches of whole rows: a merge sort through a temporary file."""

import mmap
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from sketchd.errors import InvalidInput
from sketchd.formats.sources import Source, Target
from sketchd.formats.unpacking.content import release_pages
from sketchd.model.batches import RowBatch

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Rows, columns and values. The indices are within the shape."""
# Two int32 indices and a float64.
_ENTRY_BYTES = 16


def entries_per_batch(target: Target) -> int:
    return max(1, target.batch_bytes // _ENTRY_BYTES)


def sorted_rows(
    pieces: Iterable[Entries], shape: tuple[int, int], name: str, target: Target, *, dense: bool = False
) -> Source:
    """Entries of one cell are added up. `name` is the file's."""
    most = entries_per_batch(target)
    runs = _Runs(pieces, max(1, most // 256))

    def batches() -> Iterator[RowBatch]:
        start = 0
        while start < shape[0]:
            stop = min(max(runs.row_after(start, most), start + 1), start + most, shape[0])
            i, j, values = runs.between(start, stop)
            rows = sp.csr_array((values, (i - start, j)), (stop - start, shape[1]))
            if not np.isfinite(rows.data).all():
                cells = rows.tocoo()
                at = np.isfinite(cells.data).argmin()
                place = f"{name}, rows[{start + cells.row[at]}][{cells.col[at]}]"
                raise InvalidInput(f"must be finite, not {cells.data[at]}", place)
            yield RowBatch(rows.toarray() if dense else rows)
            start = stop

    return Source("rows", batches, shape)


class _Runs:
    """Each piece, sorted by row. Every `stride`-th entry's row stays in memory, to size the batches by."""

    def __init__(self, pieces: Iterable[Entries], stride: int) -> None:
        self._stride = stride
        counts = []
        marks = [np.empty(0, np.int32)]
        with tempfile.TemporaryFile() as file:
            for i, j, values in pieces:
                order = np.argsort(i, kind="stable")
                rows = i[order].astype(np.int32)
                file.writelines([rows.data, j[order].astype(np.int32).data, values[order].astype(np.float64).data])
                counts.append(len(rows))
                marks.append(rows[::stride].copy())
            file.write(b"\0")  # an empty file cannot be mapped
            file.flush()
            self._mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._marks = np.sort(np.concatenate(marks))
        self._runs = []
        at = 0
        for count in counts:
            i, j = np.frombuffer(self._mapped, np.int32, 2 * count, at).reshape(2, count)
            self._runs.append((i, j, np.frombuffer(self._mapped, np.float64, count, at + 8 * count)))
            at += _ENTRY_BYTES * count

    def row_after(self, start: int, entries: int) -> int:
        """The row that comes about so many entries after the beginning of row `start`."""
        at = int(np.searchsorted(self._marks, np.int32(start))) + entries // self._stride
        return int(self._marks[at]) if at < len(self._marks) else 2**31

    def between(self, start: int, stop: int) -> Entries:
        parts = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))]
        for i, j, values in self._runs:
            span = slice(*np.searchsorted(i, np.array([start, stop], np.int32)))
            parts.append((i[span].copy(), j[span].copy(), values[span].copy()))
            release_pages(self._mapped)
        i, j, values = map(np.concatenate, zip(*parts, strict=True))
        return i, j, values

"""Small batches, gathered until they make a block worth the arithmetic."""

import numpy as np
import scipy.sparse as sp

from sketch_core.covariance.ingest.given_rows import GivenRows
from sketch_core.linalg import aligned_empty


class _Run:
    """Values that are appended in place, which costs microseconds."""

    def __init__(self, dtype: type | np.dtype) -> None:
        self.room = np.empty(0, dtype)
        self.values = self.room

    def resize(self, length: int) -> None:
        self.room = aligned_empty((length,), self.room.dtype)
        self.room[: len(self.values)] = self.values
        self.values = self.room[: len(self.values)]

    def extend(self, values: np.ndarray) -> None:
        used = len(self.values)
        self.values = self.room[: used + len(values)]
        self.values[used:] = values


class RowBuffer:
    """Rows in the narrowest form that holds them all: float32, then float64, and sparse once a sparse batch comes."""

    def __init__(self, width: int, capacity: int, is_timed: bool = False) -> None:
        self._width = width
        self._is_timed = is_timed
        self._capacity = capacity
        self.count = 0
        self._start(False, False, np.dtype(np.float64))

    def clear(self) -> None:
        """The room is kept: the next small batches would only ask for it again, and fresh pages are slow."""
        self.count = 0
        for run in self._runs():
            run.values = run.room[:0]

    @property
    def nbytes(self) -> int:
        return sum(run.room.nbytes for run in self._runs())

    def offer(self, piece: GivenRows) -> bool:
        """Keep a copy of `piece`, if there is room."""
        rows = piece.rows
        run = self._values
        is_plain = isinstance(rows, np.ndarray) and piece.weights is None and self._is_bare
        if is_plain and rows.dtype == run.room.dtype and len(run.values) + rows.size <= len(run.room):
            run.extend(rows.ravel())  # the usual case, which one row at a time must find quickly
            self.count += len(rows)
            return True
        is_sparse = not isinstance(piece.rows, np.ndarray)
        has_weights = piece.weights is not None
        dtype = piece.rows.dtype
        if self.count:
            is_sparse |= bool(self._sparse)
            has_weights |= bool(self._weights)
            dtype = np.promote_types(dtype, run.room.dtype)
        entries = len(self._values.values) + piece.rows.size
        count = self.count + piece.count
        needed = 12 * entries + 4 * count if is_sparse else dtype.itemsize * entries
        if needed + 8 * count * (has_weights + self._is_timed) > self._capacity:
            return False
        if (is_sparse, has_weights, dtype) != (bool(self._sparse), bool(self._weights), run.room.dtype):
            piece = GivenRows.joined([self.held(), piece]) if self.count else piece
            self._start(is_sparse, has_weights, dtype)
        self._append(piece)
        return True

    def copy(self) -> "RowBuffer":
        twin = RowBuffer(self._width, self._capacity, self._is_timed)
        if self.count:
            twin.offer(self.held())
        return twin

    def held(self) -> GivenRows:
        """Views of all that is held. They last until `clear`."""
        if not self.count:  # the form of the rows that have left is no part of the state
            return GivenRows(np.empty((0, self._width)), None, times=np.empty(0) if self._is_timed else None)
        values = self._values.values
        weights = self._weights.values if self._weights else None
        times = self._times.values if self._times else None
        if not self._sparse:
            return GivenRows(values.reshape(self.count, self._width), weights, times=times)
        columns, lengths = self._sparse
        # With wider starts, SciPy would widen the columns too.
        starts = np.cumulative_sum(
            lengths.values, dtype=np.int32 if len(values) < 2**31 else np.int64, include_initial=True
        )
        # Copies, since SciPy sorts a matrix in place when it sees fit.
        rows = sp.csr_array((values, columns.values, starts), (self.count, self._width), copy=True)
        return GivenRows(rows, weights, times=times)

    def _start(self, is_sparse: bool, has_weights: bool, dtype: np.dtype) -> None:
        self.count = 0
        self._values = _Run(dtype)
        self._sparse = (_Run(np.int32), _Run(np.int32)) if is_sparse else None
        """The entries' columns, and the rows' lengths."""
        self._weights = _Run(np.float64) if has_weights else None
        self._times = _Run(np.float64) if self._is_timed else None
        self._is_bare = len(self._runs()) == 1

    def _runs(self) -> list[_Run]:
        return [run for run in (self._values, *(self._sparse or ()), self._weights, self._times) if run]

    def _append(self, piece: GivenRows) -> None:
        rows = piece.rows
        if self._sparse:
            matrix = rows if isinstance(rows, sp.csr_array) else sp.csr_array(rows)
            parts = [matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz], np.diff(matrix.indptr)]
        else:
            parts = [rows.reshape(-1)]
        if self._weights:
            parts.append(piece.all_weights())
        if piece.times is not None:
            parts.append(piece.times)
        runs = self._runs()
        lengths = [len(run.values) + len(part) for run, part in zip(runs, parts, strict=True)]
        if any(length > len(run.room) for run, length in zip(runs, lengths, strict=True)):
            # All grow alike, to twice their need, so that together they never pass the capacity.
            needed = sum(length * run.room.itemsize for run, length in zip(runs, lengths, strict=True))
            for run, length in zip(runs, lengths, strict=True):
                run.resize(min(2 * length, length * self._capacity // needed))
        for run, part in zip(runs, parts, strict=True):
            run.extend(part)
        self.count += piece.count

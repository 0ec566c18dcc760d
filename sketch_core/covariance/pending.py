"""Small batches, gathered until they make a block worth the arithmetic."""

import numpy as np
import scipy.sparse as sp

from sketch_core.covariance.blocks import without_repeats
from sketch_core.snapshot import State, damaged
from sketch_core.validation import Rows, as_rows

BUFFERED_SIZES = 6
"""The buffer holds up to this many times `size` dense rows, or as many bytes of sparse ones."""


def stacked(first: Rows, second: Rows) -> Rows:
    if not first.shape[0]:
        return second
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.concatenate([first, second])
    return sp.vstack([sp.csr_array(first), sp.csr_array(second)], format="csr")


class Pending:
    """Dense until a sparse batch comes. Appending is a copy into flat bytes, which costs microseconds."""

    def __init__(self, width: int, capacity: int) -> None:
        self._width, self._capacity = width, capacity
        self.clear()

    def clear(self) -> None:
        self.count = 0
        self._sparse = False
        self._values, self._columns, self._lengths = bytearray(), bytearray(), bytearray()

    @property
    def nbytes(self) -> int:
        return len(self._values) + len(self._columns) + len(self._lengths)

    def offer(self, rows: Rows) -> bool:
        """Keep a copy of `rows`, if there is room."""
        if isinstance(rows, np.ndarray) and not self._sparse:
            if len(self._values) + rows.nbytes > self._capacity:
                return False
            self._values += rows.data
            self.count += len(rows)
            return True
        converted = 0 if self._sparse else len(self._values) // 2 + 4 * self.count
        if self.nbytes + converted + 12 * rows.size + 4 * rows.shape[0] > self._capacity:
            return False
        if not self._sparse:
            rows = stacked(self.rows(), rows)
            self.clear()
            self._sparse = True
        matrix = rows if isinstance(rows, sp.csr_array) else sp.csr_array(rows)
        self._values += matrix.data[: matrix.nnz].tobytes()
        self._columns += matrix.indices[: matrix.nnz].astype(np.int32).tobytes()
        self._lengths += np.diff(matrix.indptr).astype(np.int32).tobytes()
        self.count += matrix.shape[0]
        return True

    def rows(self) -> Rows:
        """A copy of all that is held."""
        values = np.frombuffer(bytes(self._values))
        if not self._sparse:
            return values.reshape(self.count, self._width)
        starts = np.concatenate([[0], np.cumsum(np.frombuffer(bytes(self._lengths), np.int32))])
        return sp.csr_array((values, np.frombuffer(bytes(self._columns), np.int32), starts), (self.count, self._width))

    def state(self) -> State:
        rows = self.rows()
        if isinstance(rows, np.ndarray):
            return State({}, {"rows": rows})
        columns, starts = rows.indices.astype(np.int32), rows.indptr.astype(np.int64)
        return State({}, {"values": rows.data, "columns": columns, "starts": starts})

    def restore(self, state: State) -> None:
        rows: Rows
        if "rows" in state.arrays:
            rows = state.array("rows", np.float64, (None, self._width))
        else:
            values, starts = state.array("values", np.float64, (None,)), state.array("starts", np.int64, (None,))
            try:
                parts = values, state.array("columns", np.int32, values.shape), starts
                rows = as_rows(sp.csr_array(parts, (len(starts) - 1, self._width)), self._width, canonical=False)
                rows = without_repeats(rows)
            except (ValueError, IndexError) as error:
                raise damaged(f"the buffered rows are not a sparse matrix: {error}") from None
        if rows.shape[0] and not self.offer(rows):
            raise damaged("more rows are buffered than the spec allows")

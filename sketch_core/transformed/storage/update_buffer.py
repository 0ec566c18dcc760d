"""Updates that wait, unsorted, until there are enough of them to be worth a pass over the packed cells."""

import copy

import numpy as np

from sketch_core.jit.compiled import compiled, frozen
from sketch_core.snapshot import State, damaged
from sketch_core.transformed.storage.cells import Run
from sketch_core.transformed.storage.sorting import sum_by_key

WIDENED_AT_ONCE = 2**15
"""Updates of a narrower type are converted so many at a time, so that a large batch is never copied whole."""
_NONE = np.empty(0)


class UpdateBuffer:
    """Keys and deltas in the narrowest types that hold them. One delta stands for all while all are equal.

    Updates may come in any numeric type.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._width = shape[1]
        self._key_count = shape[0] * shape[1]
        self._key_type = np.uint32 if self._key_count <= 2**32 else np.uint64
        self._clear()

    def _clear(self) -> None:
        self.count = 0
        self._is_shared = False
        self._keys: np.ndarray = np.empty(0, self._key_type)
        self._deltas: np.ndarray = np.empty(0, np.float32)

    @property
    def nbytes(self) -> int:
        return self._keys.nbytes + self._deltas.nbytes

    def copy(self) -> "UpdateBuffer":
        """It reads the same arrays, to which this one may go on appending, until it takes updates itself."""
        twin = copy.copy(self)
        twin._is_shared = True
        return twin

    def hold(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray, room: int) -> bool:
        """Take these updates, unless that would need more than `room` bytes."""
        count = self.count + len(delta)
        capacity = _capacity(count)
        if capacity * self._keys.itemsize > room:
            return False
        delta = np.ascontiguousarray(delta, np.float64)
        is_constant = self._stays_constant(delta)
        with np.errstate(over="ignore"):
            is_float32 = self._deltas.dtype == np.float32 and (delta.astype(np.float32) == delta).all()
        delta_type = np.dtype(np.float32 if is_float32 else np.float64)
        if capacity * self._keys.itemsize + (1 if is_constant else capacity) * delta_type.itemsize > room:
            return False
        self._keys = self._grown(self._keys, capacity, self._keys.dtype)
        self._write_keys(i, j, self._keys[self.count : count])
        if is_constant:
            self._deltas = delta[:1].astype(delta_type)
        else:
            self._deltas = self._grown(self._deltas, capacity, delta_type)
            self._deltas[self.count : count] = delta
        self.count = count
        self._is_shared = False
        return True

    def summed(self, i: np.ndarray = _NONE, j: np.ndarray = _NONE, delta: np.ndarray = _NONE) -> Run:
        """The sum for each cell of the waiting updates and then these, in order of arrival."""
        count = self.count + len(delta)
        if not count:
            return Run.empty()
        keys = np.empty(count, self._key_type)
        keys[: self.count] = self._keys[: self.count]
        self._write_keys(i, j, keys[self.count :])
        delta = np.ascontiguousarray(delta, np.float64)
        if self._stays_constant(delta):
            deltas = np.concatenate([self._deltas, delta[:1]])[:1]
        elif self.count:
            deltas = np.concatenate([np.broadcast_to(self._deltas[: self.count], self.count), delta])
        else:
            deltas = delta
        return sum_by_key(keys, deltas, self._key_count)

    def of_rows(self, rows: np.ndarray) -> "UpdateBuffer":
        """Only the updates of these ascending rows, of which there is at least one."""
        keys = self._keys[: self.count]
        # Unsigned keys below the first wrap around, so one comparison serves.
        span = (int(rows[-1] - rows[0]) + 1) * self._width
        chosen = np.flatnonzero(keys - self._key_type(rows[0] * self._width) <= span - 1)
        if len(rows) > 1:
            chosen = chosen[np.isin(keys[chosen].astype(np.int64) // self._width, rows)]
        twin = self.copy()
        twin.count = len(chosen)
        twin._keys = keys[chosen]
        twin._deltas = self._deltas[chosen] if len(self._deltas) > 1 else self._deltas
        return twin

    def taken(self, *more: np.ndarray) -> Run:
        """As `summed`, after which none waits."""
        run = self.summed(*more)
        self._clear()
        return run

    def volume(self) -> float:
        """The sum of all |Δ| that wait."""
        deltas = np.broadcast_to(self._deltas[: self.count], self.count)
        return float(np.abs(deltas).sum(dtype=np.float64))

    def state(self) -> State:
        return State({}, {"keys": self._keys[: self.count], "deltas": self._deltas[: self.count]})

    def restore(self, state: State, largest: float) -> None:
        keys = state.array("keys", self._key_type, (None,))
        is_float32 = getattr(state.arrays.get("deltas"), "dtype", None) == np.float32
        deltas = state.array("deltas", np.float32 if is_float32 else np.float64, (None,)).astype(np.float64)
        if len(deltas) not in (len(keys), min(len(keys), 1)) or int(keys.max(initial=0)) >= self._key_count:
            raise damaged("the waiting updates are out of range, or lack their deltas")
        deltas = np.broadcast_to(deltas, len(keys))
        with np.errstate(over="ignore"):
            if not np.abs(deltas).sum() <= largest:
                raise damaged("the waiting updates are too large")
        if len(keys):
            i, j = np.divmod(keys.astype(np.int64), self._width)
            self.hold(i, j, deltas, 2**62)

    def _write_keys(self, i: np.ndarray, j: np.ndarray, keys: np.ndarray) -> None:
        for start in range(0, len(keys), WIDENED_AT_ONCE):
            piece = slice(start, start + WIDENED_AT_ONCE)
            rows, columns = (frozen(indices[piece].astype(np.int64, copy=False)) for indices in (i, j))
            _join(rows, columns, self._width, keys[piece])

    def _stays_constant(self, delta: np.ndarray) -> bool:
        if len(self._deltas) > 1:
            return False
        first = self._deltas[0] if self.count else delta[0]
        return not len(delta) or bool(delta[-1] == first and (delta == first).all())

    def _grown(self, array: np.ndarray, capacity: int, dtype: np.dtype) -> np.ndarray:
        if len(array) == capacity and array.dtype == dtype and not self._is_shared:
            return array
        grown = np.empty(capacity, dtype)
        grown[: self.count] = array[: self.count]
        return grown


def _capacity(count: int) -> int:
    """At most a quarter more. It depends on the count alone, so a restored sketch fills up at the same update."""
    step = 1 << max(count.bit_length() - 3, 0)
    return count + -count % step


@compiled
def _join(i: np.ndarray, j: np.ndarray, width: int, keys: np.ndarray) -> None:
    for at in range(len(keys)):
        keys[at] = i[at] * width + j[at]

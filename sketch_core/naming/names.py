"""The names of one axis, with the index of each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sketch_core.labels import AXES, Labels
from sketch_core.naming.ids import Ids
from sketch_core.naming.texts import NO_TEXTS, Texts
from sketch_core.snapshot import State, damaged

BYTES_PER_NAME = 64
"""About what a name takes besides its text. Limits on names count it."""
# New names are collected so many ids at a time, so that the table grows with the names and not with the batch.
_PIECE = 2**15
# Linear probing slows down sharply in a fuller table.
_MOST_LOAD = 0.6
# A table that fits the cache spends its time on mispredicted probes, and so is kept emptier.
_SMALL_LOAD = 0.25
_SMALL_SLOTS = 2**16
_NO_NUMBERS = np.empty(0, np.int64)


class Names(Texts):
    """Names are only ever appended. Adding or finding m of them takes O(m), amortized, however many there are."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self._data = np.empty(0, np.uint8)
        self._offsets = np.zeros(1, np.int64)
        self._slots = np.zeros((1, 2), np.int64)
        self._is_shared = False
        self.repeats = 0
        """How many names repeat an earlier one, which is then the one that is found."""
        self.numbers = 0
        """How many are whole numbers other than their own index."""
        self._set_count(0)
        if len(names):
            self.extend(Texts.of(names)[:])

    @property
    def nbytes(self) -> int:
        return self._data.nbytes + self._offsets.nbytes + self._slots.nbytes

    def find(self, ids: Ids) -> np.ndarray:
        """The int32 index of each id, or −1. Numbers must be int64, and stand for their digits."""
        found = np.full(len(ids), -1, np.int32)
        if len(self):
            from sketch_core.naming import table

            table.find(table.of_slots(self._slots), self._held, len(self), _for_loops(ids), found)
        return found

    def place(self, ids: Ids, found: np.ndarray | None = None) -> tuple[np.ndarray, Texts]:
        """The index that each id would have, and the new names that this takes, in order. Nothing changes.

        Where `found` is given, it is filled in wherever it is −1.
        """
        found = self.find(ids) if found is None else found
        new = _NewNames()
        for start in range(0, len(found), _PIECE):
            piece = slice(start, start + _PIECE)
            if missed := int(np.count_nonzero(found[piece] < 0)):
                new._collect(ids[piece], found[piece], missed, len(self))
        return found, new

    def extend(self, names: Texts) -> None:
        if not len(names):
            return
        from sketch_core.naming import table

        count = len(self)
        used = len(self.data)
        self._reserve(len(names), len(names.data))
        self._data[used : used + len(names.data)] = names.data
        self._offsets[count : count + len(names) + 1] = used + names.offsets
        if isinstance(names, _NewNames):
            self.numbers += table.move(names._slots, len(names), table.of_slots(self._slots), count)
        else:
            repeats, numbers = table.enter(table.of_slots(self._slots), self._held, count, count + len(names))
            self.repeats += repeats
            self.numbers += numbers
        self._set_count(count + len(names))

    def without(self, indices: np.ndarray, *, keep_places: bool) -> "Names":
        """The later names move up; or to `keep_places`, these become empty."""
        is_kept = np.ones(len(self), bool)
        is_kept[indices[indices < len(self)]] = False
        lengths = np.diff(self.offsets)
        kept = lengths * is_kept if keep_places else lengths[is_kept]
        return Names(Texts(self.data[is_kept.repeat(lengths)], np.append(0, kept.cumsum())))

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process hashes with another salt."""
        return Names, (self[:],)

    def copy(self) -> "Names":
        """In O(1): it reads the same arrays, to which this one may go on appending, until it is itself extended."""
        twin = Names()
        vars(twin).update(vars(self))
        twin._is_shared = True
        return twin

    @property
    def _held(self) -> tuple[np.ndarray, np.ndarray]:
        return self._data, self._offsets

    def _set_count(self, count: int) -> None:
        self.offsets = self._offsets[: count + 1]
        self.data = self._data[: self.offsets[-1]]

    def _collect(self, ids: Ids, found: np.ndarray, most: int, first: int) -> None:
        from sketch_core.naming import table

        self._reserve(most, len(ids.data) if isinstance(ids, Texts) else table.MOST_DIGITS * most)
        self._set_count(
            table.collect(table.of_slots(self._slots), self._held, len(self), _for_loops(ids), found, first)
        )

    def _reserve(self, names: int, text_bytes: int) -> None:
        from sketch_core.naming import table

        count = len(self) + names
        if self._is_shared or len(self.data) + text_bytes > len(self._data):
            self._data = _with_room(self.data, text_bytes)
        if self._is_shared or count >= len(self._offsets):
            self._offsets = _with_room(self.offsets, names)
        needed = max(int(count / _MOST_LOAD), min(int(count / _SMALL_LOAD), _SMALL_SLOTS - 1))
        if self._is_shared or needed >= len(self._slots):
            slots = np.zeros((1 << needed.bit_length(), 2), np.int64)
            table.move(self._slots, len(self), table.of_slots(slots), 0)
            self._slots = slots
        self._is_shared = False


class _NewNames(Names):
    """What `place` gives: names known to be distinct and new, whose slots can be copied in order and unread."""


class AxisNames(NamedTuple):
    """The only form in which a sketch holds its names. `Labels` is a copy of them as Python strings, for callers."""

    rows: Names
    columns: Names

    @classmethod
    def of(cls, rows: Sequence[str] = (), columns: Sequence[str] = ()) -> "AxisNames":
        return cls(Names(rows), Names(columns))

    def labels(self) -> Labels:
        return Labels(tuple(self.rows), tuple(self.columns))

    def state(self) -> State:
        arrays: dict[str, np.ndarray] = {}
        for axis, names in zip(AXES, self, strict=True):
            arrays |= {f"{axis}_text": names.data, f"{axis}_lengths": names.lengths}
        return State({}, arrays, version=3)

    @classmethod
    def restore(cls, state: State, most: int) -> "AxisNames":
        """Names that are distinct and not empty, up to `most` on each axis."""
        axes = []
        for axis in AXES:
            lengths = state.arrays.get(f"{axis}_lengths")
            if lengths is None or lengths.size > most or not lengths.all():
                raise damaged(f"the names of the {axis} are missing, empty or too many")
            axes.append(Names(Texts.checked(state.array(f"{axis}_text", np.uint8, (None,)), lengths, axis)))
            if axes[-1].repeats:
                raise damaged(f"two {axis} have the same name")
        return cls(*axes)


def counted_bytes(*axes: Sequence[str]) -> int:
    """What these names count toward a limit."""
    return sum(len(Texts.of(names).data) + BYTES_PER_NAME * len(names) for names in axes)


def stable_hashes(names: Texts, salt: np.uint64) -> np.ndarray:
    from sketch_core.jit.compiled import frozen
    from sketch_core.naming import table

    return table.hashes((frozen(names.data), frozen(names.offsets)), salt)


def _with_room(array: np.ndarray, more: int) -> np.ndarray:
    grown = np.empty(len(array) + max(more, len(array) // 2), array.dtype)
    grown[: len(array)] = array
    return grown


def _for_loops(ids: Ids) -> tuple[Any, ...]:
    from sketch_core.jit.compiled import frozen

    parts = (_NO_NUMBERS, ids.data, ids.offsets) if isinstance(ids, Texts) else (ids, NO_TEXTS.data, _NO_NUMBERS)
    return tuple(map(frozen, parts))

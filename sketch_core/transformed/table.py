"""Cells in an open-addressed hash table that grows up to a limit."""

import numpy as np

from sketch_core.compiled import frozen
from sketch_core.snapshot import State, damaged
from sketch_core.transformed import kernels

SLOT_BYTES = 16
MAX_LOAD = 0.93
MAX_SLOTS = 2**32 - 1
_GROWING_LOAD = 0.6
_FIRST_SLOTS = 64


class Table:
    def __init__(self, max_slots: int, salt: np.uint64, expected: int = 0) -> None:
        self.max_slots, self.count, self._salt = min(max_slots, MAX_SLOTS), 0, salt
        self.slots = np.zeros((min(max(_FIRST_SLOTS, 3 * expected), self.max_slots), 2), np.uint64)

    @classmethod
    def of(cls, words: np.ndarray, values: np.ndarray, max_slots: int, salt: np.uint64) -> "Table":
        """Cells with the same key are added up."""
        assert len(words) < max_slots
        table = cls(max_slots, salt, len(words))
        table.count = kernels.insert(table.slots, frozen(words), frozen(values), salt)
        return table

    @property
    def room(self) -> int:
        """How many more cells fit before it must grow or be thinned."""
        load = MAX_LOAD if len(self.slots) == self.max_slots else _GROWING_LOAD
        return int(load * len(self.slots)) - self.count

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The words and values of the cells that are not zero."""
        live = self.slots.compress(self.slots[:, 1].view(np.float64) != 0, axis=0)
        return live[:, 0], live[:, 1].view(np.float64)

    def state(self) -> State:
        """The layout is stored too: the order of later sums, and so their rounding, depends on it."""
        taken = self.slots[:, 0] != 0
        arrays = {"taken": np.packbits(taken), "cells": self.slots.compress(taken, axis=0)}
        return State({"slots": len(self.slots)}, arrays)

    def restore(self, state: State, cell_count: int, largest: float) -> None:
        size = state.integer("slots", min(_FIRST_SLOTS, self.max_slots), self.max_slots)
        taken = np.unpackbits(state.array("taken", np.uint8, (-(-size // 8),)), count=size).view(bool)
        cells = state.array("cells", np.uint64, (int(taken.sum()), 2))
        self.slots, self.count = np.zeros((size, 2), np.uint64), len(cells)
        inside = (cells[:, 0] & kernels.KEY_MASK < cell_count) & (np.abs(cells[:, 1].view(np.float64)) <= largest)
        if self.room < 0 or not (inside & (cells[:, 0] >> kernels.KEY_BITS > 0)).all():
            raise damaged("the table of cells is too full, or holds one that is out of range")
        self.slots[taken] = cells

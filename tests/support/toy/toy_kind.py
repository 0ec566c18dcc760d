"""The least that a kind can be: each column's sum of squares, with two queries and an option of its own."""

from typing import Literal

import numpy as np

from sketch_core import Factors, Sketch
from sketch_core.base import query
from sketch_core.snapshot import State
from sketch_core.spec import Choice, Extent, Spec
from sketch_core.validation import as_count, as_rows


class ToySpec(Spec):
    purpose = "the energy of each column"
    choices = (Choice("gain", "Gain", 2, "Multiplies each value"),)

    kind: Literal["toy"] = "toy"
    dim: Extent
    gain: Extent

    def max_bytes(self):
        return 8 * self.dim


class ColumnEnergies(Sketch):
    spec_type = ToySpec
    takes = ("rows",)

    def __init__(self, **fields):
        super().__init__(ToySpec.parse(fields))
        self._energies = np.zeros(self.spec.dim)
        self._count = 0

    @classmethod
    def example_specs(cls, rows, columns):
        return [{"kind": "toy", "dim": columns, "gain": 1}]

    def update(self, rows):
        rows = self.spec.gain * as_rows(rows, self.spec.dim)
        self._energies += (rows**2).sum(axis=0)
        self._count += len(rows)

    @query("factors")
    def factors(self, k):
        order = np.argsort(-self._energies)[: as_count(k, "k")]
        return Factors(np.sqrt(self._energies[order]), np.eye(self.spec.dim)[order], column_names=self._names_of(1))

    @query("weigh")
    def weigh(self, rows, offset=0):
        return as_rows(rows, self.spec.dim) @ self._energies + as_count(offset, "offset", 0)

    @property
    def nbytes(self):
        return self._energies.nbytes

    def summary(self):
        return {"rows": self._count}

    def _merge(self, other):
        self._require_same(other, "dim", "gain")
        self._energies = self._energies + other._energies
        self._count += other._count

    def _state(self):
        return State({"rows": self._count}, {"energies": self._energies})

    def _restore(self, state):
        self._count = state.integer("rows")
        self._energies = state.array("energies", np.float64, (self.spec.dim,))

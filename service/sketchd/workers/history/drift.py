"""Drift: how much less of today's variance the earlier top factors explain than today's own do.

An angle between the two would jump whenever near-equal factors trade places, which changes nothing for a user.
"""

from typing import NamedTuple

import numpy as np

from sketch_core import Factors
from sketch_core.snapshot import State, pack, unpack

# Later factors are mostly noise, and would drift all the time.
_COMPARED_FACTORS = 3
# Of wider factors, only the heaviest columns are kept.
_MOST_COLUMNS = 4096
# A baseline comes into use at this age, so it is between once and twice as old while the sketch is written to.
_BASELINE_SECONDS = 300


class Baseline(NamedTuple):
    time: float
    columns: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, factors: Factors, time: float) -> "Baseline":
        values = factors.singular_values[:_COMPARED_FACTORS]
        vectors = factors.right[: np.count_nonzero(values > 1e-7 * values[0])]  # any others are arbitrary
        columns = np.sort(np.argsort(-np.abs(vectors).max(axis=0))[:_MOST_COLUMNS])
        return cls(time, columns.astype(np.int32), vectors[:, columns].astype(np.float32))

    def drift_to(self, factors: Factors) -> float:
        """From 0 to 1: the worst for the top one, two and three. Unknown factors count like the last known."""
        if self.columns[-1] >= factors.right.shape[1]:
            return 1.0
        energies = (factors.singular_values / factors.singular_values[0]) ** 2
        vectors = self.vectors[: len(energies)].astype(np.float64)
        overlaps = (vectors @ factors.right[:, self.columns].T / np.vecdot(vectors, vectors)[:, None]) ** 2
        explained = overlaps @ (energies - energies[-1]) + energies[-1]
        return float(np.clip(np.max(1 - np.cumsum(explained) / np.cumsum(energies[: len(vectors)])), 0, 1))


def measure(factors: Factors, time: float, stored: bytes | None) -> tuple[float, bytes | None]:
    """The drift, and the baselines to store if they have changed."""
    baselines = _unpacked(stored) if stored else []
    is_due = not baselines or time - baselines[-1].time >= _BASELINE_SECONDS
    if is_due:
        baselines = [*baselines[-1:], Baseline.of(factors, time)]
    return baselines[0].drift_to(factors), _packed(baselines) if is_due else None


def _packed(baselines: list[Baseline]) -> bytes:
    state = State()
    for number, (time, columns, vectors) in enumerate(baselines):
        state.put(str(number), State({"time": time}, {"columns": columns, "vectors": vectors}))
    return pack(state)


def _unpacked(stored: bytes) -> list[Baseline]:
    state = unpack(stored)
    parts = map(state.part, state.fields)
    return [Baseline(part.number("time"), part.arrays["columns"], part.arrays["vectors"]) for part in parts]

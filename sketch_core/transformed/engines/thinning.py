"""One pass over a full sketch's cells, to choose what to give up and to say what that costs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketch_core.jit.compiled import compiled
from sketch_core.snapshot import State
from sketch_core.transformed.estimates.sample import Sample
from sketch_core.transformed.estimates.transformed_cells import ROUNDING_ERROR
from sketch_core.transformed.options import HEADER_BYTES
from sketch_core.transformed.storage.arithmetic import MANTISSA_BITS, ROUNDED_BITS
from sketch_core.transformed.storage.rates import Rates
from sketch_core.transformed.transforms import Transform

# So many cells tell the share that new rates would keep to a few parts in a thousand.
_PROBED_CELLS = 8192
# A budget needs some slack, and a figure that is a little high is the more useful.
_EXACT_MARGIN = 1.08
_MOST_GROWTH = 2.0**40


@dataclass(frozen=True)
class ThinningLoss:
    """What a sketch has given up."""

    relative_error: float
    """Of the kept cells as a copy of f(A), in the Frobenius norm."""
    lost_share: float
    """Of the cells."""
    exact_bytes_per_cell: float
    """What all of A would take, for each cell that is kept."""

    def figures(self, cells: int) -> dict[str, Any]:
        exact_memory = HEADER_BYTES + _EXACT_MARGIN * self.exact_bytes_per_cell * cells
        return {"relative_error": self.relative_error, "exact_memory": round(exact_memory)}

    def state(self) -> State:
        return State(dict(vars(self)))

    @classmethod
    def restore(cls, state: State) -> "ThinningLoss":
        return cls(
            state.number("relative_error", 0, 1),
            state.number("lost_share", 0, 1),
            state.number("exact_bytes_per_cell", 0, _MOST_GROWTH),
        )


class ThinningPlan:
    """Energies are sums of f², in a unit of their own. Those of all of A are estimated without bias."""

    def __init__(self, sample: Sample, f: Transform, count: int, nbytes: int) -> None:
        """`count` cells are kept, in `nbytes`."""
        self._sample = sample
        self.energies = sample.by_axis(np.zeros(sum(sample.shape)))
        """Of each row, and of each column."""
        self._kept_energy = self._all_cells = 0.0
        self._stride = max(count // _PROBED_CELLS, 1)
        apply = f.for_cells(lambda: sample.totals)
        unit = 0.0
        probes: list[tuple[np.ndarray, ...]] = [
            (np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0), np.empty(0))
        ]
        for chunk in sample.chunks():
            sizes = np.abs(apply(*chunk))
            if not (peak := sizes.max()) < 1e300:
                peak = np.fmin(sizes, 1e300, out=sizes).max()
            if peak > unit:  # the unit follows the largest cell, which saves a pass to find that first
                self._rescale((unit / peak / 1e10) ** 2)
                unit = min(max(1e10 * float(peak), 1e-300), 1e300)
            probes.append(tuple(part[:: self._stride].copy() for part in (*chunk, sizes)))
            weights = sample.weights(chunk)
            self._kept_energy += _add_energies(chunk.i, chunk.j, sizes, 1 / (unit or 1), weights, *self.energies)
            self._all_cells += float(weights.sum())
        self.i, self.j, values, sizes = map(np.concatenate, zip(*probes, strict=True))
        """Evenly spaced cells."""
        self._squares = (sizes / (unit or 1)) ** 2
        # One fraction among a few cells widens their whole group.
        fractions = min(4 * np.count_nonzero(values % 1) / max(len(values), 1), 1)
        cut_bytes = (MANTISSA_BITS - ROUNDED_BITS) / 8 * fractions * sample.rounded
        # Each halving of the rate adds a bit to the gaps. But the missing cells lie where gaps are long anyway, which
        # offsets about half of that.
        gap_bytes = math.log2(self._all_cells / count) / 16 if count else 0
        cell_bytes = nbytes / max(count, 1)
        self._exact_bytes = self._all_cells * (max(cell_bytes - gap_bytes, cell_bytes / 2) + cut_bytes)

    def loss(self, lowered: Rates | None, count: int) -> ThinningLoss:
        """Once the rates have been `lowered`, and `count` cells are left."""
        kept = self._kept_energy
        if lowered and self._sample.rates:
            staying = self._sample.rates.weights(self.i, self.j) / lowered.weights(self.i, self.j)
            kept -= self._stride * float(self._squares @ (1 - staying))
        total = float(self.energies[0].sum())
        # With no cell left, nothing shows how much is missing.
        missing = min(max(1 - kept / total, 0), 1) if total else float(self._sample.rates is not None)
        error = max(math.sqrt(missing), ROUNDING_ERROR * self._sample.rounded)
        return ThinningLoss(
            error, max(1 - count / (self._all_cells or 1), 0), min(self._exact_bytes / max(count, 1), _MOST_GROWTH)
        )

    def _rescale(self, factor: float) -> None:
        for energies in self.energies:
            energies *= factor
        self._kept_energy *= factor


@compiled(_nrt=False)
def _add_energies(
    i: np.ndarray,
    j: np.ndarray,
    sizes: np.ndarray,
    scale: float,
    weights: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> float:
    """Adds each cell's weighted square to its row and its column. Gives the sum of the plain squares."""
    total = in_row = 0.0
    row = i[0]
    for cell in range(len(i)):
        if i[cell] != row:
            rows[row] += in_row
            in_row = 0.0
            row = i[cell]
        square = (sizes[cell] * scale) ** 2
        total += square
        in_row += square * weights[cell]
        columns[j[cell]] += square * weights[cell]
    rows[row] += in_row
    return total

"""A sketch at one moment, as queries see it. It never changes, so what is worked out from it can be kept."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sketch_core.covariance.engines.engine import Reading, RowEngine
from sketch_core.covariance.engines.gram import PARTIAL_FROM
from sketch_core.covariance.engines.used_columns import UsedColumns
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.linalg import EPSILON


def relative_rounding(spec: CovarianceOptions, steps: int) -> float:
    """Each step's Gram matrix and eigenvectors are good to a few hundred roundings; such errors add up like noise."""
    return 4 * EPSILON * (min(spec.size, spec.dim) + 32) * math.sqrt(steps)


@dataclass(frozen=True, eq=False)
class Readout:
    """A is 2^exponent times the rows that `engine` stands for. Energies are in the engine's units, unless noted."""

    engine: RowEngine
    norms: np.ndarray
    """The exact norm of each column."""
    exponent: int
    rounding: float
    """The allowance for float64's rounding, as a share of the energy that it is relative to."""
    weight: float
    mean: np.ndarray | None
    scale: np.ndarray | None
    """What each column was divided by, in a standardized sketch."""
    raw_norms: np.ndarray
    """`norms` in the data's units and before that division."""
    is_signal: np.ndarray
    """Which columns of A hold more than zeros and rounding."""
    missing: float = 0.0
    """A bound on what the rows of a window that the engine lacks would add, in the data's units."""
    growth: float = 1.0
    """The window's rows over those that the engine has."""
    _readings: dict[int, Reading] = field(default_factory=dict, init=False)

    @cached_property
    def energy(self) -> float:
        """‖A‖_F²."""
        return float(self.norms @ self.norms)

    def reading(self, count: int = 0) -> Reading:
        """With `count` eigenpairs; by default, B's and the next.

        The engine is only ever asked for one of a few counts, so an answer does not depend on the questions before it.
        """
        engine = self.engine
        is_costly = engine.spec.keeps_gram and engine.width >= PARTIAL_FROM
        counts = [-(-engine.size // 2)] * (is_costly and count > 0) + [engine.size + 1]
        count = next((enough for enough in counts if count <= enough), engine.width)
        if count not in self._readings:
            self._readings[count] = engine.read(count)
        return self._readings[count]

    @cached_property
    def narrowed(self) -> tuple["Readout", np.ndarray] | None:
        """The same on only the columns in use, and those columns; if the engine works on no others."""
        if not isinstance(self.engine, UsedColumns) or (columns := self.engine.columns) is None:
            return None
        vectors = {name: value[columns] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, engine=self.engine.inner, **vectors), columns

    def coarse_rounding(self, reading: Reading) -> float:
        """The part of the allowance for rounding that is not relative to each column."""
        # Even the Jacobi SVD leaves the square of a rounding of the largest column everywhere.
        return self.rounding * min(reading.coarse_energy + EPSILON * self.energy, self.energy)

    def in_data_units(self, energy: float) -> float:
        return math.ldexp(energy, 2 * self.exponent) if energy < math.inf else energy

    def in_engine_units(self, energy: float) -> float:
        """Capped far above all that an engine holds, where the true value is no float."""
        with np.errstate(over="ignore"):
            return min(float(np.ldexp(energy, -2 * self.exponent)), 1e300)

    @property
    def nbytes(self) -> int:
        spectra = {id(part): part for r in self._readings.values() for part in (r.held, r.estimate) if part}
        narrowed = vars(self).get("narrowed")
        return (narrowed[0] if narrowed else self.engine).nbytes + sum(spectrum.nbytes for spectrum in spectra.values())

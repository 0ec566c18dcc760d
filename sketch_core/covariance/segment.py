"""The sketch of one stretch of the stream: an engine, with the scaling, centring and fading that all methods share."""

import copy
import math
from typing import NamedTuple

import numpy as np

from sketch_core.covariance.blocks import Block, times_power_of_two
from sketch_core.covariance.centring import Mean, centred, weighted
from sketch_core.covariance.methods import engine_type
from sketch_core.covariance.spec import MAX_ENERGY, CovarianceSpec
from sketch_core.covariance.spectrum import MAX_STORED_ENERGY, Spectrum
from sketch_core.linalg import EPSILON
from sketch_core.snapshot import State, damaged
from sketch_core.validation import Rows

# While the Frobenius norm is within 2^±this of the engine's unit, no rescaling is needed.
_COMFORTABLE = 28
_MAX_EXPONENT = 1100


class Summary(NamedTuple):
    """All that queries need. B is 2^exponent times the spectrum's rows, and energies are in those units squared."""

    spectrum: Spectrum
    deficit: float
    excess: float
    energy: float
    exponent: int
    weight: float
    mean: np.ndarray | None
    missing: float = 0.0
    """A further deficit, in the data's own units."""

    def in_data_units(self, energy: float) -> float:
        return math.ldexp(energy, 2 * self.exponent) if energy < math.inf else energy


class Segment:
    def __init__(self, spec: CovarianceSpec) -> None:
        self.spec, self.engine = spec, engine_type(spec)(spec)
        self.count = 0
        self.weight = 0.0
        """The count, less what has faded."""
        self.exponent = 0
        self.energy = 0.0
        """‖A‖_F², in the engine's units."""
        self.steps = 0
        self.mean = Mean(np.zeros(spec.dim), np.zeros(spec.dim)) if spec.center else None

    def copy(self) -> "Segment":
        twin = copy.copy(self)
        twin.engine = self.engine.copy()
        return twin

    def add(self, rows: Rows, energy: float | None = None) -> None:
        """`energy` is the rows' sum of squares, where the caller has it."""
        count = rows.shape[0]
        weights = np.ones(count) if self.mean else None
        if half_life := self.spec.half_life:
            self._fade(count)
            weights = np.exp2(np.arange(1 - count, 1) / half_life)
        if weights is None:
            blocks = [Block(rows, known_energy=energy)]
        elif self.mean is None:
            blocks = [Block(weighted(rows, np.sqrt(weights)))]
        else:
            blocks, self.mean = centred(rows, weights, self.mean, self.weight)
        for block in blocks:
            self._add_block(block)
        self.count += count
        self.weight += count if weights is None else float(weights.sum())

    def absorb(self, later: "Segment") -> None:
        """Append the stretch that follows this one."""
        if not later.count:
            return
        self._fade(later.count)
        later = later.copy()
        self._make_room(later._magnitude())
        later._set_exponent(self.exponent)
        self.engine.absorb(later.engine)
        self.energy, self.steps = self.energy + later.energy, self.steps + later.steps + 1
        total = self.weight + later.weight
        if self.mean and later.mean:
            gap = self.mean.minus(later.mean)
            self._add_block(Block(math.sqrt(self.weight * later.weight / total) * gap[None]))
            self.mean = later.mean.plus(self.weight / total * gap)
        self.count, self.weight = self.count + later.count, total

    def read(self) -> Summary:
        spectrum, deficit, excess = self.engine.read()
        # Each step's Gram matrix and eigenvectors are good to a few hundred roundings; such errors add up like noise.
        rounding = 4 * EPSILON * (min(self.spec.size, self.spec.dim) + 32) * math.sqrt(self.steps) * self.energy
        mean = self.mean.high.copy() if self.mean else None
        return Summary(spectrum, deficit + rounding, excess + rounding, self.energy, self.exponent, self.weight, mean)

    @property
    def nbytes(self) -> int:
        return 256 + self.engine.nbytes + (16 * self.spec.dim if self.mean else 0)

    def state(self) -> State:
        state = State({name: getattr(self, name) for name in ("count", "weight", "exponent", "energy", "steps")})
        state.put("engine", self.engine.state())
        if self.mean:
            state.arrays["mean"] = np.stack([self.mean.high, self.mean.low])
        return state

    def restore(self, state: State) -> None:
        self.count, self.steps = state.integer("count", 0, 2**62), state.integer("steps", 0, 2**62)
        self.weight = state.number("weight", min(self.count, 1), self.count * (1 + 1e-9))
        self.exponent = state.integer("exponent", -_MAX_EXPONENT, 512)
        self.energy = state.number("energy", 0, MAX_STORED_ENERGY)
        self.engine.restore(state.part("engine"))
        if self.mean:
            self.mean = Mean(*state.array("mean", np.float64, (2, self.spec.dim)))
            if max(abs(self.mean.high).max(), abs(self.mean.low).max()) > math.sqrt(MAX_ENERGY / max(self.weight, 1)):
                raise damaged("the mean is out of range")
        largest = max(self.energy, self.engine.largest())
        if largest > 1e6 * self.energy or (largest and math.log2(largest) + 2 * self.exponent > 1022):
            raise damaged("the sketch holds more than its rows' energy allows")

    def _add_block(self, block: Block) -> None:
        with np.errstate(over="ignore"):
            energy = block.energy
        if 1e-250 < energy < math.inf:
            self._make_room(math.log2(energy) / 2)
        elif peak := _peak(block):
            self._make_room(math.log2(peak))
        else:
            return
        if self.exponent:
            shift = block.shift and (block.shift[0], np.ldexp(block.shift[1], -self.exponent))
            block = Block(times_power_of_two(block.matrix, -self.exponent), shift)
        self.engine.add(block)
        self.energy += block.energy
        self.steps += 1 + len(block) // (4 * self.spec.size)

    def _magnitude(self) -> float:
        """log₂ ‖A‖_F."""
        return math.log2(self.energy) / 2 + self.exponent if self.energy else -math.inf

    def _make_room(self, magnitude: float) -> None:
        largest = max(magnitude, self._magnitude())
        if largest > -math.inf and abs(largest - self.exponent) > _COMFORTABLE:
            self._set_exponent(0 if abs(largest) < _COMFORTABLE else max(round(largest), -_MAX_EXPONENT))

    def _set_exponent(self, exponent: int) -> None:
        if exponent != self.exponent and self.energy:
            self._scale(2.0 ** max(min(2 * (self.exponent - exponent), 1000), -1100))
        self.exponent = exponent

    def _fade(self, count: int) -> None:
        if self.spec.half_life:
            factor = 2.0 ** (-count / self.spec.half_life)
            self.weight *= factor
            self._scale(factor)

    def _scale(self, factor: float) -> None:
        factor = factor if self.energy * factor > 1e-200 else 0.0
        self.engine.scale(factor)
        self.energy *= factor


def _peak(block: Block) -> float:
    values = block.matrix if isinstance(block.matrix, np.ndarray) else block.matrix.data
    return float(max(np.abs(part).max(initial=0) for part in (values, *(block.shift or ())[1:])))

"""The default method for wide rows: Frequent Directions on whole blocks, with a certificate.

A block X is reduced to P = ZᵀX, where Z spans X times the sketch's own directions and a few more. What is left,
XᵀX − PᵀP = RᵀR, is positive semi-definite, and Lanczos bounds its norm. P and the sketch are then shrunk together.
On a steady stream P waits instead, as part of the next block, so that several blocks share one shrink. A block that
cannot pay for its error is done again with more care, and in the end by exact shrinks.

With K for the `kept` rows and the waiting ones, every step keeps the invariant from which docs/algorithms.md derives
Frequent Directions' guarantee:

    (1)  −excess·I ⪯ AᵀA − KᵀK ⪯ error·I
    (2)  size·error + slack ≤ ‖A‖_F² − ‖K‖_F²,  with slack ≥ 0

The shrink is what (2) needs, and not what a user wants to read. The estimates come from `Corrections`.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.scaled_rows import ScaledRows
from sketch_core.covariance.algebra.spectrum import Spectrum, Stack, thrifty_shrink, widened
from sketch_core.covariance.engines.corrections import Corrections, random_signs
from sketch_core.covariance.engines.engine import FLOAT32_FROM, Bound, Reading, RowEngine, norm_of
from sketch_core.covariance.engines.reduction import MOST_WAITING_BLOCKS, Reduction, Waiting
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.snapshot import State

# Up to this many times the kept rows, an exact shrink is as fast as a projection.
_EXACT_KEEPS = 3
# They let a direction that the sketch has never seen into the projection.
_FRESH_DIRECTIONS = 8
# Rows wait only while they hold less than this many times the kept energy: the directions are then still up to date.
_WAITING_SHARE = 1.5
# For a block that has drifted, or whose residual costs too much.
_POWER_STEPS = 2
# After a cheap way has failed, so many blocks go straight to the careful one.
_BACKOFF_BLOCKS = 16


class CertifiedBlocks(RowEngine):
    """Keeps (1) and (2) above after every call. A block of m rows costs O(m·size·dim), or O(size) for each entry if it
    is sparse.
    """

    _bounds = ("error", "excess", "coarse_energy")
    _energies = ("slack",)
    _parts = ("kept",)
    error: Bound
    excess: Bound
    coarse_energy: Bound
    slack: float
    kept: Spectrum

    def __init__(self, spec: CovarianceOptions) -> None:
        super().__init__(spec)
        self.waiting: Waiting | None = None
        self._corrections = Corrections.zeros(spec)
        self._keep = self.max_rows(spec)
        self._precise_blocks = 0
        """For how many more blocks float32 is not tried, after its rounding was more than a block could pay."""
        self._wide_blocks = 0
        """Likewise, for how many the directions are doubled from the start."""

    @classmethod
    def max_rows(cls, spec: CovarianceOptions) -> int:
        # Directions just below the cut can then rise into the answer without having been dropped.
        return min(spec.size + max(6, spec.size // 8), spec.dim)

    @classmethod
    def max_bytes(cls, spec: CovarianceOptions) -> int:
        keep = cls.max_rows(spec)
        waiting = 0 if spec.window else Waiting.max_bytes(spec, keep + _FRESH_DIRECTIONS)
        return super().max_bytes(spec) + Corrections.max_bytes(spec, keep) + waiting

    def take(self, increment: ScaledRows) -> None:
        if len(increment) <= _EXACT_KEEPS * self._keep:
            self.add(increment.block())
            return
        self._precise_blocks = max(self._precise_blocks - 1, 0)
        self._wide_blocks = max(self._wide_blocks - 1, 0)
        if not self._precise_blocks and increment.energy > FLOAT32_FROM:
            if self._try_widening(increment, np.float32):
                return
            self._precise_blocks = _BACKOFF_BLOCKS
        if not self._try_widening(increment, np.float64):
            self.add(increment.block())

    def add(self, block: RowOperator) -> None:
        self._settle()
        for piece in block.pieces(max(_EXACT_KEEPS * self._keep, 32)):
            signs = random_signs(self._rng(), len(piece))
            self._corrections = self._corrections.with_rows(piece, None, signs)
            self._shrink_exactly(piece, self._corrections.hash(RowOperator(np.eye(len(piece))), signs))

    def absorb(self, other: Self) -> None:
        other = other._settled()
        self._settle()
        self.error = self.error + other.error
        self.excess = self.excess + other.excess
        self.coarse_energy = self.coarse_energy + other.coarse_energy
        self.slack += other.slack
        coordinates = self._shrink_exactly(RowOperator(other.kept.rows), None)
        self.draws = max(self.draws, other.draws)
        self._corrections = self._corrections.merged(
            other._corrections.rotated(other.kept.rotation_to(coordinates)), self._rng()
        )

    def widened(self, spec: CovarianceOptions, places: np.ndarray) -> Self:
        """The same rows for this wider spec, with their columns at these places."""
        twin = self.copy()
        twin.spec = spec
        twin.width = spec.dim
        twin.kept = self.kept.widened(places, spec.dim)
        twin._corrections = replace(self._corrections, hashed=widened(self._corrections.hashed, places, spec.dim))
        twin.waiting = self.waiting and replace(self.waiting, rows=widened(self.waiting.rows, places, spec.dim))
        for name in self._bounds if spec.standardize else ():
            setattr(twin, name, widened(getattr(self, name), places, spec.dim))
        return twin

    def make_room(self) -> None:
        self._keep = min(self._keep + self.size // 2, self.width)

    def read(self, count: int) -> Reading:
        whole = self._settled()
        error = norm_of(whole.error)
        estimate, doubts = whole._corrections.estimate(whole.kept, error, whole.draws)
        return Reading(whole.kept, error, norm_of(whole.excess), estimate, norm_of(whole.coarse_energy), doubts)

    def scale(self, factor: float) -> None:
        super().scale(factor)
        self._corrections = self._corrections.scaled(factor, len(self.kept))
        self.waiting = self.waiting and self.waiting.scaled(factor)

    def scale_columns(self, ratios: np.ndarray, energy: float) -> None:
        self._settle()
        super().scale_columns(ratios, energy)

    def largest(self) -> float:
        return max(super().largest(), self._corrections.largest(), self.waiting.energy if self.waiting else 0)

    def is_sound(self, norms: np.ndarray) -> bool:
        is_positive = (self._corrections.taken.diagonal() + self.kept.energies > 0).all()
        return bool(is_positive) and (not self.waiting or self.waiting.is_sound()) and super().is_sound(norms)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._corrections.nbytes + (self.waiting.nbytes if self.waiting else 0)

    def state(self) -> State:
        state = super().state()
        state.fields |= {"precise_blocks": self._precise_blocks, "wide_blocks": self._wide_blocks}
        state.put("corrections", self._corrections.state())
        if self.waiting:
            state.put("waiting", self.waiting.state())
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        self._precise_blocks = state.integer("precise_blocks", 0, _BACKOFF_BLOCKS)
        self._wide_blocks = state.integer("wide_blocks", 0, _BACKOFF_BLOCKS)
        self._corrections = Corrections.restore(state.part("corrections"), self.spec, self.kept)
        if "waiting" in state.fields and not self.spec.window:
            self.waiting = Waiting.restore(state.part("waiting"), self.spec, self._keep + _FRESH_DIRECTIONS)

    def _scale_held_columns(self, ratios: np.ndarray) -> None:
        stack = Stack(Spectrum.empty(self.width), RowOperator(self.kept.rows * ratios)).refined(self._keep)
        scaled = stack.spectrum(stack.energies)
        rotation = self.kept.rotation_to(stack.coordinates(len(scaled)))
        self.kept = scaled
        self._corrections = self._corrections.rotated(rotation).with_columns_scaled(ratios)

    def _stacked(self, below: RowOperator, columns: np.ndarray | None = None) -> Stack:
        return Stack(self.kept, below, columns).refined(self._keep)

    def _charge(self, error: float, lost: float = 0.0) -> None:
        """Admit an error, and note that energy has been `lost` to a projection. A shrink must follow if slack < 0."""
        self.error = self.error + error
        self.slack += lost - self.size * error

    def _shrink_exactly(self, below: RowOperator, hashed_basis: np.ndarray | None) -> np.ndarray:
        stack = self._stacked(below)
        self._charge(stack.cut(self._keep))
        return self._shrink(stack, hashed_basis)

    def _shrink(self, stack: Stack, hashed_basis: np.ndarray | None) -> np.ndarray:
        """Keep the stack's strongest directions, and pay off the slack. Gives the new rows' coordinates on them."""
        energies, self.slack = thrifty_shrink(stack.energies, self._keep, self.slack)
        self.coarse_energy = np.maximum(self.coarse_energy, stack.coarse_energy)
        before = self.kept
        self.kept = stack.spectrum(energies)
        old, new = np.split(stack.coordinates(len(self.kept)), [len(before)])
        taken = stack.energies[: len(self.kept)] - self.kept.energies
        held = 0.0 if hashed_basis is None else hashed_basis @ new
        self._corrections = self._corrections.rotated(before.rotation_to(old)).after_shrink(taken, held)
        return new

    def _settle(self) -> None:
        if waiting := self.waiting:
            self.waiting = None
            self._shrink_exactly(RowOperator(waiting.rows), waiting.hashed_basis)

    def _settled(self) -> Self:
        twin = self.copy()
        twin._settle()
        return twin

    def _try_widening(self, increment: ScaledRows, dtype: type) -> bool:
        """A spectrum that is flat just past the sketch's size needs directions enough to reach beyond the plateau."""
        is_plain = dtype is np.float32 and isinstance(increment.rows, np.ndarray) and not self._wide_blocks
        if not is_plain:
            self._settle()
        reduction = Reduction(increment, dtype, self.waiting, self.size, self._trial)
        usual = self._keep + _FRESH_DIRECTIONS
        # A window's segments are too short to gain by waiting, and too many to spend memory on it.
        # Fresh directions come in with the first of the blocks that share a shrink.
        first = self._keep if self.waiting and len(self.kept) == self._keep else usual
        if not self._wide_blocks and self._try(reduction, first, may_wait=is_plain and not self.spec.window):
            return True
        added = self._try(reduction, 2 * usual, may_wait=False)
        self._wide_blocks = (self._wide_blocks or _BACKOFF_BLOCKS) if added else 0
        return added

    def _try(self, reduction: Reduction, directions: int, *, may_wait: bool) -> bool:
        """Add the block through its projection, if the invariant can pay for what that leaves out."""
        lost = self.slack + self.size * norm_of(self.error)
        reduction.start(self.kept, directions, lost / (lost + float(self.kept.energies.sum()) or 1))
        for step in range(_POWER_STEPS + 1):
            if step:
                reduction.improve()
            if not len(reduction.rows):
                return False
            slack = self.slack + reduction.lost
            could_wait = may_wait and not step and self._could_wait(reduction)
            if could_wait and (error := reduction.quick_error(slack / self.size)) is not None:
                self.waiting = Waiting(reduction.rows, self._admit(reduction, error), reduction.blocks)
                return True
            if reduction.has_drifted and step < _POWER_STEPS:
                continue
            stack = self._stacked(RowOperator(reduction.rows), reduction.columns)
            # A whole shrink takes δ from every direction, or all that it has.
            removable = np.minimum(stack.energies, stack.cut(self._keep))
            affordable = (slack + float(removable.sum())) / self.size
            if (error := reduction.error_with_shrink(stack, removable, affordable, step == _POWER_STEPS)) is not None:
                self.waiting = None
                self._shrink(stack, self._admit(reduction, error))
                return True
            if affordable <= 2 * reduction.rounding:
                return False
        return False

    def _trial(self) -> tuple[np.random.Generator, int]:
        """Randomness for one bound, and the number that fixes its share of the stream's failure probability."""
        return self._rng(), self.draws

    def _could_wait(self, reduction: Reduction) -> bool:
        is_light = reduction.held_energy < _WAITING_SHARE * self.kept.energies.sum()
        return is_light and reduction.blocks < MOST_WAITING_BLOCKS and len(self.kept) >= self.size

    def _admit(self, reduction: Reduction, error: float) -> np.ndarray:
        """Account for putting P in the block's place. Gives ΩZ, for the corrections."""
        self._charge(error, reduction.lost)
        self.excess = self.excess + reduction.rounding
        self.coarse_energy = np.maximum(self.coarse_energy, reduction.coarse_energy)
        self._corrections, hashed_basis = reduction.hashed_into(self._corrections)
        return hashed_basis

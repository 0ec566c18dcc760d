"""The default method: Frequent Directions on whole blocks, with a certificate.

A block X is reduced to P = ZᵀX, where Z spans X times the sketch's own directions and a few random ones. What is
left, XᵀX − PᵀP = RᵀR, is positive semi-definite, and Lanczos bounds its norm. P and the sketch are then shrunk
together, once. All admitted error adds up to Δ, and `credit` keeps size·Δ ≤ ‖A‖_F² − ‖B‖_F², from which FD's guarantee
follows. A block that cannot pay for its error is done again with more care, and in the end by exact shrinks.
"""

import math
from typing import Self

import numpy as np

from sketch_core.covariance.blocks import Block
from sketch_core.covariance.engine import Engine, Reading
from sketch_core.covariance.lanczos import residual_brackets
from sketch_core.covariance.spec import CovarianceSpec
from sketch_core.covariance.spectrum import Spectrum, Stack, thrifty_shrink
from sketch_core.covariance.subspace import power_step, project
from sketch_core.snapshot import State

_DENSE_BLOCK_VALUES, _SPARSE_BLOCK_ROWS = 2**22, 2**15
_RANDOM_DIRECTIONS = 8
# Lanczos stops once its bound is within this factor of the norm, if the credit covers it.
_TIGHT_ENOUGH = 4.0
_SINGLE_ROUNDING = 2.0**-24
_CAREFUL_BLOCKS = 16


class CertifiedBlocks(Engine):
    _energies = ("error", "excess", "credit")
    _parts = ("kept",)
    error: float
    excess: float
    credit: float
    kept: Spectrum

    def __init__(self, spec: CovarianceSpec) -> None:
        super().__init__(spec)
        self._keep = self.max_rows(spec)
        self._precise_blocks = 0
        """For how many more blocks float32 is not tried, after its rounding was more than a block could pay."""
        self._wide_blocks = 0
        """Likewise, for how many the directions are doubled from the start."""

    @classmethod
    def max_rows(cls, spec: CovarianceSpec) -> int:
        # Directions just below the cut can then rise into the answer without having been dropped.
        return min(spec.size + max(6, spec.size // 8), spec.dim)

    def add(self, block: Block) -> None:
        most = _SPARSE_BLOCK_ROWS if block.is_sparse else max(_DENSE_BLOCK_VALUES // self.width, 2048, 16 * self._keep)
        for piece in block.pieces(most):
            if piece.energy > 0 and not (len(piece) > 2 * self._keep and self._add_projected(piece)):
                self._add_exactly(piece)

    def absorb(self, other: Self) -> None:
        self.error, self.excess = self.error + other.error, self.excess + other.excess
        self.credit += other.credit
        self._add_exactly(Block(other.kept.rows))

    def read(self) -> Reading:
        energies, cut, _ = thrifty_shrink(self.kept.energies, self.size, self.size, self.credit)
        return Reading(self.kept.with_energies(energies), self.error + cut, self.excess)

    def state(self) -> State:
        state = super().state()
        state.fields |= {"precise_blocks": self._precise_blocks, "wide_blocks": self._wide_blocks}
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        self._precise_blocks = state.integer("precise_blocks", 0, _CAREFUL_BLOCKS)
        self._wide_blocks = state.integer("wide_blocks", 0, _CAREFUL_BLOCKS)

    def _add_exactly(self, block: Block) -> None:
        for piece in block.pieces(max(2 * self._keep, 32)):
            stack = Stack(self.kept, piece)
            energies, cut, credit = thrifty_shrink(stack.energies, self._keep, self.size, self.credit)
            self.kept, self.error, self.credit = stack.spectrum(energies), self.error + cut, max(credit, 0.0)

    def _add_projected(self, block: Block) -> bool:
        energy, (block, columns) = block.energy, block.without_empty_columns()
        self._precise_blocks, self._wide_blocks = max(self._precise_blocks - 1, 0), max(self._wide_blocks - 1, 0)
        # The range keeps float32's squares normal.
        if not self._precise_blocks and energy > 1e-20:
            # Rounding errors of a sum of m terms grow like √m. Eight times that is far in their tail.
            rounding = 8 * _SINGLE_ROUNDING * math.sqrt(len(block)) * energy
            if self._try_widening(block.single(), columns, energy, rounding):
                return True
            self._precise_blocks = _CAREFUL_BLOCKS
        return self._try_widening(block, columns, energy, 0.0)

    def _try_widening(self, block: Block, columns: np.ndarray | None, energy: float, rounding: float) -> bool:
        """A spectrum that is flat just past the sketch's size needs directions enough to reach beyond the plateau."""
        narrow = self._keep + _RANDOM_DIRECTIONS
        if not self._wide_blocks and self._try(block, columns, narrow, energy, rounding):
            return True
        added = self._try(block, columns, 2 * narrow, energy, rounding)
        self._wide_blocks = (self._wide_blocks or _CAREFUL_BLOCKS) if added else 0
        return added

    def _start(self, width: int, columns: np.ndarray | None, count: int) -> np.ndarray:
        """The sketch's directions and random ones, with what the former span taken out of the latter."""
        known = self.kept.rows if columns is None else self.kept.rows[:, columns]
        known = known / np.sqrt(self.kept.energies)[:, None]
        random = self._rng().random((count - len(known), width)) - 0.5
        return np.vstack([known, random - (random @ known.T) @ known])

    def _try(self, block: Block, columns: np.ndarray | None, directions: int, energy: float, rounding: float) -> bool:
        """Add the block through its projection, if that leaves the credit at zero or more."""
        projection = project(block, self._start(block.width, columns, directions))
        if len(self.kept) < self.size and len(projection):
            projection = power_step(block, projection)
        for last in (False, False, True):
            if not len(projection):
                return False
            stack = Stack(self.kept, Block(projection), columns)
            lost = max(energy - float(np.vdot(projection, projection)) - rounding, 0.0)
            # With all of its shrink spent, the block could pay for this much residual.
            cut = float(stack.energies[self._keep]) if len(stack.energies) > self._keep else 0.0
            funds = self.credit + lost + float(stack.energies[self._keep :].sum()) + (self._keep - self.size) * cut
            affordable = funds / self.size - 2 * rounding
            if not rounding and lost <= 1e-13 * energy:
                residual: float | None = 0.0  # below the rounding that every answer allows for
            elif affordable <= 0:
                return False
            else:
                residual = self._bound_residual(block, projection, lost + 2 * rounding, affordable, fussy=not last)
            if residual is not None:
                admitted = residual + 2 * rounding
                credit = self.credit + lost - self.size * admitted
                energies, cut, credit = thrifty_shrink(stack.energies, self._keep, self.size, credit)
                self.kept, self.credit = stack.spectrum(energies), max(credit, 0.0)
                self.error, self.excess = self.error + admitted + cut, self.excess + rounding
                return True
            if not last:
                projection = power_step(block, projection)
        return False

    def _bound_residual(
        self, block: Block, projection: np.ndarray, trace: float, affordable: float, *, fussy: bool
    ) -> float | None:
        """An affordable bound on ‖RᵀR‖₂, whose `trace` is one already. `None` if P should be improved first."""
        # A block whose residual stands out from what P holds has drifted away from the sketch's directions.
        held = np.linalg.eigvalsh(projection @ projection.T)[::-1]
        weakest = float(held[self.size - 1]) if len(held) >= self.size else 0.0
        drifted = 2.5 * weakest if fussy and weakest > 0 else math.inf
        if trace <= min(affordable, weakest):
            return trace
        rng, before = self._rng(), 0.0
        for bracket in residual_brackets(block, projection, rng, self.draws):
            if bracket.low > min(affordable, drifted):
                return None
            # A bound can come sooner than the answer on drift: go on while one more such rise would show it.
            rising, before = before > 0 and bracket.low / before * bracket.low > drifted, bracket.low
            goal = min(affordable, _TIGHT_ENOUGH * max(bracket.low, 1e-9 * trace))
            if not rising and bracket.excludes(goal):
                return bracket.high(goal)
        bound = bracket.high(trace)
        return bound if bound <= affordable else None

"""Reducing a block to a few rows, and bounding the error of that, for the default method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from sketch_core.covariance.algebra.graded import is_graded
from sketch_core.covariance.algebra.lanczos import residual_brackets
from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.scaled_rows import ScaledRows
from sketch_core.covariance.algebra.spectrum import Spectrum, Stack
from sketch_core.covariance.algebra.subspace import LOOSELY, GradedProjection, Projection, power_step
from sketch_core.covariance.engines.corrections import Corrections, bucket_count, random_signs
from sketch_core.covariance.engines.engine import float32_rounding
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.snapshot import State, damaged

MOST_WAITING_BLOCKS = 8
"""By then the shrink's cost is spread thin, and the directions are due for an update."""
# A sum of so many dense rows is as good a start as one of all.
_SUMMED_ROWS = 16
# A first power step on so many rows for each direction does nearly as well as one on all.
_SAMPLED_ROWS = 5
# So many rows show a change of subject, at a hundredth of the block's cost; a lesser drift is left to Lanczos.
_PROBED_ROWS = 16
_NEW_LOSS = 1.5
# Lanczos stops once its bound is within this factor of the norm, if the slack covers it.
_TIGHT_ENOUGH = 4.0
# The residual's norm is near the projection's weakest energy, and Lanczos soon proves a bound of this many times that.
_QUICK_BOUND = 2.0
# To prove less than this many times the norm takes longer than a power step, and then takes a whole shrink to pay.
_SLOW_BOUND = 1.1
# A residual this many times the projection's weakest useful direction means that the block has drifted.
_DRIFTED = 2.5

Trial = Callable[[], tuple[Generator, int]]


@dataclass(frozen=True, eq=False)
class Waiting:
    """The projection P = ZᵀX of the last few blocks, not yet shrunk into the sketch."""

    rows: np.ndarray
    """P, in float32."""
    hashed_basis: np.ndarray
    """ΩZ, for the corrections' CountSketch Ω."""
    blocks: int

    @classmethod
    def max_bytes(cls, spec: CovarianceOptions, count: int) -> int:
        return 4 * count * (spec.dim + bucket_count(spec))

    @cached_property
    def energy(self) -> float:
        return float(np.vecdot(self.rows, self.rows).sum(dtype=np.float64))

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.hashed_basis.nbytes

    def scaled(self, factor: float) -> "Waiting":
        return Waiting((self.rows * np.float64(math.sqrt(factor))).astype(np.float32), self.hashed_basis, self.blocks)

    def state(self) -> State:
        return State({"blocks": self.blocks}, {"rows": self.rows, "hashed_basis": self.hashed_basis})

    @classmethod
    def restore(cls, state: State, spec: CovarianceOptions, most: int) -> "Waiting":
        rows = state.array("rows", np.float32, (None, spec.dim))
        basis = state.array("hashed_basis", np.float32, (bucket_count(spec), len(rows)))
        if not 0 < len(rows) <= most:
            raise damaged("the waiting rows are too many, or none")
        return cls(rows, basis, state.integer("blocks", 1, MOST_WAITING_BLOCKS))

    def is_sound(self) -> bool:
        """Whether its values are safe to square in float32."""
        return bool(max(np.abs(self.rows).max(), np.abs(self.hashed_basis).max()) <= 1e12)


class Reduction:
    """The work on one block X, with any waiting rows on top of it: its projection P so far, and what is known of R."""

    def __init__(self, increment: ScaledRows, dtype: type, waiting: Waiting | None, size: int, trial: Trial) -> None:
        self._block, self.columns = increment.block(dtype).without_empty_columns()
        self._norms = increment.norms if self.columns is None else increment.norms[self.columns]
        self._waiting = waiting
        self._size = size
        self._dtype = dtype
        self._trial = trial
        self._rng, self._unused_trial = trial()
        self._energy = increment.energy + (waiting.energy if waiting else 0)
        self._own_share = increment.energy / self._energy
        self.blocks = 1 + (waiting.blocks if waiting else 0)
        self.rounding = 0.0
        """A bound on what float32 changes in the Gram matrix."""
        if dtype is np.float32:
            self.rounding = float32_rounding(len(increment), increment.energy)
            self.rounding += float32_rounding(len(waiting.rows), waiting.energy) if waiting else 0
        is_careful = not self.rounding and is_graded(increment.norms**2)
        self._kind = GradedProjection if is_careful else Projection
        self.coarse_energy = 0.0 if is_careful else self._energy

    @property
    def rows(self) -> np.ndarray:
        """P, on `columns` if the block uses only those."""
        return self._projection.rows

    @property
    def held_energy(self) -> float:
        return float(self._projection.row_energies.sum())

    def start(self, kept: Spectrum, count: int, usual_loss: float) -> None:
        """Project on `count` directions, the kept ones first, which lack that share of the earlier rows' energy."""
        parts = [RowOperator(self._waiting.rows), self._block] if self._waiting else [self._block]
        directions = self._directions(kept, count)
        is_cold = len(kept) < self._size  # the directions are mostly random
        stride = len(self._block) // (_SAMPLED_ROWS * count)
        can_sample = self._kind is Projection and stride > 1
        if self._block.is_sparse and self._kind is Projection:
            # The spectra of sparse rows, as of words in documents, fall slowly, and their products cost little.
            directions = power_step(self._block, directions)
        elif can_sample and (is_cold or self._looks_new(directions[: len(kept)], usual_loss)):
            some = RowOperator(np.ascontiguousarray(self._block.matrix[::stride]))
            directions = Projection([*parts[:-1], some], directions).next_directions()
            is_cold = False
        projection = self._kind(parts, directions)
        self._adopt(projection.improved() if is_cold else projection)

    def improve(self) -> None:
        self._adopt(self._projection.improved())

    def quick_error(self, affordable: float) -> float | None:
        """A bound on ‖XᵀX − PᵀP‖₂ up to `affordable`, if one is soon found."""
        return self._bound(affordable, None, False) if affordable > _QUICK_BOUND * self._weakest else None

    def error_with_shrink(self, stack: Stack, removable: np.ndarray, affordable: float, is_last: bool) -> float | None:
        """A bound up to `affordable` on the error of P and of taking up to these energies from the stack's directions.

        The two lie in nearly orthogonal directions, so a bound on their sum is far less than the sum of their bounds.
        It takes one more wide product, and is found where the room is tight.
        """
        cut = float(removable.max(initial=0))
        is_roomy = affordable - cut > _QUICK_BOUND * self._weakest
        if is_roomy or not cut or not self._trace or self.columns is not None or self._kind is GradedProjection:
            error = self._bound(affordable - cut, None, is_last)
            return None if error is None else error + cut
        return self._bound(affordable, stack.rows(np.arange(len(removable)), removable, self._dtype), is_last)

    def hashed_into(self, corrections: Corrections) -> tuple[Corrections, np.ndarray]:
        """The corrections with this block's rows, and ΩZ for all the rows that P stands for."""
        signs = random_signs(self._rng, len(self._block))
        *waiting, own = self._projection.bases
        hashed_basis = corrections.hash(RowOperator(own), signs)
        if self._waiting:
            hashed_basis += self._waiting.hashed_basis @ waiting[0]
        return corrections.with_rows(self._block, self.columns, signs), hashed_basis

    def _looks_new(self, known: np.ndarray, usual_loss: float) -> bool:
        probe = self._block.take(slice(None, None, len(self._block) // _PROBED_ROWS))
        held = RowOperator(probe.times(known.T)).energy
        return probe.energy - held > _NEW_LOSS * usual_loss * probe.energy

    def _adopt(self, projection: Projection) -> None:
        self._projection = projection
        self.lost, self._trace = projection.residual_energy(self._energy, self.rounding)
        """At most ‖R‖_F², and at least."""
        self._weakest = self._own_share * projection.energy_at(self._size - 1)
        self.has_drifted = False
        """Whether Lanczos has found a residual that stands out from what P holds of the block."""

    def _bound(self, affordable: float, removed: np.ndarray | None, is_last: bool) -> float | None:
        """On the norm of RᵀR and the Gram matrix of the `removed` rows together, with the rounding of float32."""
        most = affordable - 2 * self.rounding
        trace = self._trace if removed is None else self._trace + 2 * float(np.vdot(removed, removed))
        if not trace:
            return 0.0
        if trace <= min(most, self._weakest):
            return trace + 2 * self.rounding
        drifted = math.inf if is_last or not self._weakest else _DRIFTED * self._weakest
        rng, trial = (self._rng, self._unused_trial) if self._unused_trial else self._trial()
        self._unused_trial = 0
        before = 0.0
        for bracket in residual_brackets(self._block, self._projection.residual_operator(removed), rng, trial):
            self.has_drifted = bracket.low > drifted
            if self.has_drifted or bracket.low * (1 if is_last else _SLOW_BOUND) > most:
                return None
            # A bound can come sooner than the answer on drift: go on while one more such rise would show it.
            is_rising = before > 0 and bracket.low / before * bracket.low > drifted
            before = bracket.low
            goal = min(most, _TIGHT_ENOUGH * max(bracket.low, 1e-9 * self.lost))
            if not is_rising and bracket.excludes(goal):
                return bracket.high(goal) + 2 * self.rounding
        bound = bracket.high(trace)
        return bound + 2 * self.rounding if bound <= most else None

    def _directions(self, kept: Spectrum, count: int) -> np.ndarray:
        block = self._block
        directions = np.empty((count, block.width), block.matrix.dtype)
        known, fresh = directions[: len(kept)], directions[len(kept) :]
        rows = kept.rows if self.columns is None else kept.rows[:, self.columns]
        np.multiply(rows, kept.energies[:, None] ** -0.5, out=known)
        if not len(fresh):
            return directions
        # Sums of rows, weighted toward the heavy columns, are most of a power step ahead of plain noise.
        # The weights are capped, so that a few huge columns do not make all the sums alike.
        cap = np.sort(self._norms[self._norms > 0])[-self._size :][0]
        stride = 1 if block.is_sparse else max(len(block) // (_SUMMED_ROWS * len(fresh)), 1)
        some = block if stride == 1 else block.take(slice(None, None, stride))
        np.multiply(
            some.hashed(random_signs(self._rng, len(some)), len(fresh)), np.minimum(self._norms / cap, 1), out=fresh
        )
        fresh /= np.abs(fresh).max() or 1
        fresh -= (fresh @ known.T) @ known
        spanning = self._kind.orthonormal(fresh.T, LOOSELY).T
        fresh[: len(spanning)] = spanning
        return directions[: len(known) + len(spanning)]

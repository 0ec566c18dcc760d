"""`fd`: Liberty's deterministic Frequent Directions, through the Gram matrix."""

from typing import Self

from sketch_core.covariance.algebra.row_operator import RowOperator
from sketch_core.covariance.algebra.spectrum import Spectrum, Stack, shrink
from sketch_core.covariance.engines.engine import Bound, Reading, RowEngine, norm_of


def shrunk_with(kept: Spectrum, block: RowOperator, size: int) -> tuple[Spectrum, float]:
    """The sketch after one shrink for every `size` rows of the block, and the sum of their δ."""
    error = 0.0
    for piece in block.pieces(size):
        stack = Stack(kept, piece)
        energies, cut = shrink(stack.energies, size)
        kept = stack.spectrum(energies)
        error = error + cut
    return kept, error


class LibertyFD(RowEngine):
    _bounds = ("error",)
    _parts = ("kept",)
    error: Bound
    kept: Spectrum

    def add(self, block: RowOperator) -> None:
        self._shrink_with(block)

    def absorb(self, other: Self) -> None:
        self.error = self.error + other.error
        self._shrink_with(RowOperator(other.kept.rows))

    def read(self, count: int) -> Reading:
        return Reading(self.kept, norm_of(self.error), 0.0)

    def _shrink_with(self, block: RowOperator) -> None:
        self.kept, error = shrunk_with(self.kept, block, self.size)
        self.error = self.error + error

"""`sparse_fd`: Sparse Frequent Directions (Ghashami, Liberty and Phillips, 2016).

A long block is reduced to `size` rows by simultaneous iteration, which costs time in proportion to its non-zeros. The
reduction is kept only if its spectral error is verified to be within the paper's share of the energy that it removed.
Lanczos does the verifying: it needs fewer products than the paper's power method, and gives the error's bound too.
"""

from sketch_core.covariance.algebra.lanczos import residual_brackets
from sketch_core.covariance.algebra.row_operator import RowOperator, gram_difference
from sketch_core.covariance.algebra.spectrum import Spectrum, Stack, shrink
from sketch_core.covariance.algebra.subspace import Projection
from sketch_core.covariance.engines.fd import LibertyFD
from sketch_core.covariance.options import SPARSE_ALPHA

# Bounds the dense products of a block.
_BLOCK_ROWS = 2**15
# A reduction that is not verified is tried again with three times the steps.
_POWER_STEPS = (2, 6, 18)


class SparseFD(LibertyFD):
    def add(self, block: RowOperator) -> None:
        for piece in block.pieces(_BLOCK_ROWS):
            if len(piece) <= 2 * self.size or not any(self._try(piece, steps) for steps in _POWER_STEPS):
                self._shrink_with(piece)

    def _try(self, block: RowOperator, power_steps: int) -> bool:
        energy = block.energy
        block, columns = block.without_empty_columns()
        if energy <= 0:
            return True
        rng = self._rng()
        projection = Projection([block], rng.standard_normal((self.size + 1, block.width)))
        for _ in range(power_steps):
            projection = projection.improved()
        whole = Spectrum.of_rows(projection.rows)
        reduced = whole.with_energies(shrink(whole.energies, self.size)[0])
        removed = energy - float(reduced.energies.sum())
        error = 0.0 if removed <= 1e-13 * energy else None
        if error is None:
            allowed = removed / (SPARSE_ALPHA * self.size)
            for bracket in residual_brackets(block, gram_difference([block], reduced.rows), rng, self.draws):
                if bracket.excludes(goal := min(allowed, 2 * bracket.low)):
                    error = bracket.high(goal)
                    break
        if error is None:
            return False
        stack = Stack(self.kept, RowOperator(reduced.rows), columns)
        energies, cut = shrink(stack.energies, self.size)
        self.kept = stack.spectrum(energies)
        self.error = self.error + error + cut
        return True

"""f of a sample's cells, and plain sums over them."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import SketchError
from sketch_core.jit.compiled import frozen
from sketch_core.linalg import aligned_empty, aligned_zeros
from sketch_core.transformed import kernels
from sketch_core.transformed.estimates.sample import Chunk, Sample
from sketch_core.transformed.transforms import Transform

ROUNDING_ERROR = 2e-6
"""About how far a rounded cell has moved after a thousand roundings, relative to its value."""
# Values of such a size are safe as they are, which saves a pass over each chunk.
_PLAIN_PEAKS = 0.5, 2.0**20


class Terms(NamedTuple):
    """A chunk of cells, with f of each in the common unit, and how many missing cells each stands for."""

    chunk: Chunk
    values: np.ndarray
    extra_weights: np.ndarray

    def placed(self, values: np.ndarray) -> Chunk:
        return self.chunk._replace(values=values)


class TransformedCells:
    """f of a sample's cells. Estimates divide them by `unit`, so that their squares are safe."""

    def __init__(self, sample: Sample, f: Transform) -> None:
        self.sample = sample
        self.shape = sample.shape
        self.exact = sample.rates is None and not sample.rounded
        self.f = f
        self._apply = f.for_cells(lambda: sample.totals)

    @cached_property
    def unit(self) -> float:
        peak = max((float(require_representable(np.abs(c.values).max(initial=0))) for c in self.chunks()), default=0)
        return 1.0 if _PLAIN_PEAKS[0] <= peak <= _PLAIN_PEAKS[1] else float(power_of_two(np.array(peak)))

    def chunks(self) -> Iterator[Chunk]:
        """With f itself."""
        return (chunk._replace(values=self._apply(*chunk)) for chunk in self.sample.chunks())

    def chunks_of_rows(self, rows: np.ndarray) -> Iterator[Chunk]:
        """As `chunks`, for distinct and ascending rows."""
        return (chunk._replace(values=self._apply(*chunk)) for chunk in self.sample.chunks_of_rows(rows))

    def scaled(self) -> Iterator[Chunk]:
        """With f in this unit."""
        return (chunk._replace(values=self.in_unit(chunk)) for chunk in self.sample.chunks())

    def terms(self) -> Iterator[Terms]:
        return (Terms(chunk, self.in_unit(chunk), self.sample.weights(chunk) - 1) for chunk in self.sample.chunks())

    def of_unplaced(self, values: np.ndarray) -> np.ndarray:
        """f in this unit, of cells whose place is not known. It is held to where its fourth power is still a float."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.f.of_values(values) / self.unit).clip(-1e70, 1e70)

    def energies(self) -> np.ndarray:
        """(n + d,): an unbiased estimate of each line's sum of squares, in this unit."""
        return self.sample.line_sums(t.placed(t.values**2 * (1 + t.extra_weights)) for t in self.terms())

    def sums(self, count: int, axis: int) -> np.ndarray:
        """Zeros, for a product with so many vectors."""
        return aligned_zeros((self.shape[axis], count))

    # The rest unpacks all cells at once, for the methods that need a SciPy matrix.

    @cached_property
    def values(self) -> np.ndarray:
        return self.in_unit(self.sample.whole)

    @cached_property
    def weights(self) -> np.ndarray:
        return self.sample.weights(self.sample.whole)

    @cached_property
    def variances(self) -> np.ndarray:
        """An unbiased estimate of the variance of each cell's weighted value."""
        return self.values**2 * self.relative_variances(self.weights - 1)

    def relative_variances(self, extra_weights: np.ndarray) -> np.ndarray:
        return extra_weights * (extra_weights + 1) + self.sample.rounded * ROUNDING_ERROR**2

    def matrix(self, values: np.ndarray, axis: int = 0) -> sp.coo_array:
        """These values in the sample's places; transposed for axis 1."""
        matrix = sp.coo_array((values, self.sample.whole[:2]), self.shape)
        return matrix.T if axis else matrix

    def coordinates(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An unbiased estimate of f(A)ᵀ·basis in this unit, and its variance as the sample alone tells it."""
        return self.matrix(self.values * self.weights, 1) @ basis, self.matrix(self.variances, 1) @ basis**2

    def in_unit(self, chunk: Chunk) -> np.ndarray:
        """f of these cells."""
        values = self._apply(*chunk)
        return values if self.unit == 1 else values / self.unit


class Squared(TransformedCells):
    """The squares of another's values in its unit, whose sums are the squared norms."""

    def __init__(self, cells: TransformedCells) -> None:
        vars(self).update(sample=cells.sample, shape=cells.shape, exact=cells.exact, unit=1.0)
        self._cells = cells
        self._apply = lambda *chunk: cells.in_unit(Chunk(*chunk)) ** 2

    def of_unplaced(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self._cells.of_unplaced(values) ** 2, 1e70)


def as_table(vectors: np.ndarray) -> np.ndarray:
    """Read-only, and starting on a cache line, so that reading a row at random takes one miss and not two."""
    if vectors.flags.c_contiguous and not vectors.ctypes.data % 64:
        return frozen(vectors)
    table = aligned_empty(vectors.shape, np.float64)
    table[...] = vectors
    return frozen(table)


def add_product(chunk: Chunk, table: np.ndarray, sums: np.ndarray, axis: int) -> None:
    """`table` must come from `as_table`."""
    if axis:
        kernels.add_scattered(chunk.j, chunk.i, frozen(chunk.values), table, sums)
    else:
        kernels.add_product(chunk.i, chunk.j, frozen(chunk.values), table, sums)


def times(chunks: Iterable[Chunk], shape: Sequence[int], table: np.ndarray, axis: int) -> np.ndarray:
    """The matrix of these chunks (axis 0), or its transpose, times the table."""
    sums = aligned_zeros((shape[axis], table.shape[1]))
    table = as_table(table)
    for chunk in chunks:
        add_product(chunk, table, sums, axis)
    return sums


def power_of_two(magnitudes: np.ndarray) -> np.ndarray:
    """One near each magnitude. Scaling by it rounds nothing, so sums of counts stay whole."""
    return np.ldexp(1.0, np.frexp(magnitudes)[1] - 1)


def require_representable(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise SketchError("gives values that are not finite on this data", "f")
    return values

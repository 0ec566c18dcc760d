"""What a method knows of A at query time: some cells, their inclusion probabilities, and the sums of the rest."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sketch_core import allowance
from sketch_core.transformed import kernels
from sketch_core.transformed.storage.cells import places_within
from sketch_core.transformed.storage.rates import Rates
from sketch_core.transformed.transforms import Totals
from sketch_core.validation import require_affordable

# A difference of two sums that is below this share of their terms is rounding: of float64, and of float32.
_ROUNDING = 1e-9
_COARSE_ROUNDING = 1e-5
# Least squares holds about so many float64 for each cell: its place, its value and its variance, in several matrices.
_UNPACKED_COPIES = 12


class Chunk(NamedTuple):
    """Some thousands of cells: uint32 rows and columns, and a float64 for each."""

    i: np.ndarray
    j: np.ndarray
    values: np.ndarray

    @classmethod
    def joined(cls, chunks: Iterable["Chunk"]) -> "Chunk":
        nothing = np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0)
        return cls(*map(np.concatenate, zip(nothing, *chunks, strict=True)))


@dataclass(frozen=True, eq=False)
class Sample:
    """Non-zero cells, read a chunk at a time so that they are never all unpacked at once."""

    shape: tuple[int, int]
    read: Callable[[], Iterable[tuple[np.ndarray, ...]]]
    """Each call gives all the cells anew, in chunks that start with their keys and their values."""
    rates: Rates | None = None
    """`None` where no cell is missing."""
    lost: np.ndarray | None = None
    """(n + d,): the sum of each row's missing cells, then of each column's."""
    rounded: bool = False
    """Whether some values have been cut to float32's precision."""
    nbytes: int = 0
    """What it holds besides the sketch's own state."""
    stride: int | None = None
    """How far apart the keys of two rows lie, where that is more than the width."""
    read_around: Callable[[np.ndarray], Iterable[tuple[np.ndarray, ...]]] | None = None
    """As `read`, but it may leave out what lies outside some spans of keys, given by their starts and stops."""

    def chunks(self) -> Iterator[Chunk]:
        return map(self._chunk, self.read())

    def chunks_of_rows(self, rows: np.ndarray) -> Iterator[Chunk]:
        """Only the cells of these distinct, ascending int64 rows. No chunk is empty."""
        spans = np.stack([rows, rows + 1], axis=1) * (self.stride or self.shape[1])
        for keys, values, *_ in self.read_around(spans) if self.read_around else self.read():
            if len(chosen := places_within(keys, spans)):
                yield self._chunk((keys[chosen], values[chosen]))

    def _chunk(self, cells: tuple[np.ndarray, ...]) -> Chunk:
        allowance.current().go_on()
        i, j = kernels.places(cells[0], self.stride or self.shape[1])
        return Chunk(i, j, cells[1])

    def weights(self, chunk: Chunk) -> np.ndarray:
        """How many cells each one stands for."""
        return np.ones(len(chunk.i)) if self.rates is None else self.rates.weights(chunk.i, chunk.j)

    def line_sums(self, chunks: Iterable[Chunk]) -> np.ndarray:
        """(n + d,): of the chunks' values."""
        sums = np.zeros(sum(self.shape))
        for chunk in chunks:
            kernels.add_to_lines(*chunk, *self.by_axis(sums))
        return sums

    def by_axis(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' part, and the columns'."""
        return lines[: self.shape[0]], lines[self.shape[0] :]

    def lost_from(self, totals: np.ndarray) -> np.ndarray:
        """What these cells leave of the lines' totals."""
        lost = totals - self.line_sums(self.chunks())
        sizes = self.line_sums(chunk._replace(values=np.abs(chunk.values)) for chunk in self.chunks())
        return np.where(np.abs(lost) > (_COARSE_ROUNDING if self.rounded else _ROUNDING) * sizes, lost, 0)

    @cached_property
    def totals(self) -> Totals:
        seen = self.line_sums(self.chunks())
        return Totals(*self.by_axis(seen if self.lost is None else seen + self.lost))

    @cached_property
    def whole(self) -> Chunk:
        """All the cells at once, at ten times their packed size."""
        require_affordable(sum(len(keys) for keys, *_ in self.read()), "query", _UNPACKED_COPIES)
        return Chunk.joined(self.chunks())

    @property
    def i(self) -> np.ndarray:
        return self.whole.i.astype(np.int64)

    @property
    def j(self) -> np.ndarray:
        return self.whole.j.astype(np.int64)

    @property
    def values(self) -> np.ndarray:
        return self.whole.values

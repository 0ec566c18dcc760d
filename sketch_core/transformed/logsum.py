"""`method="logsum"`: the levels of K-sets of Liang et al., Algorithm 1.

Level l stands for the cells that a rate of 2⁻ˡ samples, and a query uses the densest level that decodes. The structure
is linear, so after a mass deletion the dense levels decode again. Each cell is stored at its own level only, since the
sparser levels are a part of the denser ones. Tiny K-sets rarely decode, so rows share them until
memory allows each its own.
"""

import math
from typing import Self

import numpy as np

from sketch_core.compiled import frozen, salt_of
from sketch_core.snapshot import State
from sketch_core.transformed import ksets
from sketch_core.transformed.margins import BYTES_PER_LINE, Margins, lines_state, restore_lines
from sketch_core.transformed.sample import Sample
from sketch_core.transformed.spec import HEADER_BYTES, TransformedSpec

_BUCKET_BYTES = 8 * ksets.BUCKET_WORDS
_LEAST_BUCKETS, _ROOMY_BUCKETS = 96, 1536
# The sparsest level of a full matrix fills this share of its buckets; decoding fails at about 0.8.
_LOAD = 0.25


def _levels(cells: int, buckets: int) -> int:
    return 1 + max(0, math.ceil(math.log2(cells / (_LOAD * buckets))))


def _layout(spec: TransformedSpec) -> tuple[int, int, int]:
    """Groups of rows, levels, and buckets in a K-set."""
    height, width = spec.shape
    room = (spec.memory - HEADER_BYTES - BYTES_PER_LINE * (height + width)) // _BUCKET_BYTES
    groups = max(1, min(height, room // (_ROOMY_BUCKETS * _levels(height * width, room))))
    cells = -(-height // groups) * width
    levels = next(n for n in range(1, 64) if n >= _levels(cells, room // (groups * n) // 3 * 3))
    return groups, levels, min(room // (groups * levels), max(16 * cells, _ROOMY_BUCKETS)) // 3 * 3


class LogSum:
    is_exact = None
    """Known only by decoding."""

    def __init__(self, spec: TransformedSpec) -> None:
        self._shape, self._salt = spec.shape, salt_of(spec.seed, 2)
        self.margins = Margins(spec.shape, salt_of(spec.seed, 0))
        self._ksets = np.zeros((*_layout(spec), ksets.BUCKET_WORDS))

    @staticmethod
    def least_memory(spec: TransformedSpec) -> int:
        buckets = _LEAST_BUCKETS * _levels(math.prod(spec.shape), _LEAST_BUCKETS)
        return HEADER_BYTES + BYTES_PER_LINE * sum(spec.shape) + _BUCKET_BYTES * buckets

    @property
    def nbytes(self) -> int:
        return self.margins.nbytes + self._ksets.nbytes

    def update(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray) -> None:
        self.margins.add(i, j, delta)
        ksets.add_updates(self._ksets, frozen(i), frozen(j), frozen(delta), self._shape[1], self._salt)

    def merge(self, other: Self) -> None:
        self.margins.absorb(other.margins)
        merged = self._ksets + other._ksets
        merged[..., -1] = np.maximum.reduce([self._ksets[..., -1], other._ksets[..., -1], np.abs(merged[..., 0])])
        self._ksets = merged

    def sample(self) -> Sample:
        height, width = self._shape
        densest, keys, values = ksets.decode(self._ksets, height, width, self._salt)
        rates = np.exp2(-densest[np.arange(height) % len(densest)])
        return Sample(keys // width, keys % width, values, rates, np.zeros(width))

    def state(self) -> State:
        state = State({}, lines_state("buckets", self._ksets.reshape(-1, ksets.BUCKET_WORDS)))
        state.put("margins", self.margins.state())
        return state

    def restore(self, state: State) -> None:
        restore_lines(state, "buckets", self._ksets.reshape(-1, ksets.BUCKET_WORDS))
        self.margins.restore(state.part("margins"))

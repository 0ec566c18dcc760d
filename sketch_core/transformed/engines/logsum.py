"""`method="logsum"`: the levels of K-sets of Liang et al., Algorithm 1.

Level l stands for the cells that a rate of 2⁻ˡ samples, and a query uses the densest level that decodes. The structure
is linear, so after a mass deletion the dense levels decode again. Each cell is stored at its own level only, since the
sparser levels are a part of the denser ones. Tiny K-sets rarely decode, so rows share them until
memory allows each its own.
"""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sketch_core.jit.compiled import salt_of
from sketch_core.snapshot import State
from sketch_core.transformed import format1
from sketch_core.transformed.engines import ksets
from sketch_core.transformed.engines.engine import SamplingEngine, for_loops
from sketch_core.transformed.estimates.sample import Sample
from sketch_core.transformed.kernels import add_to_lines
from sketch_core.transformed.options import HEADER_BYTES, TransformedOptions
from sketch_core.transformed.storage.margins import lines_state, restore_lines
from sketch_core.transformed.storage.rates import LEVELS_PER_HALVING, Rates

_BUCKET_BYTES = 8 * ksets.BUCKET_WORDS
_BYTES_PER_LINE = 32
"""Set aside for a line's total. It is more than that takes, but the layout of stored sketches follows from it."""
# Of a K-set: the fewest that are allowed, and so many that rows need not share one. Part of the stored format.
_LEAST_BUCKETS = 96
_ROOMY_BUCKETS = 1536
# The sparsest level of a full matrix fills this share of its buckets; decoding fails at about 0.8.
_LOAD = 0.25


def _levels(cells: int, buckets: int) -> int:
    return 1 + max(0, math.ceil(math.log2(cells / (_LOAD * buckets))))


def _layout(spec: TransformedOptions) -> tuple[int, int, int]:
    """Groups of rows, levels, and buckets in a K-set."""
    height, width = spec.matrix_shape()
    room = (spec.memory - HEADER_BYTES - _BYTES_PER_LINE * (height + width)) // _BUCKET_BYTES
    groups = max(1, min(height, room // (_ROOMY_BUCKETS * _levels(height * width, room))))
    cells = -(-height // groups) * width
    levels = next(n for n in range(1, 64) if n >= _levels(cells, room // (groups * n) // 3 * 3))
    return groups, levels, min(room // (groups * levels), max(16 * cells, _ROOMY_BUCKETS)) // 3 * 3


class LogSum(SamplingEngine):
    def __init__(self, spec: TransformedOptions) -> None:
        super().__init__(spec)
        self._salt = salt_of(spec.seed, 2)
        self._totals = np.zeros(sum(spec.matrix_shape()))
        self._ksets = np.zeros((*_layout(spec), ksets.BUCKET_WORDS))

    @classmethod
    def least_memory(cls, spec: TransformedOptions) -> int:
        buckets = _LEAST_BUCKETS * _levels(math.prod(spec.matrix_shape()), _LEAST_BUCKETS)
        return HEADER_BYTES + _BYTES_PER_LINE * sum(spec.matrix_shape()) + _BUCKET_BYTES * buckets

    @property
    def nbytes(self) -> int:
        return self._totals.nbytes + self._ksets.nbytes

    def least_volume(self) -> float:
        return max(float(max(sums.max(), -sums.min())) for sums in (self._totals, self._ksets))

    def accuracy(self) -> dict[str, Any]:
        return {"exact": None}  # known only by decoding

    def update(self, i: np.ndarray, j: np.ndarray, delta: np.ndarray) -> None:
        self.forget()
        i, j, delta = for_loops(i, j, delta)
        add_to_lines(i, j, delta, *np.split(self._totals, self.spec.matrix_shape()[:1]))
        ksets.add_updates(self._ksets, i, j, delta, self.spec.matrix_shape()[1], self._salt)

    def merge(self, other: Self) -> None:
        self.forget()
        self._totals = self._totals + other._totals
        merged = self._ksets + other._ksets
        merged[..., -1] = np.maximum.reduce([self._ksets[..., -1], other._ksets[..., -1], np.abs(merged[..., 0])])
        self._ksets = merged

    def sample(self) -> Sample:
        height, width = self.spec.matrix_shape()
        densest, keys, values = ksets.decode(self._ksets, height, width, self._salt)
        order = np.argsort(keys)
        cells = [(keys[order], values[order])] if len(keys) else []
        sample = Sample(self.spec.matrix_shape(), lambda: cells, nbytes=keys.nbytes + values.nbytes)
        if not densest.any():
            return sample
        levels = LEVELS_PER_HALVING * densest[np.arange(height) % len(densest)]
        return replace(sample, rates=Rates.by_row(levels, np.zeros(width)), lost=sample.lost_from(self._totals))

    def state(self) -> State:
        buckets = lines_state("buckets", self._ksets.reshape(-1, ksets.BUCKET_WORDS))
        return State({}, buckets | lines_state("totals", self._totals[:, None]), version=2)

    def restore(self, state: State) -> None:
        restore_lines(state, "buckets", self._ksets.reshape(-1, ksets.BUCKET_WORDS))
        if format1.is_format_1(state):
            self._totals = format1.totals_of(state, self.spec.matrix_shape())
        else:
            restore_lines(state, "totals", self._totals[:, None])

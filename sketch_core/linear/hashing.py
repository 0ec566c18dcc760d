"""Where each row and column of A goes in the three sketches of its axis, and the loops that put it there."""

import numpy as np
import scipy.sparse as sp

from sketch_core.jit.compiled import compiled, mix, salt_of
from sketch_core.linear.embeddings import bucket_matrix

RANGE, CORE, CHECK = range(3)


class Axis:
    """Three independent CountSketches of one axis: S, V and a check for the rows; R, W and a check for the columns.

    Indices are dealt to buckets in a shuffled order, so none is empty, and a sketch as long as its axis loses nothing.
    Stored sketches depend on this order: never change it.
    """

    def __init__(self, extent: int, counts: tuple[int, int, int], seed: int, axis: int) -> None:
        self.counts = counts
        self.buckets = np.empty((extent, 3), np.int32)
        self.weights = np.empty((extent, 3))
        for part, count in enumerate(counts):
            hashes = _hashes(extent, salt_of(seed, 3 * axis + part))
            self.buckets[np.argsort(hashes), part] = np.arange(extent) % count
            self.weights[:, part] = np.where(hashes & np.uint64(1), -1.0, 1.0)

    def matrix(self, part: int) -> sp.csc_array:
        return bucket_matrix(self.buckets[:, part], self.weights[:, part], self.counts[part])

    @property
    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        return self.buckets, self.weights


@compiled
def _hashes(extent: int, salt: np.uint64) -> np.ndarray:
    hashes = np.empty(extent, np.uint64)
    for index in range(extent):
        hashes[index] = mix(np.uint64(index) * np.uint64(0x9E3779B97F4A7C15) + salt)
    return hashes


@compiled
def add_updates(sums: tuple, down: tuple, across: tuple, i: np.ndarray, j: np.ndarray, delta: np.ndarray) -> None:
    rows, columns, core, check = sums
    row_bucket, row_weight = down
    column_bucket, column_weight = across
    for at in range(len(delta)):
        r = i[at]
        c = j[at]
        value = delta[at]
        rows[row_bucket[r, RANGE], c] += row_weight[r, RANGE] * value
        columns[r, column_bucket[c, RANGE]] += column_weight[c, RANGE] * value
        core[row_bucket[r, CORE], column_bucket[c, CORE]] += row_weight[r, CORE] * column_weight[c, CORE] * value
        check[row_bucket[r, CHECK], column_bucket[c, CHECK]] += row_weight[r, CHECK] * column_weight[c, CHECK] * value


@compiled
def add_rows(sums: tuple, down: tuple, across: tuple, indices: np.ndarray, block: np.ndarray) -> None:
    rows, columns, core, check = sums
    row_bucket, row_weight = down
    column_bucket, column_weight = across
    for at in range(len(indices)):
        r = indices[at]
        in_rows = rows[row_bucket[r, RANGE]]
        in_columns = columns[r]
        in_core, in_check = core[row_bucket[r, CORE]], check[row_bucket[r, CHECK]]
        for_rows = row_weight[r, RANGE]
        for_core = row_weight[r, CORE]
        for_check = row_weight[r, CHECK]
        for c in range(block.shape[1]):
            value = block[at, c]
            in_rows[c] += for_rows * value
            in_columns[column_bucket[c, RANGE]] += column_weight[c, RANGE] * value
            in_core[column_bucket[c, CORE]] += for_core * column_weight[c, CORE] * value
            in_check[column_bucket[c, CHECK]] += for_check * column_weight[c, CHECK] * value

"""The compiled loops that score one row. All arrays are contiguous, and the model's are float32."""

import heapq
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sketch_core.jit.compiled import compiled, prefetch

ROUNDING = 1e-5
"""Sums in float32 of likes and dislikes that cancel leave less than this share of the largest."""
# For the rounding of a bound in float32.
_BOUND_MARGIN = 1.001
# By so many rows, the start of one has come from memory.
_ROWS_AHEAD = 6
# Most runs of so many columns have no contender, and one pass of vector instructions shows that.
_RUN = 64


class Lines(NamedTuple):
    """The rows of a CSR matrix. Unsigned indices spare the loops a test for negative ones."""

    starts: np.ndarray
    places: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_array | sp.csc_array) -> "Lines":
        places = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(matrix.indptr.astype(np.uint64), places, matrix.data)


@compiled
def scored(matrix: Any, clipping: Any, row: Any, n: int, is_allowed: np.ndarray) -> Any:
    """Some columns that include the n best, their scores, all columns' evidence, its rounding, and the scores' unit.

    `matrix` is R by rows, R by columns, and the columns' scales. `clipping` is the vectors and their rows' lengths.
    `row` is its int64 columns, its float64 values, and its index in R or −1. Columns that R lacks are passed over.
    """
    by_row, by_column, scales = matrix
    vectors, lengths = clipping
    columns, likes, own_row = row
    peak = 1e-300
    for like in likes:
        peak = max(peak, abs(like))
    overlaps = np.zeros(len(by_row.starts) - 1, np.float32)
    tastes = np.zeros(vectors.shape[1], np.float32)
    has_dislikes = False
    for at, column in enumerate(columns):
        if column < len(scales):
            weight = np.float32(likes[at] / peak * scales[column])
            has_dislikes |= bool(weight < 0)
            _add_line(by_column, column, weight, overlaps)
            for taste in range(len(tastes)):
                tastes[taste] += weight * vectors[column, taste]
    if 0 <= own_row < len(overlaps):
        overlaps[own_row] = 0
    evidence = np.zeros(len(scales), np.float32)
    _add_lines(by_row, overlaps, evidence)
    rounding = np.float32(0)
    for column in range(len(evidence) if has_dislikes else 0):
        rounding = max(rounding, np.float32(ROUNDING * abs(evidence[column])))
    for column in columns:
        if column < len(scales):
            evidence[column] = -np.inf
    found, scores = _contenders(evidence, rounding, is_allowed, vectors, lengths, tastes, scales, n)
    return found, scores, evidence, rounding, peak


@compiled(forceinline=True, _nrt=False)
def _add_line(lines: Lines, line: int, weight: float, sums: np.ndarray) -> None:
    for at in range(lines.starts[line], lines.starts[line + 1]):
        sums[lines.places[at]] += weight * lines.values[at]


@compiled
def _add_lines(lines: Lines, weights: np.ndarray, sums: np.ndarray) -> None:
    """Most weights are zero."""
    used = np.empty(len(weights) + 1, np.uint32)
    count = np.uint64(0)
    for line in range(len(weights)):
        used[count] = line  # the outcome is random, so nothing branches on it
        count += np.uint64(weights[line] != 0)
    last = int(np.int64(count)) - 1
    for at in range(last + 1):
        ahead = lines.starts[used[min(at + _ROWS_AHEAD, last)]]
        prefetch(lines.places, ahead)
        prefetch(lines.values, ahead)
        _add_line(lines, np.int64(used[at]), weights[used[at]], sums)


@compiled(fastmath={"reassoc", "contract"})
def _contenders(
    evidence: np.ndarray,
    rounding: float,
    is_allowed: np.ndarray,
    vectors: np.ndarray,
    lengths: np.ndarray,
    tastes: np.ndarray,
    scales: np.ndarray,
    n: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The allowed columns with evidence for them that are among the n best so far when their turn comes, with scores.

    By the Cauchy-Schwarz inequality, `lengths` rule out most columns before their vector is read.
    """
    energy = 0.0
    for taste in tastes:
        energy += taste * taste
    reach = np.float32(_BOUND_MARGIN * np.sqrt(energy))
    best = [np.float32(-np.inf)] * max(n, 1)
    columns = np.empty(len(evidence), np.int64)
    scores = np.empty(len(evidence))
    could_pass = np.empty(_RUN, np.bool_)
    count = 0
    for first in range(0, len(evidence), _RUN):
        size = min(_RUN, len(evidence) - first)
        bar = best[0]
        has_any = False
        for at in range(size):
            column = np.uint64(first + at)
            is_near = evidence[column] + reach * lengths[column] > bar * scales[column]
            could_pass[at] = is_near & (evidence[column] > rounding) & is_allowed[column]
            has_any |= could_pass[at]
        for at in range(size if has_any else 0):
            if not could_pass[at]:
                continue
            column = np.uint64(first + at)
            excess = np.float32(0)
            for place in range(len(tastes)):
                excess += vectors[column, place] * tastes[place]
            score = (evidence[column] - excess) / scales[column]
            if score > best[0]:
                heapq.heapreplace(best, score)
                columns[count] = column
                scores[count] = score
                count += 1
    return columns[:count], scores[:count]

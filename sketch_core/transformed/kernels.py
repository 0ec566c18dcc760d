"""The compiled loops of queries. Each takes a chunk of cells as equally long arrays, and checks no bounds."""

from typing import Any

import numpy as np

from sketch_core.jit.compiled import bits_of, compiled, prefetch
from sketch_core.jit.simd import load, multiply_add, store

LANES = 8
"""Products are fastest for a multiple of so many vectors."""
_WIDE = 2 * LANES
# By so many cells, a line of sums has come from the far cache.
_AHEAD = 12


@compiled
def places(keys: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns, as uint32, of ascending int64 keys. It divides only where a row begins."""
    i = np.empty(len(keys), np.uint32)
    j = np.empty(len(keys), np.uint32)
    row = 0
    for at in range(len(keys)):
        if keys[at] >= (row + 1) * width:
            row = keys[at] // width
        i[at] = row
        j[at] = keys[at] - row * width
    return i, j


@compiled
def look_up(values: np.ndarray, counts: np.ndarray, table: np.ndarray, found: np.ndarray, missed: np.ndarray) -> int:
    """Sets `found` to table[value] where a value is among `counts`, 0 to 2ⁿ − 1. Lists the others in `missed`.

    Gives their number.
    """
    count = np.uint64(0)
    last = np.uint64(len(table) - 1)
    for at in range(len(values)):
        # Adding 2⁵² leaves a whole number in the low bits.
        index = bits_of(values[at] + 2.0**52) & last
        found[at] = table[index]
        if counts[index] != values[at]:
            missed[count] = at
            count += np.uint64(1)
    return int(count)


@compiled(forceinline=True, _nrt=False)
def _add_panel(
    j: np.ndarray, weights: np.ndarray, table: np.ndarray, lane: int, sums: Any, at: int, count: int
) -> None:
    total = load(sums, at + lane, count)
    for cell in range(len(j)):
        total = multiply_add(weights[cell], load(table, np.int64(j[cell]) * table.shape[1] + lane, count), total)
    store(sums, at + lane, total)


@compiled(_nrt=False, fastmath={"reassoc", "contract"})
def add_product(i: np.ndarray, j: np.ndarray, weights: np.ndarray, table: np.ndarray, sums: np.ndarray) -> None:
    """sums[i] += weight · table[j] for each cell, where both tables have m columns. `i` must ascend."""
    count = table.shape[1]
    start = 0
    while start < len(i):
        row = i[np.uint64(start)]
        stop = start + 1
        while stop < len(i) and i[np.uint64(stop)] == row:
            stop += 1
        columns = j[start:stop]
        own = weights[start:stop]
        for lane in range(0, count - _WIDE + 1, _WIDE):
            _add_panel(columns, own, table, lane, sums, np.int64(row) * count, _WIDE)
        if count & LANES:
            _add_panel(columns, own, table, count - count % _WIDE, sums, np.int64(row) * count, LANES)
        for lane in range(count - count % LANES, count):
            total = 0.0
            for cell in range(len(own)):
                total += own[cell] * table[columns[cell], np.uint64(lane)]
            sums[row, lane] += total
        start = stop


@compiled(_nrt=False)
def add_scattered(i: np.ndarray, j: np.ndarray, weights: np.ndarray, table: np.ndarray, sums: np.ndarray) -> None:
    """The same as `add_product`, for an i in any order."""
    count = table.shape[1]
    in_vectors = count - count % LANES
    for cell in range(len(i)):
        source = np.int64(j[cell]) * count
        target = np.int64(i[cell]) * count
        ahead = np.int64(i[np.uint64(min(cell + _AHEAD, len(i) - 1))]) * count
        for lane in range(0, in_vectors, LANES):
            prefetch(sums, ahead + lane)
            total = multiply_add(weights[cell], load(table, source + lane, LANES), load(sums, target + lane, LANES))
            store(sums, target + lane, total)
        for lane in range(in_vectors, count):
            sums[i[cell], np.uint64(lane)] += weights[cell] * table[j[cell], np.uint64(lane)]


@compiled(_nrt=False)
def add_to_lines(i: np.ndarray, j: np.ndarray, terms: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Adds each cell's term to the sums of its row and of its column."""
    for cell in range(len(i)):
        rows[i[cell]] += terms[cell]
        columns[j[cell]] += terms[cell]


@compiled
def ratios(i: np.ndarray, j: np.ndarray, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """|value| / (rows[i] · columns[j]), or zero where that product is."""
    result = np.empty(len(i))
    for cell in range(len(i)):
        result[cell] = rows[i[cell]] * columns[j[cell]]
    for cell in range(len(i)):  # apart, so that the divisions are vector instructions
        result[cell] = abs(values[cell]) / result[cell] if result[cell] > 0 else 0.0
    return result

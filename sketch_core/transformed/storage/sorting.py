"""Sorting updates by cell and adding up each cell's, several times as fast as NumPy's sort alone.

It is a stable radix sort. One pass splits the updates by their keys' top bits, into parts that fit the cache. Each part
is ordered by the middle bits. Each stretch that differs only in the low bits is then added up in a small dense array,
whose bitmap gives its cells in order.
"""

from typing import Any

import numpy as np

from sketch_core.jit import lanes
from sketch_core.jit.compiled import compiled, frozen, leading_zeros, prefetch, trailing_zeros
from sketch_core.jit.simd import load, store, zeros
from sketch_core.transformed.storage import arithmetic
from sketch_core.transformed.storage.cells import Run

SORTING_BYTES = 28
"""About what one update takes meanwhile."""
MOST_SORTED = 2**31
"""The sort counts in 32 bits."""
# With more, the places that a pass writes to no longer stay in the cache.
_TOP_BITS = 10
_MIDDLE_BITS = 11
# A bitmap of 64 words, and one word that says which of them are in use.
_LOW_BITS = 12
# Parts of fewer than 2⁶ updates would spend their time on setting up.
_LEAST_PART_BITS = 6
# In a stretch of so many updates, one word of the bitmap would wait for the next. A byte for each cell is then faster.
_CROWDED = 64


def sum_by_key(keys: np.ndarray, deltas: np.ndarray, key_count: int) -> Run:
    """For unsigned `keys`, which it overwrites, and a float64 delta for each or one for all."""
    high_bits = max((key_count - 1).bit_length() - _LOW_BITS, 0)
    top_bits = min(high_bits, _TOP_BITS, max(len(keys).bit_length() - _LEAST_PART_BITS, 0))
    middle_bits = high_bits - top_bits
    parts = np.empty_like(keys), np.empty(len(deltas))
    ends = np.empty(2**top_bits, np.uint32)
    _sort_by_digit((keys, frozen(deltas)), parts, _LOW_BITS + middle_bits, ends)
    largest = int(np.diff(ends, prepend=0).max())
    spare = keys, np.empty(min(len(deltas), largest if middle_bits else 1))
    # The sums take the place of the sorted deltas: a stretch is read before it is written.
    sums = parts[1] if len(deltas) == len(keys) else np.empty(len(keys))
    run = Run(np.empty(len(keys), np.int64), sums, np.empty(len(keys), np.uint8))
    return run.part(0, _sum_parts(parts, ends, middle_bits, spare, bool(deltas.min() < 0), tuple(run)))


@compiled(_nrt=False)
def _sort_by_digit(source: Any, target: Any, shift: int, places: np.ndarray) -> None:
    """Both are keys and their deltas. `places` has one for each digit, and is left with where each one's keys end."""
    keys, deltas = source
    mask = np.uint64(len(places) - 1)
    places[:] = 0
    for key in keys:
        places[np.uint64(key) >> np.uint64(shift) & mask] += 1
    start = 0
    for value in range(len(places)):
        size = places[value]
        places[value] = start
        start += size
    target[1][0] = deltas[0]
    for at in range(len(keys)):
        digit = np.uint64(keys[at]) >> np.uint64(shift) & mask
        place = places[digit]
        places[digit] = place + 1
        target[0][place] = keys[at]
        if len(deltas) > 1:
            # Two arrays have more places to write to than the processor can follow by itself.
            prefetch(target[0], place + 16)
            prefetch(target[1], place + 8)
            target[1][place] = deltas[at]


@compiled
def _sum_parts(parts: Any, ends: np.ndarray, middle_bits: int, spare: Any, may_cancel: bool, run: Any) -> int:
    """Fills `run` with the cells, and counts them. `spare` is room for the largest part."""
    places = np.empty(1 << _MIDDLE_BITS, np.uint32)
    width = 1 << _LOW_BITS
    dense = np.zeros(width), np.zeros(width, np.uint8), np.zeros(width, np.uint8), np.zeros(64, np.uint64)
    count = start = 0
    for end in ends:
        size = int(end) - start
        if not size:
            continue
        part = parts[0][start:end], parts[1][start:end] if len(parts[1]) > 1 else parts[1]
        other = spare[0][:size], spare[1][: len(part[1])]
        widest = min(_MIDDLE_BITS, 65 - leading_zeros(size))
        passes = (middle_bits + widest - 1) // widest
        for number in range(passes):
            bits = (middle_bits + passes - 1) // passes
            _sort_by_digit(part, other, _LOW_BITS + number * bits, places[: 1 << bits])
            part, other = other, part
        count = _add_up(*part, may_cancel, size >> middle_bits >= _CROWDED, dense, run, count)
        start += size
    return count


@compiled(_nrt=False)
def _add_up(
    ordered: np.ndarray, deltas: np.ndarray, may_cancel: bool, is_crowded: bool, dense: Any, run: Any, done: int
) -> Any:
    """Appends the cells to the `done` ones of `run`, and gives their number. `dense` is zero before and after."""
    totals, pasts, flags, bitmap = dense
    keys, sums, histories = run
    one, six = np.uint64(1), np.uint64(6)
    low_bits = np.uint64((1 << _LOW_BITS) - 1)
    stride = np.uint64(len(deltas) > 1)
    at = np.uint64(0)
    count = np.uint64(done)
    while at < len(ordered):
        high = np.uint64(ordered[at]) & ~low_bits
        words = np.uint64(0)
        while at < len(ordered) and ordered[at] <= high | low_bits:
            low = np.uint64(ordered[at]) & low_bits
            delta = deltas[at * stride]
            if may_cancel:
                totals[low], pasts[low] = arithmetic.add(totals[low], np.int64(pasts[low]), delta, np.int64(0))
            else:
                totals[low] += delta
            if is_crowded:
                flags[low] = 255
            else:
                bitmap[low >> six] |= one << (low & np.uint64(63))
                words |= one << (low >> six)
            at += one
        for number in range(64 if is_crowded else 0):
            bitmap[number] = lanes.below(load(flags, 64 * number, 64), 0)
            words |= np.uint64(bitmap[number] != 0) << np.uint64(number)
            store(flags, 64 * number, zeros(flags, 64))
        while words:
            word = np.uint64(trailing_zeros(words))
            low = word << six | np.uint64(trailing_zeros(bitmap[word]))
            bitmap[word] &= bitmap[word] - one
            words ^= np.uint64(bitmap[word] == 0) << word
            keys[count] = high + low
            sums[count] = totals[low]
            histories[count] = pasts[low]
            totals[low] = pasts[low] = 0
            count += one
    return np.int64(count)

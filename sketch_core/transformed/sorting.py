"""Sorting updates by cell and adding up each cell's, several times as fast as NumPy's sort alone.

A stable radix sort orders them by all but the low bits of their keys. Each stretch with the same high bits is then
added up in a small dense array, whose bitmap gives its cells in order.
"""

import numpy as np

from sketch_core.compiled import compiled, frozen, trailing_zeros
from sketch_core.transformed import arithmetic
from sketch_core.transformed.cells import Run

SORTING_BYTES = 28
"""About what one update takes meanwhile."""
MOST_SORTED = 2**31
"""The sort counts in 32 bits."""
# With more, the places that a pass writes to no longer stay in the cache.
_DIGIT_BITS = 10
# A bitmap of 64 words, and one word that says which of them are in use.
_DENSE_BITS = 12


def sum_by_key(keys: np.ndarray, deltas: np.ndarray, key_count: int) -> Run:
    """For unsigned `keys`, which it overwrites, and a float64 delta for each or one for all."""
    bits = max((key_count - 1).bit_length() - _DENSE_BITS, 0)
    passes = -(-bits // min(_DIGIT_BITS, len(keys).bit_length()))
    for number in range(passes):
        digit_bits = -(-bits // passes)
        keys, deltas = _sorted_by_digit(keys, frozen(deltas), _DENSE_BITS + number * digit_bits, digit_bits)
    # The sums may take the place of a sorted copy of the deltas: a stretch is read before it is written.
    sums = deltas if passes and len(deltas) == len(keys) else np.empty(len(keys))
    run = Run(np.empty(len(keys), np.int64), sums, np.empty(len(keys), np.uint8))
    return run.part(0, _add_up(keys, frozen(deltas), *run))


@compiled
def _sorted_by_digit(keys: np.ndarray, deltas: np.ndarray, shift: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    mask = np.uint64((1 << bits) - 1)
    places = np.zeros(1 << bits, np.uint32)
    for key in keys:
        places[np.uint64(key) >> np.uint64(shift) & mask] += 1
    start = 0
    for value in range(len(places)):
        size = places[value]
        places[value] = start
        start += size
    sorted_keys = np.empty_like(keys)
    sorted_deltas = np.empty(len(deltas))
    sorted_deltas[0] = deltas[0]
    for at in range(len(keys)):
        digit = np.uint64(keys[at]) >> np.uint64(shift) & mask
        place = places[digit]
        places[digit] = place + 1
        sorted_keys[place] = keys[at]
        if len(deltas) > 1:
            sorted_deltas[place] = deltas[at]
    return sorted_keys, sorted_deltas


@compiled
def _add_up(ordered: np.ndarray, deltas: np.ndarray, keys: np.ndarray, sums: np.ndarray, histories: np.ndarray) -> int:
    """From keys that are `ordered` by their high bits, fills the last three arrays for each cell, and counts those."""
    totals = np.zeros(1 << _DENSE_BITS)
    pasts = np.zeros(1 << _DENSE_BITS, np.uint8)
    bitmap = np.zeros(64, np.uint64)
    one, six = np.uint64(1), np.uint64(6)
    low_bits = np.uint64((1 << _DENSE_BITS) - 1)
    stride = np.uint64(len(deltas) > 1)
    at = count = np.uint64(0)
    while at < len(ordered):
        high = np.uint64(ordered[at]) & ~low_bits
        words = np.uint64(0)
        while at < len(ordered) and ordered[at] <= high | low_bits:
            low = np.uint64(ordered[at]) & low_bits
            totals[low], pasts[low] = arithmetic.add(
                totals[low], np.int64(pasts[low]), deltas[at * stride], np.int64(0)
            )
            bitmap[low >> six] |= one << (low & np.uint64(63))
            words |= one << (low >> six)
            at += one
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
    return int(count)

"""K-sets: linear summaries from which a vector can be read back whenever it has few non-zero entries.

Each cell adds to three buckets. A bucket holds Σv, Σv·i, Σv·j and Σv·h(i, j), and the largest magnitude that it has
seen, which says how much of those sums is rounding. A bucket with one cell left in it gives that cell away, and taking
it out of its other two buckets frees more.
"""

import numpy as np

from sketch_core.jit.compiled import compiled, mix

BUCKET_WORDS = 5
COPIES = 3
# A thousand roundings of a bucket's largest value.
_NOISE = 2.0**-42


@compiled(forceinline=True)
def _place(key: np.uint64, salt: np.uint64, levels: int) -> tuple[int, np.uint64, float]:
    """The cell's level, which is l with probability 2^-(l+1); bits for its buckets; and its fingerprint h."""
    code = mix(key + salt)
    level = 0
    while level < levels - 1 and (code >> np.uint64(level)) & np.uint64(1):
        level += 1
    spread = mix(code)
    return level, spread, float(mix(spread) >> np.uint64(11)) / 2.0**52 - 1


@compiled(forceinline=True)
def _bucket(spread: np.uint64, copy: int, buckets: int) -> int:
    third = buckets // COPIES
    return copy * third + int(mix(spread + np.uint64(copy + 1)) % np.uint64(third))


@compiled(forceinline=True)
def _add(kset: np.ndarray, spread: np.uint64, i: int, j: int, mark: float, value: float, peak: float) -> None:
    for copy in range(COPIES):
        at = _bucket(spread, copy, len(kset))
        kset[at, 0] += value
        kset[at, 1] += value * (i / 2.0**31)
        kset[at, 2] += value * (j / 2.0**31)
        kset[at, 3] += value * mark
        kset[at, 4] = max(kset[at, 4], abs(kset[at, 0]), peak)


@compiled
def add_updates(
    ksets: np.ndarray, i: np.ndarray, j: np.ndarray, delta: np.ndarray, width: int, salt: np.uint64
) -> None:
    """`ksets` is (groups, levels, buckets, words). Row i belongs to group i mod groups."""
    for at in range(len(i)):
        level, spread, mark = _place(np.uint64(i[at] * width + j[at]), salt, ksets.shape[1])
        _add(ksets[i[at] % len(ksets), level], spread, i[at], j[at], mark, delta[at], abs(delta[at]))


@compiled
def decode(ksets: np.ndarray, height: int, width: int, salt: np.uint64) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's densest level from which on all decode, and the keys and values of the cells of those levels."""
    groups, levels, buckets, _ = ksets.shape
    keys = np.empty(groups * levels * buckets, np.int64)
    values = np.empty(groups * levels * buckets)
    densest = np.full(groups, levels)
    found = 0
    for group in range(groups):
        for level in range(levels - 1, -1, -1):
            kset = ksets[group, level].copy()
            start = found
            pending = list(range(buckets))
            while pending and found - start < buckets:
                at = pending.pop()
                value, peak = kset[at, 0], kset[at, 4]
                if abs(value) <= _NOISE * peak:
                    continue
                row, column = np.rint(kset[at, 1] / value * 2.0**31), np.rint(kset[at, 2] / value * 2.0**31)
                if not (0 <= row < height and 0 <= column < width):
                    continue
                i, j = int(row), int(column)
                own_level, spread, mark = _place(np.uint64(i * width + j), salt, levels)
                belongs = (
                    own_level == level
                    and i % groups == group
                    and _bucket(spread, at * COPIES // buckets, buckets) == at
                )
                if belongs and abs(kset[at, 3] - value * mark) <= _NOISE * peak:
                    keys[found] = i * width + j
                    values[found] = value
                    found += 1
                    _add(kset, spread, i, j, mark, -value, peak)
                    for copy in range(COPIES):
                        pending.append(_bucket(spread, copy, buckets))
            clean = True
            for at in range(buckets):
                clean &= max(abs(kset[at, 0]), abs(kset[at, 3])) <= 4 * _NOISE * kset[at, 4]
            if not clean:
                found = start
                break
            densest[group] = level
    return densest, keys[:found], values[:found]

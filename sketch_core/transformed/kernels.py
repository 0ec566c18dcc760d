"""The compiled loops of the default method.

A table slot is two words. The first holds the cell's key, i·d + j, in its low 52 bits, and above it the exponent of
the cell's *noise*: how far rounding may have moved it. An empty slot is zero. The second word is the value. A cell
that cancels to below its noise becomes exactly zero.

A narrow cell is a float32 in a dense column. Its last bit is set once it has been rounded. It takes an update only if
that grows it and loses at most 2⁻¹⁴ of the update; otherwise it moves to the table for good, and leaves a NaN behind.
"""

from typing import Any

import numpy as np

from sketch_core.compiled import bits_of, compiled, float_of, mix, prefetch

KEY_BITS = np.uint64(52)
KEY_MASK = np.uint64(2**52 - 1)
EVICTED, IN_TABLE = -2, -1
WIDE_NOISE_BITS, NARROW_NOISE_BITS = 42, 14
MARGIN_WORDS = 4
"""For each row and each column: its total, and three signed sums that reveal a large cell which the sample lacks."""

_RUN, _AHEAD = 1024, 12
_ONE = np.uint64(1)
_LOW_32 = np.uint64(2**32 - 1)
_ROUNDED = np.uint64(2**29)
_BELOW_NARROW = np.uint64(2**30 - 1)


@compiled(forceinline=True)
def _exponent(value: float) -> Any:
    return np.int64((bits_of(value) >> KEY_BITS) & np.uint64(2047))


@compiled(forceinline=True)
def _narrow(value: float, was_rounded: bool) -> tuple[float, bool]:
    """Rounding to an odd last bit is unbiased, and marks the cell as rounded."""
    bits = bits_of(value)
    rounded = was_rounded | ((bits & _BELOW_NARROW) != 0)
    return float_of((bits & ~_BELOW_NARROW) | (_ROUNDED * np.uint64(rounded))), rounded


@compiled(forceinline=True)
def _is_whole(value: float) -> bool:
    """Counts too large for float32 are never rounded."""
    return (abs(value) >= 2.0**23) & (abs(value) < 2.0**53) & (value == np.floor(value))


@compiled(forceinline=True)
def _narrow_noise(value: float) -> int:
    return _exponent(value) + 1 - NARROW_NOISE_BITS if bits_of(value) & _ROUNDED else 1


@compiled(forceinline=True)
def _bucket_and_sign(code: np.uint64) -> tuple[Any, Any]:
    bits = code >> np.uint64(32)
    return 1 + np.int64(((bits & np.uint64(255)) * np.uint64(3)) >> np.uint64(8)), 1.0 - np.int64(
        bits >> np.uint64(7) & np.uint64(2)
    )


@compiled(forceinline=True)
def _first_slot(code: np.uint64, capacity: int) -> Any:
    return ((code >> np.uint64(32)) * np.uint64(capacity)) >> np.uint64(32)


@compiled(forceinline=True)
def _add(table: np.ndarray, key: np.uint64, code: np.uint64, delta: float, noise: int) -> int:
    """Gives 1 if the cell is new. The table always has an empty slot."""
    slot, capacity = _first_slot(code, len(table)), np.uint64(len(table))
    while table[slot, 0] != 0 and table[slot, 0] & KEY_MASK != key:
        slot = slot + _ONE if slot + _ONE < capacity else np.uint64(0)
    word, old = table[slot, 0], float_of(table[slot, 1])
    new = old + delta
    noise = max(noise, np.int64(word >> KEY_BITS), _exponent(max(abs(old), abs(delta))) - WIDE_NOISE_BITS, 1)
    if abs(new) < abs(old) and _exponent(new) < noise:
        new, noise = 0.0, 1
    table[slot, 0], table[slot, 1] = key | (np.uint64(noise) << KEY_BITS), bits_of(new)
    return 1 if word == 0 else 0


@compiled
def add_to_margins(
    i: np.ndarray, j: np.ndarray, delta: np.ndarray, salt: np.uint64, rows: np.ndarray, columns: np.ndarray
) -> None:
    for at in range(len(i)):
        row, column, step = np.uint64(i[at]), np.uint64(j[at]), delta[at]
        bucket, sign = _bucket_and_sign(mix(row * np.uint64(len(columns)) + column + salt))
        rows[row, 0] += step
        rows[row, bucket] += sign * step
        columns[column, 0] += step
        columns[column, bucket] += sign * step


@compiled
def apply_updates(
    i: np.ndarray,
    j: np.ndarray,
    delta: np.ndarray,
    salt: np.uint64,
    table: np.ndarray,
    room: int,
    levels: np.ndarray,
    thresholds: np.ndarray,
    homes: np.ndarray,
    dense: np.ndarray,
) -> tuple[int, int, bool]:
    """Stops once `room` cells are new. Gives the updates done, the new cells, and whether a narrow cell was rounded."""
    done, added, any_rounded, width = 0, 0, False, np.uint64(len(homes))
    for_columns, for_table = np.empty(_RUN, np.uint64), np.empty(_RUN, np.uint64)
    codes = np.zeros(_RUN + _AHEAD, np.uint64)
    while done < len(i) and added < room:
        # Where an update goes is random, so a run of them is sorted first, with no branch to mispredict.
        start, done = done, min(done + min(_RUN, room - added), len(i))
        narrow = wide = np.uint64(0)
        for at in range(np.uint64(start), np.uint64(done)):
            row, column = np.uint64(i[at]), np.uint64(j[at])
            codes[wide] = code = mix(row * width + column + salt)
            home, sampled = homes[column], (code & _LOW_32) < thresholds[levels[row]]
            is_narrow = (home >= 0) & (not np.isnan(dense[np.uint64(max(home, 0)), row] if len(dense) else 0.0))
            for_columns[narrow] = for_table[wide] = at
            narrow += np.uint64(is_narrow & (delta[at] != 0))
            wide += np.uint64((not is_narrow) & (sampled | (home != EVICTED)) & (delta[at] != 0))
        for at in for_columns[:narrow]:
            row, column, step = np.uint64(i[at]), np.uint64(j[at]), delta[at]
            old = np.float64(dense[homes[column], row])
            new, rounded = _narrow(old + step, (bits_of(old) & _ROUNDED) != 0)
            lossless = (not rounded) & (new - old == step)
            grows = (old * step >= 0) & (abs(new) <= 512 * abs(step)) & (not _is_whole(old + step))
            if (not np.isnan(old)) & (abs(new) > 1e-30) & (abs(new) < 1e30) & (lossless | grows):
                dense[homes[column], row] = new
                any_rounded |= rounded
                continue
            key, dense[homes[column], row] = row * width + column, np.nan
            if not np.isnan(old):
                added += _add(table, key, mix(key + salt), old, _narrow_noise(old))
            added += _add(table, key, mix(key + salt), step, 1)
        for turn, at in enumerate(for_table[:wide]):
            prefetch(table, np.uint64(2) * _first_slot(codes[turn + _AHEAD], len(table)))
            added += _add(table, np.uint64(i[at]) * width + np.uint64(j[at]), codes[turn], delta[at], 1)
    return done, added, any_rounded


@compiled
def insert(table: np.ndarray, words: np.ndarray, values: np.ndarray, salt: np.uint64) -> int:
    added = 0
    for at in range(len(words)):
        key = words[at] & KEY_MASK
        added += _add(table, key, mix(key + salt), values[at], np.int64(words[at] >> KEY_BITS))
    return added


@compiled
def draws(keys: np.ndarray, salt: np.uint64) -> np.ndarray:
    """The 32 random bits of each key that decide whether it is sampled."""
    result = np.empty(len(keys), np.uint64)
    for at in range(len(keys)):
        result[at] = mix(keys[at] + salt) & _LOW_32
    return result


@compiled
def narrowed(words: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each cell as a narrow one; NaN for one that is out of range, or has seen a cancellation."""
    result = np.empty(len(values), np.float32)
    for at in range(len(values)):
        calm = np.int64(words[at] >> KEY_BITS) <= _exponent(values[at]) - 30
        narrow, rounded = _narrow(values[at], False)
        fits = 1e-30 < abs(values[at]) < 1e30 and not (rounded and _is_whole(values[at]))
        result[at] = narrow if calm and fits else np.nan
    return result


@compiled
def widened(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The table words of narrow cells."""
    words = np.empty(len(keys), np.uint64)
    for at in range(len(keys)):
        noise = max(_narrow_noise(values[at]), _exponent(values[at]) - WIDE_NOISE_BITS, 1)
        words[at] = keys[at] | (np.uint64(noise) << KEY_BITS)
    return words

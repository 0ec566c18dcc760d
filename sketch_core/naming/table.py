"""The compiled hash table from names to indices: open addressing, with linear probing. Nothing here checks bounds.

A name that is an int64 in its usual spelling has that number as its *key*, so integer ids are found without ever being
spelled out. Any other name has a hash of its bytes. A slot is a key and an *entry*, which is 0 where the slot is free,
and else twice (the index + 1), plus 1 for a number.

`held` is the table's own names as (data, offsets). `ids` is (numbers, data, offsets), with either `numbers` or
`offsets` empty. `slots` is a (2ⁿ, 2) int64 array, for n up to 32, that is never full.
"""

import secrets
from typing import Any

import numpy as np

from sketch_core.jit.compiled import compiled, leading_zeros, load_word, mix, prefetch

MOST_DIGITS = 20
"""Of an int64, with its sign."""
# Drawn anew in each process, so that nobody can choose names that collide. Indices do not depend on it.
_SALT = np.uint64(secrets.randbits(64))
# The slots of so many ids are fetched together, which hides the wait for memory.
_BLOCK = 64
# So many names stay in the cache by themselves.
_CACHED_NAMES = 2**15
_POWERS_OF_TEN = np.array([10**power for power in range(MOST_DIGITS)], np.uint64)
_MINUS, _ZERO = ord("-"), ord("0")

# Counting references to the arrays would take most of the time.
_loop = compiled(_nrt=False)
_inline = compiled(_nrt=False, forceinline=True)


def of_slots(slots: np.ndarray) -> tuple[np.ndarray, np.uint64, np.ndarray]:
    """The `table` for one call: the slots, the salt, and scratch for a block of ids."""
    return slots, _SALT, np.empty((_BLOCK, 4), np.int64)


@_inline
def _last_word(data: np.ndarray, start: int, stop: int) -> Any:
    """Fewer than eight bytes, with zeros above them."""
    if start + 8 <= len(data):
        return load_word(data, start) & ((1 << 8 * (stop - start)) - 1)
    word = np.int64(0)
    for at in range(stop - start):
        word |= np.int64(data[start + at]) << 8 * at
    return word


@_inline
def _hash(data: np.ndarray, start: int, stop: int, salt: np.uint64) -> np.uint64:
    """It still needs a last `mix`. Sampled open sketches depend on it: never change it."""
    state = salt + (np.uint64(stop - start) << np.uint64(56))
    while start + 8 <= stop:
        state = mix(state ^ np.uint64(load_word(data, start)))
        start += 8
    return state ^ np.uint64(_last_word(data, start, stop))


@_inline
def _key(data: np.ndarray, start: int, stop: int, salt: np.uint64) -> tuple[Any, Any]:
    """The key, and 1 if it is a number."""
    if start < stop <= start + MOST_DIGITS and data[np.uint64(start)] <= _ZERO + 9:
        is_negative = data[start] == _MINUS
        first = at = start + np.int64(is_negative)
        magnitude = np.uint64(0)
        while at < stop and _ZERO <= data[at] <= _ZERO + 9:
            magnitude = magnitude * np.uint64(10) + np.uint64(data[at] - _ZERO)
            at += 1
        if at == stop and 0 < stop - first < MOST_DIGITS:
            is_usual = data[first] != _ZERO or stop - start == 1
            if is_usual and magnitude < np.uint64(2**63) + np.uint64(is_negative):
                return -np.int64(magnitude) if is_negative else np.int64(magnitude), np.int64(1)
    return np.int64(_hash(data, start, stop, salt)), np.int64(0)


@_inline
def _home(slots: np.ndarray, key: int, salt: np.uint64) -> Any:
    """From the top bits, so that the slots keep their order when they move to a larger table."""
    return np.int64((mix(np.uint64(key) ^ salt) >> np.uint64(32)) * np.uint64(len(slots)) >> np.uint64(32))


@_inline
def _are_equal(first: np.ndarray, at: int, second: np.ndarray, start: int, length: int) -> bool:
    done = 0
    while done + 8 <= length:
        if load_word(first, at + done) != load_word(second, start + done):
            return False
        done += 8
    return _last_word(first, at + done, at + length) == _last_word(second, start + done, start + length)


@_inline
def _slot_of(slots: np.ndarray, home: int, key: int, is_number: int, held: Any, count: int, text: Any) -> Any:
    """The slot that has this name, or else the free one where it belongs. `text` is its (data, start, stop).

    Entries from `count` on are passed over: a writer may be adding those to the table while a reader searches it.
    """
    data, start, stop = text
    slot = np.uint64(home)
    while slots[slot, 1]:
        entry = slots[slot, 1]
        index = (entry >> 1) - 1
        if slots[slot, 0] == key and entry & 1 == is_number and index < count:
            if is_number:
                break
            at = held[1][np.uint64(index)]
            if held[1][np.uint64(index + 1)] - at == stop - start and _are_equal(
                held[0], at, data, start, stop - start
            ):
                break
        slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
    return slot


@_inline
def _prepare(slots: np.ndarray, salt: np.uint64, ids: Any, start: int, stop: int, block: np.ndarray) -> None:
    """Fills a row of `block` for each of these ids: its key, whether that is a number, and its first slot."""
    numbers, data, offsets = ids
    for row in range(stop - start):
        at = np.uint64(start + row)
        if len(numbers):
            key = numbers[at]
            is_number = 1
        else:
            key, is_number = _key(data, offsets[at], offsets[at + np.uint64(1)], salt)
        home = _home(slots, key, salt)
        prefetch(slots, 2 * home)
        block[row, 0] = key
        block[row, 1] = is_number
        block[row, 2] = home


@_inline
def _fetch_texts(slots: np.ndarray, held: Any, count: int, block: np.ndarray) -> None:
    """Starts to fetch the name that each id of a prepared block will most likely be compared with."""
    for row in range(len(block)):
        slot = block[row, 2]
        slot += np.int64(slots[slot, 0] != block[row, 0]) & np.int64(slot + 1 < len(slots))
        block[row, 3] = min(max((slots[slot, 1] >> 1) - 1, 0), count)
        prefetch(held[1], block[row, 3])
    for row in range(len(block)):
        prefetch(held[0], held[1][block[row, 3]])


@_inline
def _text(ids: Any, at: int) -> Any:
    numbers, data, offsets = ids
    return (data, 0, 0) if len(numbers) else (data, offsets[np.uint64(at)], offsets[np.uint64(at + 1)])


@_inline
def _spell(number: int, out: np.ndarray, at: Any) -> Any:
    """Gives where the digits end."""
    out[at] = _MINUS
    at += np.int64(number < 0)
    magnitude = np.uint64(-number if number < 0 else number)
    # 1233 / 4096 is just above log10(2).
    guess = np.int64(64 - leading_zeros(magnitude | np.uint64(1))) * 1233 >> 12
    stop = at + max(guess + np.int64(magnitude >= _POWERS_OF_TEN[guess]), 1)
    for place in range(stop - 1, at - 1, -1):
        rest = magnitude // np.uint64(10)
        out[np.uint64(place)] = np.uint64(_ZERO) + magnitude - rest * np.uint64(10)
        magnitude = rest
    return stop


@_loop
def find(table: Any, held: Any, count: int, ids: Any, found: np.ndarray) -> None:
    """Sets `found` to the index of each id, or to −1."""
    slots, salt, block = table
    for start in range(0, len(found), _BLOCK):
        stop = min(start + _BLOCK, len(found))
        _prepare(slots, salt, ids, start, stop, block)
        if count > _CACHED_NAMES and not len(ids[0]):
            _fetch_texts(slots, held, count, block[: stop - start])
        for row in range(stop - start):
            at = start + row
            slot = _slot_of(slots, block[row, 2], block[row, 0], block[row, 1], held, count, _text(ids, at))
            index = (slots[slot, 1] >> 1) - 1
            found[np.uint64(at)] = index if index < count else -1


@_loop
def collect(table: Any, held: Any, count: int, ids: Any, found: np.ndarray, first: int) -> int:
    """Where `found` is −1, sets it to `first` plus the id's index, and appends the id to `held` if it is new.

    Gives the new count. There must be room for them all.
    """
    slots, salt, block = table
    for start in range(0, len(found), _BLOCK):
        stop = min(start + _BLOCK, len(found))
        _prepare(slots, salt, ids, start, stop, block)
        if count > _CACHED_NAMES and not len(ids[0]):
            _fetch_texts(slots, held, count, block[: stop - start])
        for at in range(start, stop):
            if found[at] >= 0:
                continue
            key, is_number = block[at - start, 0], block[at - start, 1]
            data, begin, end = _text(ids, at)
            slot = _slot_of(slots, block[at - start, 2], key, is_number, held, count, (data, begin, end))
            if not slots[slot, 1]:
                used = held[1][count]
                for offset in range(end - begin):
                    held[0][used + offset] = data[begin + offset]
                count += 1
                held[1][count] = _spell(key, held[0], used) if len(ids[0]) else used + end - begin
                slots[slot, 0] = key
                slots[slot, 1] = 2 * count + is_number
            found[at] = first + (slots[slot, 1] >> 1) - 1
    return count


@_loop
def enter(table: Any, held: Any, start: int, stop: int) -> tuple[int, int]:
    """Gives the held names from `start` to `stop` their slots.

    Counts those that repeat an earlier name, and those that are a number other than their own index.
    """
    slots, salt, block = table
    ids = held[1][:0], held[0], held[1]
    repeats = numbers = 0
    for first in range(start, stop, _BLOCK):
        last = min(first + _BLOCK, stop)
        _prepare(slots, salt, ids, first, last, block)
        for index in range(first, last):
            key, is_number = block[index - first, 0], block[index - first, 1]
            slot = _slot_of(slots, block[index - first, 2], key, is_number, held, index, _text(ids, index))
            numbers += is_number and key != index
            if slots[slot, 1]:
                repeats += 1
            else:
                slots[slot, 0] = key
                slots[slot, 1] = 2 * (index + 1) + is_number
    return repeats, numbers


@_loop
def move(old: np.ndarray, count: int, table: Any, first: int) -> int:
    """Copies the slots of another table's first `count` names, which this one lacks, with indices from `first` on.

    Counts those that are a number other than their new index.
    """
    slots, salt, _ = table
    numbers = 0
    for source in range(len(old)):
        key, entry = old[source, 0], old[source, 1]
        if 0 < entry >> 1 <= count:
            slot = _home(slots, key, salt)
            while slots[slot, 1]:
                slot = (slot + 1) & (len(slots) - 1)
            slots[slot, 0] = key
            slots[slot, 1] = entry + 2 * first
            numbers += entry & 1 and key != first + (entry >> 1) - 1
    return numbers


@compiled
def hashes(held: Any, salt: np.uint64) -> np.ndarray:
    """A uint64 for each name, the same in every process and release."""
    data, offsets = held
    found = np.empty(len(offsets) - 1, np.uint64)
    for index in range(len(found)):
        found[index] = mix(_hash(data, offsets[index], offsets[index + 1], salt))
    return found

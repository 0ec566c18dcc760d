"""Sorted cells in a few bits each. Stored sketches depend on this layout: docs/storage-format.md describes it.

A block is a row of *groups* of up to 32 cells. A group has two fields for each cell: the gap from the key before, and
the value. Each field takes the fewest bits that hold it throughout the group, and is stored in planes, so that all 32
cells are read and written at once, as vectors. A group that no update touches is copied without being read.

Cells travel as three arrays from `room_for`: ascending int64 keys, non-zero float64 values, and uint8 histories (see
`arithmetic`). Nothing here checks bounds but `is_sound`. A block's bytes must be followed by `PADDING` more.
"""

from typing import Any, NamedTuple

import numpy as np

from sketch_core.jit import lanes
from sketch_core.jit.compiled import bits_of, compiled, leading_zeros, load_word, store_word, trailing_zeros
from sketch_core.jit.simd import load, plus, store, with_room, zeros
from sketch_core.transformed.storage import arithmetic

PADDING = 40
"""Whole vectors are read and written, whatever the group's length."""
MOST_BYTES_PER_CELL = 18
"""Fields of 60 and 63 bits, and a share of a header."""
MOST_LONE_GROUP_BYTES = 64
# A plane of bytes is then one 256-bit vector.
_GROUP = 32
# Unpacked cells have room for so many more behind them, since whole groups are read and written.
_SPARE = _GROUP + 1
_LEAST_GROUP = _GROUP // 2
_LAYOUT_BYTES = 5
# What fits in so many bits is worked on in lanes of 32, which takes half the instructions.
_HALF_BITS = 31
_MAGNITUDE = 2**63 - 1
# Adding this to a smaller whole number leaves that number in the low bits of the float.
_WHOLE_LIMIT = 2.0**52
_WHOLE_LIMIT_BITS = 0x4330 << 48

# These loops allocate nothing, and counting references to their arrays would double their time.
_loop = compiled(_nrt=False)
_inline = compiled(_nrt=False, forceinline=True)


class _Layout(NamedTuple):
    """A group's header. A magnitude is (base + its field) << shift: a whole number, or a float's bits."""

    gap_bits: Any
    cells: int
    history_bits: int
    sign_bits: Any
    value_bits: int
    shift: int
    is_float: int
    first: int
    last: int
    base: int


@_inline
def _bit_length(number: int) -> Any:
    return 64 - leading_zeros(number)


@_inline
def _byte_length(number: int) -> Any:
    return (_bit_length(number) + 7) >> 3


@_inline
def _low(word: int, bits: int) -> Any:
    return word & ((1 << bits) - 1)


@_inline
def _field_bytes(cells: int, bits: int) -> Any:
    return (bits >> 3) * cells + (bits & 7) * ((cells + 7) >> 3)


@_inline
def _tag_bits(layout: _Layout) -> Any:
    """A cell's tag is its history and then its sign. It rides below the gap."""
    return layout.history_bits + layout.sign_bits


@_inline
def _key_field_bits(layout: _Layout) -> Any:
    return layout.gap_bits + _tag_bits(layout)


@_inline
def _fields_bytes(layout: _Layout) -> Any:
    return _field_bytes(layout.cells, _key_field_bits(layout)) + _field_bytes(layout.cells, layout.value_bits)


@_inline
def _write_header(out: np.ndarray, at: int, layout: _Layout, previous: int) -> Any:
    """`previous` is the last key of the group before. Gives where the fields start."""
    step = layout.first - previous
    span = layout.last - layout.first
    word = (layout.cells - 1) | layout.gap_bits << 6 | layout.history_bits << 12 | layout.sign_bits << 15
    word |= layout.value_bits << 16 | layout.shift << 22 | layout.is_float << 28
    store_word(out, at, word | _byte_length(step) << 29 | _byte_length(span) << 32 | _byte_length(layout.base) << 35)
    at += _LAYOUT_BYTES
    for number in (step, span, layout.base):
        store_word(out, at, number)
        at += _byte_length(number)
    return at


@_inline
def _read_header(data: np.ndarray, at: int, previous: int) -> tuple[_Layout, Any]:
    word = load_word(data, at)
    step_bytes = word >> 29 & 7
    span_bytes = word >> 32 & 7
    base_bytes = min(word >> 35 & 15, 8)
    at += _LAYOUT_BYTES
    first = previous + _low(load_word(data, at), 8 * step_bytes)
    last = first + _low(load_word(data, at + step_bytes), 8 * span_bytes)
    base = _low(load_word(data, at + step_bytes + span_bytes), min(8 * base_bytes, 63))
    layout = _Layout(
        cells=(word & 31) + 1,
        gap_bits=word >> 6 & 63,
        history_bits=word >> 12 & 7,
        sign_bits=word >> 15 & 1,
        value_bits=word >> 16 & 63,
        shift=word >> 22 & 63,
        is_float=word >> 28 & 1,
        first=first,
        last=last,
        base=base,
    )
    return layout, at + step_bytes + span_bytes + base_bytes


@_inline
def _write_planes(out: np.ndarray, at: int, field: Any, cells: int, bits: int) -> None:
    """A plane of bytes for each whole byte of the field, then a plane of bits for each further bit."""
    rest = field
    for _ in range(bits >> 3):
        store(out, at, lanes.to_bytes(rest))
        rest = rest >> 8
        at += cells
    last = lanes.to_bytes(rest)
    for bit in range(7):  # those past the field's end are overwritten later, which is faster than a branch
        store_word(out, at + bit * ((cells + 7) >> 3), lanes.below(last << (7 - bit), 0))


@_inline
def _read_bit_planes(data: np.ndarray, at: int, cells: int, bits: int) -> Any:
    """A field's top byte. Here and below, the lanes past `cells` hold anything."""
    at += (bits >> 3) * cells
    top = zeros(data, _GROUP)
    for bit in range(7):
        top = lanes.with_bits(top, load_word(data, at + bit * ((cells + 7) >> 3)), 1 << bit)
    return top & _low(-1, bits & 7)


@_inline
def _read_byte_planes(data: np.ndarray, at: int, cells: int, bits: int, top: Any) -> Any:
    """The whole field, in the type of its `top` byte."""
    field = top
    for plane in range((bits >> 3) - 1, -1, -1):
        field = lanes.with_byte(field, load(data, at + plane * cells, _GROUP))
    return field


@_inline
def _value_field(magnitudes: Any) -> tuple[Any, Any, Any, Any, Any]:
    """From the bits of positive floats: the field, and its value_bits, shift, is_float and base."""
    sizes = lanes.as_floats(magnitudes)
    least = lanes.least(sizes)
    most = lanes.greatest(sizes)
    least_bits = np.int64(bits_of(least))
    shift = trailing_zeros(lanes.bits_in_any(magnitudes))
    float_bits = _bit_length((np.int64(bits_of(most)) - least_bits) >> shift)
    if least == np.floor(least) and most < _WHOLE_LIMIT:
        raised = plus(sizes, _WHOLE_LIMIT)
        fractions = lanes.bits_in_any(lanes.as_words(plus(raised, -_WHOLE_LIMIT)) ^ magnitudes)
        base = np.int64(least)
        bits = _bit_length(np.int64(most) - base)
        if not fractions and bits <= float_bits + 1:  # whole numbers have the shorter base
            return lanes.as_words(raised) - (_WHOLE_LIMIT_BITS + base), bits, np.int64(0), np.int64(0), base
    return (magnitudes - least_bits) >> shift, float_bits, shift, np.int64(1), least_bits >> shift


@_inline
def _write_keys(out: np.ndarray, at: int, keys: Any, tags: Any, rest: _Layout, previous: int) -> Any:
    """The header and the key field, for keys and tags in lanes of one type. Gives where they end."""
    gaps = lanes.leading(keys - lanes.lagged(keys, rest.first - 1) - 1, rest.cells, 0)
    layout = _Layout(_bit_length(np.int64(lanes.bits_in_any(gaps))), *rest[1:])
    at = _write_header(out, at, layout, previous)
    _write_planes(out, at, gaps << _tag_bits(layout) | tags, layout.cells, _key_field_bits(layout))
    return at + _field_bytes(layout.cells, _key_field_bits(layout))


@_inline
def _write_group(out: np.ndarray, at: int, cells: Any, start: int, count: int, previous: int) -> Any:
    keys, values, histories = cells
    words = lanes.leading(
        lanes.as_words(load(with_room(values, _SPARE), start, _GROUP)), count, np.int64(bits_of(values[start]))
    )
    field, value_bits, shift, is_float, base = _value_field(words & _MAGNITUDE)
    tags = lanes.leading(load(with_room(histories, _SPARE), start, _GROUP), count, 0)
    signs = lanes.below(words, 0)
    layout = _Layout(
        gap_bits=np.int64(0),
        cells=count,
        history_bits=_bit_length(np.int64(lanes.bits_in_any(tags))),
        sign_bits=np.int64(signs != 0),
        value_bits=value_bits,
        shift=shift,
        is_float=is_float,
        first=keys[start],
        last=keys[start + count - 1],
        base=base,
    )
    if signs:
        tags = lanes.with_bits(tags << 1, signs, 1)
    own_keys = load(with_room(keys, _SPARE), start, _GROUP)
    if layout.last - layout.first < 1 << _HALF_BITS - _tag_bits(layout):
        at = _write_keys(out, at, lanes.to_halves(own_keys), lanes.to_halves(tags), layout, previous)
    else:
        at = _write_keys(out, at, own_keys, lanes.to_words(tags), layout, previous)
    if value_bits <= _HALF_BITS:
        _write_planes(out, at, lanes.to_halves(field), count, value_bits)
    else:
        _write_planes(out, at, field, count, value_bits)
    return at + _field_bytes(count, value_bits)


@_inline
def _read_keys(data: np.ndarray, at: int, layout: _Layout, top: Any) -> tuple[Any, Any]:
    """The keys, and their tags."""
    field = _read_byte_planes(data, at, layout.cells, _key_field_bits(layout), top)
    offsets = lanes.running_sums((field >> _tag_bits(layout)) + 1)
    return lanes.to_words(offsets) + (layout.first - 1), lanes.to_bytes(field) & _low(-1, _tag_bits(layout))


@_inline
def _read_group(data: np.ndarray, at: int, layout: _Layout, cells: Any, start: int) -> None:
    """Fills 32 places of the three arrays `cells`, from `start` on."""
    count = layout.cells
    top = _read_bit_planes(data, at, count, _key_field_bits(layout))
    if _key_field_bits(layout) <= _HALF_BITS and layout.last - layout.first < 1 << _HALF_BITS:
        keys, tags = _read_keys(data, at, layout, lanes.to_halves(top))
    else:
        keys, tags = _read_keys(data, at, layout, lanes.to_words(top))
    store(with_room(cells[0], _SPARE), start, keys)

    at += _field_bytes(count, _key_field_bits(layout))
    top = _read_bit_planes(data, at, count, layout.value_bits)
    if layout.value_bits <= _HALF_BITS:
        field = lanes.to_words(_read_byte_planes(data, at, count, layout.value_bits, lanes.to_halves(top)))
    else:
        field = _read_byte_planes(data, at, count, layout.value_bits, lanes.to_words(top))
    if layout.is_float:
        words = (field + layout.base) << layout.shift
    else:
        words = lanes.as_words(plus(lanes.as_floats(field + (_WHOLE_LIMIT_BITS + layout.base)), -_WHOLE_LIMIT))
    if layout.sign_bits:
        words = words | lanes.to_words(tags) << 63
        tags = tags >> 1
    store(with_room(cells[1], _SPARE), start, lanes.as_floats(words))
    store(with_room(cells[2], _SPARE), start, tags)


@_loop
def pack(out: np.ndarray, at: int, cells: Any, count: int, previous: int) -> Any:
    """The first `count` of `cells`, in full groups but for the last two. Gives where they end."""
    start = 0
    while start < count:
        left = count - start
        size = left // 2 if _GROUP < left < _GROUP + _LEAST_GROUP else min(left, _GROUP)
        at = _write_group(out, at, cells, start, size, previous)
        start += size
        previous = cells[0][start - 1]
    return at


@_loop
def unpack(data: np.ndarray, cells: Any) -> None:
    """Fills `cells`, which must be as long as the block has cells."""
    at = previous = done = 0
    while done < len(cells[0]):
        layout, at = _read_header(data, at, previous)
        _read_group(data, at, layout, cells, done)
        at += _fields_bytes(layout)
        previous = layout.last
        done += layout.cells


@_inline
def _move(cells: Any, start: int, to: int) -> None:
    """The rest of a group, to make room for a cell or to close the gap that one leaves."""
    store(with_room(cells[0], _SPARE), to, load(with_room(cells[0], _SPARE), start, _GROUP))
    store(with_room(cells[1], _SPARE), to, load(with_room(cells[1], _SPARE), start, _GROUP))
    store(with_room(cells[2], _SPARE), to, load(with_room(cells[2], _SPARE), start, _GROUP))


@_inline
def _put(cells: Any, at: np.uint64, key: int, value: float, history: int, dither: np.uint64) -> Any:
    """Gives the history that the cell has now."""
    past = np.int64(history)
    if dither:
        value, past = arithmetic.rounded(key, value, past, dither)
    cells[0][at] = key
    cells[1][at] = value
    cells[2][at] = past
    return past


@_loop
def merge(data: np.ndarray, changes: Any, dither: np.uint64, staged: Any, out: np.ndarray) -> Any:
    """Writes to `out` the block plus the cells `changes`. Unless `dither` is zero, changed cells are rounded with it.

    `staged` is room for the block's cells and the changes together: a stretch of touched groups gathers there.
    Gives the bytes and the cells written, and 1 if any changed cell is a rounded one.
    """
    keys, values, histories = changes
    size = len(data) - PADDING
    read = read_key = written = written_key = total = count = seen = 0
    change = np.uint64(0)
    change_count = np.uint64(len(keys))
    while read < size:
        layout, fields = _read_header(data, read, read_key)
        read = fields + _fields_bytes(layout)
        read_key = layout.last
        is_touched = change < change_count and (keys[change] <= layout.last or read == size)
        # An untouched group joins a stretch that is too short, or whose last group has room for it.
        if not is_touched and not 0 < count < _LEAST_GROUP and layout.cells > -count % _GROUP:
            if count:
                written = pack(out, written, staged, count, written_key)
                written_key = staged[0][count - 1]
            written = _write_header(out, written, layout, written_key)
            for offset in range(0, read - fields, _GROUP):
                store(out, written + offset, load(data, fields + offset, _GROUP))
            written += read - fields
            written_key = layout.last
            total += count + layout.cells
            count = 0
            continue
        _read_group(data, fields, layout, staged, count)
        old_keys = load(with_room(staged[0], _SPARE), count, _GROUP)
        while change < change_count and keys[change] <= layout.last:
            key = keys[change]
            value = values[change]
            history = np.int64(histories[change])
            change += np.uint64(1)
            # `count` moves with each cell that comes or goes, so that a rank among the old keys still finds the place.
            place = count + trailing_zeros(~lanes.below(old_keys, key))
            at = np.uint64(place)
            if staged[0][at] == key:
                value, history = arithmetic.add(staged[1][at], np.int64(staged[2][at]), value, history)
            else:
                _move(staged, place, place + 1)
                count += 1
            if value:
                seen |= _put(staged, at, key, value, history, dither)
            else:
                _move(staged, place + 1, place)
                count -= 1
        count += layout.cells
    for last in range(change, change_count):
        if values[last]:
            seen |= _put(staged, np.uint64(count), keys[last], values[last], np.int64(histories[last]), dither)
            count += 1
    return pack(out, written, staged, count, written_key), total + count, seen & 1


@_loop
def is_sound(data: np.ndarray, count: int, old: Any) -> bool:
    """Whether untrusted bytes are a block of `count` cells that the other loops can read. `old` is room for a group."""
    size = len(data) - PADDING
    at = previous = 0
    while at < size:
        layout, at = _read_header(data, at, previous)
        if at + _fields_bytes(layout) > size or layout.gap_bits > 52 or layout.last >= 2**52:
            return False
        _read_group(data, at, layout, old, 0)
        if old[0][0] != layout.first or old[0][layout.cells - 1] != layout.last:
            return False
        at += _fields_bytes(layout)
        previous = layout.last
        count -= layout.cells
    return count == 0


def room_for(count: int = _GROUP) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three arrays of this length, with room for a whole group past their ends."""
    keys, values, histories = (np.empty(count + _SPARE, dtype)[:count] for dtype in (np.int64, np.float64, np.uint8))
    return keys, values, histories

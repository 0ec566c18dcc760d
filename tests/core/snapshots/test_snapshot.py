import json
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra import numpy as strategies

from sketch_core import SnapshotError
from sketch_core.snapshot import MAGIC, State, pack, unpack

SAMPLE = pack(State({"count": 3}, {"values": np.arange(3.0)}))


def sealed(header, body=b"", version=1, header_size=None):
    """The documented layout, written independently of `pack`."""
    text = header if isinstance(header, bytes) else json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    data = MAGIC + struct.pack("<II", version, header_size or len(text)) + text + body
    return data + struct.pack("<I", zlib.crc32(data))


def listing(*arrays):
    return {"fields": {}, "arrays": arrays}


def test_the_layout_is_as_documented():
    header = {"fields": {"count": 3}, "arrays": [["values", "<f8", [3]]]}
    assert sealed(header, struct.pack("<3d", 0, 1, 2)) == SAMPLE


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    strategies.arrays(
        strategies.integer_dtypes() | strategies.floating_dtypes() | strategies.boolean_dtypes(),
        strategies.array_shapes(min_dims=0, min_side=0),
    )
)
def test_any_array_comes_back(array):
    arrays = unpack(pack(State({}, {"first": array, "second": array.T}))).arrays
    np.testing.assert_array_equal(arrays["first"], array)
    np.testing.assert_array_equal(arrays["second"], array.T)
    assert arrays["first"].shape == array.shape and arrays["second"].flags.aligned


def test_every_flipped_byte_and_every_cut_is_refused():
    for at in range(len(SAMPLE)):
        for data in (SAMPLE[:at], SAMPLE[:at] + bytes([SAMPLE[at] ^ 1]) + SAMPLE[at + 1 :]):
            with pytest.raises(SnapshotError):
                unpack(data)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("text", "expected bytes"),
        (memoryview(SAMPLE)[::2], "not a sketchd snapshot"),
        (sealed(listing(), version=99), "upgrade"),
        (sealed(listing(), header_size=2**31), "malformed"),
        (sealed(b"[" * 100_000), "malformed"),
        (sealed(b"\xff\xfe\xfd"), "malformed"),
        (sealed([]), "malformed"),
        (sealed({"fields": [["a", 1]], "arrays": []}), "malformed"),
        (sealed(b'{"fields":{"a":NaN},"arrays":[]}'), "malformed"),
        (sealed(listing(["a", "|O", [1]]), bytes(8)), "unsupported"),
        (sealed(listing(["a", "<f8", [-1]]), bytes(8)), "unsupported"),
        (sealed(listing(["a", "<f8", [2**60]]), bytes(8)), "past the end"),
        (sealed(listing(["a", "<f8", [0, 2**70]])), "malformed"),
        (sealed(listing(["a", "<f8", [1]]), bytes(16)), "do not fill"),
        (sealed(listing(["a", "<f8", [1]], ["a", "<f8", [1]]), bytes(16)), "twice"),
        (sealed(listing(["a", "|b1", [8]]), b"\x02" * 8), "true and false"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_crafted_snapshot_is_refused(data, cause):
    with pytest.raises(SnapshotError, match=cause):
        unpack(data)


@pytest.mark.parametrize("value", [None, True, "1", -1, 11, 10**400, float("nan"), [1]], ids=lambda v: f"{v!r:.9}")
@pytest.mark.parametrize("getter", [State.integer, State.number])
def test_a_field_is_checked(getter, value):
    with pytest.raises(SnapshotError, match="count"):
        getter(State({"count": value}), "count", 0, 10)


@pytest.mark.parametrize("array", [np.ones(2), np.ones((3, 1)), np.ones(3, np.float32), np.full(3, np.nan)])
def test_an_array_is_checked(array):
    with pytest.raises(SnapshotError, match="values"):
        State({}, {"values": array}).array("values", np.float64, (3,))


def test_parts_nest_and_give_copies():
    outer = State()
    outer.put("a", unpack(SAMPLE))
    outer.put("ab", State({}, {"other": np.ones(1)}))
    part = unpack(pack(outer)).part("a")
    part.array("values", np.float64, (None,))[:] = 9
    assert part.integer("count") == 3
    np.testing.assert_equal(part.arrays, {"values": [0, 1, 2]})
    with pytest.raises(SnapshotError, match="missing"):
        outer.part("b")

import numpy as np
import pytest

import sketch_core as sc
from sketch_core.spec import ByteCount, Extent, Spec


class Example(Spec):
    kind: str = "example"
    shape: tuple[Extent, Extent] = (1, 1)
    memory: ByteCount = 1


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("64MiB", 64 << 20),
        (" 1.5 gb ", 1_500_000_000),
        ("4.1MB", 4_100_000),
        ("12", 12),
        (1e6, 10**6),
        (np.int32(7), 7),
    ],
)
def test_sizes_in_bytes(text, count):
    assert Example.parse({"memory": text}).memory == count


@pytest.mark.parametrize(
    ("fields", "place"),
    [
        *[({"memory": value}, "spec.memory") for value in ("64M", "-1", "", "1e9", 0, 1.5, True, 2**60)],
        *[({"seed": value}, "spec.seed") for value in (-1, 2**63, "1", True, float("nan"))],
        ({"shape": [1, 0]}, "spec.shape[1]"),
        ({"shape": [2**31, 1]}, "spec.shape[0]"),
        ({"shape": [1]}, "spec.shape[1]"),
        ({"sise": 1}, "spec.sise"),
    ],
)
def test_a_bad_field_is_named(fields, place):
    with pytest.raises(sc.SketchError) as raised:
        Example.parse(fields)
    assert raised.value.place == place


def test_numpy_values_become_json():
    spec = Example.parse({"shape": np.array([3, 4]), "seed": np.uint8(2)})
    assert spec.as_json() == {"kind": "example", "seed": 2, "shape": [3, 4], "memory": 1}


@pytest.mark.parametrize("spec", [None, [], {}, {"kind": "other"}, {"kind": ["covariance"]}])
def test_a_spec_needs_a_known_kind(spec):
    with pytest.raises(sc.SketchError, match="kind"):
        sc.create(spec)


def test_a_huge_spec_is_refused_before_anything_is_allocated():
    with pytest.raises(sc.LimitError):
        sc.parse_spec({"kind": "covariance", "dim": 10**8}, max_bytes=2**30)

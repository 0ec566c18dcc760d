"""The contract for snapshots that were edited and given a fresh checksum: refused, or a sketch that works."""

import contextlib
import copy

import numpy as np
import pytest

import sketch_core as sc
from sketch_core.snapshot import State, pack, unpack
from tests.core.cases import Case, K, cases, counts

MAX_BYTES = 64 << 20
ODD_VALUES = [None, True, -1, 0, 1, 7, 0.5, 2**31, 2**63 - 1, 10**400, 1e308, -1e308, "x", [], [[1]], {}]

TIMED = {"monitored": {"half_life": "1h", "monitor": {"rate": 0.2, "warm_up": 40}}, "time-window": {"window": "1h"}}
CASES = cases() + [Case(cases()[0].spec | options, "rows", False, name) for name, options in TIMED.items()]

pytestmark = pytest.mark.parametrize("case", CASES, ids=str)


def field_paths(node, path=()):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node[:3]):
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from field_paths(value, (*path, key))


def edited_fields(state):
    for path in field_paths(state.fields):
        for value in [..., *ODD_VALUES]:
            parent = fields = copy.deepcopy(state.fields)
            for key in path[:-1]:
                parent = parent[key]
            if value is ...:
                del parent[path[-1]]
            else:
                parent[path[-1]] = value
            yield f"{path} = {value!r:.20}", State(fields, state.arrays)


def variants(array):
    yield from (array.reshape(-1)[:-1], array[None], array.T, np.zeros_like(array), array.astype(np.float16))
    if array.ndim:
        yield from (array[:0], array[:-1], array[::-1], np.concatenate([array] * 40))
    if array.dtype.kind == "f":
        extremes = [np.nan, np.inf, -1, np.finfo(array.dtype).max, np.finfo(array.dtype).tiny]
    else:
        extremes = [1] if array.dtype.kind == "b" else [1, np.iinfo(array.dtype).min, np.iinfo(array.dtype).max]
    for value in extremes:
        yield np.full_like(array, value)
        spotted = array.copy()
        spotted.flat[-1:] = value
        yield spotted


def edited_arrays(state):
    for name, array in state.arrays.items():
        yield f"no {name}", State(state.fields, {key: a for key, a in state.arrays.items() if key != name})
        with np.errstate(over="ignore"):
            changed = list(variants(array))
        for at, variant in enumerate(changed):
            yield f"{name}, variant {at}", State(state.fields, state.arrays | {name: variant})


def use(case, sketch):
    with contextlib.suppress(sc.SketchError):
        assert np.isfinite(sketch.factors(K).singular_values).all()
    with contextlib.suppress(sc.SketchError):
        case.feed(sketch, counts(1))
    with contextlib.suppress(sc.SketchError):
        case.make(counts(2)).merge(sketch)
    assert sketch.nbytes <= sketch.spec.max_bytes()
    # What a sketch accepted, it must be able to store and load again.
    sc.from_bytes(sketch.to_bytes())


@pytest.mark.parametrize("edits", [edited_fields, edited_arrays])
@pytest.mark.parametrize("height", [3, None])
def test_an_edited_snapshot_is_refused_or_works(case, edits, height):
    refused, faults = 0, []
    for edit, state in edits(unpack(case.make(counts()[:height] / 7).to_bytes())):
        try:
            sketch = sc.from_bytes(pack(state), MAX_BYTES)
        except (sc.SnapshotError, sc.LimitError):
            refused += 1
            continue
        try:
            use(case, sketch)
        except Exception as error:
            faults.append(f"{edit}: {error!r:.150}")
    assert not faults, "\n".join(faults)
    assert refused


def test_a_snapshot_past_the_memory_limit_is_refused(case):
    sketch = case.make(counts())
    with pytest.raises(sc.LimitError):
        sc.from_bytes(sketch.to_bytes(), sketch.spec.max_bytes() - 1)

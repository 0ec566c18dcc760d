"""What every sketch promises. A kind joins by being in `KINDS`, and a method by being in its `example_specs`."""

import copy
import inspect
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.registry import sketch_type
from tests.core.cases import (
    HEIGHT,
    WIDTH,
    K,
    assert_keeps_its_claims,
    assert_same_answers,
    assert_well_formed,
    cases,
    counts,
    engines_of,
    factored_matrix,
)

CASES = cases()
HALF = HEIGHT // 2
every_case = pytest.mark.parametrize("case", CASES, ids=str)
taking_rows = pytest.mark.parametrize("case", [case for case in CASES if case.takes == "rows"], ids=str)
taking_updates = pytest.mark.parametrize("case", [case for case in CASES if case.takes == "updates"], ids=str)

LAYOUTS = {
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "reversed": lambda array: array[::-1].copy()[::-1],
    "read-only": lambda array: np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape),
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
    "list": np.ndarray.tolist,
}


def assert_refused(sketch, call, *arguments):
    before = sketch.to_bytes()
    with pytest.raises(sc.SketchError) as refusal:
        call(*arguments)
    assert refusal.value.place
    assert sketch.to_bytes() == before
    return refusal.value


@pytest.mark.parametrize("kind", sc.KINDS)
def test_every_method_has_an_example(kind):
    method = sketch_type(kind).spec_type.model_json_schema()["properties"].get("method", {})
    shown = [case.make().spec.as_json().get("method") for case in CASES if case.spec["kind"] == kind]
    assert shown[0] == method.get("default")
    assert set(shown) >= set(method.get("enum", []))


@pytest.mark.parametrize("case", [case for case in CASES if case.is_default], ids=str)
def test_a_default_method_is_accurate_and_says_how_accurate(case):
    sketch = case.make(counts())
    factors, target = assert_keeps_its_claims(sketch, counts()), factored_matrix(sketch, counts())
    assert factors.exact or factors.error_bound is not None or factors.residual is not None
    best = np.linalg.norm(np.linalg.svd(target, compute_uv=False)[K:])
    assert np.linalg.norm(target - target @ factors.right.T @ factors.right) <= 2 * best


@pytest.mark.parametrize("case", [case for case in CASES if case.engine], ids=str)
def test_the_cases_run_the_engine_that_they_are_for(case):
    assert engines_of(case.make(counts())) == {case.engine}


@every_case
def test_a_pickle_holds_the_snapshot_and_no_internals(case):
    sketch = case.make(counts())
    sketch.note = "the caller's own"
    data = pickle.dumps(sketch)
    assert sketch.to_bytes() in data and b"numpy" not in data
    for twin in (pickle.loads(data), copy.deepcopy(sketch)):
        assert_same_answers(twin, sketch)
        assert twin.note == sketch.note


@every_case
def test_a_copy_and_its_original_go_their_own_ways(case):
    original, plain = case.make(counts()), case.make(counts())
    frozen, changed, before = original.copy(), original.copy(), plain.to_bytes()
    changed.merge(case.make(counts(2)))
    for start in range(0, HEIGHT, 7):
        case.feed(changed, counts(3)[start : start + 7], start)
        for sketch in (original, plain):
            case.feed(sketch, counts(1)[start : start + 7], start)
    assert frozen.to_bytes() == before and original.to_bytes() == plain.to_bytes()
    assert_same_answers(frozen, sc.from_bytes(before))


@every_case
def test_threads_lose_nothing(case):
    shared, other, alone = case.make(), case.make(counts()), case.make()

    def work(number):
        # One matrix for all, so that the order does not matter.
        shared.merge(other) if number % 4 == 0 else case.feed(shared, counts())
        sc.from_bytes(shared.to_bytes())
        shared.factors(K)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(12)))
    for _ in range(12):
        case.feed(alone, counts())
    assert shared.summary()[shared.takes[0]] == alone.summary()[alone.takes[0]]
    if case.spec["kind"] == "covariance":
        assert_keeps_its_claims(shared, np.tile(counts(), (12, 1)))
    elif case.engine == "sampled":  # which cells it keeps does depend on the order
        np.testing.assert_allclose(shared.cells().sample.totals.rows, 12 * counts().sum(axis=1))
    else:
        np.testing.assert_allclose(shared.factors(K).singular_values, alone.factors(K).singular_values, rtol=1e-6)


@every_case
def test_merges_in_both_directions_do_not_wait_for_each_other(case):
    first, second = case.make(counts()), case.make(counts())
    with ThreadPoolExecutor(2) as pool:
        merges = [pool.submit(a.merge, b) for a, b in [(first, second), (second, first)] * 3]
        assert [merge.result(timeout=60) for merge in merges] == [None] * 6


@every_case
def test_a_spec_survives_json(case):
    spec = case.make().spec
    assert sc.create(json.loads(json.dumps(spec.as_json()))).spec == spec


@every_case
def test_an_empty_sketch_has_zero_factors(case):
    sketch = case.make()
    assert not assert_well_formed(sketch).singular_values.any()
    assert_same_answers(sketch, sc.from_bytes(sketch.to_bytes()))


@every_case
def test_an_empty_batch_changes_nothing(case):
    sketch = case.make(counts())
    case.feed(sketch, np.empty((0, WIDTH)))
    assert_same_answers(sketch, case.make(counts()))


@every_case
def test_zeros_give_zero_factors(case):
    sketch, arguments = case.make(), case.arguments(counts())
    arguments[2 if case.takes == "updates" else 0] *= 0
    case.send(sketch, *arguments)
    assert not assert_well_formed(sketch).singular_values.any()


@every_case
@pytest.mark.parametrize("height", [1, K - 1])
def test_fewer_rows_than_factors(case, height):
    matrix = counts()[:height] + 1
    values = assert_keeps_its_claims(case.make(matrix), matrix).singular_values
    assert (values[height:] <= 1e-6 * values[0]).all()


@every_case
def test_rank_below_k(case):
    # Copies of two rows have rank two under any entrywise transform.
    matrix = (counts()[:2] + 1)[np.arange(HEIGHT) % 2]
    factors = assert_keeps_its_claims(case.make(matrix), matrix)
    if case.is_default:
        assert (factors.singular_values[2:] <= 1e-6 * factors.singular_values[0]).all()


@every_case
@pytest.mark.parametrize("cuts", [[], [1], [HEIGHT - 1], [3, 4, 50, 50, 97], range(HEIGHT)], ids=len)
def test_any_batching(case, cuts):
    sketch, matrix = case.make(), counts()
    for start, stop in pairwise([0, *cuts, HEIGHT]):
        case.feed(sketch, matrix[start:stop], start)
    assert_keeps_its_claims(sketch, matrix)
    assert sketch.summary()[sketch.takes[0]] == case.make(matrix).summary()[sketch.takes[0]] > 0


@every_case
@pytest.mark.parametrize("dtype", ["i1", "u1", "i4", "u8", "f2", "f4", "longdouble", "bool"])
def test_any_numeric_type(case, dtype):
    matrix = counts().astype(dtype)
    sketch, exact = case.make(matrix), matrix.astype(np.float64)
    found = assert_keeps_its_claims(sketch, exact).singular_values
    np.testing.assert_allclose(found, case.make(exact).factors(K).singular_values, rtol=1e-4)


@every_case
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout(case, layout):
    sketch = case.make()
    case.send(sketch, *map(LAYOUTS[layout], case.arguments(counts())))
    assert_same_answers(sketch, case.make(counts()))


@taking_rows
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_array])
def test_any_sparse_format(case, form):
    assert_keeps_its_claims(case.make(form(counts())), counts())


@every_case
@pytest.mark.parametrize("scale", [1e-140, 1e-30, 1e30, 1e140])
def test_extreme_scales(case, scale):
    matrix = counts() * scale
    assert assert_keeps_its_claims(case.make(matrix), matrix).singular_values[0] > 0


@every_case
def test_values_near_overflow_are_refused_or_answered(case):
    sketch = case.make(counts())
    for _ in range(3):
        before = sketch.to_bytes()
        try:
            case.feed(sketch, np.full((HEIGHT, WIDTH), 1e308))
        except sc.SketchError:
            assert sketch.to_bytes() == before
    assert_well_formed(sc.from_bytes(sketch.to_bytes()))


@every_case
def test_input_is_neither_changed_nor_kept(case):
    sketch, arguments = case.make(), case.arguments(counts()[:3])
    case.send(sketch, *arguments)
    np.testing.assert_equal(arguments, case.arguments(counts()[:3]))
    for argument in arguments:
        argument[...] = 1
    assert_same_answers(sketch, case.make(counts()[:3]))


@every_case
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1j, "7", None])
def test_a_batch_with_a_bad_last_value_changes_nothing(case, bad):
    sketch, arguments = case.make(counts()), [part.tolist() for part in case.arguments(counts(1))]
    (arguments[2] if case.takes == "updates" else arguments[0][-1])[-1] = bad
    assert_refused(sketch, case.send, sketch, *arguments)
    untouched = case.make(counts())
    for each in (sketch, untouched):
        case.feed(each, counts(2))
    assert_same_answers(sketch, untouched)


@taking_rows
def test_rows_of_a_wrong_shape_change_nothing(case):
    sketch, (_, *index) = case.make(counts()), case.arguments(counts()[:2])
    ragged = [[1.0] * WIDTH, [1.0] * (WIDTH - 1)]
    for rows in (np.ones((2, WIDTH + 1)), sp.eye_array(2, WIDTH - 1), np.ones((2, 2, WIDTH)), ragged, 5.0):
        assert assert_refused(sketch, case.send, sketch, rows, *index).place.startswith("rows")


@taking_updates
@pytest.mark.parametrize(
    ("i", "j", "place"),
    [
        ([0, -1], [0, 0], "i[1]"),
        ([0, HEIGHT], [0, 0], "i[1]"),
        ([0, 0], [0, WIDTH], "j[1]"),
        ([0, 0], [0, 0.5], "j[1]"),
        ([0, 2**63], [0, 0], "i[1]"),
        ([0], [0, 0], "updates"),
    ],
)
def test_bad_indices_change_nothing(case, i, j, place):
    sketch = case.make(counts())
    assert assert_refused(sketch, case.send, sketch, i, j, [1.0, 1.0]).place == place


@every_case
@pytest.mark.parametrize("k", [0, -1, 1.5, "2", None, True, 10**12])
def test_a_bad_k_is_refused(case, k):
    sketch = case.make(counts())
    assert assert_refused(sketch, sketch.factors, k).place == "k"


def parameters_of(sketch, query):
    """Values for those that it requires, for a product's b, and for the id of a recommendation."""
    values = {"k": K, "rows": counts()[:3], "coordinates": np.ones((2, K)), "target": 0, "id": 0, "c": np.ones(HEIGHT)}
    values["b"] = np.ones(HEIGHT if query == "solve" else WIDTH)
    accepted = inspect.signature(getattr(sketch, sketch.queries[query])).parameters.values()
    return {each.name: values[each.name] for each in accepted if each.default is each.empty or each.name in ("b", "id")}


@every_case
def test_queries_change_nothing(case):
    asked, quiet, matrix = case.make(), case.make(), counts()
    for start in range(0, HEIGHT, 17):
        for sketch in (asked, quiet):
            case.feed(sketch, matrix[start : start + 17], start)
        for name in asked.queries:
            try:
                answer = asked.answer(name, parameters_of(asked, name))
            except sc.SketchError as error:
                # A monitor's answers, and what polysum cannot know.
                assert name in ("alarms", "incidents") or case.spec.get("method") == "polysum", f"{name}: {error}"
                continue
            for value in answer.values():  # an answer is the caller's to overwrite
                if isinstance(value, np.ndarray) and value.flags.writeable:
                    value[...] = 1
        json.dumps(asked.summary(), allow_nan=False)
        asked.to_bytes()
    assert_same_answers(asked, quiet)


@every_case
def test_a_merge_covers_both_streams(case):
    matrix, second = counts(), case.make()
    first = case.make(matrix[:HALF])
    case.feed(second, matrix[HALF:], HALF)
    before = second.to_bytes()
    first.merge(second)
    assert_keeps_its_claims(first, matrix)
    assert first.summary()[first.takes[0]] == case.make(matrix).summary()[first.takes[0]]
    case.feed(first, matrix)
    assert second.to_bytes() == before


@every_case
def test_a_merge_with_an_empty_sketch(case):
    full, empty = case.make(counts()), case.make()
    full.merge(case.make())
    empty.merge(full)
    for sketch in (full, empty):
        assert assert_keeps_its_claims(sketch, counts()).singular_values[0] > 0


@every_case
def test_a_merge_with_itself_is_a_merge_with_a_copy(case):
    sketch, other = case.make(counts()), case.make(counts())
    sketch.merge(sketch)
    other.merge(case.make(counts()))
    assert_same_answers(sketch, other)


@every_case
def test_an_incompatible_merge_changes_nothing(case):
    sketch, renamed = case.make(counts()), case.make(counts())
    sketch.labels, renamed.labels = sc.Labels(columns=("a",)), sc.Labels(columns=("b",))
    wider = [other.make() for other in cases(HEIGHT, WIDTH + 1) if str(other) == str(case)]
    other_kinds = [other.make() for other in CASES if other.spec["kind"] != case.spec["kind"]]
    for other in [*wider, *other_kinds, renamed, counts(), None]:
        assert_refused(sketch, sketch.merge, other)


@every_case
@pytest.mark.parametrize("saved_at", [1, HALF])
def test_a_restored_sketch_goes_on_as_the_original(case, saved_at):
    matrix = counts() / 7
    original = case.make(matrix[:saved_at])
    original.labels = sc.Labels(columns=("größe", "<b>"))
    data = bytearray(original.to_bytes())
    restored = sc.from_bytes(data)
    data[:] = bytes(len(data))
    assert type(restored) is type(original) and restored.labels == original.labels
    assert_same_answers(restored, original)
    for sketch in (original, restored):
        case.feed(sketch, matrix[saved_at:], saved_at)
        case.feed(sketch, matrix)
    assert_same_answers(restored, original)


@every_case
def test_where_a_batch_lies_in_memory_does_not_matter(case):
    def moved(array, offset):
        return np.concatenate([np.zeros(offset, array.dtype), array.ravel()])[offset:].reshape(array.shape)

    snapshots = set()
    for offset in range(8):
        sketch = case.make()
        case.send(sketch, *(moved(array, offset) for array in case.arguments(counts() / 7)))
        snapshots.add(sketch.to_bytes())
    assert len(snapshots) == 1


@every_case
def test_memory_stops_growing(case):
    sketch, rng = case.make(), np.random.default_rng(0)
    held, stored = [], []
    for _ in range(60):
        case.feed(sketch, rng.normal(size=(HEIGHT, WIDTH)))
        held.append(sketch.nbytes)
        stored.append(len(sketch.to_bytes()))
    assert 0 < max(held) <= sketch.spec.max_bytes()
    assert max(held[30:]) <= 1.25 * max(held[:30])
    # A snapshot far larger than `nbytes` would show memory that the sketch does not count.
    assert max(stored) <= 2 * max(held) + 4096

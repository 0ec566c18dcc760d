"""Sketches with no shape, and what is asked of them by name."""

import pickle

import numpy as np
import pytest

import sketch_core as sc
from sketch_core.snapshot import pack, unpack
from tests.core.transformed.streams import relative

SHAPE = 700, 300
STARVED = 16_000


def stream(seed, count=40_000):
    rng = np.random.default_rng(seed)
    i = rng.integers(SHAPE[0], size=count)
    return i, (rng.zipf(1.3, count) + 37 * (i % 5)) % SHAPE[1], rng.integers(1, 6, count).astype(float)


def fed(*streams, memory="1MiB", step=3000):
    sketch = sc.TransformedSketch(memory=memory, f="identity")
    for i, j, delta in streams:
        for at in range(0, len(i), step):
            sketch.update([f"u{row}" for row in i[at : at + step]], 1000 + j[at : at + step], delta[at : at + step])
    return sketch


def matrix_of(sketch, *streams):
    """The streams' sum, in the sketch's order."""
    a = np.zeros(SHAPE)
    for i, j, delta in streams:
        np.add.at(a, (i, j), delta)
    labels = sketch.labels
    return a[np.ix_([int(name[1:]) for name in labels.rows], [int(name) - 1000 for name in labels.columns])]


@pytest.mark.parametrize("step", [37, 40_000])
def test_the_axes_grow_in_order_of_arrival(step):
    sketch = fed(events := stream(0), step=step)
    assert sketch.labels.rows == tuple(dict.fromkeys(f"u{row}" for row in events[0]))
    assert sketch.summary() == {"updates": 40_000, "shape": list(SHAPE), "exact": True}
    np.testing.assert_array_equal(sketch.product(np.eye(SHAPE[1])).value, matrix_of(sketch, events))


@pytest.mark.parametrize("memory", ["1MiB", STARVED])
def test_a_restored_sketch_goes_on_as_the_first(memory):
    i, j, delta = stream(0)
    first = fed((i[:20_000] % 400, j[:20_000] % 200, delta[:20_000]), memory=memory)
    twins = first, sc.from_bytes(first.to_bytes()), pickle.loads(pickle.dumps(first))
    for twin in twins:
        twin.update([f"u{row}" for row in i], 1000 + j, delta)
    assert len({twin.to_bytes() for twin in twins}) == 1 and first.nbytes <= first.spec.memory


def test_a_sample_survives_growth():
    """Each kept cell has seen all its updates, though its key changed in between."""
    i, j, delta = stream(0)
    streams = [(i % height, j % width, delta) for height, width in [(200, 60), (300, 120), SHAPE]]
    sketch = fed(*streams, memory=10_000)
    a, sample = matrix_of(sketch, *streams), sketch.cells().sample
    assert 1000 < len(sample.values) < np.count_nonzero(a) / 2
    np.testing.assert_array_equal(sample.values, a[sample.i, sample.j])
    np.testing.assert_allclose(np.concatenate(sample.totals), np.r_[a.sum(axis=1), a.sum(axis=0)])
    assert sample.weights(sample.whole).sum() == pytest.approx(np.count_nonzero(a), rel=0.15)


@pytest.mark.parametrize("memories", [("1MiB", "1MiB"), ("1MiB", STARVED), (STARVED, "1MiB"), (STARVED, STARVED)])
def test_merges_match_by_name(memories):
    i, j, delta = stream(0)
    streams = (i % 500, j % 100, delta), stream(1)
    ours, theirs = (fed(events, memory=memory) for events, memory in zip(streams, memories, strict=True))
    before, known = theirs.to_bytes(), ours.labels.rows
    ours.merge(theirs)
    ours.merge(ours)
    a, sample = 2 * matrix_of(ours, *streams), sc.from_bytes(ours.to_bytes()).cells().sample
    assert theirs.to_bytes() == before and ours.labels.rows[: len(known)] == known and ours.shape == SHAPE
    np.testing.assert_array_equal(sample.values, a[sample.i, sample.j])
    np.testing.assert_allclose(np.concatenate(sample.totals), np.r_[a.sum(axis=1), a.sum(axis=0)])
    assert (len(sample.values) == np.count_nonzero(a)) == (STARVED not in memories) and len(sample.values) > 1000
    assert relative(ours.factors(3).singular_values, np.linalg.svd(a, compute_uv=False)[:3]) < 0.1


def test_what_needs_a_shape_says_so():
    sketch = fed(stream(0, 10))
    for refused, words in [
        (lambda: sketch.merge(sc.TransformedSketch((3, 3), f="identity")), "differ in shape"),
        (lambda: sc.TransformedSketch((3, 3), f="identity").merge(sketch), "differ in shape"),
        (lambda: sketch.merge(sc.TransformedSketch(f="identity", seed=1)), "differ in seed"),
        (lambda: sc.TransformedSketch(method="logsum"), "spec.shape: is required by the method logsum"),
        (lambda: setattr(sketch, "labels", sc.Labels(("a",))), "open sketch"),
        (lambda: sketch.product(np.ones(99)), "columns can say which ids"),
    ]:
        with pytest.raises(sc.SketchError, match=words):
            refused()
    assert sketch.to_bytes() == fed(stream(0, 10)).to_bytes()


def test_an_empty_one_answers():
    sketch = sc.from_bytes(sc.TransformedSketch().to_bytes())
    sketch.merge(sketch)
    assert sketch.factors(3, top=2).left.shape == (0, 0) and sketch.norms().row_names == []
    assert sketch.product(np.ones((0, 2))).value.shape == (0, 2)
    with pytest.raises(sc.SketchError, match="id: no row is named 'ann'"):
        sketch.recommend("ann")


@pytest.mark.parametrize(
    "damage",
    [
        {"rows_text": np.frombuffer(b"aa", np.uint8)},
        {"rows_text": np.frombuffer("é".encode(), np.uint8)},
        {"rows_text": np.frombuffer(b"a\xff", np.uint8)},
        {"rows_lengths": np.array([2, 0], np.uint8)},
        {"rows_lengths": np.array([3, -1])},
        {"columns_text": np.frombuffer(b"xyz", np.uint8), "columns_lengths": np.ones(3, np.uint8)},
    ],
)
def test_crafted_names_are_refused(damage):
    sketch = sc.TransformedSketch()
    sketch.update(list("abab"), list("wxyz"), [1] * 4)
    state = unpack(sketch.to_bytes())
    state.arrays |= {f"labels/{name}": array for name, array in damage.items()}
    with pytest.raises(sc.SnapshotError):
        sc.from_bytes(pack(state))


def test_rankings_are_those_of_the_exact_svd():
    sketch = fed(events := stream(0))
    a, labels = matrix_of(sketch, events), sketch.labels
    left, values, right = (part[..., :6] for part in (*np.linalg.svd(a)[:2], np.linalg.svd(a)[2].T))
    for line in (0, 17, 299):
        scores = np.where(a[line] != 0, -np.inf, right @ (left[line] * values))
        found, best = sketch.recommend(labels.rows[line], n=5, k=6), np.argsort(-scores)[:5]
        assert found.ids == [labels.columns[at] for at in best] and found.relative_error is None
        np.testing.assert_allclose(found.scores, scores[best])
        for axis, side in ("rows", left), ("columns", right):
            vectors = side * values / np.linalg.norm(side * values, axis=1, keepdims=True)
            cosines, names = vectors @ vectors[line], getattr(labels, axis)
            found, best = sketch.similar(names[line], n=5, k=6, axis=axis), np.argsort(-cosines)[1:6]
            assert found.ids == [names[at] for at in best]
            np.testing.assert_allclose(found.scores, cosines[best])
    assert len(sketch.recommend(labels.rows[0], n=10**6, k=20).ids) == np.count_nonzero(a[0] == 0)
    assert sketch.similar(1001).ids == sketch.similar("1001").ids
    with pytest.raises(sc.SketchError, match="no column is named 'u1', but a row is"):
        sketch.similar("u1")


def test_a_sampled_sketch_recommends_nothing_that_it_knows_the_row_has():
    sketch = fed(stream(0), memory=STARVED)
    sketch.update(["u1"], ["new"], [1])
    sample, labels, found = sketch.cells().sample, sketch.labels, sketch.recommend("u1", n=10**6, k=20)
    kept = {labels.columns[at] for at in sample.j[sample.i == labels.rows.index("u1")]}
    assert "new" in kept and set(found.ids) == set(labels.columns) - kept
    assert 0 < found.relative_error < 1 and found.exact_memory > STARVED


def test_spare_lines_of_a_shape_are_never_ranked():
    sketch = sc.TransformedSketch((9, 9))
    sketch.update([0, 1, 1, 2], [4, 4, 7, 2], [1, 1, 1, 1])
    assert sketch.recommend(0, k=1).ids == sketch.similar("4", k=1).ids == ["7"]
    assert sketch.similar(4).ids == ["7", "2"]


def test_one_factorization_serves_all_until_a_change(monkeypatch):
    sketch, calls = fed(stream(0, 2000)), []
    compute = type(sketch._engine).factors
    monkeypatch.setattr(type(sketch._engine), "factors", lambda *given: calls.append(given[1]) or compute(*given))
    sketch.factors(20).right[:] = 0
    scores = sketch.recommend("u1", k=20).scores
    sketch.factors(3), sketch.similar(1001), sketch.factors(20, rows=["u1"])
    assert calls == [20, 3] and scores.any() and sketch.cached_bytes > 8 * 23 * sum(sketch.shape) - 1
    for change in (lambda: sketch.update(["u1"], [1001], [9]), lambda: sketch.merge(sketch)):
        change()
        assert not np.array_equal(scores, scores := sketch.recommend("u1", k=20).scores)


@pytest.mark.parametrize("memory", ["1MiB", STARVED])
@pytest.mark.parametrize("f", ["identity", "pmi"])
def test_a_part_of_an_answer_is_that_part_of_the_whole(monkeypatch, memory, f):
    monkeypatch.setattr("sketch_core.transformed.storage.cells.BLOCK_CELLS", 500)
    sketch = fed(stream(0), memory=memory, step=700)
    labels, i, j = sketch.labels, [699, 3, 350, 3, 0], [5, 299]
    rows, columns = [labels.rows[at] for at in i], [labels.columns[at] for at in j]
    whole, part = sketch.factors(4, f), sketch.factors(4, f, rows=rows, columns=columns)
    np.testing.assert_equal((part.left, part.right), (whole.left[i], whole.right[:, j]))
    assert (part.row_names, part.column_names, whole.row_names) == (rows, columns, list(labels.rows))
    top = sketch.factors(4, f, rows=[], top=2)
    assert set(top.column_indices) == set(np.argsort(-abs(whole.right))[:, :2].ravel()) and top.left.shape == (0, 4)

    b = np.random.default_rng(0).normal(size=(300, 3))
    whole, part = sketch.product(b, f), sketch.product(b, f, rows=rows)
    np.testing.assert_allclose((part.value, part.stderr), (whole.value[i], whole.stderr[i]), atol=1e-9)
    spread = np.where(np.isin(np.arange(300), j)[:, None], b, 0)
    np.testing.assert_allclose(sketch.product(b[j], f, columns=columns).value, sketch.product(spread, f).value)
    left = sketch.left_product([2], f, rows=rows[:1], columns=columns)
    np.testing.assert_allclose(left.value, sketch.left_product(2 * np.eye(700)[i[0]], f).value[j])
    assert (part.row_names, left.column_names) == (rows, columns)
    assert sketch.norms("columns").column_names == sketch.solve(np.ones(700)).column_names == list(labels.columns)

"""The default recommender, against the same formula in dense arithmetic."""

import threading
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.transformed.ranking import renewal

pytestmark = pytest.mark.filterwarnings("ignore::sketch_core.SketchWarning")


def events(count=30_000, users=1500, items=800, seed=0):
    """An item's taste is its last digit, and so is a user's."""
    rng = np.random.default_rng(seed)
    user = rng.integers(users, size=count)
    taste = np.where(rng.random(count) < 0.85, user % 10, rng.integers(10, size=count))
    return user, (rng.zipf(1.3, count) - 1) % (items // 10) * 10 + taste, rng.integers(1, 4, count)


def shop(*given, **options):
    sketch = sc.TransformedSketch(**options)
    sketch.update(*(given or events()))
    return sketch


def dense_scores(a, rows):
    f = np.sign(a) * np.log1p(np.abs(a))
    mean = np.abs(f).sum() / np.count_nonzero(f)
    p, q = ((np.abs(f).sum(axis) / mean + 10) ** -0.5 for axis in (1, 0))
    r = f / mean * p[:, None] * q
    values, vectors = np.linalg.eigh(r.T @ r)
    level = max(values[-20:].min(), 3 * values.sum() / a.any(axis=0).sum())
    scores = np.sign(rows) * np.log1p(np.abs(rows)) / mean * q @ (vectors * np.minimum(values, level)) @ vectors.T / q
    return np.where(rows != 0, -np.inf, scores)


@pytest.mark.parametrize("shape", [None, (1500, 900)])
@pytest.mark.parametrize(("items", "dislikes"), [(800, 0), (800, 0.2), (50, 0)])
def test_the_scores_are_those_of_the_formula(shape, items, dislikes):
    i, j, delta = events(items=items)
    delta = delta * np.where(np.random.default_rng(1).random(len(i)) < dislikes, -1, 1)
    sketch, a = shop(i, j, delta, shape=shape), sp.coo_array((delta, (i, j))).toarray()
    many = sketch.recommend_many([7, 3, 7, 1200], n=5)
    for user, exact, ids in zip([7, 3, 7, 1200], dense_scores(a, a[[7, 3, 7, 1200]]), many.ids, strict=True):
        found = sketch.recommend(user, n=5)
        assert found.ids == ids and found.personal == 5 and found.warning is None
        np.testing.assert_allclose(found.scores, exact[list(map(int, ids))], atol=0.02 * exact.max())
        np.testing.assert_allclose(found.scores, np.sort(exact)[:-6:-1], atol=0.02 * exact.max())
        visitor = sketch.recommend(history={int(item): a[user, item] for item in np.flatnonzero(a[user])}, n=5)
        assert visitor.ids == ids


@pytest.mark.parametrize("k", [None, 12])
@pytest.mark.parametrize("f", ["log1p", "pmi", np.sqrt])
def test_visitors_and_filters(k, f):
    sketch = shop(f=f)
    best = sketch.recommend(3, 20, k).ids
    assert sketch.recommend(3, 5, k, exclude={*best[:3], "unheard of"}).ids == best[3:8]
    assert sketch.recommend(3, 5, k, among=best[:9:-1]).ids == best[10:15]
    assert sketch.recommend(3, 5, k, among=[]).ids == []
    assert best[0] not in sketch.recommend(3, 20, k, history=best[:1]).ids
    found = sketch.recommend(n=3, k=k, history=[4, 14, "24", "unheard of"])
    assert {name[-1] for name in found.ids} == {"4"} and "passed over" in found.warning


def test_an_empty_history_gives_the_most_popular():
    i, j, delta = events()
    sums = np.log1p(sp.coo_array((delta, (i, j))).toarray()).sum(axis=0)
    with warnings.catch_warnings(action="error"):
        assert shop().recommend(history=[], n=6).ids == list(map(str, np.argsort(-sums)[:6]))
        assert sc.TransformedSketch().recommend(history=[]).ids == sc.TransformedSketch().recommend_many().ids == []


@pytest.mark.parametrize(
    "options",
    [{}, {"history": {"3": "much"}}, {"history": {"3": np.nan}}, {"history": [None]}, {"id": 3, "among": [[1]]}],
)
def test_bad_questions_are_refused(options):
    with pytest.raises(sc.SketchError, match=r"id|history|among"):
        shop(*events(300, 10, 10)).recommend(**options)


def test_what_the_row_dislikes_is_not_even_filled_in():
    sketch = shop()
    sketch.update(["critic"] * 5, [0, 10, 20, 30, 1], [-1, -1, -1, -1, 1])
    assert not any(name.endswith("0") for name in sketch.recommend("critic", n=20).ids)


@pytest.mark.parametrize("size", [5, 12, 25])
def test_a_small_catalogue(size):
    rng = np.random.default_rng(0)
    items = [user % 4 * size + rng.choice(size, 3, replace=False) for user in range(400)]
    lists = shop(np.arange(400).repeat(3), np.concatenate(items), 1).recommend_many(range(400), n=1).ids
    assert [int(ids[0]) // size for ids in lists] == [user % 4 for user in range(400)]


@pytest.mark.parametrize("count", [30_000, 900_000], ids=["all digits", "five digits"])
def test_a_niche_gets_its_own_items_or_is_told(count):
    sketch = shop(*events(count, count // 10, 4000))
    sketch.update(["x", "x", "y", "y", "y"], ["oboe", "reed", "oboe", "reed", "case"], 1)
    found = sketch.recommend("x", n=3)
    assert found.ids[0] == "case" and found.personal == 1 and "popular" in found.warning
    assert found.ids[1:] == sketch.recommend(history=[], n=2).ids
    for found in sketch.recommend("x", k=10), sketch.similar("oboe", k=10), sketch.similar("x", k=10, axis="rows"):
        assert not found.scores.any() and "say nothing" in found.warning
    found = sketch.similar(3, n=10**6, k=10)
    assert {name for name, score in zip(found.ids, found.scores, strict=True) if not score} == {"oboe", "reed", "case"}


@pytest.mark.parametrize(
    "matrix",
    [
        sp.eye_array(3000),
        sp.kron(sp.eye_array(300), np.ones((3, 3))),
        sp.coo_array(np.ones((700, 700))),
        sp.block_diag([np.ones((700, 2)), np.ones((2, 700)), sp.coo_array((900, 900)), [[1e200]]]),
    ],
    ids=["no links", "equal groups", "rank one", "lopsided"],
)
@pytest.mark.parametrize("f", ["log1p", "identity"])
def test_spectra_that_trouble_an_eigensolver(matrix, f):
    sketch = shop(matrix, shape=matrix.shape, f=f)
    found = sketch.recommend(history=[0])
    assert np.isfinite(found.scores).all() and (np.diff(found.scores) <= 0).all()
    linked = set(map(str, (matrix.T @ matrix.tocsc()[:, [0]]).nonzero()[0]))
    assert set(found.ids[: found.personal]) <= linked and (found.personal or len(linked) == 1 or f == "identity")


def test_an_item_that_is_taken_back_is_gone_at_once():
    sketch = shop()
    sketch.update([3, 13, 23], ["recalled"] * 3, [0.1, 0.2, 0.3])
    assert sketch.recommend(history=[3], among=["recalled"]).ids == ["recalled"]
    sketch.update([3, 13], ["recalled"] * 2, [-0.1, -0.2])
    assert sketch.recommend(history=[], among=["recalled"]).ids == ["recalled"]
    sketch.update([23], ["recalled"], -0.3)
    assert "recalled" not in sketch.recommend(33, 10**6).ids + sketch.recommend(33, 10**6, 5).ids
    assert "recalled" not in sketch.similar(3, 10**6).ids


@pytest.fixture
def builds(monkeypatch):
    """The thread of each build. One in the background waits for `builds.go`."""

    class Builds(list):
        go = threading.Event()

    def counted(*given):
        found.append(threading.current_thread())
        assert found[-1] is threading.main_thread() or found.go.wait(60)
        return built(*given)

    found, built = Builds(), renewal._built
    monkeypatch.setattr(renewal, "_built", counted)
    monkeypatch.setattr(renewal, "_RENEWAL_SECONDS", 1e6)
    yield found
    found.go.set()


def test_the_row_is_current_while_the_rest_is_renewed_beside_writes_and_answers(builds):
    sketch = shop()
    best = sketch.recommend(3).ids
    sketch.update([3, "new", "new"], [best[0], 5, 15], 1)
    assert best[0] not in sketch.copy().recommend(3).ids and sketch.recommend("new", 1).ids[0][-1] == "5"
    assert len(builds) == 1 and sketch.cached_bytes > 16 * 15_000
    sketch.update(np.arange(1000), ["hit"] * 1000, 1)
    assert "hit" not in sketch.recommend(history=[]).ids
    sketch.update([3], best[1:2], 1)
    assert best[1] not in sketch.recommend(3).ids
    builds.go.set()
    sketch._models._history.renewal.join()
    assert sketch.recommend(history=[]).ids[0] == "hit" and builds[1] is not threading.main_thread()
    sketch.merge(shop(np.arange(5000), ["merged"] * 5000, 1))
    assert sketch.recommend(history=[]).ids[0] == "merged" and builds[2:] == [threading.main_thread()]


def test_copies_share_a_model_only_along_one_history(builds):
    sketch = shop()
    frozen, branch = sketch.copy(), sketch.copy()
    before = frozen.recommend(history=[]).ids
    assert sketch.recommend(history=[]).ids == before and len(builds) == 1
    for each, name in (branch, "theirs"), (sketch, "ours"):
        each.update(np.arange(5000), [name] * 5000, 1)
        assert each.recommend(history=[], n=3).ids == [name, *before[:2]]
    assert frozen.recommend(history=[]).ids == before and len(builds) == 3


@pytest.mark.parametrize("shape", [None, (4000, 800)])
def test_a_sampled_sketch_finds_the_taste_and_offers_nothing_that_the_row_has(shape):
    i, j, _ = given = events(90_000, 4000)
    sketch = shop(*given, shape=shape, memory=60_000)
    found = sketch.recommend_many(range(300), n=5)
    assert found.relative_error > 0.2
    assert not any(set(map(int, ids)) & set(j[i == user]) for user, ids in enumerate(found.ids))
    assert np.mean([int(ids[0]) % 10 == user % 10 for user, ids in enumerate(found.ids)]) > 0.3  # chance: 0.1


@pytest.mark.parametrize("shape", [None, (400, 90)])
def test_pages_give_each_row_once_while_the_sketch_changes(shape):
    sketch = shop(*events(5000, 300, 80), shape=shape)
    served, cursor = [], None
    for _ in range(20):
        page = sketch.recommend_many(n=2, limit=50, cursor=cursor)
        served += page.rows
        sketch.forget(page.rows[:1])
        if (cursor := page.cursor) is None:
            break
    assert sorted(map(int, served)) == list(range(300))
    with pytest.raises(sc.SketchError, match="cursor"):
        sketch.recommend_many(cursor="next")


@pytest.mark.parametrize("form", [sp.coo_array, sp.csr_matrix, sp.csc_array])
@pytest.mark.parametrize("spec", [{}, {"shape": (3, 4)}])
def test_a_sparse_matrix_and_a_single_delta_are_updates(form, spec):
    sketch = sc.TransformedSketch(f="identity", **spec)
    sketch.update(form(np.array([[0, 2, 0, 0], [0, 0, 0, 0], [0, 5, 0, 7]])))
    sketch.update(sp.coo_array((np.ones(300, np.uint8), ([0] * 300, [3] * 300))))
    sketch.update([0, 2], [1, 1], 0.5)
    assert sketch.product(np.eye(2), rows=[0, 2], columns=[1, 3]).value.tolist() == [[2.5, 300], [5.5, 7]]

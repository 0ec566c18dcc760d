import json
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.learned import METHODS, check_training
from sketch_core.learned.greedy import Placement
from sketch_core.learned.losses import EmbeddingLoss, FewShotLoss, LowRankLoss
from sketch_core.linalg import ridge_leverage_scores
from sketch_core.linear import count_sketch, one_sided_factors
from sketch_core.snapshot import pack, unpack
from tests.core.snapshots.test_crafted_snapshots import edited_arrays, edited_fields

HEIGHT, WIDTH, SIZE, K = 60, 30, 8, 4


def family(count, seed=0):
    """Matrices whose rows are noisy multiples of a few slowly changing patterns."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(6)[rng.integers(0, 6, HEIGHT)] * rng.normal(size=(HEIGHT, 1))
    patterns = rng.normal(size=(6, WIDTH))
    return [
        mixing @ (patterns + 0.3 * rng.normal(size=(6, WIDTH))) + 0.15 * rng.normal(size=(HEIGHT, WIDTH))
        for _ in range(count)
    ]


def excess(matrices, factor):
    return np.mean([factor(a).residual - np.linalg.norm(np.linalg.svd(a, compute_uv=False)[K:]) for a in matrices])


def random_excess(matrices):
    sketches = [count_sketch(SIZE, HEIGHT, seed) for seed in range(40)]
    return np.mean([excess(matrices, lambda a, s=s: one_sided_factors(a, s, K)) for s in sketches])


@pytest.fixture(scope="module")
def learned():
    return sc.learn_sketch(family(10), SIZE, K)


@pytest.mark.parametrize("kind", [LowRankLoss, FewShotLoss, EmbeddingLoss])
@pytest.mark.parametrize(("width", "size"), [(5, 9), (14, 20), (14, 9)])
def test_gradients_match_finite_differences(kind, width, size):
    rng = np.random.default_rng(width)
    a = rng.normal(size=(40, min(width, size - 3) if kind is EmbeddingLoss else width))
    loss, sketch = kind(a, 3), count_sketch(size, 40)
    sketch.data = start = rng.normal(size=40)
    gradient, differences = loss(sketch)[1], []
    for nudge in 1e-6 * np.eye(40):
        sketch.data = start + nudge
        above = loss(sketch)[0]
        sketch.data = start - nudge
        differences.append((above - loss(sketch)[0]) / 2e-6)
    np.testing.assert_allclose(gradient, differences, atol=1e-7 + 1e-5 * np.abs(gradient).max())


def test_losses_and_scores_match_their_definitions():
    a, sketch = family(1)[0][:, :10], count_sketch(20, HEIGHT)
    left, values, _ = np.linalg.svd(a, full_matrices=False)
    few = count_sketch(6, HEIGHT)
    assert LowRankLoss(a, K)(few)[0] == pytest.approx(one_sided_factors(a, few, K).residual)
    gap = (sketch @ left[:, :K]).T @ (sketch @ left) - np.eye(K, 10)
    assert FewShotLoss(a, K)(sketch)[0] == pytest.approx((gap**2).sum())
    whitened = a @ np.linalg.inv(np.linalg.qr(sketch @ a)[1])
    assert EmbeddingLoss(a, K)(sketch)[0] == pytest.approx(np.linalg.norm(whitened.T @ whitened - np.eye(10)))
    ridged = np.linalg.inv(a.T @ a + (values[K:] ** 2).sum() / K * np.eye(10))
    np.testing.assert_allclose(ridge_leverage_scores(a, K), np.diag(a @ ridged @ a.T))


@pytest.mark.parametrize(("width", "k"), [(12, 2), (12, 5), (4, 2)])
def test_rank_one_updates_match_a_search_from_scratch(width, k):
    rng = np.random.default_rng(0)
    a, sketch = rng.normal(size=(16, width)), np.zeros((5, 16))
    a[3], a[9] = 0, a[1]
    placement = Placement(a, 5)
    for row in range(16):
        trials = [sketch + np.outer(change, np.eye(16)[row]) for change in np.vstack([np.eye(5), -np.eye(5)])]
        expected = [(one_sided_factors(a, trial, k).singular_values ** 2).sum() for trial in trials]
        np.testing.assert_allclose(placement.energy_kept(row, k), expected, rtol=1e-7)
        placement.place(bucket := rng.integers(5), -1)
        sketch[bucket, row] = -1


@pytest.mark.parametrize(
    ("method", "share"),
    [("auto", 0.1), ("greedy", 0.2), ("values", 0.3), ("inner_product", 0.6), ("few_shot", 0.6), ("one_shot", 0.9)],
)
def test_a_learned_sketch_beats_a_random_one_on_new_matrices(method, share):
    matrices, fractions = family(16), []
    operator = sc.learn_sketch(matrices[:10], SIZE, K, method=method, progress=fractions.append)
    assert excess(matrices[10:], lambda a: operator.factor(a, guard="none")) < share * random_excess(matrices[10:])
    held_out = excess(matrices[4:10:5], lambda a: operator.factor(a, guard="none"))
    assert operator.report["learned_error"] == pytest.approx(held_out)
    assert operator.matrix.shape == (SIZE, HEIGHT) and (operator.matrix != 0).sum(axis=0).max() == 1
    assert fractions == sorted(fractions) and (fractions[0], fractions[-1]) == (0, 1)


def test_one_matrix_is_enough_and_scale_does_not_matter():
    first, *later = family(6)
    operator = sc.learn_sketch(first, SIZE, K)
    assert excess(later, lambda a: operator.factor(a, guard="none")) < 0.4 * random_excess(later)
    np.testing.assert_array_equal(sc.learn_sketch([sp.csr_array(first * 2.0**600)], SIZE, K).values, operator.values)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("a", [np.zeros((6, 2)), np.ones((6, 2)), np.eye(6, 2), np.ones((1, 1))], ids=range(4))
def test_degenerate_training_gives_a_working_operator(method, a):
    operator = sc.LearnedSketch.from_bytes(sc.learn_sketch([a], min(len(a), 4), 1, method=method).to_bytes())
    assert operator.factor(a).singular_values[0] == pytest.approx(np.linalg.norm(a, 2))
    assert operator.solve(a, a[:, 0]).converged


def test_guards_make_unrelated_data_safe():
    blind = [np.vstack([a[:30], np.zeros((30, WIDTH))]) for a in family(5)]
    operators = [sc.learn_sketch(blind, SIZE, K, seed, "inner_product") for seed in range(40)]
    unrelated = [np.vstack([0.05 * a[:30], a[30:]]) for a in family(3, seed=1)]
    found = {
        guard: np.mean([excess(unrelated, partial(operator.factor, guard=guard)) for operator in operators])
        for guard in ("mixed", "check", "none")
    }
    assert found["mixed"] <= found["check"] <= 1.3 * random_excess(unrelated) < found["none"]


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({"train": []}, "train"),
        ({"train": None}, "train"),
        ({"train": [np.ones((9, 5)), np.ones((9, 4))]}, "train[1]"),
        ({"train": [np.full((9, 5), np.nan)]}, "train[0][0][0]"),
        ({"train": [np.ones(9)]}, "train[0]"),
        ({"train": [sp.csr_array((2**20, 2**20))]}, "train"),
        ({"k": 5}, "k"),
        ({"k": 6, "size": 7}, "k"),
        ({"size": 10}, "size"),
        ({"method": "embedding"}, "size"),
        ({"method": ["auto"]}, "method"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_training_is_refused(change, place):
    with pytest.raises(sc.SketchError) as refusal:
        check_training(**{"train": [np.ones((9, 5))], "size": 4, "k": 2} | change)
    assert refusal.value.place == place


@pytest.mark.parametrize("change", [{"a": np.ones((59, 30))}, {"k": 9}, {"k": "2"}, {"guard": True}, {"guard": {}}])
def test_bad_factor_arguments_are_refused(learned, change):
    with pytest.raises(sc.SketchError) as refusal:
        learned.factor(**{"a": family(1)[0]} | change)
    assert refusal.value.place in change


def test_bytes_give_the_same_operator(learned):
    restored = sc.LearnedSketch.from_bytes(learned.to_bytes())
    assert restored.report == learned.report and (restored.matrix != learned.matrix).nnz == 0
    with pytest.raises(sc.SnapshotError, match="not a learned sketch"):
        sc.LearnedSketch.from_bytes(sc.LinearSketch((2, 2), 2).to_bytes())


@pytest.mark.parametrize("edits", [edited_fields, edited_arrays])
def test_edited_bytes_are_refused_or_work(edits):
    a, refused = family(1)[0][:, :3], 0
    for edit, state in edits(unpack(sc.learn_sketch([a], 10, 2, method="heavy_rows").to_bytes())):
        try:
            operator = sc.LearnedSketch.from_bytes(pack(state))
        except sc.SnapshotError:
            refused += 1
            continue
        json.dumps(operator.report, allow_nan=False)
        assert np.isfinite(operator.factor(a).residual) and operator.solve(a, a[:, 0]).converged, edit
    assert refused

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.linear import count_sketch, gaussian_sketch, one_sided_factors, sparse_jl_sketch
from sketch_core.snapshot import pack, unpack

SHAPE = (400, 250)


def noisy(seed, noise=0.3):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(SHAPE[0], 5)) @ rng.normal(size=(5, SHAPE[1])) + noise * rng.normal(size=SHAPE)


def sketch_of(a, size=24, **options):
    sketch = sc.LinearSketch(a.shape, size, **options)
    sketch.update_rows(a, np.arange(a.shape[0]))
    return sketch


def rebuilt(factors):
    return factors.left * factors.singular_values @ factors.right


@pytest.fixture(scope="module")
def operator():
    return sc.learn_sketch([noisy(0)], 8, 5, method="inner_product")


@pytest.mark.parametrize(("heavy_rows", "typical", "worst"), [(0, 1.3, 1.5), (5, 1.3, 2.5)])
def test_factors_are_near_the_best_and_know_their_error(heavy_rows, typical, worst):
    # Two heavy rows that share a bucket of S cost accuracy, which the residual must then show.
    ratios = []
    for seed in range(9):
        a = noisy(seed)
        a[:heavy_rows] *= 100
        factors = sketch_of(a, 40, seed=seed).factors(5)
        error = np.linalg.norm(a - rebuilt(factors))
        assert factors.residual == pytest.approx(error, rel=0.2)
        ratios.append(error / np.linalg.norm(np.linalg.svd(a, compute_uv=False)[5:]))
    assert np.median(ratios) <= typical and max(ratios) <= worst


@pytest.mark.parametrize("a", [noisy(0, noise=0), noisy(1)[:5], noisy(2)[:, :5]], ids=["low rank", "short", "narrow"])
def test_a_matrix_of_rank_k_is_recovered(a):
    np.testing.assert_allclose(rebuilt(sketch_of(a).factors(5)), a, atol=1e-9)


def test_rows_updates_and_merged_deletions_agree():
    a, extra = np.round(noisy(0)), np.round(100 * noisy(1))
    i, j = (index.ravel() for index in np.indices(SHAPE))
    sketch = sc.LinearSketch(SHAPE, 24)
    sketch.update(i, j, (a + extra).ravel())
    sketch.merge(sketch_of(sp.csr_array(-extra)))
    np.testing.assert_equal(sketch.answer("factors", {"k": 5}), sketch_of(a).answer("factors", {"k": 5}))


def test_a_repeated_index_adds_and_a_missing_one_is_refused():
    sketch = sc.LinearSketch((3, 2), 2)
    sketch.update_rows([[1, 2], [3, 4]], [2, 2])
    with pytest.raises(sc.SketchError, match="indices: must have one index for each of the 2 rows, not 1"):
        sketch.update_rows([[1, 2], [3, 4]], [0])
    np.testing.assert_allclose(rebuilt(sketch.factors(1)), [[0, 0], [0, 0], [4, 6]], atol=1e-12)


def test_a_named_operator_is_used_and_travels_in_the_snapshot(operator):
    a, spec = noisy(0), {"kind": "linear", "shape": SHAPE, "size": 8, "operator": "frames"}
    sketch = sc.from_bytes(sc.create(spec, {"frames": operator}).to_bytes())
    sketch.update_rows(a, np.arange(len(a)))
    right, span = sketch.factors(5).right, operator.matrix @ a
    np.testing.assert_allclose(right @ np.linalg.pinv(span) @ span, right, atol=1e-9)
    np.testing.assert_array_equal(right, sketch_of(a, 8, operator=operator).factors(5).right)
    assert sketch.spec.operator == "frames"
    with pytest.raises(sc.SketchError, match=r"spec\.operator: there is no learned sketch named 'frames'"):
        sc.create(spec)


def test_an_operator_must_fit(operator):
    for shape, size, given in [((399, 250), 8, operator), (SHAPE, 9, operator), (SHAPE, 8, "frames")]:
        with pytest.raises(sc.SketchError, match=r"spec\.operator"):
            sc.LinearSketch(shape, size, given)
    with pytest.raises(sc.SketchError, match="differ in operator"):
        sc.LinearSketch(SHAPE, 8, operator).merge(sc.LinearSketch(SHAPE, 8))


@pytest.mark.parametrize(("name", "value"), [("buckets", -1), ("buckets", 8), ("weights", 2), ("weights", np.nan)])
def test_a_damaged_operator_in_a_snapshot_is_refused(operator, name, value):
    state = unpack(bytearray(sc.LinearSketch(SHAPE, 8, operator).to_bytes()))
    state.arrays[f"sketch/{name}"][-1] = value
    with pytest.raises(sc.SnapshotError):
        sc.from_bytes(pack(state))


@pytest.mark.parametrize("make", [count_sketch, gaussian_sketch, sparse_jl_sketch])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_one_sided_factors_are_the_best_in_the_row_space(make, form):
    a, sketch = noisy(0), make(12, SHAPE[0])
    left, values, right = np.linalg.svd(a @ np.linalg.pinv(sketch @ a) @ (sketch @ a), full_matrices=False)
    factors = one_sided_factors(form(a), sketch, 4)
    np.testing.assert_allclose(rebuilt(factors), left[:, :4] * values[:4] @ right[:4], atol=1e-9)
    assert factors.residual == pytest.approx(np.linalg.norm(a - rebuilt(factors)))
    assert np.linalg.norm(make(200, SHAPE[0]) @ a) == pytest.approx(np.linalg.norm(a), rel=0.1)

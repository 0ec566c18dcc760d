"""The solver "auto", on hard matrices and with poor sketches."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import lars_path

import sketch_core as sc
from sketch_core import allowance
from sketch_core.learned import solve
from sketch_core.linear import count_sketch, gaussian_sketch

WIDTH = 30
# A small problem always tries its sketch. A larger one of this width starts from the exact Hessian.
both_heights = pytest.mark.parametrize("height", [2000, 4000])


def conditioned(height, condition, width=WIDTH, seed=0):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(width, width)))[0]
    return rng.normal(size=(height, width)) * np.geomspace(1, 1 / condition, width) @ turn


def noisy(a, noise=1.0, targets=()):
    rng = np.random.default_rng(1)
    return a @ rng.normal(size=(a.shape[1], *targets)) + noise * rng.normal(size=(a.shape[0], *targets))


def error(x, expected):
    return (np.linalg.norm(x - expected, axis=0) / np.linalg.norm(expected, axis=0)).max()


def assert_solved(found, a, b, most=1e-5):
    a = a.toarray() if sp.issparse(a) else a.astype(float)
    assert found.converged and not found.diverged
    assert error(found.x, np.linalg.lstsq(a, b)[0]) < most
    length = np.linalg.norm(b)
    assert found.residual == pytest.approx(np.linalg.norm(a @ found.x - b), abs=1e-7 * length)
    assert len(found.history) == found.iterations + 1 and found.history[0] == pytest.approx(length)
    assert np.diff(found.history).max() < 1e-7 * length


@both_heights
@pytest.mark.parametrize("condition", [1, 1e4, 5e5, 1e7, 1e10])
@pytest.mark.parametrize("noise", [0, 1e-6, 1])
@pytest.mark.parametrize("size", [10, 600])
def test_any_conditioning_gives_lapacks_answer(height, condition, noise, size):
    a = conditioned(height, condition)
    b = noisy(a, noise)
    found = solve(a, b, count_sketch(size, height))
    assert_solved(found, a, b, max(1e-5, 1e-14 * condition))
    assert found.iterations < 50


def test_a_wide_problem_keeps_a_good_sketch_and_leaves_a_small_one():
    a = conditioned(12_000, 1e3, 300)
    b = noisy(a, 0.01)
    for size, bypassed in (4000, False), (400, True):
        found = solve(a, b, count_sketch(size, len(a)), tolerance=1e-2)
        assert (found.converged, found.bypassed, found.sketch) == (True, bypassed, "given")
        assert np.linalg.norm(a @ (found.x - np.linalg.solve(a.T @ a, a.T @ b))) < 1e-2 * np.linalg.norm(b)


@both_heights
@pytest.mark.parametrize("condition", [1, 1e8])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_dependent_columns_give_the_shortest_solution(height, condition, form):
    a = conditioned(height, condition, WIDTH - 3)
    a = np.column_stack([a, 4 * a[:, 0], np.zeros(height), a[:, 1] - a[:, 2]])
    assert_solved(solve(form(a), noisy(a), count_sketch(600, height)), a, noisy(a))


def test_more_columns_than_rows():
    a = conditioned(20, 10)
    assert_solved(solve(a, noisy(a), count_sketch(10, 20)), a, noisy(a))


@both_heights
@pytest.mark.parametrize(
    "form",
    [np.float32, np.asfortranarray, sp.csc_matrix, lambda a: sp.coo_array(a * (a > 1.2)), lambda a: a[:, ::2]],
    ids=["float32", "column-major", "full sparse", "sparse", "view"],
)
def test_each_form_of_matrix_and_targets_of_unlike_sizes(height, form):
    a = form(conditioned(height, 10))
    b = noisy(a, targets=(3,)) * [1, 1e-12, 1e6]
    assert_solved(solve(a, b, count_sketch(600, height)), a, b)


@both_heights
def test_targets_that_need_no_solving(height):
    a = conditioned(height, 10)
    b = noisy(a)
    expected = np.linalg.lstsq(a, b)[0]
    found = solve(a, np.column_stack([b, 0 * b, 1e-158 * b, b - a @ expected]), count_sketch(600, height))
    assert found.converged
    np.testing.assert_allclose(found.x, np.outer(expected, [1, 0, 0, 0]), atol=1e-6)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e12, 1e200])
def test_extreme_scales_of_the_matrix_and_the_sketch(scale):
    a = conditioned(500, 10)
    found = solve(a * scale, noisy(a), count_sketch(200, 500) * min(scale, 1e99))
    assert found.converged and not found.bypassed
    assert error(found.x * scale, np.linalg.lstsq(a, noisy(a))[0]) < 1e-6


@both_heights
@pytest.mark.parametrize("condition", [1, 1e8])
@pytest.mark.parametrize("kind", ["zero", "one row", "square", "lopsided", "collision", "near collision"])
def test_a_poor_sketch_is_bypassed(height, condition, kind):
    a = conditioned(height, condition)
    sketch = count_sketch(600, height)
    if "collision" in kind:
        # Two columns live in one row each, and the two rows share a bucket.
        a[:, :2] *= 1e-9 * (kind == "near collision")
        a[np.flatnonzero(sketch.indices == sketch.indices[0])[:2], [0, 1]] = 1
    elif kind == "lopsided":
        sketch.data[0] = 1e12
    else:
        sketch = {"zero": 0 * sketch, "one row": count_sketch(1, height), "square": gaussian_sketch(WIDTH, height)}[
            kind
        ]
    found = solve(a, noisy(a), sketch)
    assert found.bypassed
    assert_solved(found, a, noisy(a))


def test_a_slow_sketch_is_left_on_the_way():
    a = conditioned(600, 10, 100)
    found = solve(a, noisy(a), gaussian_sketch(160, 600))
    assert found.bypassed and 50 < found.iterations < 54
    assert_solved(found, a, noisy(a))


@both_heights
def test_a_tolerance_out_of_reach_ends_at_rounding(height):
    a = conditioned(height, 100)
    order = np.argsort(noisy(a))
    a, b = a[order], noisy(a)[order]
    assert_solved(solve(sp.csr_array(a), b, count_sketch(600, height), tolerance=1e-30), a, b, 1e-12)


@pytest.mark.parametrize("condition", [1, 300])
@pytest.mark.parametrize("twin", [False, True])
def test_the_lasso_takes_a_step_or_two_along_its_whole_path(condition, twin):
    a = conditioned(4000, condition)
    b = noisy(a, 0.1)
    path = lars_path(a, b, method="lasso")[2].T
    full = np.column_stack([a, a[:, 0]]) if twin else a
    for expected in (1e-9 * path[1], *(path[1:-1:4] + path[2::4]) / 2):
        radius = np.abs(expected).sum()
        found = solve(full, b, count_sketch(3, 4000), "l1", radius)
        assert found.converged and found.iterations <= 2 and np.abs(found.x).sum() <= radius * (1 + 1e-11)
        np.testing.assert_allclose(full @ found.x, a @ expected, atol=1e-6)


@pytest.mark.parametrize("constraint", ["l1", "nuclear"])
@pytest.mark.parametrize("radius", [3, 1e15])
def test_a_ball_with_a_matrix_too_badly_conditioned_for_cholesky(constraint, radius):
    a = conditioned(4000, 1e10)
    b = noisy(a)
    found = solve(a, b, count_sketch(3, 4000), constraint, radius)
    assert found.converged
    if radius == 3:
        descent = a.T @ (b - a @ found.x)
        assert radius * np.linalg.norm(descent, np.inf if constraint == "l1" else 2) - descent @ found.x < 1e-9 * b @ b
    else:
        assert error(found.x, np.linalg.lstsq(a, b)[0]) < 1e-4


def test_a_learned_sketch_solves_a_large_unfamiliar_problem():
    operator = sc.learn_sketch([conditioned(4000, 1, seed=5)], 300, 1, method="heavy_rows")
    a = conditioned(4000, 1e8)
    assert_solved(operator.solve(a, noisy(a)), a, noisy(a))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_value_that_is_not_finite_is_named(order, value):
    a = np.ones((9, 3), order=order)
    a[7, 1] = value
    with pytest.raises(sc.SketchError) as refusal:
        solve(a, np.ones(9), count_sketch(4, 9))
    assert refusal.value.place == "a[7][1]"


@pytest.mark.parametrize("ball", [(), ("l1", 1), ("nuclear", 1)])
def test_an_allowance_can_end_it_and_the_input_is_unchanged(ball):
    class Brief(allowance.Allowance):
        calls = 0

        def go_on(self):
            self.calls += 1
            if self.calls > 3:
                raise TimeoutError

    a = conditioned(2000, 10)
    b = noisy(a)
    a.flags.writeable = b.flags.writeable = False
    with allowance.granted(Brief()), pytest.raises(TimeoutError):
        solve(a, b, count_sketch(600, 2000), *ball)

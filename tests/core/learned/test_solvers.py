import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import lars_path

import sketch_core as sc
from sketch_core.learned import solve
from sketch_core.linear import count_sketch, gaussian_sketch, sparse_jl_sketch

HEIGHT, WIDTH, SIZE = 300, 6, 40
HEAVY = np.arange(7, HEIGHT, 30)
every_sketch = pytest.mark.parametrize("make", [count_sketch, gaussian_sketch, sparse_jl_sketch])
every_solver = pytest.mark.parametrize("solver", ["auto", "hessian", "preconditioned"])
ball_solvers = pytest.mark.parametrize("solver", ["auto", "hessian"])


def problem(seed, targets=()):
    """The same few rows are heavy, and much alike, in every problem."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(HEIGHT, WIDTH))
    a[HEAVY] += 25 * np.random.default_rng(99).normal(size=(len(HEAVY), WIDTH))
    return a, a @ rng.normal(size=(WIDTH, *targets)) + rng.normal(size=(HEIGHT, *targets))


@pytest.fixture(scope="module")
def operator():
    return sc.learn_sketch([problem(seed)[0] for seed in range(10, 20)], SIZE, WIDTH, method="embedding")


@every_sketch
@every_solver
@pytest.mark.parametrize("targets", [(), (3,)])
def test_least_squares_matches_lapack(make, solver, targets):
    a, b = problem(0, targets)
    units = np.logspace(-9, 9, WIDTH)
    found, expected = solve(a * units, b, make(SIZE, HEIGHT), solver=solver), np.linalg.lstsq(a, b)[0]
    assert found.converged and not found.diverged and len(found.history) == found.iterations + 1
    np.testing.assert_allclose(found.x.T * units, expected.T, atol=1e-6)
    assert found.residual == pytest.approx(np.linalg.norm(a @ expected - b))


@every_solver
def test_sparse_input_with_dependent_columns(solver):
    a, b = problem(0)
    a[:, 0], a[:, 1] = 0, a[:, 2]
    found = solve(sp.csr_array(a), b, count_sketch(SIZE, HEIGHT), solver=solver)
    assert found.converged
    np.testing.assert_allclose(a @ found.x, a @ np.linalg.lstsq(a, b)[0], atol=1e-5)


@every_sketch
@pytest.mark.parametrize("spread", [0, 2])
@ball_solvers
def test_the_l1_ball_matches_the_lasso_path(make, spread, solver):
    a, b = problem(1)
    a *= np.logspace(-spread, spread, WIDTH)
    path = lars_path(a, b, method="lasso")[2].T
    for expected in (path[1] / 2, (path[2] + path[3]) / 2, (path[-2] + path[-1]) / 2):
        found = solve(a, b, make(SIZE, HEIGHT), "l1", np.abs(expected).sum(), solver)
        assert found.converged
        np.testing.assert_allclose(a @ found.x, a @ expected, atol=1e-4)
    loose = solve(a, b, make(SIZE, HEIGHT), "l1", 1e9, solver)
    np.testing.assert_allclose(loose.x, np.linalg.lstsq(a, b)[0], rtol=1e-5)


@every_sketch
@pytest.mark.parametrize("penalty", [300, 10_000])
@ball_solvers
def test_the_nuclear_ball_matches_singular_value_thresholding(make, penalty, solver):
    a, b = problem(2, (4,))
    expected, step = np.zeros((WIDTH, 4)), np.linalg.norm(a, 2) ** -2
    for _ in range(1500):
        left, values, right = np.linalg.svd(expected + step * a.T @ (b - a @ expected), full_matrices=False)
        expected = left * np.maximum(values - step * penalty, 0) @ right
    found = solve(a, b, make(SIZE, HEIGHT), "nuclear", np.linalg.norm(expected, "nuc"), solver)
    assert found.converged
    np.testing.assert_allclose(found.x, expected, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"solver": "preconditioned"}, {"constraint": "l1", "radius": 30}])
@pytest.mark.parametrize(
    "sketch", [0.3 * gaussian_sketch(SIZE, HEIGHT), count_sketch(3, HEIGHT)], ids=["weak", "blind"]
)
def test_a_bad_sketch_with_unit_steps_reports_divergence(sketch, options):
    a, b = problem(0)
    found = solve(a, b, sketch, step=1, iterations=30, **options)
    assert found.diverged and not found.converged
    assert found.residual == found.history.min() == pytest.approx(np.linalg.norm(a @ found.x - b))


def test_running_out_of_iterations_is_not_convergence():
    found = solve(*problem(0), count_sketch(SIZE, HEIGHT), iterations=2)
    assert (found.converged, found.diverged, found.iterations) == (False, False, 2)


@every_solver
def test_a_learned_embedding_converges_with_unit_steps_and_sooner(operator, solver):
    a, b = problem(0)
    found = operator.solve(a, b, solver=solver, guard=False)
    assert found.converged and operator.solve(a, b).sketch == "learned"
    np.testing.assert_allclose(found.x, np.linalg.lstsq(a, b)[0], atol=1e-6)
    randoms = [solve(a, b, count_sketch(SIZE, HEIGHT, seed), solver="hessian").iterations for seed in range(5)]
    assert operator.solve(a, b, solver="hessian").iterations < np.median(randoms)
    assert operator.report["learned_error"] < 0.2 * operator.report["random_error"]


def test_heavy_rows_are_isolated_and_found_again_after_a_shuffle():
    operator = sc.learn_sketch([problem(seed)[0] for seed in range(10, 15)], SIZE, WIDTH, method="heavy_rows")
    assert (np.bincount(operator.buckets)[operator.buckets[HEAVY]] == 1).all()
    (a, b), order = problem(0), np.random.default_rng(0).permutation(HEIGHT)
    for form in (np.asarray, sp.csr_array):
        matched = operator.matched(form(a[order]))
        np.testing.assert_array_equal(matched.indices[np.argsort(order)[HEAVY]], operator.buckets[HEAVY])
    assert operator.solve(a[order], b[order]).sketch == "matched"


def test_the_guard_falls_back_on_a_random_sketch(operator):
    a, b = problem(0)
    fullest = np.flatnonzero(operator.buckets == np.bincount(operator.buckets).argmax())
    a[fullest] = 1e4 * np.random.default_rng(0).normal(size=(len(fullest), WIDTH))
    guarded = operator.solve(a, b)
    assert guarded.converged and guarded.sketch == "random" and operator.solve(a, b, guard=False).diverged
    np.testing.assert_allclose(guarded.x, np.linalg.lstsq(a, b)[0], atol=1e-7)


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({"a": np.ones((5, WIDTH))}, "a"),
        ({"b": np.ones(5)}, "b"),
        ({"b": None}, "b"),
        ({"constraint": ["l1"], "radius": 1}, "constraint"),
        ({"constraint": "l1"}, "radius"),
        ({"radius": 1}, "radius"),
        *[({"constraint": "l1", "radius": radius}, "radius") for radius in (0, np.nan, "1", True, 10**400)],
        ({"constraint": "l1", "radius": 1, "b": np.ones((HEIGHT, 2))}, "b"),
        ({"constraint": "l1", "radius": 1, "solver": "preconditioned"}, "solver"),
        ({"solver": None}, "solver"),
        ({"guard": "false"}, "guard"),
        ({"iterations": 10**6}, "iterations"),
        ({"tolerance": -1}, "tolerance"),
    ],
)
def test_bad_arguments_are_refused(operator, change, place):
    with pytest.raises(sc.SketchError) as refusal:
        operator.solve(**dict(zip("ab", problem(0), strict=True)) | change)
    assert refusal.value.place == place

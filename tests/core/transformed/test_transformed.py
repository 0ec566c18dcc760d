import re

import numpy as np
import pytest

import sketch_core as sc
from sketch_core.transformed import multipass_factors
from tests.core.transformed import streams
from tests.core.transformed.streams import coverage, stream

N, D = 300, 400
rng = np.random.default_rng(0)
B, C = rng.standard_normal((D, 6)), rng.standard_normal((6, N))
TOPICS = rng.gamma(0.5, 1, (N, 4)) @ rng.gamma(0.5, 1, (4, D)) * 30 / np.arange(1, D + 1) ** 0.5
COUNTS = rng.poisson(TOPICS) / 3
LOGDATA = np.expm1(rng.standard_normal((N, D)) * rng.permutation(4 / np.arange(1, D + 1)) / N**0.5)
sampled_methods = pytest.mark.parametrize("method", ["auto", "logsum"])


def pmi(a, weighted=True):
    weights = np.maximum(1, (a.sum(0) / np.sort(a.sum(0))[-10]) ** 2) if weighted else 1
    return weights * np.log1p(a * a.sum() / np.maximum(np.outer(a.sum(1), a.sum(0)), 1e-300))


TRANSFORMS = [
    ("log1p", lambda a: np.log1p(abs(a))),
    ({"name": "log1p", "power": 2}, lambda a: np.log1p(abs(a)) ** 2),
    ("sqrt", lambda a: abs(a) ** 0.5),
    ({"name": "power", "p": 0}, lambda a: 1.0 * (a != 0)),
    ({"name": "power", "p": 2}, np.square),
    ("identity", lambda a: a),
    ("pmi", pmi),
    ({"name": "pmi", "weighted": False}, lambda a: pmi(a, False)),
    (np.tanh, np.tanh),
]


def sketch_of(batches, memory, shape=(N, D), **options):
    return streams.sketch_of(batches, memory, shape, **options)


def error_ratio(left, m):
    return np.linalg.norm(m - left @ (left.T @ m)) / np.linalg.norm(np.linalg.svd(m, compute_uv=False)[left.shape[1] :])


@sampled_methods
@pytest.mark.parametrize(("f", "apply"), TRANSFORMS, ids=lambda f: str(f)[:30] if not callable(f) else "")
def test_every_answer_is_exact_while_the_matrix_fits(method, f, apply):
    a = COUNTS[:60, :50]
    sketch, m = sketch_of(stream(a), "4MiB", a.shape, method=method), apply(a)
    for found, truth in [
        (sketch.product(B[:50], f), m @ B[:50]),
        (sketch.left_product(C[0, :60], f), C[0, :60] @ m),
        (sketch.norms("rows", f), np.linalg.norm(m, axis=1)),
        (sketch.norms("columns", f), np.linalg.norm(m, axis=0)),
    ]:
        np.testing.assert_allclose(found.value, truth, rtol=1e-8, atol=1e-8)
        assert found.exact and not found.stderr.any()
    factors, values = sketch.factors(3, f), np.linalg.svd(m, compute_uv=False)
    assert factors.exact and factors.residual == pytest.approx(np.linalg.norm(values[3:]))
    assert np.linalg.norm(m - factors.left * factors.singular_values @ factors.right) == pytest.approx(factors.residual)
    fit = sketch.solve(C[0, :60], f, ridge=0.5)
    np.testing.assert_allclose(
        fit.coefficients, np.linalg.solve(m.T @ m + 0.5 * np.eye(50), m.T @ C[0, :60]), atol=1e-6
    )


@pytest.mark.parametrize(
    "options", [{"column_share": 0}, {"column_share": 0.5}, {"method": "logsum", "memory": 900_000}], ids=str
)
@pytest.mark.parametrize(("f", "apply"), [TRANSFORMS[n] for n in (0, 2, 3, 7)], ids=["log1p", "sqrt", "count", "pmi"])
def test_standard_errors_are_calibrated(options, f, apply):
    sketch, m = sketch_of(stream(COUNTS), **{"memory": 250_000} | options), apply(COUNTS)
    assert sketch.product(B, f).exact is False
    assert 0.9 <= coverage(sketch.product(B, f), m @ B) <= 0.99
    assert coverage(sketch.left_product(C, f), C @ m) >= 0.88
    assert coverage(sketch.norms("rows", f), np.linalg.norm(m, axis=1)) >= 0.85
    assert sketch.product(np.ones(D), f).value.sum() == pytest.approx(m.sum(), rel=0.06)


@sampled_methods
def test_errors_stay_honest_where_a_few_large_cells_carry_the_sum(method):
    a = COUNTS.copy()
    a[np.arange(N), rng.integers(D, size=N)] = rng.choice([-1, 1], N) * rng.uniform(1e3, 1e4, N)
    sketch, f = sketch_of(stream(a), 300_000, method=method, column_share=0), {"name": "power", "p": 2}
    assert coverage(sketch.product(np.sign(B), f), a**2 @ np.sign(B)) >= 0.9


@pytest.mark.parametrize(("a", "most"), [(COUNTS, 1.1), (LOGDATA, 1.01)], ids=["counts", "logdata"])
def test_one_pass_factors(a, most):
    factors, m = sketch_of(stream(a), 200_000).factors(4), np.log1p(abs(a))
    assert factors.exact is False and error_ratio(factors.left, m) <= most
    left_out = np.linalg.norm(m - factors.left * factors.singular_values @ factors.right)
    assert factors.residual == pytest.approx(left_out, rel=0.25)
    np.testing.assert_allclose(factors.right @ factors.right.T, np.eye(4), atol=1e-9)
    assert left_out < 1.15 * np.linalg.norm(np.linalg.svd(m, compute_uv=False)[4:])


def test_several_passes():
    batches, m, reads = stream(LOGDATA), np.log1p(abs(LOGDATA)), []

    def source():
        reads.append(1)
        return iter(batches)

    factors = multipass_factors(source, (N, D), 4, memory=400_000, passes=4)
    assert len(reads) == 4 and error_ratio(factors.left, m) < 1.02
    np.testing.assert_allclose(factors.singular_values, np.linalg.svd(m, compute_uv=False)[:4], rtol=0.02)
    assert multipass_factors(batches, (N, D), 4).exact
    with pytest.raises(sc.SketchError, match="only once"):
        multipass_factors(iter(batches), (N, D), 4)


@pytest.mark.parametrize("sketch_size", [None, 1500])
def test_regression_on_a_sample_is_centred_on_the_truth(sketch_size):
    draw, x = np.random.default_rng(1), np.linspace(-2, 2, 40)
    a = draw.poisson(np.linspace(1, 9, 40), (6000, 40)) * (draw.random((6000, 40)) < 0.12)
    fit = sketch_of(stream(a, [1]), 40_000, a.shape, column_share=0).solve(np.log1p(a) @ x, sketch_size=sketch_size)
    assert fit.exact is False and 0.2 < np.std((fit.coefficients - x) / fit.stderr) < 1.4
    assert fit.exact_memory > 40_000
    assert fit.coefficients @ x / (x @ x) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    "options", [{"memory": "16MiB"}, {"memory": 200_000}, {"memory": 200_000, "method": "logsum"}], ids=str
)
def test_what_cancels_is_exactly_zero(options):
    sketch = sketch_of([*stream(COUNTS, (0.1, 0.2)), *stream(-COUNTS, (0.05, 0.25), seed=1)], **options)
    assert not sketch.product(np.ones(D), {"name": "power", "p": 0}).value.any()


def test_small_cells_survive_large_ones_that_cancel():
    sketch = sketch_of([([0, 0, 0, 1, 1, 1], [0] * 6, [1e12, 1, -1e12, 1e30, -1e30, 1e-9])], "1MiB", (2, 1))
    assert sketch.product([1], "identity").value.tolist() == [1, 1e-9]


def test_a_count_past_float32s_range_stays_exact():
    ones = np.ones((N, D))
    sketch = sketch_of([*stream(ones, [1]), ([5], [7], [2.0**24]), ([5] * 9, [7] * 9, [1] * 9)], 640_000)
    row = sketch.left_product(np.eye(N)[5], "identity")
    assert row.exact and row.value[7] == 2**24 + 10 and sketch.nbytes < ones.nbytes


def test_logsum_recovers_after_mass_deletion():
    rest = COUNTS * (rng.random((N, D)) < 0.003)
    sketch = sketch_of(stream(COUNTS), 300_000, method="logsum")
    assert not sketch.product(B).exact
    sketch.merge(sketch_of(stream(rest - COUNTS, seed=1), 300_000, method="logsum"))
    assert sketch.product(B).exact
    np.testing.assert_allclose(sketch.product(B).value, np.log1p(rest) @ B, atol=1e-9)


def test_merged_samples_hold_whole_cells():
    batches = stream(COUNTS)
    sketch = sketch_of(batches[:2], 250_000)
    sketch.merge(sketch_of(batches[2:], 250_000))
    sample = sketch.cells().sample
    np.testing.assert_allclose(sample.values, COUNTS[sample.i, sample.j], rtol=1e-5)
    assert sketch.nbytes <= 250_000 and coverage(sketch.product(B), np.log1p(COUNTS) @ B) >= 0.88
    with pytest.raises(sc.SketchError, match="seed"):
        sketch.merge(sc.TransformedSketch((N, D), 250_000, seed=1))


def test_a_thinned_sketch_goes_on_from_its_bytes():
    batches = stream(COUNTS - 1)
    original = sketch_of(batches[:3], 150_000, f="pmi")
    restored = sc.from_bytes(original.to_bytes())
    for batch in batches[3:]:
        original.update(*batch)
        restored.update(*batch)
    assert restored.to_bytes() == original.to_bytes()


@pytest.mark.parametrize("p", [0.5, 2])
def test_polysum_is_within_its_errors_and_forgets_what_is_deleted(p):
    a, b, f = COUNTS[:40, :80] * (1 + 300 * (rng.random((40, 80)) < 0.01)), B[:80, :2], {"name": "power", "p": p}
    sketch = sketch_of(stream(a), "8MiB", a.shape, method="polysum", f=f, b=b)
    estimate = sketch.product()
    assert coverage(estimate, a**p @ b) >= 0.85 and (estimate.stderr <= 0.3 * a**p @ abs(b)).all()
    with pytest.raises(sc.SketchError, match="must be the spec's"):
        sketch.product(2 * b)
    for batch in stream(-a, seed=2):
        sketch.update(*batch)
    assert not sketch.product(b).value.any()


def test_a_million_by_a_million_in_256_mib():
    i, j = rng.integers(10**6, size=(2, 100_000))
    sketch = sketch_of([(i, j, np.ones(len(i))), (i[:3], j[:3], [50, 40, 30])], "256MiB", (10**6, 10**6))
    assert sketch.product(np.ones(10**6), "identity").value.sum() == 100_120
    np.testing.assert_allclose(sketch.factors(2, "identity").singular_values, [51, 41], rtol=1e-3)


@sampled_methods
def test_too_small_a_budget_is_refused_with_the_least_that_works(method):
    with pytest.raises(sc.SketchError) as refusal:
        sc.TransformedSketch((N, D), 1000, method=method)
    least = int(re.search(r"least is ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert np.isfinite(sketch_of(stream(COUNTS), least, method=method).factors(2).left).all()
    with pytest.raises(sc.SketchError):
        sc.TransformedSketch((N, D), least - 1, method=method)


def test_a_function_is_checked_and_never_stored():
    sketch = sketch_of([([0], [0], [2.0])], "1MiB", (1, 1), f=np.sin)
    assert sketch.product([1]).value == pytest.approx(np.sin(2))
    for f, words in [
        (None, "never stored"),
        (np.cos, "0 for 0"),
        (np.sum, "same shape"),
        ({"name": "power", "p": 3}, "f.p"),
    ]:
        with pytest.raises(sc.SketchError, match=words):
            sc.from_bytes(sketch.to_bytes()).product([1], f)

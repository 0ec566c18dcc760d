"""Columns in very different units: as they are, and standardized."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg.lapack import dgejsv
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

import sketch_core as sc
from tests.core.cases import covariance_matrix, engines_of
from tests.core.covariance.streams import embeddings, sketch_of

rng = np.random.default_rng(0)
ROWS = embeddings(3000, 300)
LOW_RANK = ROWS[:, :12] @ rng.standard_normal((12, 300))
BYTES = rng.lognormal(20, 1, 3000)
CENTRED = {"center": True}
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, lambda rows: rows.astype(np.float32)])
engines = pytest.mark.parametrize(("size", "engine"), [(64, "ExactGram"), (24, "CertifiedBlocks")])


def with_bytes(rows, scale=1):
    rows = rows.copy()
    rows[:, 3] = BYTES * scale
    return rows.astype(np.float32).astype(float)


def graded_values(a):
    values, _, _, work, *_ = dgejsv(a, joba=2, jobu=3, jobv=3, jobp=0)
    return values * work[0] / work[1]


@forms
@engines
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4, 1e9])
def test_a_column_of_byte_counts_costs_the_other_factors_nothing(form, size, engine, scale):
    rows = with_bytes(ROWS, scale)
    sketch = sketch_of(form(rows[:2000]), size=size, center=True)
    sketch.merge(sketch_of(form(rows[2000:]), 30, size, center=True))
    assert engines_of(sketch) == {engine}
    factors, true = sc.from_bytes(sketch.to_bytes()).factors(8), graded_values(covariance_matrix(rows, CENTRED))[:8]
    np.testing.assert_allclose(factors.singular_values, true, rtol=1e-9 if engine == "ExactGram" else 0.01)
    np.testing.assert_allclose(sketch.project(form(rows), 8, whiten=True).var(axis=0, ddof=1), 1, rtol=0.03)
    assert factors.dominant_columns == [3]
    low, high = factors.intervals.T
    assert (low <= true).all() and (true <= high).all()
    assert scale > 1 or (high[:4] < 2 * low[:4]).all()


@engines
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    "units",
    [np.logspace(-5, 5, 300), np.r_[1e10, np.ones(299)], np.r_[np.full(3, 1e5), np.full(297, 1e-5)]],
    ids=["all", "one", "three"],
)
def test_each_covariance_entry_is_good_in_its_own_units(size, engine, units, late):
    rows = LOW_RANK * units
    rows[: 1000 * late, 0] = 0
    a = covariance_matrix(rows, CENTRED)
    norms = np.linalg.norm(a, axis=0)
    found = sketch_of(rows, size=size, center=True).covariance()
    np.testing.assert_allclose(found / norms / norms[:, None], a.T @ a / norms / norms[:, None], atol=1e-8)


def test_a_narrow_sketch_keeps_the_entries_of_columns_past_its_size():
    rows = ROWS[:, :100] * np.logspace(-5, 5, 100)
    np.testing.assert_allclose(sketch_of(rows).covariance(), rows.T @ rows, rtol=1e-8)


def test_residuals_of_sparse_rows_beside_a_huge_column():
    rows = with_bytes(ROWS[:, :20])
    sketch = sketch_of(rows, center=True)
    np.testing.assert_allclose(
        sketch.scores(sp.csr_array(rows), 4).residual, sketch.scores(rows, 4).residual, rtol=1e-3
    )


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("width", [6, 120])
def test_narrow_regression_is_exact_in_any_units(width, standardize):
    rows = with_bytes(ROWS[:, :width] * np.logspace(-1, 1, width))
    rows[:, 0] = 2 * rows[:, 1] - 3 * rows[:, 2] + 1e-9 * rows[:, 3] + 5 + 1e-3 * ROWS[:, -1]
    fit = sketch_of(rows, center=True, standardize=standardize).solve(0)
    a = covariance_matrix(rows, CENTRED)
    norms = np.linalg.norm(a[:, 1:], axis=0)
    exact = np.r_[0, np.linalg.lstsq(a[:, 1:] / norms, a[:, 0])[0] / norms]
    np.testing.assert_allclose(fit.coefficients[:4], exact[:4], rtol=1e-7)
    assert np.linalg.norm(fit.coefficients - exact) <= fit.error_bound < 1e-3 and fit.warning is None
    assert fit.residual == pytest.approx(np.linalg.norm(a @ exact - a[:, 0]), rel=0.01)
    assert fit.intercept == pytest.approx(5, abs=1e-3)


def test_wide_regression_finds_a_relation_among_the_factors():
    rows = with_bytes(LOW_RANK + 0.01 * rng.standard_normal(LOW_RANK.shape))
    rows[:, 0] += 1e-9 * rows[:, 3]
    sketch = sketch_of(rows, size=24, center=True)
    a, fit = covariance_matrix(rows, CENTRED), sketch.solve(0)
    assert fit.coefficients[3] == pytest.approx(1e-9, rel=0.01)
    noise = 0.01 * np.sqrt(len(rows))
    assert np.linalg.norm(a @ fit.coefficients - a[:, 0]) == pytest.approx(noise, rel=0.1)
    assert fit.residual == pytest.approx(noise, rel=0.15)
    ridged = sketch.solve(0, ridge=300.0)
    system = np.vstack([a[:, 1:], np.sqrt(300) * np.eye(299)])
    norms = np.linalg.norm(system, axis=0)
    exact = np.linalg.lstsq(system / norms, np.r_[a[:, 0], np.zeros(299)])[0] / norms
    assert np.linalg.norm(ridged.coefficients[1:] - exact) <= ridged.error_bound < 0.1 * np.linalg.norm(exact)
    assert ridged.warning is None


@pytest.mark.parametrize("method", ["auto", "fd", "hashing"])
def test_wide_regression_never_claims_a_perfect_fit(method):
    rows = with_bytes(ROWS) if method == "auto" else ROWS
    fit = sketch_of(rows, size=24, center=True, method=method).solve(0)
    a = covariance_matrix(rows, CENTRED)
    assert fit.error_bound is None and "cannot be told" in fit.warning
    assert fit.residual > 0
    if method != "hashing":
        assert fit.residual == pytest.approx(np.linalg.norm(a @ fit.coefficients - a[:, 0]), rel=0.35)


def test_dependent_columns_get_the_least_coefficients_and_a_warning():
    rows = np.c_[ROWS[:, 0], 10 * ROWS[:, 0], BYTES, 101 * ROWS[:, 0]]
    fit = sketch_of(rows).solve(3)
    np.testing.assert_allclose(fit.coefficients, [1, 10, 0, 0], atol=1e-9)
    assert fit.error_bound is None and "dependent" in fit.warning
    assert fit.residual_interval[0] == 0 < fit.residual < 1e-5 * np.linalg.norm(rows[:, 3])


@forms
@engines
@pytest.mark.parametrize("center", [False, True])
def test_standardizing_matches_scikit_learn(form, size, engine, center):
    rows = (ROWS * 10 ** rng.uniform(-5, 5, 300)).astype(np.float32).astype(float)
    rows[:1700, 5] = 0  # a sensor that starts late
    rows[:, 7] = np.float32(0.1)  # one that is stuck
    rows[2000:, 9] *= 1024  # and one whose unit changes
    scale = np.where(np.arange(300) == 7, 1, rows.std(axis=0, ddof=1))
    a = (rows - center * rows.mean(axis=0)) / scale
    sketch = sketch_of(form(rows), 250, size, center=center, standardize=True)
    factors = sketch.factors(8)
    assert engines_of(sketch) == {engine} and factors.dominant_columns is None
    np.testing.assert_allclose(factors.scale, scale, rtol=1e-10)
    np.testing.assert_allclose(factors.singular_values, np.linalg.svd(a, compute_uv=False)[:8], rtol=0.01)
    b = sketch.sketch()
    assert np.linalg.norm(a.T @ a - b.T @ b, 2) <= sketch.error_bound() < (a**2).sum() / size
    np.testing.assert_allclose(sketch.project(form(rows[:9]), 8), a[:9] @ factors.right.T, atol=1e-8)


def test_standardized_answers_are_in_the_datas_own_units():
    rows = ROWS[:, :8] * np.logspace(-4, 4, 8) + 3
    sketch, scaler = sketch_of(rows, center=True, standardize=True), StandardScaler().fit(rows)
    scaled = scaler.transform(rows) * np.sqrt(2999 / 3000)
    np.testing.assert_allclose(sketch.covariance() / 2999, np.corrcoef(rows.T), atol=1e-9)
    np.testing.assert_allclose(sketch.factors(3).explained_variance, PCA(3).fit(scaled).explained_variance_)
    np.testing.assert_allclose(sketch.reconstruct(sketch.project(rows[:5], 8, True), True), rows[:5])
    fit, peer = sketch.solve(0, ridge=500.0), Ridge(500).fit(scaled[:, 1:], rows[:, 0])
    np.testing.assert_allclose(rows @ fit.coefficients + fit.intercept, peer.predict(scaled[:, 1:]))


@forms
@engines
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"half_life": 100}, {"window": 1900}], ids=str)
def test_constant_data_explains_no_variance(form, size, engine, options):
    rows = np.tile(np.float32(0.1) * np.arange(300, dtype=np.float32), (2000, 1)).astype(float)
    factors = sketch_of(form(rows), 700, size, center=True, **options).factors(2)
    assert not factors.singular_values.any() and not factors.explained_variance_ratio.any()
    np.testing.assert_array_equal(factors.mean, rows[0])


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ([1, 1, 1, 1], None),
        ([1, 50, 1, 1], [1]),
        ([30, 1, 1, 50], [3, 0]),
        ([50, 50, 50, 1], None),
        ([50, 0, 0, 0], None),
    ],
)
def test_dominant_columns(units, expected):
    assert sketch_of(rng.standard_normal((500, 4)) * units, center=True).factors(1).dominant_columns == expected


def test_the_option_stays_out_of_specs_that_do_not_use_it():
    assert "standardize" not in sc.FrequentDirections(3).spec.as_json()
    with pytest.raises(sc.SketchError, match="differ in standardize"):
        sc.FrequentDirections(3).merge(sc.FrequentDirections(3, standardize=True))

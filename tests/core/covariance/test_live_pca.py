import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge

import sketch_core as sc
from sketch_core.covariance.engines.methods import ENGINES
from sketch_core.dask import sketch_array
from tests.core.covariance.streams import STREAMS, dense, energies, error_of, guarantee, sketch_of

forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
NARROW = STREAMS["flat"][:, :8] @ np.triu(STREAMS["flat"][:8, :8]) + np.arange(8)


def less_mean(rows, weights=None):
    rows = dense(rows)
    centred = rows - np.average(rows, axis=0, weights=weights)
    return centred if weights is None else centred * np.sqrt(weights)[:, None]


@forms
@pytest.mark.parametrize("offset", [0, 1e12])
def test_centring_is_exact_under_merges_and_offsets(form, offset):
    rows = np.round(dense(STREAMS["sparse"])[:, :20] * 64) / 64
    shifted = form(rows + offset * (np.arange(20) < 2))
    sketch = sketch_of(shifted[:900], 33, size=20, center=True)
    sketch.merge(sketch_of(shifted[900:], 700, size=20, center=True))
    np.testing.assert_allclose(sketch.covariance(), less_mean(rows).T @ less_mean(rows), atol=1e-8)
    np.testing.assert_allclose(sketch.factors(1).mean, dense(shifted).mean(axis=0), rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("options", [{}, {"half_life": 300}, {"window": 700}], ids=str)
def test_centring_is_the_same_for_sparse_and_dense_rows(method, options):
    rows = abs(STREAMS["sparse"][:1000])
    weights = 0.5 ** (np.arange(1000)[::-1] / options.get("half_life", np.inf))
    exact = less_mean(rows[-options.get("window", 1000) :], weights[-options.get("window", 1000) :])
    is_baseline = method in ("sampling", "hashing", "projection")
    for form in (rows, rows.toarray()):
        # A baseline has no bound, but with enough rows it must be well below the error of answering zero.
        sketch = sketch_of(form, method=method, center=True, **options, **({"size": 2000} if is_baseline else {}))
        assert error_of(sketch, exact) <= (energies(exact)[0] / 2 if is_baseline else sketch.error_bound())


@pytest.mark.parametrize("name", ["drifting", "sparse"])
@pytest.mark.parametrize(("half_life", "batch"), [(200, 11), (200, 900), (0.5, 2400)])
def test_forgetting_keeps_the_guarantee_for_the_weighted_rows(name, half_life, batch):
    rows = STREAMS[name]
    exact = dense(rows) * 0.5 ** (np.arange(2400)[::-1, None] / half_life / 2)
    whole, merged = (sketch_of(part, batch, half_life=half_life) for part in (rows, rows[:2000]))
    merged.merge(sketch_of(rows[2000:], batch, half_life=half_life))
    for sketch in (whole, merged):
        assert error_of(sketch, exact) <= sketch.error_bound() <= guarantee(exact, 16)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("window", [1, 5, 333])
def test_a_windows_bound_holds_at_every_moment(center, window):
    rows, rng = STREAMS["drifting"][:, :60] + np.linspace(0, 3, 2400)[:, None], np.random.default_rng(0)
    sketch, seen = sc.FrequentDirections(60, 8, center=center, window=window), 0
    for step in rng.choice([1, 30, 120, 400], 12):
        part = rows[seen : seen + step]
        if rng.random() < 0.3:
            sketch.merge(sketch_of(part, size=8, center=center, window=window))
        else:
            sketch.update(part)
        seen += len(part)
        sketch, recent = sc.from_bytes(sketch.to_bytes()), rows[max(seen - window, 0) : seen]
        recent = less_mean(recent) if center else recent
        assert error_of(sketch, recent) <= sketch.error_bound() + 1e-20
        assert window < 100 or sketch.error_bound() <= 0.4 * energies(recent).sum() + 1e-9
        assert sketch.nbytes <= sketch.spec.max_bytes()


def test_an_expired_spike_leaves_no_trace_and_memory_is_logarithmic():
    rows = np.vstack([np.full((1, 8), 1e100), NARROW[:1000]])
    found = sketch_of(rows, 50, window=1000).factors(2).singular_values
    np.testing.assert_allclose(found, energies(rows[1:])[:2] ** 0.5, rtol=0.04)
    short, long = (sc.parse_spec({"kind": "covariance", "dim": 500, "window": n}).max_bytes() for n in (10**4, 10**8))
    assert long < 2 * short


@forms
@pytest.mark.parametrize("whiten", [False, True])
def test_projections_and_variances_match_pca(form, whiten):
    sketch, peer = sketch_of(form(NARROW), center=True), PCA(3, whiten=whiten).fit(NARROW)
    factors, coordinates = sketch.factors(3), sketch.project(form(NARROW[:9]), 3, whiten)
    np.testing.assert_allclose(factors.explained_variance, peer.explained_variance_)
    np.testing.assert_allclose(factors.explained_variance_ratio, peer.explained_variance_ratio_)
    np.testing.assert_allclose(abs(coordinates), abs(peer.transform(NARROW[:9])), atol=1e-9)
    np.testing.assert_allclose(
        sketch.reconstruct(coordinates, whiten), peer.inverse_transform(peer.transform(NARROW[:9]))
    )


@forms
def test_scores_are_residuals_and_leverages(form):
    left, values, _ = np.linalg.svd(less_mean(NARROW), full_matrices=False)
    scores = sketch_of(NARROW, center=True).scores(form(NARROW), 3)
    np.testing.assert_allclose(scores.leverage, (left[:, :3] ** 2).sum(axis=1))
    np.testing.assert_allclose(scores.residual, np.linalg.norm(left[:, 3:] * values[3:], axis=1))


@pytest.mark.parametrize(("rows", "ridge", "tight"), [(NARROW, 0, 1e-5), (STREAMS["decaying"], 200, 0.2)])
def test_ridge_regression_is_within_its_bound(rows, ridge, tight):
    sketch = sketch_of(rows, center=True)
    sketch.labels = sc.Labels(columns=("a", "b"))
    found, peer = sketch.solve("b", ridge), Ridge(ridge, solver="svd").fit(np.delete(rows, 1, 1), rows[:, 1])
    assert np.linalg.norm(found.coefficients - np.insert(peer.coef_, 1, 0)) <= found.error_bound < tight
    assert found.intercept == pytest.approx(peer.intercept_, abs=1e-3)


def test_factors_keep_their_signs_from_poll_to_poll():
    rows = STREAMS["flat"][:, :1] * [3, -3] + STREAMS["flat"][:, 1:3]
    polls = [sketch_of(rows[:seen]).factors(1).right[0] for seen in range(100, 2400, 100)]
    assert min(np.dot(polls, polls[0])) > 0.9


def test_a_dask_array_by_tree_merge():
    rows = STREAMS["drifting"]
    array = da.from_array(rows, chunks=(250, 100))
    sketch = sketch_array(array, {"kind": "covariance", "dim": 150, "size": 16}, fan_in=3, scheduler="threads")
    assert error_of(sketch, rows) <= sketch.error_bound() <= guarantee(rows, 16)
    cells = sketch_array(array[:600], {"kind": "transformed", "shape": (600, 150)}, scheduler="threads")
    np.testing.assert_allclose(cells.product(np.ones(150)).value, np.log1p(abs(rows[:600])).sum(axis=1))

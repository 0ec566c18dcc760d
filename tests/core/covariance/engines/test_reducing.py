"""Reducing at real sizes: float32 products, few eigenvectors, unused columns, and errors that are likely."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.covariance.algebra.eigenpairs import leading_eigenpairs
from sketch_core.sklearn import SketchPCA
from tests.core.covariance.streams import error_of, guarantee
from tests.support.memory import peak_of


def falling(height, width, power, seed=0):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal((width, width)))[0]
    return rng.standard_normal((height, width)) * np.arange(1, width + 1) ** -power @ turn


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [5, 60])
@pytest.mark.parametrize("rows", [falling(900, 300, 0.5), np.eye(300)], ids=["falling", "all equal"])
def test_leading_eigenpairs(rows, count, dtype):
    gram = rows.T @ rows
    values, vectors, every = leading_eigenpairs(gram[np.tril_indices(300)], count, dtype)
    exact = np.linalg.eigvalsh(gram)[::-1]
    np.testing.assert_allclose(values, exact[:count], rtol=1e-8)
    np.testing.assert_allclose(every, exact, atol=1e-5 * exact[0])
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-12)
    assert np.abs(gram @ vectors - vectors * values).max() < 20 * np.finfo(dtype).eps * exact[0]


@pytest.mark.parametrize("k", [100, 200])
@pytest.mark.parametrize("offset", [0.01, 50])
@pytest.mark.parametrize("power", [0.5, 2.5])
def test_float32_is_used_only_where_the_guarantee_has_room(power, offset, k):
    rows = (falling(15_000, 300, power) + offset).astype(np.float32)
    model, a = SketchPCA(k).fit(rows), rows - rows.mean(axis=0, dtype=np.float64)
    sketch, values = model.sketch_, np.linalg.svd(a, compute_uv=False)
    assert (sketch._stream.timeline.segments[0].engine.error > 0) == (power == 0.5)
    np.testing.assert_allclose(model.singular_values_, values[:k], rtol=1e-4)
    np.testing.assert_allclose(model.var_, a.var(axis=0), rtol=1e-10)
    low, high = sketch.factors(k).intervals.T
    assert (low <= values[:k]).all() and (values[:k] <= high).all() and not sketch.factors(k).likely_errors.any()
    assert error_of(sketch, a) <= model.error_bound_ == pytest.approx(sketch.error_bound(), rel=1e-3)
    assert model.error_bound_ <= guarantee(a, min(2 * k, 300)) + 1e-11 * values[0] ** 2


def hashed(height, width, seed):
    """Documents whose words lie among 900 columns that are scattered over the width."""
    rng = np.random.default_rng(seed)
    words = (rng.zipf(1.3, (height, 12)) + rng.integers(3, size=(height, 1)) * 40 * (1 + seed)) % 900
    narrow = sp.csr_array((np.ones(words.size), words.ravel(), 12 * np.arange(height + 1)), (height, 900))
    places = np.random.default_rng(0).choice(width, 900, replace=False)
    return sp.csr_array((narrow.data, places[narrow.indices], narrow.indptr), (height, width)), narrow, places


@pytest.mark.parametrize("options", [{}, {"center": True}, {"center": True, "standardize": True}, {"window": 10**4}])
def test_a_very_wide_sketch_works_on_the_columns_in_use(options):
    parts = [hashed(1500, 2**16, seed) for seed in range(3)]
    sketch, other = (sc.FrequentDirections(2**16, 16, **options) for _ in range(2))
    for each, (rows, *_) in zip((sketch, other, sketch), parts, strict=True):
        each.update(rows)
    sketch.merge(sc.from_bytes(other.to_bytes()))
    sketch, places = sc.from_bytes(sketch.to_bytes()), parts[0][2]
    a = sp.vstack([narrow for _, narrow, _ in parts]).toarray()
    a -= a.mean(axis=0) * ("center" in options)
    found = sketch.factors(3)
    a /= 1 if found.scale is None else found.scale[places]
    _, values, right = np.linalg.svd(a, full_matrices=False)
    assert (found.intervals[:, 0] <= values[:3]).all() and (values[:3] <= found.intervals[:, 1]).all()
    held = sketch.sketch()[:, places]
    assert np.linalg.norm(a.T @ a - held.T @ held, 2) <= sketch.error_bound() == found.error_bound
    if found.scale is None:
        assert (np.abs((found.right[:, places] * right[:3]).sum(axis=1)) > 0.98).all()
    assert sketch.nbytes < sketch.spec.max_bytes() / 3


def test_unused_columns_cost_no_memory_and_may_come_into_use():
    sketch, rows = sc.FrequentDirections(2**18), hashed(3000, 2**18, 0)[0]
    sketch.copy().update(rows)
    assert peak_of(lambda: (sketch.update(rows), sketch.factors(2))) < 8 * 2**18 * 32
    small = sc.FrequentDirections(2**15, 4)
    small.update(hashed(500, 2**15, 0)[0])
    frozen = small.copy()
    small.update(np.full((40, 2**15), 3.0))
    frozen.merge(sc.from_bytes(small.to_bytes()))
    assert frozen.factors(1).singular_values[0] == pytest.approx(3 * (40 * 2**15) ** 0.5, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"center": True, "window": 3000}])
@pytest.mark.parametrize("power", [0.0, 0.35, 0.7, 1.5])
def test_likely_errors_cover_the_true_ones_and_are_far_below_the_certain_ones(power, options):
    rows, sketch = falling(5000, 400, power, 1), sc.FrequentDirections(400, 24, **options)
    for batch in np.split(rows, 20):
        sketch.update(batch)
    rows = rows[-3000:] - rows[-3000:].mean(axis=0) if options else rows
    found = sketch.factors(24)
    errors = np.abs(found.singular_values**2 / np.linalg.svd(rows, compute_uv=False)[:24] ** 2 - 1)
    assert np.mean(errors <= found.likely_errors) >= 0.85
    if power == 0.7:
        certain = (found.intervals[:, 1] / found.singular_values) ** 2 - 1
        assert found.likely_errors[11] < min(0.1, certain[11] / 3) and sketch.factors(12).advised_size is None
    assert (found.advised_size is not None) or power > 0


def test_projecting_on_more_factors_than_the_sketch_holds():
    rows, sketch, low_rank = falling(600, 200, 0.5), sc.FrequentDirections(200, 8), sc.FrequentDirections(200, 8)
    sketch.update(rows)
    low_rank.update(np.tile(rows[:3], (200, 1)))
    for ask in sketch.project, sketch.scores:
        with pytest.warns(sc.SketchWarning, match=r"holds only 8 factors.*size=25") as caught:
            ask(rows, 20)
        assert caught[0].filename == __file__
    assert "size=25" in sketch.answer("project", {"rows": rows, "k": 20})["warning"]
    with warnings.catch_warnings(action="error"):
        sketch.project(rows, 8), low_rank.project(rows, 20)

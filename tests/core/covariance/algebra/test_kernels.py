"""The compiled products, against NumPy's."""

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.covariance.algebra.centring import Mean, centred
from sketch_core.covariance.algebra.row_operator import RowOperator, gram_difference


@pytest.mark.parametrize("count", [20, 32, 33, 70])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_products(form, dtype, count):
    rng = np.random.default_rng(count)
    rows = (rng.integers(-2, 3, (1003, 301)) * (rng.random((1003, 1)) < 0.8)).astype(dtype)
    block = RowOperator(form(rows))
    right, weights, vectors = (
        rng.integers(-2, 3, shape).astype(dtype) for shape in [(301, count), (1003, count), (block.lanczos_starts, 301)]
    )
    np.testing.assert_array_equal(block.times(right), rows @ right)
    np.testing.assert_array_equal(block.combine(weights), weights.T @ rows)
    above, taken = (rng.integers(-2, 3, (height, 301)).astype(dtype) for height in (count, 7))
    gram = rows.T @ rows + above.T @ above - taken.T @ taken
    np.testing.assert_array_equal(gram_difference([RowOperator(above), block], taken)(vectors), vectors @ gram)
    signs = rng.choice([-1, 1], 1003)
    hashing = (np.arange(1003) % count == np.arange(count)[:, None]) * signs
    np.testing.assert_array_equal(block.hashed(signs, count), hashing @ rows)


@pytest.mark.parametrize("height", [7, 1003])
@pytest.mark.parametrize("form", [np.asarray, lambda rows: rows.astype(np.float32), sp.csr_array])
def test_centred_increments_add_up_to_the_scatter(form, height):
    rng = np.random.default_rng(0)
    rows, weights, gains = rng.integers(-2, 3, (height, 301)) + np.arange(301.0), rng.random(height), rng.random(301)
    (increment,), mean = centred(form(rows), weights, Mean(np.zeros(301), np.zeros(301)), 0.0)
    exact = (rows - np.average(rows, 0, weights)) * np.sqrt(weights)[:, None] * gains
    np.testing.assert_allclose(mean.high, np.average(rows, 0, weights), atol=1e-12)
    np.testing.assert_allclose(increment.scaled(gains).norms, np.linalg.norm(exact, axis=0), atol=1e-12)
    for dtype, tolerance in (np.float64, 1e-12), (np.float32, 1e-6):
        np.testing.assert_allclose(increment.scaled(gains).block(dtype).dense(), exact, atol=tolerance)


@pytest.mark.parametrize("height", [3, 4000])
@pytest.mark.parametrize("repeats", [False, True])
def test_sparse_rows_may_be_unsorted_and_repeat_a_column(height, repeats):
    rng = np.random.default_rng(0)
    columns = rng.permuted(np.tile(np.arange(12), (height, 1)), axis=1)[:, :8]
    columns[:, 0] = columns[:, 5 if repeats else 0]
    rows = sp.csr_array((rng.random(columns.size), columns.ravel().copy(), np.arange(height + 1) * 8), (height, 200))
    sketch = sc.FrequentDirections(200, 16)
    sketch.update(rows)
    np.testing.assert_array_equal(rows.indices, columns.ravel())
    exact = rows.toarray().T @ rows.toarray()
    assert np.linalg.norm(sketch.covariance() - exact, 2) <= sketch.error_bound() < 1e-9 * exact.trace()


def test_a_plateau_just_past_the_size_is_still_sketched_well():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((6000, 400)) * np.where(np.arange(400) < 75, 1, 0.1)
    sketch = sc.FrequentDirections(400, 50)
    for batch in np.split(rows, 3):
        sketch.update(batch)
    error = np.linalg.norm(sketch.covariance() - rows.T @ rows, 2)
    assert error <= min(sketch.error_bound(), 1.2 * np.linalg.svd(rows, compute_uv=False)[50] ** 2)

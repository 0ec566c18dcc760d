"""Random streams, options and ways to feed them: every claim of every answer holds against the exact one."""

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from tests.core.cases import covariance_matrix
from tests.core.covariance.streams import guarantee


def random_spec(rng):
    size = int(rng.integers(1, 13))
    spec = {"kind": "covariance", "size": size, "dim": int(rng.integers(1, rng.choice([9, 30]) * size + 1))}
    spec |= {"center": bool(rng.random() < 0.6), "standardize": bool(rng.random() < 0.3)}
    spec |= [{}, {}, {"half_life": float(rng.choice([3, 80, 900]))}, {"window": int(rng.choice([7, 400]))}][
        rng.integers(4)
    ]
    return spec | (
        {"method": str(rng.choice(["fd", "exact", "sparse_fd", "fast_fd_sparse"]))} if rng.random() < 0.15 else {}
    )


def random_batches(rng, dim):
    units = np.ones(dim)
    if rng.random() < 0.5:
        units = np.where(rng.random(dim) < rng.choice([0.03, 1]), 10 ** rng.uniform(-5, 5, dim), 1)
    offsets = rng.standard_normal(dim) * rng.choice([0, 1, 1000])
    is_constant = rng.random(dim) < 0.05
    mixing = rng.standard_normal((rng.choice([2, dim, dim]), dim))
    for _ in range(rng.integers(1, 9)):
        if rng.random() < 0.2:
            mixing = rng.standard_normal((rng.integers(1, dim + 1), dim)) * 10.0 ** rng.integers(-2, 3)
        height = rng.choice([1, 9, 80, 500])
        rows = rng.standard_normal((height, len(mixing))) / np.arange(1, len(mixing) + 1) ** 0.5 @ mixing + offsets
        rows *= rng.random(rows.shape) < rng.choice([0.05, 1, 1])
        rows = np.where(is_constant, 0.1, rows * units).astype(np.float32).astype(float)
        weights = rng.choice([0, 0.3, 1, 7], height) if rng.random() < 0.3 else None
        yield rows, weights


def fed(rng, spec, batches):
    sketch = sc.create(spec)
    for rows, weights in batches:
        given = [rows, rows.astype(np.float32), sp.csr_array(rows)][rng.integers(3)]
        if rng.random() < 0.2:
            other = sc.create(spec | {"seed": int(rng.integers(2))})
            other.update(given, weights)
            sketch.merge(other)
        else:
            sketch.update(given, weights)
        assert sketch.nbytes <= sketch.spec.max_bytes()
        sketch = sc.from_bytes(sketch.to_bytes()) if rng.random() < 0.3 else sketch
    return sc.from_bytes(sketch.to_bytes())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(300))
def test_every_claim_holds(seed):
    rng = np.random.default_rng(seed)
    spec = random_spec(rng)
    batches = list(random_batches(rng, spec["dim"]))
    sketch = fed(rng, spec, batches)
    k = min(spec["size"] + 2, spec["dim"])
    factors, b, bound = sketch.factors(k), sketch.sketch(), sketch.error_bound()
    rows = np.vstack([rows for rows, _ in batches])
    weights = np.concatenate([np.ones(len(rows)) if weights is None else weights for rows, weights in batches])
    a = covariance_matrix(rows, spec, weights, factors.scale)
    gram = a.T @ a

    assert np.linalg.norm(gram - b.T @ b, 2) <= bound
    assert np.abs(gram - sketch.covariance()).max() <= bound
    if spec.get("method", "auto") == "auto" and "window" not in spec and not spec["standardize"]:
        assert bound <= guarantee(a, min(spec["size"], spec["dim"])) + 1e-300
    values = np.r_[np.linalg.svd(a, compute_uv=False), np.zeros(k)][:k]
    low, high = factors.intervals.T
    noise = 1e-14 * values[0]  # the reference's own
    assert (low <= values + noise).all() and (values - noise <= high).all()
    assert (low <= factors.singular_values).all() and (factors.singular_values <= high).all()
    assert (np.diff(factors.singular_values) <= 0).all()
    np.testing.assert_allclose(factors.right @ factors.right.T, np.eye(k), atol=1e-9)
    if spec["standardize"] and "window" not in spec and "half_life" not in spec:
        np.testing.assert_allclose(a, covariance_matrix(rows, spec, weights), rtol=1e-9)

    target, ridge = int(rng.integers(spec["dim"])), float(rng.choice([0, 1, 1000]))
    fit = sketch.solve(target, ridge)
    scale = np.ones(spec["dim"]) if factors.scale is None else factors.scale
    residual = np.linalg.norm((a * scale) @ fit.coefficients - a[:, target] * scale[target])
    assert fit.residual_interval[0] <= residual * (1 + 1e-9) and residual <= fit.residual_interval[1]
    assert fit.residual_interval[0] <= fit.residual <= fit.residual_interval[1]
    assert fit.warning or fit.error_bound is not None
    others = np.delete(a, target, axis=1)
    if fit.error_bound is not None and others.size:
        system = np.vstack([others, np.sqrt(ridge) * np.eye(others.shape[1])])
        norms = np.where(system.any(axis=0), np.linalg.norm(system, axis=0), 1)
        exact = np.linalg.lstsq(system / norms, np.r_[a[:, target], np.zeros(others.shape[1])])[0] / norms
        exact = np.insert(exact, target, 0) * scale[target] / scale
        assert np.linalg.norm(fit.coefficients - exact) <= fit.error_bound + 1e-9 * np.linalg.norm(exact)

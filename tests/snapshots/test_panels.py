"""A sampled transformed sketch of format 1 gives factors as good as those of the release that wrote it.

For each case, `panels.npz` has the matrix, the first release's bytes, and its factors of the matrix fed once and twice.
It also has the bytes as the second release rewrote them, without the columns' chances.
"""

from pathlib import Path

import numpy as np
import pytest

import sketch_core as sc
from sketch_core.errors import SketchError
from sketch_core.transformed.storage.rates import Rates

with np.load(Path(__file__).with_name("panels.npz")) as file:
    STORED = dict(file)
TRANSFORMS = {"counts": np.log1p, "signed": np.asarray}
every_case = pytest.mark.parametrize("case", TRANSFORMS)
both_formats = pytest.mark.parametrize("version", ["format1", "format2"])


def opened(case, version="format1"):
    return sc.from_bytes(STORED[f"{case}.{version}"].tobytes())


def matrix(case):
    return STORED[f"{case}.matrix"].astype(float)


def fed(sketch, a):
    i, j = np.nonzero(a)
    sketch.update(i, j, a[i, j])
    return sketch


def errors(truth, left, values, right):
    """Of the singular values, and of the approximation as a share of the matrix."""
    true_values = np.linalg.svd(truth, compute_uv=False)[:3]
    fit = np.linalg.norm(truth - left * values @ right) / np.linalg.norm(truth)
    return np.array([np.linalg.norm(values - true_values) / np.linalg.norm(true_values), fit])


def assert_as_good_as_released(case, sketch, copies):
    truth = TRANSFORMS[case](copies * matrix(case))
    prefix = f"{case}.{'once' if copies == 1 else 'twice'}"
    released = errors(truth, *(STORED[f"{prefix}.{part}"] for part in ("left", "values", "right")))
    found = sketch.factors(3)
    assert (errors(truth, found.left, found.singular_values, found.right) <= 1.02 * released).all()
    np.testing.assert_allclose(found.right @ found.right.T, np.eye(3), atol=1e-9)
    reloaded = sc.from_bytes(sketch.to_bytes())
    assert reloaded.to_bytes() == sketch.to_bytes()
    np.testing.assert_array_equal(reloaded.factors(3).right, found.right)


@every_case
@both_formats
def test_it_answers_as_well(case, version):
    assert_as_good_as_released(case, opened(case, version), 1)


@every_case
@both_formats
@pytest.mark.parametrize("step", ["write", "merge", "merge into a new one", "merge with itself"])
def test_it_goes_on_as_well(case, version, step):
    sketch, a = opened(case, version), matrix(case)
    new = fed(sc.create(sketch.spec.as_json()), a)
    if step == "write":
        fed(sketch, a)
    elif step == "merge into a new one":
        new.merge(sketch)
        sketch = new
    else:
        sketch.merge(new if step == "merge" else opened(case, version))
    assert_as_good_as_released(case, sketch, 2)


def test_a_panel_that_a_merge_has_thinned_still_serves():
    sketch, a = opened("signed"), matrix("signed")
    smaller = fed(sc.create(sketch.spec.as_json() | {"memory": "14KiB"}), a)
    assert not smaller.summary()["exact"]
    sketch.merge(smaller)
    true_values = np.linalg.svd(2 * a, compute_uv=False)[:3]
    np.testing.assert_allclose(sketch.factors(3).singular_values, true_values, rtol=0.2)


@every_case
def test_any_rank_and_an_emptied_matrix(case):
    sketch, a = opened(case), matrix(case)
    for k in (1, 20, min(a.shape)):
        found = sketch.factors(k)
        np.testing.assert_allclose(found.left.T @ found.left, np.eye(k), atol=1e-8)
        assert (np.diff(found.singular_values) <= 0).all() and np.isfinite(found.residual)
    assert not fed(sketch, -a).factors(3).singular_values.any()


@pytest.mark.parametrize("column_share", [0, 0.01, 0.8])
def test_a_new_sketch_is_not_taken_for_an_old_one(column_share):
    """Equal columns share a level, and those that come late are whole."""
    for seed in range(5):
        sketch = sc.TransformedSketch((300, 200), "6KiB", column_share=column_share, seed=seed)
        fed(sketch, np.random.default_rng(seed).integers(1, 9, (300, 150)))
        sketch.update(np.zeros(50, int), np.arange(150, 200), np.ones(50))
        rates = sc.from_bytes(sketch.to_bytes()).cells().sample.rates
        assert rates.chances is None


@pytest.mark.parametrize("chance", [-0.5, 1e-30, 2])
def test_a_chance_out_of_range_is_damage(chance):
    state = Rates(np.zeros(1, np.int8), np.zeros(1, np.int8), np.float32([chance])).state()
    with pytest.raises(SketchError, match="chance"):
        Rates.restore(state, (1, 1))


def test_a_far_smaller_sketch_keeps_its_room_for_cells():
    small = sc.create(opened("counts").spec.as_json() | {"memory": 5000})
    small.merge(opened("counts"))
    sample = sc.from_bytes(small.to_bytes()).cells().sample
    assert sample.rates.chances is None and len(sample.values) > 100 and small.nbytes <= 5000

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.covariance.algebra.lanczos import lanczos
from sketch_core.covariance.engines.methods import ENGINES
from tests.core.covariance.streams import DIM, SIZE, STREAMS, dense, energies, error_of, guarantee, sketch_of

every_stream = pytest.mark.parametrize("name", STREAMS)
RANDOM = ["sampling", "hashing", "projection"]


@every_stream
@pytest.mark.parametrize(("method", "batch"), [("auto", 7), ("auto", 300), ("auto", 5000), ("fd", 300), ("exact", 300)])
def test_frequent_directions_guarantee(name, method, batch):
    rows = STREAMS[name]
    sketch = sketch_of(rows, batch, method=method)
    assert len(sketch.sketch()) <= SIZE
    assert error_of(sketch, rows) <= sketch.error_bound() <= guarantee(rows, SIZE)


@every_stream
def test_sparse_fd_guarantee(name):
    sketch = sketch_of(STREAMS[name], method="sparse_fd")
    assert error_of(sketch, STREAMS[name]) <= sketch.error_bound() <= guarantee(STREAMS[name], SIZE * 6 / 41)


@every_stream
@pytest.mark.parametrize("method", ["fast_fd_dense", "fast_fd_sparse"])
def test_huangs_guarantee_with_a_constant_of_three(name, method):
    rows, k, alpha = STREAMS[name], 3, 0.1
    sketch = sketch_of(rows, size=None, method=method, k=k, alpha=alpha)
    assert sketch.spec.size == 19
    assert error_of(sketch, rows) <= min(sketch.error_bound(), 3 * alpha * energies(rows)[k:].sum())


@pytest.mark.parametrize("method", RANDOM)
def test_the_baselines_are_unbiased_also_when_one_seed_is_merged_with_itself(method):
    rows = STREAMS["decaying"][:60, :6] * np.arange(1, 61)[:, None]
    grams = []
    for seed in range(300):
        sketch = sketch_of(rows, size=4, method=method, seed=seed)
        sketch.merge(sketch_of(rows, size=4, method=method, seed=seed))
        grams.append(sketch.covariance())
    assert sketch.error_bound() is None and sketch.factors(1).intervals is None
    assert np.linalg.norm(np.mean(grams, 0) - 2 * rows.T @ rows) < 0.15 * np.linalg.norm(2 * rows.T @ rows)


@every_stream
@pytest.mark.parametrize("method", RANDOM)
def test_the_baselines_error_falls_like_the_root_of_size(name, method):
    sketch = sketch_of(STREAMS[name], size=64, method=method)
    assert error_of(sketch, STREAMS[name]) <= 4 * energies(STREAMS[name]).sum() / 8


@pytest.mark.parametrize("method", [name for name in ENGINES if name not in RANDOM])
@pytest.mark.parametrize("name", ["drifting", "sparse"])
def test_bounds_and_intervals_hold_after_merging_other_seeds(name, method):
    rows = STREAMS[name]
    sketch, *others = (sketch_of(rows[n * 600 : n * 600 + 600], 250, method=method, seed=n) for n in range(4))
    for other in others:
        sketch.merge(other)
    assert error_of(sketch, rows) <= sketch.error_bound()
    assert method not in ("auto", "fd") or sketch.error_bound() <= guarantee(rows, SIZE)
    low, high = sketch.factors(20).intervals.T
    assert (low**2 <= energies(rows)[:20]).all() and (energies(rows)[:20] <= high**2).all()


@pytest.mark.parametrize("seed", range(25))
def test_the_certificate_on_random_shapes_and_batchings(seed):
    rng = np.random.default_rng(seed)
    size, dim = rng.integers(1, 14), rng.integers(1, 90)
    sketch, blocks = sc.FrequentDirections(dim, size, seed=seed), []
    for _ in range(6):
        rank, height = rng.integers(1, dim + 1), rng.choice([1, 9, 80, 700])
        block = rng.standard_normal((height, rank)) @ rng.standard_normal((rank, dim)) * 10.0 ** rng.integers(-3, 4)
        blocks.append(block * (rng.random(block.shape) < rng.choice([0.05, 1])))
        sketch.update(sp.csr_array(blocks[-1]) if rng.random() < 0.5 else blocks[-1])
    rows = np.vstack(blocks)
    assert error_of(sketch, rows) <= sketch.error_bound() <= guarantee(rows, size)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_blocks_large_enough_for_the_compiled_loops(form):
    rng = np.random.default_rng(1)
    rows = rng.standard_normal((3001, 400)) * (rng.random((3001, 400)) < 0.15) / np.arange(1, 401) ** 0.7
    sketch = sketch_of(form(rows), 5000, size=20)
    assert error_of(sketch, rows) <= min(sketch.error_bound(), 1.3 * energies(rows)[20])


def test_low_rank_is_exact_to_rounding():
    rows = STREAMS["flat"][:, :5] @ STREAMS["flat"][:5]
    sketch = sketch_of(rows)
    assert sketch.error_bound() < 1e-11 * energies(rows)[0]
    np.testing.assert_allclose(sketch.factors(7).singular_values, [*energies(rows)[:5] ** 0.5, 0, 0], rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e150])
def test_scale_does_not_matter(scale):
    rows = STREAMS["decaying"]
    found = sketch_of(rows * scale).factors(3).singular_values / scale
    np.testing.assert_allclose(found, energies(rows)[:3] ** 0.5, rtol=0.01)


@pytest.mark.parametrize("method", ["auto", "fd", "sparse_fd", "fast_fd_dense"])
def test_sizing_by_accuracy(method):
    rows, k, epsilon = STREAMS["drifting"], 2, 0.25
    right = sketch_of(rows, size=None, method=method, k=k, epsilon=epsilon).factors(k).right
    assert ((rows - rows @ right.T @ right) ** 2).sum() <= (1 + epsilon) * energies(rows)[k:].sum()


@pytest.mark.parametrize(
    ("options", "place"),
    [
        ({"k": 3}, "spec.k"),
        ({"k": 3, "epsilon": 0.1, "size": 9}, "spec.size"),
        ({"k": 3, "epsilon": 0.1, "method": "hashing"}, "spec.k"),
        ({"half_life": 5, "window": 5}, "spec.window"),
        ({"half_life": 0}, "spec.half_life"),
        ({"window": 5, "shards": 2}, "spec.shards"),
    ],
)
def test_specs_that_contradict_themselves(options, place):
    with pytest.raises(sc.SketchError) as refusal:
        sc.create({"kind": "covariance", "dim": DIM} | options)
    assert refusal.value.place == place


@pytest.mark.parametrize(
    ("method", "center"), [*((name, False) for name in ENGINES if name != "exact"), ("auto", True)]
)
def test_a_million_columns_stay_sparse(method, center):
    rng, dim, size, height = np.random.default_rng(0), 10**6, 3, 100
    columns = np.c_[np.zeros(height, int), rng.integers(1, dim, (height, 4))].ravel()
    values = rng.standard_normal((height, 5)) * [30, 1, 1, 1, 1]
    rows = sp.csr_array((values.ravel(), columns, np.arange(height + 1) * 5), (height, dim))
    tracemalloc.start()
    top = sketch_of(rows, size=size, method=method, center=center).factors(1).right[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(top[0]) > 0.9 and peak < 20 * size * dim * 8 < dense(rows[:1]).nbytes * height


def test_lapack_failing_to_converge_is_survived(monkeypatch):
    def failing(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "eigh", failing)
    sketch = sketch_of(STREAMS["decaying"], method="fd")
    assert error_of(sketch, STREAMS["decaying"]) <= sketch.error_bound() <= guarantee(STREAMS["decaying"], SIZE)


@pytest.mark.parametrize("count", [1, 2, 8])
def test_lanczos_brackets_fail_no_more_often_than_they_say(count):
    rng, values = np.random.default_rng(0), np.r_[1, np.linspace(0, 0.6, 199)]
    starts = rng.standard_normal((400, count, 200))
    runs = [any(b.excludes(1 - 1e-9) for b in lanczos(values.__mul__, start, 0.1, 8)) for start in starts]
    assert 0 < np.mean(runs) < 0.15

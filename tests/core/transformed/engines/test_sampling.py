"""Once the matrix no longer fits: the sample is fair, and the answers are worth having and know their error."""

import numpy as np
import pytest
from scipy.sparse.linalg import svds

import sketch_core as sc
from tests.core.transformed.streams import coverage, events, relative, sketch_of, stream, total

SHAPE = (4000, 3000)
EVENTS = events(SHAPE, 1_500_000)
COUNTS = total(EVENTS, SHAPE)
M = COUNTS.log1p()
SIGNED = np.random.default_rng(1).standard_normal((SHAPE[1], 16))
LEAST = 4096 + 3 * sum(SHAPE)


@pytest.fixture(scope="module")
def starved():
    return sketch_of(EVENTS, int(1.25 * COUNTS.nnz), SHAPE)


def merged(sketches):
    first, *others = sketches
    for other in others:
        first.merge(other)
    return first


@pytest.mark.parametrize("shards", [1, 3])
def test_every_cell_is_weighted_without_bias_although_the_rates_follow_the_data(shards):
    shape, seeds = (60, 80), 300
    batches = events(shape, 30_000, batches=6)
    a, weighted = total(batches, shape).toarray(), np.zeros((seeds, *shape))
    for seed in range(seeds):
        # Shards of different budgets, which thin at different times.
        parts = [sketch_of(batches[n::shards], 5200 - 300 * n, shape, f="identity", seed=seed) for n in range(shards)]
        cells = merged(parts).cells()
        assert np.array_equal(cells.sample.values, a[cells.sample.i, cells.sample.j])
        weighted[seed, cells.sample.i, cells.sample.j] = cells.weights
    assert 0.2 < np.count_nonzero(weighted) / seeds / np.count_nonzero(a) < 0.8
    varies = weighted.std(axis=0) > 0
    z = (weighted.mean(axis=0)[varies] - 1) / (weighted.std(axis=0)[varies] / np.sqrt(seeds))
    assert abs(np.median(z)) < 0.15 and 0.8 < z.std() < 1.3
    counts = weighted.sum(axis=(1, 2))
    assert counts.mean() == pytest.approx(np.count_nonzero(a), abs=3.5 * counts.std() / np.sqrt(seeds))


def test_unbiased_products_average_to_the_truth():
    shape, b = (60, 80), SIGNED[:80, :3]
    batches = events(shape, 30_000, batches=3)
    found = [sketch_of(batches, 5000, shape, seed=seed).product(b, unbiased=True) for seed in range(200)]
    truth = total(batches, shape).log1p() @ b
    one = np.sqrt(np.mean([relative(estimate.value, truth) ** 2 for estimate in found]))
    assert relative(np.mean([estimate.value for estimate in found], axis=0), truth) < 1.3 * one / np.sqrt(200)
    assert 0.93 <= np.mean([coverage(estimate, truth) for estimate in found]) <= 0.995


@pytest.mark.parametrize(("b", "most"), [(SIGNED, 0.5), (abs(SIGNED), 0.03)], ids=["signed", "positive"])
def test_starved_products_know_their_error_and_beat_the_unbiased_ones(starved, b, most):
    found, truth = starved.product(b), M @ b
    error = relative(found.value, truth)
    assert not found.exact and error < most and error < relative(starved.product(b, unbiased=True).value, truth)
    assert 0.92 <= coverage(found, truth) <= 0.99
    assert found.relative_error == pytest.approx(error, rel=0.3)


def test_a_b_that_follows_the_data_gets_its_missing_part_back(starved):
    b, cells = svds(M, 8, rng=0)[2].T, starved.cells()
    kept_only = cells.matrix(cells.values * cells.unit) @ b
    assert relative(starved.product(b).value, M @ b) < 0.6 * relative(kept_only, M @ b)


def test_totals_are_exact_however_little_is_kept():
    sketch = sketch_of(EVENTS, 3 * LEAST, SHAPE)
    np.testing.assert_allclose(sketch.product(np.ones(SHAPE[1]), "identity").value, COUNTS.sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(sketch.cells().sample.totals.columns, COUNTS.sum(axis=0))


def test_starved_factors_are_good_on_both_sides(starved):
    found, values = starved.factors(20), svds(M, 20, rng=0)[1][::-1]
    left_out = np.linalg.norm(M - found.left * found.singular_values @ found.right)
    assert left_out < 1.08 * np.sqrt(M.data @ M.data - values @ values)
    np.testing.assert_allclose(found.singular_values, values, rtol=0.35)
    assert found.residual == pytest.approx(left_out, rel=0.1)


def test_it_says_how_much_is_missing_and_what_would_have_been_exact(starved):
    info, cells = starved.summary(), starved.cells()
    missing = np.sqrt(1 - (cells.values @ cells.values) * cells.unit**2 / (M.data @ M.data))
    for said in (info["relative_error"], starved.factors(1).relative_error):
        assert said == pytest.approx(missing, rel=0.15)
    answers = starved.product(SIGNED), starved.norms(), starved.factors(1)
    assert {answer.exact_memory for answer in answers} == {info["exact_memory"]}
    assert sketch_of(EVENTS, info["exact_memory"], SHAPE).summary()["exact"]
    assert not sketch_of(EVENTS, int(info["exact_memory"] / 1.4), SHAPE).summary()["exact"]


@pytest.mark.parametrize("order", ["mixed", "by row"])
def test_the_error_grows_gradually_and_never_passes_that_of_answering_zero(order):
    cells = COUNTS.tocoo()
    by_row = list(zip(*(np.array_split(part, 20) for part in (cells.row, cells.col, cells.data)), strict=True))
    needed = sketch_of([(cells.row, cells.col, cells.data)], "64MiB", SHAPE).nbytes
    budgets = [int(needed * share) for share in (1.15, 0.99, 0.85, 0.6, 0.3, 0.1)] + [LEAST]
    sketches = [sketch_of(EVENTS if order == "mixed" else by_row, memory, SHAPE) for memory in budgets]
    errors = [relative(sketch.product(SIGNED).value, M @ SIGNED) for sketch in sketches]
    assert errors[0] < 1e-12 and errors[:5] == sorted(errors[:5]) and np.diff(errors).max() < 0.25 and max(errors) < 1
    c = np.random.default_rng(2).standard_normal((16, SHAPE[0]))
    assert max(relative(sketch.left_product(c).value, c @ M) for sketch in sketches) < 1


def test_fractions_are_rounded_before_any_cell_is_given_up():
    a = np.random.default_rng(0).lognormal(size=(200, 300))
    a[0] = 2.0**40 + np.arange(300)
    sketch = sketch_of([*stream(a[:1], [1]), *stream(np.vstack([0 * a[0], a[1:]]))], 5 * a.size, a.shape, f="identity")
    found = sketch.product(np.eye(300))
    assert not found.exact and 0 < sketch.summary()["relative_error"] < 1e-5 and coverage(found, a) == 1
    np.testing.assert_allclose(found.value, a, rtol=1e-6)
    assert np.array_equal(found.value[0], a[0])
    assert sketch_of(stream(a), found.exact_memory, a.shape).summary()["exact"]


def test_a_rounded_cell_still_feels_updates_far_below_its_precision():
    a = np.random.default_rng(0).random((30, 100)) + 1e6
    sketch = sketch_of(stream(a, [1]), 12_000, a.shape, f="identity")
    assert sketch.cells().sample.rounded and len(sketch.cells().sample.i) == a.size
    for _ in range(100):
        sketch.update(*np.nonzero(a), np.full(a.size, 1e-3))
    assert (sketch.product(np.eye(100)).value - a).mean() == pytest.approx(0.1, rel=0.1)


def test_a_raised_budget_keeps_a_sketch_exact_or_stops_its_loss():
    for first, is_exact in (COUNTS.nnz, True), (COUNTS.nnz // 10, False):
        sketch = sketch_of(EVENTS[:2], first, SHAPE)
        kept = sketch.cells().sample
        sketch.raise_memory("8MiB")
        sketch = sc.from_bytes(sketch.to_bytes())
        for batch in EVENTS[2:]:
            sketch.update(*batch)
        assert sketch.spec.memory == 2**23 and sketch.summary()["exact"] is is_exact and sketch.nbytes > first
        cells = sketch.cells("identity")
        held = cells.matrix(cells.values * cells.unit).tocsr()
        assert np.array_equal(held[kept.i, kept.j], COUNTS[kept.i, kept.j])


@pytest.mark.parametrize(
    ("method", "memory", "words"),
    [
        ("auto", "1MB", "only be raised"),
        ("auto", "lots", "size such as"),
        ("auto", None, ""),
        ("logsum", "2MiB", "fixed"),
    ],
)
def test_a_budget_that_cannot_be_had_changes_nothing(method, memory, words):
    sketch = sketch_of(EVENTS[:1], "1MiB", SHAPE, method=method)
    before = sketch.to_bytes()
    with pytest.raises(sc.SketchError, match=f"^memory: .*{words}"):
        sketch.raise_memory(memory)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("budgets", [(0.5, 4), (4, 0.5), (1, 1), (4, 4)], ids=str)
def test_a_merge_keeps_its_own_budget(budgets):
    halves = [sketch_of(EVENTS[half::2], int(share * COUNTS.nnz), SHAPE) for half, share in enumerate(budgets)]
    sketch = merged(halves)
    assert sketch.nbytes <= sketch.spec.memory == int(budgets[0] * COUNTS.nnz)
    assert sketch.summary()["exact"] is (min(budgets) == 4)
    sample = sketch.cells().sample
    assert np.array_equal(sample.values, COUNTS[sample.i, sample.j])
    np.testing.assert_allclose(sample.totals.rows, COUNTS.sum(axis=1))
    assert coverage(sketch.product(SIGNED), M @ SIGNED) > 0.92


@pytest.mark.parametrize("seed", range(25))
def test_any_stream_stays_in_its_budget_and_gives_finite_answers(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(int(extent) for extent in 2 ** rng.uniform(0, 11, 2))
    memory = 4096 + 3 * sum(shape) + int(10 ** rng.uniform(0, 4.5))
    f = ["log1p", "identity", "pmi", "sqrt", {"name": "power", "p": 0}][seed % 5]
    spread, scale = rng.choice([0, 1, 30]), 10.0 ** rng.choice([-200, 0, 0, 100])
    batches = [
        (i, j, scale * rng.choice([1, 1 - 2 * (seed % 2)], len(i)) * rng.lognormal(0, spread, len(i)))
        for i, j, _ in events(shape, 20_000, batches=int(rng.integers(2, 30)), seed=seed)
    ]
    options = {"f": f, "column_share": float(rng.choice([0, 0.8, 1]))}
    sketch = merged([sketch_of(batches[half::2], memory, shape, **options) for half in (0, 1)])
    sketch = sc.from_bytes(sketch.to_bytes())
    assert sketch.nbytes <= memory
    for found in (sketch.product(np.ones(shape[1])), sketch.left_product(rng.normal(size=shape[0])), sketch.norms()):
        assert np.isfinite(found.value).all() and np.isfinite(found.stderr).all() and 0 <= found.relative_error <= 1
    found = sketch.factors(k := min(3, *shape))
    np.testing.assert_allclose(found.left.T @ found.left, np.eye(k), atol=1e-8)
    np.testing.assert_allclose(found.right @ found.right.T, np.eye(k), atol=1e-8)

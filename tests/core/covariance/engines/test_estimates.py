"""The numbers that a user reads from the default method, beside exact PCA, at sizes where it really estimates."""

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.covariance.engines.certified_blocks import CertifiedBlocks
from sketch_core.covariance.engines.gram import ExactGram
from tests.core.cases import covariance_matrix, engines_of
from tests.core.covariance.streams import dense, embeddings, energies, error_of, guarantee, sketch_of

SIZE, K = 40, 20
ROWS = embeddings(6000, 400)


def by_class():
    rng = np.random.default_rng(1)
    return np.vstack(
        [
            part + 2 * embeddings(1000, 400, seed)[:, rng.permutation(400)] / 3
            for seed, part in enumerate(np.split(ROWS, 6))
        ]
    )


def documents():
    rng = np.random.default_rng(2)
    ranks = (900 ** rng.random((6000, 40))).astype(int) - 1
    words = np.where(rng.random(ranks.shape) < 0.5, ranks, (12 * ranks + np.arange(6000)[:, None] // 500) % 900)
    return sp.csr_array((np.ones(words.size), (np.arange(6000).repeat(40), words.ravel())), (6000, 900)).sign()


def merged(rows, parts, **options):
    first, *others = (sketch_of(rows[n::parts], size=SIZE, **options) for n in range(parts))
    for other in others:
        first.merge(sc.from_bytes(other.to_bytes()))
    return first


WAYS = {
    "large batches": (lambda: ROWS, {}, lambda rows, **o: sketch_of(rows, 1000, SIZE, **o)),
    "small batches": (lambda: ROWS, {}, lambda rows, **o: sketch_of(rows, 7, SIZE, **o)),
    "float32": (lambda: ROWS.astype(np.float32), {}, lambda rows, **o: sketch_of(rows, 500, SIZE, **o)),
    "sorted by class": (by_class, {}, lambda rows, **o: sketch_of(rows, 1000, SIZE, **o)),
    "sparse": (documents, {}, lambda rows, **o: sketch_of(rows, 1000, SIZE, **o)),
    "shards of one seed": (lambda: ROWS, {}, lambda rows, **o: merged(rows, 8, **o)),
    "fading": (lambda: ROWS, {"half_life": 1500}, lambda rows, **o: sketch_of(rows, 500, SIZE, **o)),
    "window": (lambda: ROWS, {"window": 4010}, lambda rows, **o: sketch_of(rows, 500, SIZE, **o)),
    "standardized": (
        lambda: ROWS * np.logspace(-5, 5, 400),
        {"standardize": True},
        lambda rows, **o: merged(rows, 2, **o),
    ),
}


@pytest.mark.parametrize("make_rows", [documents, lambda: ROWS.astype(np.float32)])
def test_a_window_whose_rows_are_smaller_than_their_sketches_keeps_the_rows(make_rows):
    rows, options = make_rows(), {"center": True, "window": 2345}
    sketch = sketch_of(rows, 333, SIZE, **options)
    a = covariance_matrix(dense(rows).astype(float), options)
    assert engines_of(sketch) == {"GivenRows"} and sketch.nbytes < sketch.spec.max_bytes() / 2
    np.testing.assert_allclose(sketch.factors(K).singular_values ** 2, energies(a)[:K], rtol=0.02)
    np.testing.assert_allclose(sketch.factors(1).mean, dense(rows)[-2345:].mean(axis=0, dtype=float), atol=1e-12)
    assert error_of(sketch, a) <= sketch.error_bound() <= guarantee(a, SIZE)


@pytest.mark.parametrize("way", WAYS)
def test_variances_whitening_and_leverage_are_free_of_the_shrinks_bias(way):
    make_rows, options, feed = WAYS[way]
    rows, options = make_rows(), options | {"center": True}
    sketch = feed(rows, **options)
    assert "CertifiedBlocks" in engines_of(sketch)
    a = covariance_matrix(dense(rows).astype(float), options)
    factors, true = sketch.factors(K), energies(a)[:K]
    errors = factors.singular_values**2 / true - 1
    assert np.abs(errors).max() < 0.04 and abs(errors.mean()) < 0.012
    np.testing.assert_allclose(factors.explained_variance_ratio, true / (a**2).sum(), rtol=0.04)
    low, high = factors.intervals.T
    assert (low <= factors.singular_values).all() and (factors.singular_values <= high).all()
    assert (low**2 <= true).all() and (true <= high**2).all()
    if "half_life" not in options:
        recent = rows[-len(a) :]
        np.testing.assert_allclose(sketch.project(recent, K, whiten=True).var(axis=0), 1, atol=0.06)
        assert sketch.scores(recent, K).leverage.sum() == pytest.approx(K, rel=0.02)


def test_b_itself_is_biased_so_the_test_above_can_fail():
    b = sketch_of(ROWS, 7, SIZE).sketch()
    assert (b[:K] ** 2).sum(axis=1)[-1] < 0.8 * energies(ROWS)[K - 1]


def test_the_covariance_has_exact_variances_and_less_error_than_b():
    sketch, gram = sketch_of(ROWS, 1000, SIZE), ROWS.T @ ROWS
    np.testing.assert_allclose(sketch.covariance().diagonal(), gram.diagonal(), rtol=1e-9)
    assert np.linalg.norm(sketch.covariance() - gram, 2) < error_of(sketch, ROWS)
    np.testing.assert_allclose(sketch.covariance([5, 5]), np.full((2, 2), gram[5, 5]), rtol=1e-9)


@pytest.mark.parametrize("method", ["fd", "sparse_fd", "fast_fd_dense", "hashing"])
def test_the_papers_methods_answer_from_b(method):
    sketch = sketch_of(ROWS[:1500], size=SIZE, method=method)
    b = sketch.sketch()
    np.testing.assert_allclose(sketch.factors(5).singular_values, np.linalg.norm(b[:5], axis=1))
    np.testing.assert_allclose(sketch.covariance(), b.T @ b, atol=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-6)])
def test_up_to_eight_times_the_size_all_factors_are_exact(dtype, tolerance):
    rows = ROWS.astype(dtype) + 3
    sketch, a = sketch_of(rows, 300, 50, center=True), covariance_matrix(rows.astype(float), {"center": True})
    assert engines_of(sketch) == {"ExactGram"}
    np.testing.assert_allclose(sketch.factors(400).singular_values ** 2, energies(a), rtol=30 * tolerance)
    np.testing.assert_allclose(sketch.factors(1).mean, rows.mean(axis=0, dtype=float), rtol=1e-13)
    assert error_of(sketch, a) <= sketch.error_bound() <= guarantee(a, 50)


@pytest.mark.parametrize("size", [50, 20])
@pytest.mark.parametrize("center", [False, True])
def test_float32_is_used_only_where_the_guarantee_has_room_for_it(size, center):
    flat = ROWS[:2000].astype(np.float32)
    steep = flat[:, :5] @ flat[:5]
    for rows, is_rounded in (flat, True), (steep, False), (np.vstack([flat, 1e4 * steep]), True):
        sketch, a = (
            sketch_of(rows, 1000, size, center=center),
            covariance_matrix(rows.astype(float), {"center": center}),
        )
        assert (sketch._stream.timeline.segments[0].engine.excess > 0) == is_rounded
        assert error_of(sketch, a) <= sketch.error_bound() <= guarantee(a, size)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_float32_rows_whose_squares_are_no_float32(scale):
    rows = (ROWS[:2000] * scale).astype(np.float32)
    for size in (20, 50):
        found = sketch_of(rows, 1000, size).factors(3).singular_values
        np.testing.assert_allclose(found, energies(rows.astype(float))[:3] ** 0.5, rtol=0.01)


@pytest.mark.parametrize(("engine", "options"), [(ExactGram, {"size": 50}), (CertifiedBlocks, {"window": 900})])
def test_an_unchanged_sketch_is_factored_once(monkeypatch, engine, options):
    sketch, reads, read = sketch_of(ROWS[:1003], **options), [], engine.read
    monkeypatch.setattr(engine, "read", lambda self, count: reads.append(count) or read(self, count))
    before = sketch.project(ROWS[0], 3)
    sketch.scores(ROWS[0]), sketch.sketch()  # the whole sketch takes more eigenvectors than a few factors do
    first = len(reads)
    sketch.factors(3).right[...] = 0
    for k in range(1, 9):
        sketch.scores(ROWS[:2], k), sketch.sketch(), sketch.error_bound(), sketch.covariance([0]), sketch.solve(0, 1.0)
    np.testing.assert_array_equal(sketch.project(ROWS[0], 3), before)
    assert len(reads) == first > 0 and sketch.cached_bytes > 0
    for change in (lambda: sketch.update(ROWS[:1] * 100), lambda: sketch.merge(sketch)):
        change()
        assert sketch.cached_bytes == 0
        np.testing.assert_array_equal(sketch.project(ROWS[0], 3), sc.from_bytes(sketch.to_bytes()).project(ROWS[0], 3))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("batch", [3, 700])
@pytest.mark.parametrize("options", [{}, {"center": True}, {"center": True, "standardize": True}], ids=str)
def test_weights_count_as_copies(form, batch, options):
    rows, weights = ROWS[:700, :30] + 1, np.arange(700) % 4
    weighted = sc.FrequentDirections(30, 30, **options)
    for start in range(0, 700, batch):
        weighted.update(form(rows[start : start + batch]), weights[start : start + batch])
    found, expected = weighted.factors(30), sketch_of(rows.repeat(weights, axis=0), size=30, **options).factors(30)
    for name in ("singular_values", "explained_variance", "right", "mean", "scale"):
        if getattr(expected, name) is not None:
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9, err_msg=name)
    assert weighted.summary() == {"rows": 700}


def test_a_row_of_no_weight_leaves_no_trace():
    sketch = sc.FrequentDirections(2, center=True)
    sketch.update([[1e100, 5]], 0)
    assert not sc.from_bytes(sketch.to_bytes()).factors(2).singular_values.any()
    sketch.update([[1, 2], [3, 2], [1e100, 1]], [1, 1, 0])
    np.testing.assert_array_equal(sketch.factors(1).mean, [2, 2])
    np.testing.assert_allclose(sketch.covariance(), [[2, 0], [0, 0]])


@pytest.mark.parametrize(
    ("weights", "place"),
    [
        ([1, -1], "weights[1]"),
        ([1, np.nan], "weights[1]"),
        ([1], "weights"),
        ([[1, 1]], "weights"),
        ([1e101, 1], "weights[0]"),
        ("ab", "weights"),
    ],
)
def test_bad_weights_change_nothing(weights, place):
    sketch = sketch_of(ROWS[:5])
    before = sketch.to_bytes()
    with pytest.raises(sc.SketchError) as refusal:
        sketch.update(ROWS[:2], weights)
    assert refusal.value.place == place and sketch.to_bytes() == before


@pytest.mark.parametrize("options", [{}, {"center": True}], ids=str)
def test_a_bad_value_in_a_late_piece_is_named_and_changes_nothing(options):
    sketch, rows = sketch_of(ROWS[:5], **options), ROWS.astype(np.float16)
    before, rows[5432, 7] = sketch.to_bytes(), np.inf
    with pytest.raises(sc.SketchError, match=r"rows\[5432\]\[7\]: must be finite"):
        sketch.update(rows, piece_rows=1000)
    assert sketch.to_bytes() == before

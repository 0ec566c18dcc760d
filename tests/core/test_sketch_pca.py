import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.decomposition import PCA, IncrementalPCA
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from sketch_core import SketchError
from sketch_core.dask import sketch_array
from sketch_core.sklearn import SketchPCA
from tests.core.covariance.streams import embeddings
from tests.support.memory import peak_of

ROWS = embeddings(1200, 12) + 3
WIDE = embeddings(3000, 700)
FRAME = pd.DataFrame(ROWS, columns=list("abcdefghijkl"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")  # its array-API check needs an opt-in
@pytest.mark.parametrize("options", [{}, {"whiten": True, "standardize": True}], ids=str)
def test_it_passes_scikit_learns_checks(options):
    assert len(check_estimator(SketchPCA(n_components=1, **options))) > 30


@pytest.mark.parametrize("rows", [ROWS, ROWS[:9]], ids=len)
def test_it_has_all_that_incremental_pca_has(rows):
    model, peer = SketchPCA(4).fit(rows), IncrementalPCA(4, batch_size=len(rows)).fit(rows)
    assert {name for name in dir(peer) if name[0] != "_"} <= set(dir(model))
    for name in vars(peer).keys() - vars(IncrementalPCA()).keys() - {"batch_size_"}:
        np.testing.assert_allclose(np.abs(getattr(model, name)), np.abs(getattr(peer, name)), atol=1e-10, err_msg=name)
    assert model.batch_size_ == IncrementalPCA(4).fit(rows).batch_size_
    np.testing.assert_allclose(model.get_covariance(), peer.get_covariance(), atol=1e-10)
    np.testing.assert_allclose(model.get_precision(), peer.get_precision(), atol=1e-7)
    np.testing.assert_allclose(
        model.inverse_transform(model.transform(rows)), peer.inverse_transform(peer.transform(rows))
    )
    assert list(model.get_feature_names_out()) == [f"sketchpca{n}" for n in range(4)]


def test_it_takes_its_place_in_a_pipeline_and_in_a_loop():
    rows, target = ROWS[:, 1:], ROWS[:, 0]
    ours, theirs = (make_pipeline(kind(n_components=11, whiten=True), Ridge()) for kind in (SketchPCA, IncrementalPCA))
    np.testing.assert_allclose(ours.fit(rows, target).predict(rows), theirs.fit(rows, target).predict(rows), atol=1e-8)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ours)).predict(rows), ours.predict(rows))
    model, peer = SketchPCA(2), PCA(2).fit(rows)
    for start in range(0, len(rows), 599):
        assert model.partial_fit(sp.csr_matrix(rows[start : start + 599])).components_.shape == (2, 11)
    for name in ("singular_values_", "mean_", "explained_variance_ratio_", "noise_variance_"):
        np.testing.assert_allclose(getattr(model, name), getattr(peer, name))


def test_on_wide_rows_it_is_nearer_to_pca_than_incremental_pca_is():
    model, peer, exact = (
        kind(20).fit(WIDE)
        for kind in (SketchPCA, lambda k: IncrementalPCA(k, batch_size=500), lambda k: PCA(k, svd_solver="full"))
    )
    ours, theirs = (np.abs(m.explained_variance_ / exact.explained_variance_ - 1).max() for m in (model, peer))
    assert ours < 0.01 < theirs
    np.testing.assert_allclose(model.var_, WIDE.var(axis=0))
    assert model.noise_variance_ == pytest.approx(exact.noise_variance_, rel=0.01)


def test_the_noise_variance_beside_a_huge_column():
    rows = ROWS * np.r_[1e10, np.ones(11)]
    assert SketchPCA(3).fit(rows).noise_variance_ == pytest.approx(PCA(3, svd_solver="full").fit(rows).noise_variance_)


@pytest.mark.parametrize("share", [0.3, 0.8, 0.99])
def test_n_components_as_a_share(share):
    assert SketchPCA(share).fit(WIDE).n_components_ == PCA(share, svd_solver="full").fit(WIDE).n_components_


def test_a_share_that_the_sketch_cannot_reach_is_said():
    with pytest.warns(UserWarning, match="16 components explain .* larger size"):
        assert SketchPCA(0.95, size=16).fit_transform(WIDE).shape == (3000, 16)


@pytest.mark.parametrize("bad", [0, -1, 1.5, 2.0, "3", True, 13])
def test_a_bad_n_components_is_refused(bad):
    with pytest.raises(SketchError, match="n_components"):
        SketchPCA(bad).fit(ROWS)


def test_constant_data_explains_no_variance():
    model = SketchPCA(0.9, whiten=True).fit(np.full((300, 5), 0.1))
    for values in (
        model.explained_variance_ratio_,
        model.var_,
        model.noise_variance_,
        model.transform(np.ones((2, 5))),
    ):
        assert not np.any(values)


def test_sample_weight_counts_as_copies():
    weights = np.arange(1200) % 3
    model = SketchPCA(3).fit(ROWS[:600], sample_weight=weights[:600])
    model.partial_fit(ROWS[600:], sample_weight=weights[600:])
    peer = IncrementalPCA(3, batch_size=1200).fit(ROWS.repeat(weights, axis=0))
    for name in ("explained_variance_", "mean_", "var_", "n_samples_seen_", "noise_variance_"):
        np.testing.assert_allclose(getattr(model, name), getattr(peer, name))


@pytest.mark.parametrize("call", ["fit", "partial_fit", "transform"])
def test_bad_rows_are_named_and_change_nothing(call):
    model = SketchPCA(2, batch_size=100).fit(ROWS)
    before = pickle.dumps(model)
    spoiled = np.where(np.arange(1200)[:, None] == 777, np.nan, ROWS)
    for rows, words in (spoiled, r"X\[777\]\[0\].*NaN"), (np.ma.masked_invalid(spoiled), r"X\[777\]\[0\]: is masked"):
        with pytest.raises(SketchError, match=words):
            getattr(model, call)(rows)
    assert pickle.dumps(model) == before


def test_assigned_attributes_are_used_and_survive_a_pickle():
    model = SketchPCA(3, whiten=True).fit(ROWS)
    before = model.transform(ROWS)
    model.components_[0] *= -1
    model.explained_variance_ = 4 * model.explained_variance_
    model.n_components_ = 2
    for twin in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        np.testing.assert_allclose(twin.transform(ROWS), before[:, :2] * [-0.5, 0.5])
    np.testing.assert_array_equal(model.fit(ROWS).transform(ROWS), before)


def test_a_model_can_be_assembled_from_attributes():
    model, peer = SketchPCA(), PCA(2).fit(ROWS)
    model.components_, model.mean_ = peer.components_, peer.mean_
    np.testing.assert_allclose(model.transform(ROWS), peer.transform(ROWS), atol=1e-12)
    with pytest.raises(SketchError, match="was assigned"):
        model.partial_fit(ROWS)


@pytest.mark.parametrize("name", ["components_", "mean_", "singular_values_", "n_samples_seen_"])
def test_partial_fit_refuses_to_overwrite_an_assigned_attribute(name):
    model = SketchPCA(3).fit(ROWS)
    model.components_ *= -1  # which says nothing of the data, and so may go
    model.partial_fit(ROWS)
    setattr(model, name, getattr(model, name) // 2)
    with pytest.raises(SketchError, match=f"{name}: was assigned"):
        model.partial_fit(ROWS)
    assert model.sketch_.summary() == {"rows": 2400}


def test_a_change_to_the_sketch_shows_in_the_attributes():
    model = SketchPCA(3).fit(ROWS[:600])
    assert model.mean_.shape == (12,)
    model.sketch_.merge(SketchPCA(3).fit(ROWS[600:]).sketch_)
    np.testing.assert_allclose(model.mean_, ROWS.mean(axis=0))
    assert model.partial_fit(ROWS).n_samples_seen_ == 2400


@pytest.mark.parametrize(
    "change",
    [
        {"size": 32},
        {"method": "fd"},
        {"standardize": True},
        {"half_life": 9},
        {"window": 9},
        {"seed": 1},
        {"n_components": 65},
    ],
    ids=str,
)
def test_a_parameter_that_the_sketch_cannot_follow_is_refused(change):
    model = SketchPCA(3).partial_fit(WIDE[:500]).set_params(**change)
    with pytest.raises(SketchError, match=next(iter(change))):
        model.partial_fit(WIDE[500:])
    assert model.n_samples_seen_ == 500 and model.fit(WIDE[:700]).n_samples_seen_ == 700


def test_n_components_and_whiten_may_change_between_batches():
    model = SketchPCA(3).partial_fit(WIDE[:1500]).set_params(n_components=20, whiten=True).partial_fit(WIDE[1500:])
    np.testing.assert_allclose(model.transform(WIDE).var(axis=0), np.ones(20), rtol=0.02)


def test_threads_lose_no_rows():
    model = SketchPCA(3)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda rows: model.partial_fit(rows).transform(rows), np.split(WIDE, 12)))
    assert model.n_samples_seen_ == 3000
    np.testing.assert_allclose(model.singular_values_, PCA(3, svd_solver="full").fit(WIDE).singular_values_, rtol=0.002)


@pytest.mark.parametrize("dtype", ["f2", "f4", "u1", ">f8"])
def test_a_mapped_file_is_read_in_pieces(tmp_path, dtype):
    rows = np.memmap(tmp_path / "rows", dtype, "w+", shape=(40_000, 100))
    rows[:] = np.tile(np.abs(WIDE[:2000, :100]) * 100, (20, 1))
    SketchPCA(3).fit(rows[:5000]).transform(rows[:5000])  # compiling takes memory too
    model = SketchPCA(3)
    ours = peak_of(lambda: model.fit_transform(rows))
    assert ours < rows.size * 8 / 6 < peak_of(lambda: IncrementalPCA(3).fit(rows))
    np.testing.assert_allclose(model.mean_, rows.mean(axis=0, dtype=float))


@pytest.mark.parametrize(
    "lazy", [dd.from_pandas(FRAME, npartitions=5), da.from_array(ROWS, (250, 5))], ids=["frame", "array"]
)
def test_dask_collections(lazy):
    weights = np.arange(1200) % 3
    model, peer = SketchPCA(3).fit(lazy, sample_weight=weights), SketchPCA(3).fit(ROWS, sample_weight=weights)
    np.testing.assert_allclose(model.transform(lazy), peer.transform(ROWS), atol=1e-9)
    assert model.partial_fit(lazy).n_samples_seen_ == 2400


def test_a_dask_data_frame_keeps_its_names():
    lazy = dd.from_pandas(FRAME, npartitions=4)
    kept = FRAME[FRAME.a > 3]
    sketch = sketch_array(lazy[lazy.a > 3], {"kind": "covariance", "dim": 12})
    np.testing.assert_allclose(sketch.covariance(["b"]), [[(kept.b**2).sum()]])
    cells = sketch_array(lazy[lazy.a > 3], {"kind": "transformed", "shape": kept.shape, "f": "identity"})
    np.testing.assert_allclose(cells.product(np.ones(12)).value, kept.sum(axis=1))
    with pytest.raises(ValueError, match="feature names"):
        SketchPCA(2).fit(lazy).partial_fit(lazy[list(FRAME)[::-1]])

"""What any release has stored still opens, answers as it did, and goes on."""

import base64
import json
import lzma
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketch_core.sklearn import SketchPCA
from sketch_core.snapshot import unpack
from sketchd.access.guard import Guard
from sketchd.settings import Settings
from tests.core.cases import assert_keeps_its_claims, covariance_matrix
from tests.core.covariance.streams import error_of, guarantee
from tests.core.transformed.streams import relative
from tests.snapshots.inputs import SPECS, feed, matrix
from tests.support.servers import RedisServer, Server

VERSIONS = sorted(Path(__file__).parent.glob("v*"))
SNAPSHOTS = [path for folder in VERSIONS for path in sorted(folder.glob("*.sketch"))]
SAMPLED = "transformed-thinned", "transformed-logsum"
every_version = pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)


def answers(folder):
    return json.loads((folder / "answers.json").read_text())


def test_todays_format_has_samples():
    assert f"v{sc.snapshot.FORMAT_VERSION}" in [folder.name for folder in VERSIONS]


@pytest.mark.parametrize("path", SNAPSHOTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_snapshots(path):
    sketch, (stored, continued) = sc.from_bytes(path.read_bytes()), answers(path.parent)[path.stem]
    spec, found = sketch.spec.as_json(), sketch.factors(3).singular_values
    if path.parent.name == "v1" and spec["kind"] == "covariance" and spec["method"] == "auto":
        # That release gave B's own values, which are too low.
        true = np.linalg.svd(covariance_matrix(matrix(0), spec), compute_uv=False)[:3]
        assert (np.abs(found - true) <= np.abs(stored - true) + 1e-3 * true).all()
        continued = np.linalg.svd(covariance_matrix(np.vstack([matrix(0), matrix(1)]), spec), compute_uv=False)
    elif path.parent.name == "v1" and path.stem in SAMPLED:
        # That release's estimates were noisier, and a new sample goes on differently.
        true = np.linalg.svd(np.log1p(matrix(0)), compute_uv=False)[:3]
        assert np.linalg.norm(found - true) < np.linalg.norm(stored - true)
        continued = None
    else:
        np.testing.assert_allclose(found, stored, rtol=1e-6)
    found = feed(sketch, matrix(1)).factors(3).singular_values
    if sketch.spec.kind == "covariance":  # any random numbers serve it, so only the answer's size must agree
        assert found[0] == pytest.approx(continued[0], rel=0.02 if sketch.error_bound() else 0.9)
    elif continued is None:
        assert found[0] == pytest.approx(np.linalg.norm(np.log1p(matrix(0) + matrix(1)), 2), rel=0.05)
    else:  # here a cell's hash is part of the format
        np.testing.assert_allclose(found, continued, rtol=1e-6)


@pytest.mark.parametrize(
    "path",
    [p for p in SNAPSHOTS if p.stem.startswith("covariance")],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_stored_covariance_sketch_merges_with_a_new_one_and_keeps_its_claims(path):
    spec = SPECS[path.stem]
    for order in (0, 1), (1, 0):
        sketches = sc.from_bytes(path.read_bytes()), feed(sc.create(spec), matrix(1))
        first, second = (sketches[number] for number in order)
        first.merge(second)
        rows, merged = np.vstack([matrix(number) for number in order]), sc.from_bytes(first.to_bytes())
        if merged.spec.is_timed:  # both were fed over the same time, so the order of the merge does not matter
            other = feed(sc.create(spec), matrix(0))
            other.merge(feed(sc.create(spec), matrix(1)))
            np.testing.assert_allclose(merged.factors(3).singular_values, other.factors(3).singular_values, rtol=0.01)
            continue
        assert_keeps_its_claims(merged, rows)
        if spec.get("method", "auto") == "auto" and not spec.keys() & {"window", "standardize"}:
            a = covariance_matrix(rows, spec)
            assert error_of(merged, a) <= merged.error_bound() <= guarantee(a, spec["size"])


@pytest.mark.parametrize("name", ["transformed-exact", *SAMPLED])
def test_a_transformed_sketch_of_format_1_keeps_every_cell_and_its_weight(name):
    """The file holds what that release gave for the product with the identity matrix, which was unbiased."""
    sketch = sc.from_bytes((VERSIONS[0] / f"{name}.sketch").read_bytes())
    with np.load(VERSIONS[0] / "products.npz") as released:
        for twin in (sketch, sc.from_bytes(sketch.to_bytes())):
            np.testing.assert_allclose(twin.product(np.eye(40), unbiased=True).value, released[name], rtol=1e-12)
            np.testing.assert_allclose(twin.cells().sample.totals.rows, matrix(0).sum(axis=1), rtol=1e-5)


@every_version
@pytest.mark.parametrize("name", ["transformed-exact", *SAMPLED])
@pytest.mark.parametrize("order", [1, -1])
def test_a_stored_transformed_sketch_merges_with_a_new_one(folder, name, order):
    pair = sc.from_bytes((folder / f"{name}.sketch").read_bytes()), feed(sc.create(SPECS[name]), matrix(1))
    first, second = pair[::order]
    first.merge(second)
    merged, a = sc.from_bytes(first.to_bytes()), matrix(0) + matrix(1)
    sample = merged.cells().sample
    np.testing.assert_allclose(sample.values, a[sample.i, sample.j], rtol=1e-5)
    assert relative(merged.product(np.ones(40)).value, np.log1p(a).sum(axis=1)) < 0.2
    assert merged.nbytes <= merged.spec.memory and len(sample.i) > 100
    assert merged.factors(1).exact is (name == "transformed-exact")


def test_pickles_of_the_first_release():
    """They hold the attributes of a sketch of `matrix(0)`, for each spec, and of a `SketchPCA(3)` fitted to it."""
    loaded = pickle.loads(lzma.decompress((VERSIONS[0] / "pickles.xz").read_bytes()))
    model = loaded.pop("SketchPCA")
    for name, sketch in loaded.items():
        twin = sc.from_bytes((VERSIONS[0] / f"{name}.sketch").read_bytes())
        assert feed(sketch, matrix(1)).to_bytes() == feed(twin, matrix(1)).to_bytes(), name
    np.testing.assert_allclose(model.singular_values_, SketchPCA(3).fit(matrix(0)).singular_values_)
    assert model.partial_fit(matrix(1)).n_samples_seen_ == 240 and len(loaded) > 10


def test_pickles_of_formats_2_and_3():
    loaded = pickle.loads(lzma.decompress((VERSIONS[2] / "pickles.xz").read_bytes()))
    model = loaded.pop("SketchPCA")
    np.testing.assert_allclose(model.singular_values_, SketchPCA(3).fit(matrix(0)).singular_values_)
    assert model.partial_fit(matrix(1)).n_samples_seen_ == 240
    assert loaded.pop("Factors").clock_age is None and len(loaded) == 4
    for name, sketch in loaded.items():
        np.testing.assert_allclose(sketch.factors(3).singular_values, answers(VERSIONS[2])[name][0], rtol=1e-6)


def test_a_documented_module_that_has_moved():
    from sketch_core.compiled import mix

    assert mix(np.uint64(1)) == 0x5692161D100B05E5


def test_only_what_has_changed_is_written_in_the_newer_format():
    older = [name for name, spec in SPECS.items() if unpack(sc.create(spec).to_bytes()).version == 1]
    assert older == ["transformed-polysum", "linear"]


@every_version
def test_operators_and_keys(folder, tmp_path):
    operator = sc.LearnedSketch.from_bytes((folder / "operator.bin").read_bytes())
    np.testing.assert_allclose(np.asarray(operator.matrix.sum(axis=1)).ravel(), answers(folder)["operator"])
    shutil.copy(folder / "keys.json", tmp_path)
    key = Guard(Settings(data_dir=tmp_path)).identify(f"Bearer {answers(folder)['key'][0]}")
    assert (key.role, key.tenant) == ("read", "acme")


@every_version
def test_redis_keys_log_and_receipts(folder, tmp_path):
    with RedisServer(tmp_path / "redis") as store:
        for key, dump in json.loads((folder / "redis.json").read_text()).items():
            store.client.restore(key, 0, base64.b64decode(dump))
        with Server(tmp_path, "--redis-url", store.url, workers=1) as server, server.client() as client:
            rows, cells, a = client.sketch("rows"), client.sketch("cells"), matrix(0)[:30]
            assert (
                rows.push_rows(a[:10], key="first").repeat
                and cells.push_updates([1, 2], [3, 4], [5, 6], key="first").repeat
            )
            rows.stream_rows([sp.csr_array(a[10:20]), a[20:]], producer="edge")
            np.testing.assert_allclose(rows.covariance(), a.T @ a, atol=1e-9)
            assert rows.labels().columns == ("größe",) and cells.product(np.ones(40), "identity").value.sum() == 11
            if folder.name != "v1":
                single = a[:10].astype(np.float32).astype(float)
                np.testing.assert_allclose(client.sketch("weighted").covariance(), 2.5 * single.T @ single)
            if folder.name not in ("v1", "v2"):
                assert client.sketch("open").push_updates(["größe", 7], ["tea", "tea"], [5, 6], key="first").repeat
                assert client.sketch("open").product([1], "identity", rows=[7]).value.tolist() == [6]
            assert client.operator("op").export() == (folder / "operator.bin").read_bytes()

"""What any release has stored still opens, answers as it did, and goes on."""

import base64
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketchd.access.guard import Guard
from sketchd.settings import Settings
from tests.snapshots.inputs import feed, matrix
from tests.support.servers import RedisServer, Server

VERSIONS = sorted(Path(__file__).parent.glob("v*"))
every_version = pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)


def answers(folder):
    return json.loads((folder / "answers.json").read_text())


def test_todays_format_has_samples():
    assert f"v{sc.snapshot.FORMAT_VERSION}" in [folder.name for folder in VERSIONS]


@pytest.mark.parametrize("path", [p for v in VERSIONS for p in sorted(v.glob("*.sketch"))], ids=lambda path: path.stem)
def test_snapshots(path):
    sketch, (stored, continued) = sc.from_bytes(path.read_bytes()), answers(path.parent)[path.stem]
    np.testing.assert_allclose(sketch.factors(3).singular_values, stored, rtol=1e-6)
    found = feed(sketch, matrix(1)).factors(3).singular_values
    if sketch.spec.kind == "covariance":  # any random numbers serve it, so only the answer's size must agree
        assert found[0] == pytest.approx(continued[0], rel=0.02 if sketch.error_bound() else 0.9)
    else:  # here a cell's hash is part of the format
        np.testing.assert_allclose(found, continued, rtol=1e-6)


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
            assert client.operator("op").export() == (folder / "operator.bin").read_bytes()

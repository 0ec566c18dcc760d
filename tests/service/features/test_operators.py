import numpy as np
import pytest

import sketch_core as sc
from sketchd.errors import Conflict, InvalidInput, NotFound
from tests.support.servers import Server, wait_until

rng = np.random.default_rng(0)
BASE = rng.standard_normal((60, 4)) @ rng.standard_normal((4, 20))
TRAIN = [BASE + 0.1 * rng.standard_normal(BASE.shape) for _ in range(6)]


def test_train_then_factor_solve_and_sketch(client):
    operator = client.train("op", TRAIN, size=12, k=3)
    assert operator.info()["status"] in ("queued", "running")
    with pytest.raises(Conflict, match="not ready"):
        operator.factor(BASE)
    report, local = operator.wait(150), sc.LearnedSketch.from_bytes(operator.export())
    assert report == client.operators()[0]["report"] and local.matrix.shape == (12, 60)
    np.testing.assert_allclose(operator.factor(TRAIN[0], 3).singular_values, local.factor(TRAIN[0], 3).singular_values)
    a, b = TRAIN[0][:, :2], rng.standard_normal(60)
    solution = operator.solve(a, b)
    assert solution.converged
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(a, b)[0], atol=1e-5)

    client.train("op", TRAIN, size=12, k=3)
    with pytest.raises(Conflict):
        client.train("op", TRAIN, size=12, k=2)
    spec = {"kind": "linear", "shape": BASE.shape, "size": 12, "operator": "op"}
    sketch = client.create("s", spec)
    assert client.import_operator("copy", operator.export()).info()["status"] == "ready"
    operator.delete()
    client.create("s", spec).push_rows(BASE, np.arange(60))
    restored = client.import_sketch("again", sketch.export())
    np.testing.assert_allclose(restored.factors(4).singular_values, np.linalg.svd(BASE)[1][:4], rtol=1e-6)
    with pytest.raises(InvalidInput, match=r"spec\.operator"):
        client.create("late", spec)
    with pytest.raises(NotFound):
        operator.info()


@pytest.mark.parametrize(
    ("train", "k", "place"), [([], 1, "train"), ([BASE, BASE[1:]], 1, "train[1]"), (TRAIN, 13, "k")]
)
def test_bad_training_requests_are_refused_at_once(server, client, tenant, train, k, place):
    body = {"train": [matrix.tolist() for matrix in train], "size": 12, "k": k}
    reply = server.http.put(f"/v1/tenants/{tenant}/operators/op", json=body)
    assert (reply.status_code, reply.json()["place"]) == (422, place) and client.operators() == []


def test_a_restart_does_not_leave_training_hanging(tmp_path):
    with Server(tmp_path, workers=1) as server, server.client() as client:
        operator = client.train("op", TRAIN, size=12, k=3)
        (job,) = wait_until(lambda: server.children("sketchd.operators.training"))
        job.suspend()
        client.create("s", kind="covariance", dim=20).push_rows(BASE)  # ingestion does not wait for it
        assert operator.info()["status"] == "running"
        server.restart()
        assert operator.wait(150)

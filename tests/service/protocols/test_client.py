import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketchd import Client
from sketchd.errors import Conflict, InvalidInput, NotFound, Unavailable
from tests.support.proxy import LossyProxy
from tests.support.servers import free_port

rng = np.random.default_rng(0)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("sketchd.client.session.PIECE_BYTES", 2000)


def some_updates(count, shape=(4, 3)):
    return rng.integers(shape[0], size=count), rng.integers(shape[1], size=count), rng.integers(1, 9, count)


def total(batches):
    return sum(sp.coo_array((delta, (i, j)), shape=(4, 3)).toarray() for i, j, delta in batches)


@pytest.mark.parametrize("sparse", [False, True])
def test_library_rest_and_grpc_agree_on_rows(client, sparse):
    spec = {"kind": "covariance", "dim": 120, "size": 8}
    blocks = [rng.standard_normal((count, 120)) * (rng.random((count, 120)) < 0.2) for count in (1, 400, 3, 90)]
    blocks = [sp.csr_array(block) for block in blocks] if sparse else blocks
    local, pushed, streamed = sc.create(spec), client.create("rest", spec), client.create("grpc", **spec)
    for block in blocks:
        local.update(block)
        pushed.push_rows(block)
    assert streamed.stream_rows(blocks).accepted == 494
    for remote in (pushed, streamed):
        np.testing.assert_allclose(remote.sketch(), local.sketch(), atol=1e-4)
        assert remote.error_bound() == pytest.approx(local.error_bound())
        assert isinstance(remote.factors(3), sc.Factors) and remote.factors(3).left is None
        np.testing.assert_allclose(remote.factors(3).right, local.factors(3).right, atol=1e-5)


def test_library_rest_and_grpc_agree_on_sampled_updates(client):
    spec = {"kind": "transformed", "shape": (300, 400), "memory": 50_000}
    batches, b = [some_updates(40_000, (300, 400)) for _ in range(4)], rng.standard_normal((400, 2))
    local, pushed, streamed = sc.create(spec), client.create("rest", spec), client.create("grpc", spec)
    for batch in batches:
        local.update(*batch)
        pushed.push_updates(*batch)
    streamed.stream_updates(iter(batches))
    for remote in (pushed, streamed):
        estimate = remote.product(b, f="sqrt")
        assert estimate.exact is False
        np.testing.assert_allclose(estimate.value, local.product(b, f="sqrt").value)
        np.testing.assert_allclose(estimate.stderr, local.product(b, f="sqrt").stderr)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_matrix])
def test_large_input_is_split_but_checked_whole(client, small_pieces, form):
    sketch, rows = client.create("s", kind="covariance", dim=3), rng.standard_normal((500, 3))
    with pytest.raises(InvalidInput, match=r"rows\[500\]\[1\]"):
        sketch.push_rows(form(np.vstack([rows, [0, np.inf, 0]])))
    receipt = sketch.push_rows(form(rows))
    assert receipt.accepted == 500 and receipt.version > 5
    np.testing.assert_allclose(sketch.covariance(), rows.T @ rows)
    assert sketch.push_rows([]).accepted == sketch.stream_rows([]).accepted == 0


def test_lost_replies_count_nothing_twice(server, tenant, cells_path):
    batches = [some_updates(50) for _ in range(30)]
    with (
        LossyProxy(server.port) as rest,
        LossyProxy(server.grpc_port) as rpc,
        Client(f"http://127.0.0.1:{rest.port}", tenant, grpc_address=f"127.0.0.1:{rpc.port}") as client,
    ):
        sketch = client.sketch("cells")
        rest.drop_next(3, b"accepted")
        rpc.drop_next(3, b"lossy")
        assert sketch.push_updates(*batches[0]).accepted == 50
        assert sketch.stream_updates(batches[1:], producer="lossy").accepted == 29 * 50
        assert (rest.dropped, rpc.dropped) == (3, 3)
        np.testing.assert_array_equal(sketch.product(np.eye(3), f="identity").value, total(batches))
        rest.drop_next()
        sketch.delete()


def test_a_named_call_can_be_run_again(client, cells_path, small_pieces):
    sketch, batches = client.sketch("cells"), [some_updates(400) for _ in range(5)]

    def interrupted():
        yield from batches[1:3]
        raise OSError("the disk went away")

    for _ in range(2):
        sketch.push_updates(*batches[0], key="monday größe")
    with pytest.raises(OSError, match="disk"):
        sketch.stream_updates(interrupted(), producer="import")
    assert sketch.info()["updates"] == 1200
    assert sketch.stream_updates(batches[1:], producer="import").accepted == 1600
    np.testing.assert_array_equal(sketch.product(np.eye(3), f="identity").value, total(batches))


def test_errors_keep_their_kind_and_place(client, cells_path):
    sketch = client.sketch("cells")
    with pytest.raises(Conflict):
        client.create("cells", kind="covariance", dim=2)
    with pytest.raises(InvalidInput) as raised:
        sketch.product(np.ones((7, 1)))
    assert raised.value.place == "b"
    with pytest.raises(InvalidInput, match="runs no code"):
        sketch.factors(1, f=np.tanh)
    sketch.delete()
    with pytest.raises(NotFound):
        sketch.stream_updates([some_updates(3)])
    with Client(f"http://127.0.0.1:{free_port()}", retry_for=0.1) as absent, pytest.raises(Unavailable):
        absent.list()


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        ("import sketch_core; sketch_core.FrequentDirections", "fastapi starlette grpc redis httpx sketchd"),
        ("from sketchd import Client", "fastapi starlette uvicorn redis numba"),
    ],
)
def test_imports_stay_light(statement, unwanted):
    script = f"{statement}; import sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not set(unwanted.split()) & set(loaded.split())

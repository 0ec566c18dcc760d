"""A sampled sketch says so on every protocol, and its budget can be raised while it is live."""

import asyncio
import json

import grpc
import numpy as np
import pytest

import sketch_core as sc
from sketchd import AsyncClient
from sketchd.codecs import messages
from sketchd.errors import InvalidInput, NotFound, TooLarge
from sketchd.v1 import sketchd_pb2 as pb
from sketchd.v1.sketchd_pb2_grpc import SketchServiceStub
from tests.core.transformed.streams import events, sketch_of, total

SHAPE = (300, 200)
EVENTS = events(SHAPE, 60_000)
SPEC = {"kind": "transformed", "shape": SHAPE, "memory": 12_000}
B = np.random.default_rng(0).standard_normal((SHAPE[1], 2))


@pytest.fixture
def stub(server):
    with grpc.insecure_channel(server.grpc_address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield SketchServiceStub(channel)


@pytest.mark.parametrize("unbiased", [False, True])
def test_info_and_answers_say_that_it_is_sampled(server, client, tenant, stub, unbiased):
    local, remote = sketch_of(EVENTS, SPEC["memory"], SHAPE), client.create("s", SPEC)
    remote.stream_updates(EVENTS)
    assert remote.info().items() >= local.summary().items() and local.summary()["exact_memory"] > SPEC["memory"]
    expected = local.answer("product", {"b": B, "unbiased": unbiased})
    rest = server.http.post(f"/v1/tenants/{tenant}/sketches/s/product", json={"b": B.tolist(), "unbiased": unbiased})
    b = pb.Array(shape=B.shape, values=B.ravel())
    rpc = stub.Product(pb.ProductRequest(tenant=tenant, name="s", b=b, unbiased=unbiased))
    for found in (vars(remote.product(B, unbiased=unbiased)), rest.json(), messages.read_values(rpc.values)):
        for name, value in expected.items():
            np.testing.assert_allclose(found[name], value, err_msg=name)
    c = np.ones(SHAPE[0])
    np.testing.assert_allclose(
        remote.left_product(c, unbiased=unbiased).value, local.left_product(c, None, unbiased).value
    )


@pytest.mark.parametrize("shards", [None, 3])
def test_a_budget_raised_in_time_keeps_the_sketch_exact(server, client, tenant, stub, shards):
    sketch = client.create("s", SPEC | {"shards": shards})
    sketch.push_updates(*EVENTS[0])
    before = sketch.info()
    sketch.raise_memory("20kB")
    assert sketch.spec == before["spec"] | {"memory": 20_000} and sketch.info()["version"] > before["version"]
    reply = stub.RaiseMemory(pb.RaiseMemoryRequest(tenant=tenant, name="s", memory="30000"))
    assert json.loads(reply.info_json)["spec"]["memory"] == 30_000

    async def raise_twice():
        async with AsyncClient(server.url, tenant) as other:
            twin = await other.sketch("s")
            return [(await twin.raise_memory("1MiB"), await twin.info())[1] for _ in range(2)]

    first, second = asyncio.run(raise_twice())
    assert first == second and client.list()[0]["spec"]["memory"] == 2**20
    for batch in EVENTS[1:]:
        sketch.push_updates(*batch)
    found = sketch.product(B)
    assert found.exact and sc.from_bytes(sketch.export()).spec.memory == 2**20
    np.testing.assert_allclose(found.value, total(EVENTS, SHAPE).log1p() @ B)


def test_one_sampled_shard_makes_the_sketch_sampled(client):
    sketch = client.create("s", SPEC | {"shards": 2})
    sketch.stream_updates(EVENTS)  # one producer's batches all go to one shard
    info = sketch.info()
    assert info["exact"] is False and info["updates"] == 60_000 and 0 < info["relative_error"] < 1


def test_a_refused_budget_changes_nothing(server, client, tenant):
    sketches = {
        "auto": client.create("auto", SPEC),
        "logsum": client.create("logsum", SPEC | {"method": "logsum", "memory": "1MiB"}),
        "rows": client.create("rows", kind="covariance", dim=3),
    }
    before = client.list()
    for name, memory, error, words in [
        ("auto", 11_999, InvalidInput, "only be raised"),
        ("auto", "1TiB", TooLarge, "sketch_bytes"),
        ("logsum", "2MiB", InvalidInput, "fixed for the method"),
        ("rows", "2MiB", InvalidInput, "covariance"),
    ]:
        with pytest.raises(error, match=f"memory: .*{words}"):
            sketches[name].raise_memory(memory)
    for body in [b"", b"[]", b'{"memory": "1MiB", "seed": 1}', b'{"memory": true}']:
        assert server.http.patch(f"/v1/tenants/{tenant}/sketches/auto", content=body).status_code in (400, 422)
    assert client.list() == before
    sketches["auto"].delete()
    with pytest.raises(NotFound):
        sketches["auto"].raise_memory("1MiB")

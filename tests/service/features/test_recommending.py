"""Recommendations and forgetting, on every protocol, against the library."""

import asyncio
import io

import grpc
import numpy as np
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketchd import AsyncClient
from sketchd.codecs import messages
from sketchd.codecs.arrays import write_npz
from sketchd.errors import Conflict, InvalidInput
from sketchd.v1 import sketchd_pb2 as pb
from sketchd.v1.sketchd_pb2_grpc import SketchServiceStub
from tests.service.faults.test_upkeep import SECRET, await_purge, is_on_disk
from tests.support.servers import Server

pytestmark = pytest.mark.filterwarnings("ignore::sketch_core.SketchWarning")
rng = np.random.default_rng(0)
EVENTS = [f"u{n}" for n in rng.integers(150, size=900)], [f"i{n}" for n in rng.integers(30, size=900)]
NPZ = {"Content-Type": "application/x-npz"}


@pytest.fixture
def server(local_server):
    return local_server


@pytest.fixture
def stub(server):
    with grpc.insecure_channel(server.grpc_address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield SketchServiceStub(channel)


@pytest.fixture
def twins(client):
    local, remote = sc.TransformedSketch(), client.create("s", kind="transformed")
    local.update(*EVENTS, 1)
    remote.push_updates(*EVENTS, 1)
    return local, remote


@pytest.mark.parametrize(
    ("query", "parameters"),
    [
        ("recommend", {"id": "u1"}),
        ("recommend", {"id": "u1", "k": 3, "exclude": ["i1", "none"]}),
        ("recommend", {"history": []}),
        ("recommend", {"id": "u1", "among": []}),
        ("recommend", {"id": "u1", "history": ["i2", "none"], "among": ["i3", "i4", "i5"]}),
        ("recommend", {"history": {"i2": 3, "i7": -1}, "n": 4, "f": "sqrt"}),
        ("recommend_many", {"ids": ["u3", "u1"], "n": 3, "exclude": ["i1"]}),
        ("recommend_many", {"ids": []}),
        ("recommend_many", {"n": 2}),
        ("recommend_many", {"n": 2, "limit": 100, "cursor": "1" * 16}),
    ],
    ids=str,
)
def test_every_protocol_gives_the_librarys_lists(server, tenant, stub, twins, query, parameters):
    local, remote = twins
    url = f"/v1/tenants/{tenant}/sketches/s/{query}"
    request = pb.QueryRequest(tenant=tenant, name="s", query=query)
    messages.write_values(request.parameters, parameters)
    answers = [
        vars(getattr(remote, query)(**parameters)),
        server.http.post(url, json=parameters).json(),
        messages.read_values(stub.Query(request).values),
    ]
    if query == "recommend" and not isinstance(parameters.get("history"), dict):
        answers.append(server.http.get(url, params={name: value or "" for name, value in parameters.items()}).json())
    expected = local.answer(query, parameters)
    for found in answers:
        order = [found["rows"].index(row) for row in expected["rows"]] if "rows" in expected else None
        for name, value in expected.items():
            is_listed = order is not None and isinstance(value, list)
            assert not is_listed or len(found[name]) == len(value)
            ours = [found[name][at] for at in order] if is_listed else found.get(name)
            if name == "scores":
                np.testing.assert_allclose(ours, value, rtol=1e-4)
            else:
                assert ours == value, name


def test_a_key_of_a_history_may_be_an_index(client):
    local, remote = sc.TransformedSketch((3, 3)), client.create("s", kind="transformed", shape=(3, 3))
    updates = ["a", "a", "b", "b"], ["2", "1", "0", "1"], 1
    local.update(*updates)
    remote.push_updates(*updates)
    for history in {0: 1.0}, {"0": 1.0}:
        assert remote.recommend(history=history).ids == local.recommend(history=history).ids


def test_the_default_ignores_max_age(twins):
    _, remote = twins
    remote.push_updates(["new"], ["i1"], 1)
    best = remote.recommend("new", max_age=600).ids[0]
    version = remote.query("recommend", id="new", k=2, max_age=600)["version"]
    remote.push_updates(["new", "newer"], [best, "i1"], 1)
    assert remote.query("recommend", id="new", k=2, max_age=600)["version"] == version
    assert best not in remote.recommend("new", max_age=600).ids and remote.recommend("newer", max_age=600).ids


def test_a_sparse_matrix_and_a_single_delta(server, client, tenant):
    remote, url = client.create("s", kind="transformed", shape=(2, 3)), f"/v1/tenants/{tenant}/sketches/s/updates"
    matrix = sp.csr_array([[0, 1, 0], [0, 0, 1]])
    sp.save_npz(saved := io.BytesIO(), matrix)
    remote.push_updates(matrix)
    remote.stream_updates([sp.dok_array(matrix), ([0, 1], [1, 2], 1)])
    server.http.post(url, json={"i": [0, 1], "j": [1, 2], "delta": 1}).raise_for_status()
    for body in saved.getvalue(), write_npz({"i": np.arange(2), "j": np.arange(1, 3), "delta": np.array(1.0)}):
        server.http.post(url, content=body, headers=NPZ).raise_for_status()
    assert server.http.post(url, json={"i": [0, 1], "j": [1, 2], "delta": [1]}).status_code == 422
    assert remote.product(np.eye(3), "identity").value.tolist() == (6 * matrix).toarray().tolist()


@pytest.mark.parametrize("shards", [None, 3])
def test_a_forgotten_id_is_in_no_answer_and_no_key(server, client, tenant, shards):
    remote = client.create("s", kind="transformed", shards=shards)

    def push_all():
        pushed = [remote.push_updates([SECRET, f"u{n}"], [f"i{n}", "tea"], 1, key=str(n)) for n in range(9)]
        return [receipt.repeat for receipt in pushed]

    def answers():
        asked = [("labels", {}), ("factors", {}), ("recommend_many", {"k": 1}), ("recommend_many", {})]
        return [SECRET in str(remote.query(query, max_age=600, **given)) for query, given in asked]

    push_all()
    assert all(answers())
    with pytest.warns(sc.SketchWarning, match="1 of the 6"):
        assert remote.forget([SECRET, "u1", "u2", "u3", "nobody", "u1"], ["i4"], key="once") == 5
    assert not any(answers()) and SECRET.encode() not in remote.export()
    redis = server.redis()
    for name in redis.keys(f"*{tenant}*"):
        read = {b"hash": redis.hgetall, b"list": lambda name: redis.lrange(name, 0, -1)}.get(redis.type(name), str)
        assert SECRET not in str(read(name)), name

    assert all(push_all()) and not any(answers())
    with pytest.raises(Conflict):
        remote.push_updates(["other"], ["tea"], 1, key="1")
    with pytest.raises(Conflict):
        remote.forget(["u5"], key="once")
    remote.push_updates([SECRET], ["tea"], 1)
    assert remote.forget([SECRET, "u1", "u2", "u3", "nobody", "u1"], ["i4"], key="once") == 5
    assert remote.product(np.ones(9), "identity", rows=[SECRET]).value.tolist() == [1]
    remote = client.import_sketch("moved", remote.export(receipts=True))
    assert all(push_all())


@pytest.mark.parametrize("shape", [None, (2, 2)])
def test_a_digest_of_indices_alone_outlasts_forgetting(server, client, tenant, shape):
    remote, redis = client.create("s", kind="transformed", shape=shape), server.redis()
    batch = ["ann", "bo"], ["tea", "jam"], 1
    remote.push_updates(*batch, key="a")
    receipts = f"sketchd:{{{tenant}}}:sketch:s:receipts"
    ((name, text),) = redis.hscan(receipts, match="key:*")[1].items()
    redis.hset(receipts, name, text.partition(b"+")[0] + b'"}')  # as earlier releases stored it
    assert remote.push_updates(*batch, key="a").repeat
    with pytest.raises(Conflict):
        remote.push_updates(*batch[:2], 2, key="a")
    assert remote.forget(["ann"]) == 1
    for sketch in remote, client.import_sketch("moved", remote.export(receipts=True)):
        assert sketch.push_updates(*batch, key="a").repeat and "ann" not in sketch.labels().rows


def test_forgetting_in_shards_with_a_shape(client, tenant, server, stub):
    remote = client.create("s", kind="transformed", shape=(3, 2), shards=2, f="identity")
    remote.set_labels(sc.Labels(("ann", "bo", "cy")))
    for n in range(6):
        remote.push_updates([0, 1, 2], [0, 1, 1], 1, key=str(n))
    assert stub.Forget(pb.ForgetRequest(tenant=tenant, name="s", rows=["ann"])).forgotten == 1

    async def forget():
        async with AsyncClient(server.url, tenant=tenant) as connected:
            sketch = await connected.sketch("s")
            return await sketch.forget([1]), (await sketch.recommend_many()).rows

    assert asyncio.run(forget()) == (1, ["cy"])
    assert remote.labels().rows == ("", "", "cy") and remote.norms().value.tolist() == [0, 0, 6]
    client.create("copy", kind="transformed", shape=(3, 2)).set_labels(remote.labels())


@pytest.mark.parametrize("body", [{}, {"row": ["a"]}, {"rows": "a"}, {"rows": ["u1"], "columns": [None]}, []], ids=str)
def test_a_bad_forget_changes_nothing(server, tenant, twins, body):
    local, remote = twins
    assert server.http.post(f"/v1/tenants/{tenant}/sketches/s/forget", json=body).status_code == 422
    assert remote.export() == local.to_bytes()


def test_only_the_default_method_forgets(client):
    for spec in {"kind": "covariance", "dim": 2}, {"kind": "transformed", "shape": [2, 2], "method": "logsum"}:
        with pytest.raises(InvalidInput, match="cannot forget"):
            client.create(spec["kind"], spec).forget([0])


def test_the_disk_the_servers_log_and_the_limits(tmp_path):
    with (
        Server(tmp_path, "--log-level", "debug", workers=1, limits__answer_bytes=3000) as server,
        server.client() as client,
    ):
        remote = client.create("s", kind="transformed")
        remote.push_updates([*EVENTS[0], SECRET], [*EVENTS[1], "i1"], 1)
        assert is_on_disk(server.data_dir)
        assert remote.forget([SECRET]) == 1
        await_purge(tmp_path, server.redis())  # the folder has the server's log too
        refusal = server.http.post("/v1/tenants/acme/sketches/s/recommend_many", json={})
        assert refusal.status_code == 413 and refusal.json()["place"] == "limit"
        users = sorted(set(EVENTS[0]))
        assert sorted(remote.recommend_many().rows) == remote.recommend_many(users).rows == users

"""Every method and every query gives the library's answer over REST, gRPC and both clients."""

import asyncio
import json

import grpc
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp

import sketch_core as sc
from sketchd import AsyncClient
from sketchd.codecs import messages
from sketchd.errors import Conflict, InvalidInput, NotFound
from sketchd.v1 import sketchd_pb2 as pb
from sketchd.v1.sketchd_pb2_grpc import SketchServiceStub
from tests.core.cases import HEIGHT, WIDTH, cases, counts, engines_of

A = counts().astype(float)
ROWS = {"kind": "covariance", "dim": WIDTH, "size": WIDTH, "center": True}
CELLS = {"kind": "transformed", "shape": A.shape}
UPDATES = (*np.nonzero(A), A[np.nonzero(A)])
QUERIES = [
    (ROWS, "project", {"rows": A[:3], "k": 2, "whiten": True}),
    (ROWS, "reconstruct", {"coordinates": A[:3, :2]}),
    (ROWS, "scores", {"rows": A[:3], "k": 2}),
    (ROWS, "solve", {"target": 1, "ridge": 2.0}),
    (CELLS, "product", {"b": A[0], "f": "pmi"}),
    (CELLS, "left_product", {"c": A.T[:2], "f": {"name": "power", "p": 1.5}}),
    (CELLS, "norms", {"axis": "columns"}),
    (CELLS, "solve", {"b": A[:, 0], "f": "sqrt", "ridge": 1.0}),
]


def assert_same(found, expected):
    for name, value in expected.items():
        if value is None:
            assert found.get(name) is None, name
        elif isinstance(value, str | bool) or name.endswith("_names"):
            assert found[name] == value and type(found[name]) is type(value), name
        else:
            np.testing.assert_allclose(found[name], value, rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("case", cases(), ids=str)
def test_every_method_is_served(client, case):
    arguments, verb = case.arguments(A), "updates" if case.takes == "updates" else "rows"
    pushed, streamed = client.create("rest", case.spec), client.create("grpc", case.spec)
    getattr(pushed, f"push_{verb}")(*arguments)
    getattr(streamed, f"stream_{verb}")([arguments if len(arguments) > 1 else arguments[0]])
    for remote in (pushed, streamed):
        assert_same(vars(remote.factors(3)), vars(case.make(A).factors(3)))
        assert not case.engine or engines_of(sc.from_bytes(remote.export())) == {case.engine}


@pytest.mark.parametrize(("spec", "query", "parameters"), QUERIES, ids=[query for _, query, _ in QUERIES])
def test_every_query_on_every_protocol(server, client, tenant, spec, query, parameters):
    local, remote = sc.create(spec), client.create("s", spec)
    local.update(*((A,) if spec is ROWS else UPDATES))
    remote.merge(local)
    expected, url = local.answer(query, parameters), f"/v1/tenants/{tenant}/sketches/s/{query}"

    result = getattr(remote, query)(**parameters)
    assert type(result) is type(getattr(local, query)(**parameters))
    assert_same({"value": result} if isinstance(result, np.ndarray) else vars(result), expected)
    as_json = json.dumps(parameters, default=np.ndarray.tolist)
    reply = server.http.get(url, params=parameters) if query == "norms" else server.http.post(url, content=as_json)
    assert_same(reply.json(), expected)
    request = pb.QueryRequest(tenant=tenant, name="s", query=query)
    messages.write_values(request.parameters, parameters)
    with grpc.insecure_channel(server.grpc_address, [("grpc.enable_http_proxy", 0)]) as channel:
        assert_same(messages.read_values(SketchServiceStub(channel).Query(request).values), expected)


def test_weights_and_standardizing_on_every_route(server, client, tenant):
    spec, weights = ROWS | {"standardize": True}, np.arange(HEIGHT) % 3 / 2
    local, remote, url = sc.create(spec), client.create("s", spec), f"/v1/tenants/{tenant}/sketches/s/rows"
    table = pd.DataFrame(A).add_prefix("c").assign(times=weights).to_csv(index=False)
    writes = [
        lambda: remote.push_rows(A, weights=weights, key="a"),
        lambda: remote.push_rows(sp.csr_array(A), weights=weights),
        lambda: remote.stream_rows([{"rows": A, "weights": weights}]),
        lambda: remote.stream_rows([{"rows": sp.csr_array(A), "weights": weights}]),
        lambda: server.http.post(url, json={"rows": A.tolist(), "weights": weights.tolist()}),
        lambda: server.http.post(f"{url}?weights=times", content=table, headers={"Content-Type": "text/csv"}),
    ]
    for write in writes:
        write()
        local.update(A, weights)
        local.labels = remote.labels()  # the table names the columns
        assert_same(vars(remote.factors(3)), vars(local.factors(3)))
    with pytest.raises(Conflict):
        remote.push_rows(A, weights=2 * weights, key="a")
    with pytest.raises(InvalidInput, match="have no weights"):
        client.create("l", kind="linear", shape=A.shape, size=4).push_rows(A, np.arange(HEIGHT), weights=weights)


def test_export_import_and_merge(client):
    edge = sc.create(ROWS | {"seed": 5})
    edge.update(A[:50])
    imported, main = client.import_sketch("edge", edge), client.create("main", ROWS)
    assert imported.export() == edge.to_bytes()
    main.push_rows(A[50:])
    assert main.merge(imported, key="once").accepted == 50
    imported.push_rows(A)
    main.merge("edge", key="once")
    np.testing.assert_allclose(main.covariance(), np.cov(A.T) * (HEIGHT - 1), atol=1e-7)

    with pytest.raises(Conflict):
        client.import_sketch("edge", edge)
    assert client.import_sketch("edge", edge, replace=True).info()["rows"] == 50
    for source, error in [("nobody", NotFound), (sc.create(CELLS), InvalidInput), (edge.to_bytes()[:-1], InvalidInput)]:
        with pytest.raises(error):
            main.merge(source)
    assert main.info()["rows"] == HEIGHT


def test_shards_spread_writes_and_merge_at_query_time(server, client, tenant):
    sketch = client.create("hot", ROWS | {"shards": 3})
    sketch.set_labels(sc.Labels(columns=("a", "b")))
    for _ in range(2):
        for start in range(0, HEIGHT, 5):
            sketch.push_rows(A[start : start + 5], key=str(start))
        np.testing.assert_allclose(sketch.covariance(), np.cov(A.T) * (HEIGHT - 1), atol=1e-7)
    sketch.stream_rows([A])
    assert sketch.info()["rows"] == client.list()[0]["rows"] == 2 * HEIGHT
    np.testing.assert_allclose(sketch.covariance(["b"]), [[2 * HEIGHT * A[:, 1].var()]])
    heads = server.redis().keys(f"*{tenant}*:head")
    assert len(heads) == 3 and all(int(server.redis().hget(head, "version")) > 1 for head in heads)
    assert "shards" not in client.import_sketch("copy", sketch.export()).spec
    sketch.delete()
    assert not server.redis().keys(f"*{tenant}*:hot*")


def test_tables_are_aligned_by_their_column_names(client, rows_path, cells_path):
    sketch, frame = client.sketch("rows"), pd.DataFrame(A[:9, :3], columns=["x", "<y>", "größe"])
    sketch.push_rows(frame)
    client.sketch("rows").stream_rows([pa.Table.from_pandas(frame[["größe", "x", "<y>"]]), sp.csr_array(A[:9, :3])])
    np.testing.assert_allclose(sketch.covariance(), 3 * A[:9, :3].T @ A[:9, :3], atol=1e-8)
    assert sketch.factors(1).column_names == list(frame)
    for bad, words in [(frame[["x", "<y>"]], "größe"), (frame.assign(x="text"), "column 'x'")]:
        with pytest.raises(InvalidInput, match=words):
            sketch.push_rows(bad)
    with pytest.raises(Conflict, match=r"columns\[1\]"):
        sketch.set_labels(sc.Labels(columns=("x", "z")))
    client.sketch("cells").push_updates(pa.table({"delta": [5.0], "j": [2], "i": [3]}))
    assert client.sketch("cells").product([0, 0, 1], "identity").value.tolist() == [0, 0, 0, 5]


def test_the_async_client(server, tenant):
    async def batches():
        for part in np.array_split(A[40:], 3):
            await asyncio.sleep(0)
            yield part

    async def run():
        async with AsyncClient(server.url, tenant=tenant) as client:
            sketch = await client.create("s", **ROWS)
            await asyncio.gather(*map(sketch.push_rows, A[:40]), sketch.stream_rows(batches()))
            with pytest.raises(NotFound):
                await client.sketch("nobody")
            return await (await client.sketch("s")).covariance()

    np.testing.assert_allclose(asyncio.run(run()), np.cov(A.T) * (HEIGHT - 1), atol=1e-7)

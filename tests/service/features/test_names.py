"""Open sketches and names, by every route."""

import asyncio
import io

import grpc
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sketch_core as sc
from sketchd import AsyncClient
from sketchd.codecs import messages
from sketchd.errors import Conflict, InvalidInput, TooLarge
from sketchd.v1 import sketchd_pb2 as pb
from sketchd.v1.sketchd_pb2_grpc import SketchServiceStub
from tests.support.servers import Server

LONG = 2**70 + 1
EVENTS = pd.DataFrame({"i": ["zoë", "a,b", "zoë"], "j": [2**53 + 1, 7, 7], "delta": [1.0, 2.0, 4.0]})


def cells_of(sketch):
    labels = sketch.labels()
    table = sketch.product(np.eye(len(labels.columns)), "identity")
    return {(table.row_names[i], labels.columns[j]): table.value[i, j] for i, j in np.argwhere(table.value)}


def arrow_bytes(frame):
    table, sink = pa.Table.from_pandas(frame), io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


@pytest.mark.parametrize("shards", [1, 3])
def test_every_route_names_the_same_cells(server, client, tenant, shards):
    sketch = client.create("s", kind="transformed", shards=shards)
    path, npz = f"/v1/tenants/{tenant}/sketches/s/updates", io.BytesIO()
    np.savez(npz, i=EVENTS.i.to_numpy(str), j=EVENTS.j, delta=EVENTS.delta)
    bodies = {
        "application/json": pd.Series(EVENTS.to_dict("list")).to_json(),
        "text/csv": EVENTS.to_csv(index=False),
        "application/x-ndjson": EVENTS.to_json(orient="records", lines=True),
        "application/vnd.apache.arrow.stream": arrow_bytes(EVENTS),
        "application/vnd.apache.parquet": EVENTS.to_parquet(),
        "application/x-npz": npz.getvalue(),
    }
    for media_type, body in bodies.items():
        assert server.http.post(path, content=body, headers={"Content-Type": media_type}).json()["accepted"] == 3
    sketch.push_updates(EVENTS[::-1])
    sketch.stream_updates([pa.Table.from_pandas(EVENTS), (EVENTS.i.tolist(), EVENTS.j.astype(str), EVENTS.delta)])
    with grpc.insecure_channel(server.grpc_address, [("grpc.enable_http_proxy", 0)]) as channel:
        stub, place = SketchServiceStub(channel), {"tenant": tenant, "name": "s"}
        plain = pb.UpdateBatch(**place, producer="p", sequence=1, i_names=EVENTS.i, j=EVENTS.j, delta=EVENTS.delta)
        assert [reply.accepted for reply in stub.StreamUpdates(iter([plain, plain]))] == [3, 0]
        part = messages.read_values(stub.GetFactors(pb.FactorsRequest(**place, rows=["a,b"], columns=["7"])).values)
    assert (part["left"] * part["singular_values"] @ part["right"]).item() == pytest.approx(np.log1p(20))
    assert cells_of(sketch) == {(i, str(j)): 10 * delta for i, j, delta in EVENTS.itertuples(index=False)}
    assert sketch.info()["shape"] == [2, 2]


def test_the_first_releases_client_finds_the_field_that_it_needs(server, client, tenant):
    spec, path = client.create("s", kind="transformed").spec, f"/v1/tenants/{tenant}/sketches"
    assert "dim" not in spec and server.http.get(f"{path}/s", headers={"User-Agent": "curl"}).json()["spec"] == spec
    (listed,) = server.http.get(path).json()["sketches"]
    assert listed["spec"] == server.http.get(f"{path}/s").json()["spec"] == spec | {"dim": None}
    assert server.http.put(f"{path}/s", json=listed["spec"]).status_code == 200
    assert server.http.put(f"{path}/s", json=spec | {"dim": 3}).is_client_error


def test_long_integers_keep_every_digit(server, client, tenant):
    sketch, path = client.create("s", kind="transformed"), f"/v1/tenants/{tenant}/sketches/s"
    server.http.post(f"{path}/updates", json={"i": [LONG, "x"], "j": [1, LONG + 1], "delta": [1, 1]})
    line = f'{{"i": {LONG}, "j": 1, "delta": 1}}\n'
    server.http.post(f"{path}/updates", content=line, headers={"Content-Type": "application/x-ndjson"})
    sketch.push_updates([LONG], [1], [1])
    assert cells_of(sketch) == {(str(LONG), "1"): 3, ("x", str(LONG + 1)): 1}
    answer = server.http.post(f"{path}/queries/recommend", json={"id": LONG}).json()
    assert answer["ids"] == sketch.query("recommend", id=str(LONG))["ids"] == [str(LONG + 1)]


def test_the_service_ranks_as_the_library_does(server, client, tenant, monkeypatch):
    monkeypatch.setattr("sketchd.client.session.PIECE_BYTES", 20_000)
    rng, local = np.random.default_rng(0), sc.TransformedSketch()
    events = np.char.add("user ", rng.integers(200, size=5000).astype(str)), rng.zipf(1.4, 5000) % 90, np.ones(5000)
    local.update(*events)
    remote, path = client.create("s", kind="transformed"), f"/v1/tenants/{tenant}/sketches/s"
    assert remote.push_updates(*events).version > 3 and remote.labels() == local.labels

    async def awaited():
        async with AsyncClient(server.url, tenant) as twin:
            return await (await twin.sketch("s")).similar("user 3", axis="rows")

    assert asyncio.run(awaited()).ids == local.similar("user 3", axis="rows").ids
    assert server.http.get(f"{path}/similar?id=3&n=4&k=5").json()["ids"] == local.similar(3, 4, 5).ids
    np.testing.assert_allclose(remote.recommend("user 3").scores, local.recommend("user 3").scores)
    part = server.http.get(f"{path}/factors", params={"k": 2, "rows": ["user 3", "user 1"], "columns": ""}).json()
    np.testing.assert_allclose(part["left"], local.factors(2, rows=["user 3", "user 1"]).left)
    assert (part["row_names"], part["right"]) == (["user 3", "user 1"], [[], []])
    unknown = server.http.get(f"{path}/recommend?id=nobody")
    assert (unknown.status_code, unknown.json()["detail"]) == (422, "id: no row is named 'nobody'")
    remote.merge(local)
    assert (
        remote.product([1], "identity", rows=["user 3"], columns=[1]).value
        == 2 * local.product([1], "identity", rows=["user 3"], columns=[1]).value
    )


def test_a_number_that_could_be_a_name_gets_a_warning(server, client, tenant):
    sketch, path = client.create("s", kind="transformed", shape=(3, 3)), f"/v1/tenants/{tenant}/sketches/s"
    sketch.push_updates(["2", "1"], ["tea", 0], [1, 1])
    reply = server.http.post(f"{path}/updates", json={"i": [0], "j": ["tea"], "delta": [1]}).json()
    assert "taken as indices" in reply["warning"]
    for call in (
        lambda: sketch.push_updates([0], [0], [1]),
        lambda: sketch.stream_updates([([0, "1"], [0, 0], [1, 1])]),
    ):
        with pytest.warns(sc.SketchWarning, match="taken as indices") as caught:
            call()
        assert caught[0].filename == __file__
    assert sketch.product([1, 0, 0], "identity", rows=["2", "1"]).value.tolist() == [4, 2]


def test_names_are_durable_with_their_batch_exactly_once_and_limited(tmp_path):
    with Server(tmp_path, workers=1, limits__label_bytes=1000) as server, server.client() as client:
        sketch = client.create("s", kind="transformed")
        sketch.push_updates(["a", "b"], ["x", "x"], [1, 2], key="first")
        for refused, kind in [
            (lambda: sketch.push_updates(["c", "d"], ["x", "x"], [1, 2], key="first"), Conflict),
            (lambda: sketch.push_updates(["e"], ["y"], [1e306]), InvalidInput),
            (lambda: sketch.push_updates(range(20), ["x"] * 20, [1] * 20), TooLarge),
            (lambda: sketch.set_labels(sc.Labels(("a", "b", "f"))), InvalidInput),
        ]:
            with pytest.raises(kind):
                refused()
        sketch.stream_updates([(["g"], ["x"], [4])], producer="p")
        server.workers()[0].kill()
        assert sketch.push_updates(["a", "b"], ["x", "x"], [1, 2], key="first").repeat
        sketch.stream_updates([(["g"], ["x"], [4]), (["a"], ["z"], [8])], producer="p")
        assert sketch.labels() == sc.Labels(("a", "b", "g"), ("x", "z"))
        assert cells_of(sketch) == {("a", "x"): 1, ("b", "x"): 2, ("g", "x"): 4, ("a", "z"): 8}
        other = sc.TransformedSketch()
        other.update(range(11), ["x"] * 11, [1] * 11)
        with pytest.raises(TooLarge, match="label_bytes"):
            sketch.merge(other)

"""Past a limit, a quick refusal: tried with every process under a memory cap."""

import gzip
import json
import re
import socket
import time

import numpy as np
import psutil
import pytest

import sketch_core as sc
from sketch_core.snapshot import pack, unpack
from sketchd.errors import QuotaExceeded, TooLarge
from sketchd.workers.calls import EXPORT_PIECE_BYTES
from tests.support.bodies import npy, npz, raw
from tests.support.servers import Server, wait_until

MIB = 2**20
LIMITS = {
    "body_bytes": 2 * MIB,
    "json_bytes": MIB,
    "message_bytes": MIB,
    "spec_bytes": 1000,
    "batch_bytes": 8 * MIB,
    "answer_bytes": MIB,
    "sketch_bytes": 64 * MIB,
    "queue_bytes": 8 * MIB,
    "label_bytes": 1000,
    "tenant_bytes": 100 * MIB,
    "sketches_per_tenant": 3,
    "requests_per_second": 20,
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("limited"), workers=1, limits=json.dumps(LIMITS)) as running:
        with running.client("warm") as client:
            client.create("s", kind="covariance", dim=3).stream_rows([np.eye(3)])
        for process in [psutil.Process(running.process.pid), *running.workers()]:
            process.rlimit(psutil.RLIMIT_DATA, (process.memory_info().data + 400 * MIB,) * 2)
        workers = running.workers()
        yield running
        assert running.workers() == workers and "MemoryError" not in running.log.read_text()


BOMBS = {
    "body": lambda: npy(np.zeros((100_000, 3))),
    "json": lambda: raw(b"[" + b"[1,2,3]," * 200_000 + b"[1,2,3]]"),
    "chunked": lambda: raw(b" " * 2**16 for _ in range(20)),
    "gzip": lambda: raw(gzip.compress(bytes(64 * MIB), 6) * 16, "application/x-npy", content_encoding="gzip"),
    "npz": lambda: npz(rows=np.zeros((10**7, 3), np.uint8)),
    "widening": lambda: npy(np.zeros((500_000, 3), np.uint8)),
}


@pytest.mark.parametrize("bomb", BOMBS)
def test_large_bodies(server, client, rows_path, bomb):
    reply = server.http.post(f"{rows_path}/rows", **BOMBS[bomb]())
    assert reply.status_code == 413 and "limit" in reply.json()["detail"]
    assert client.sketch("rows").info()["rows"] == 0


def test_the_client_cuts_its_input_to_the_servers_limits(client, rows_path):
    sketch = client.sketch("rows")
    assert sketch.push_rows(np.ones((100_000, 3))).accepted == sketch.stream_rows([np.ones((100_000, 3))]).accepted


def test_costly_queries_specs_snapshots_and_names(client):
    wide = client.create("wide", kind="covariance", dim=20_000, size=4)
    tall = client.create("tall", kind="transformed", shape=(100_000, 2), memory="16MiB")
    state = unpack(sc.FrequentDirections(3).to_bytes())
    state.fields["spec"]["dim"] = 10**9
    for call in [
        wide.covariance,
        lambda: wide.factors(1000),
        lambda: wide.reconstruct(np.ones((10_000, 1))),
        lambda: tall.product(np.ones((2, 5000))),
        lambda: wide.set_labels(sc.Labels(columns=tuple(map(str, range(100))))),
        lambda: client.import_sketch("huge", pack(state)),
        lambda: client.create("long", kind="covariance", dim=3, method="x" * 1000),
    ]:
        with pytest.raises(TooLarge):
            call()


def test_quotas_count_specs_and_are_given_back(client):
    big = {"kind": "transformed", "shape": (9, 9), "memory": "60MiB"}
    for spec in (big, big, big | {"memory": "20MiB", "shards": 3}):
        if spec is big:
            client.create("a", spec)
        else:
            with pytest.raises(QuotaExceeded, match="tenant_bytes"):
                client.create("b", spec)
    client.delete("a")
    for name in "bcd":
        client.create(name, big | {"memory": "30MiB"})
    with pytest.raises(QuotaExceeded, match="sketches_per_tenant"):
        client.create("e", kind="covariance", dim=1)


def test_a_raised_budget_counts_toward_the_quota(client):
    spec = {"kind": "transformed", "shape": (9, 9), "memory": "10MiB"}
    sketch = client.create("a", spec | {"shards": 2})
    for _ in range(2):
        sketch.raise_memory("40MiB")
    for call in (lambda: client.create("b", spec | {"memory": "30MiB"}), lambda: sketch.raise_memory("55MiB")):
        with pytest.raises(QuotaExceeded, match="tenant_bytes"):
            call()
    assert sketch.info()["spec"]["memory"] == 40 * 2**20
    sketch.delete()
    client.create("b", spec | {"memory": "50MiB", "shards": 2})


def test_a_flood_gets_429_while_another_tenant_is_served(server, client, rows_path):
    replies = [server.http.get("/v1/tenants/flood/sketches") for _ in range(300)]
    assert {reply.headers["Retry-After"] for reply in replies if reply.status_code == 429} == {"1"}

    head = f"POST /v1/tenants/hog/sketches/s/rows HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {2 * MIB}\r\n"
    with (
        socket.create_connection(("127.0.0.1", server.port), timeout=60) as one,
        socket.create_connection(("127.0.0.1", server.port), timeout=60) as two,
    ):
        for stalled in (one, two):
            stalled.sendall(f"{head}Content-Type: application/x-npy\r\n\r\n".encode())
        assert server.http.post("/v1/tenants/hog/sketches/s/rows", json=[]).status_code == 404
        for stalled in (one, two):
            stalled.sendall(bytes(2 * MIB - 1))
        wait_until(lambda: server.http.post("/v1/tenants/hog/sketches/s/rows", json=[]).status_code == 429)
        assert server.http.post(f"{rows_path}/rows", json=[[1, 2, 3]]).status_code == 200
        assert {stalled.recv(999)[9:12] for stalled in (one, two)} <= {b"408", b"429"}
        wait_until(lambda: "sketchd_queue_bytes 0.0" in server.http.get("/metrics").text)


def test_a_snapshot_past_the_limit_on_bodies_is_exported_imported_and_merged(client):
    rng, local = np.random.default_rng(0), sc.TransformedSketch((50_000, 50_000), memory="30MiB", f="identity")
    local.update(*rng.integers(50_000, size=(2, 10**6)), rng.random(10**6))
    data = local.to_bytes()
    assert len(data) > max(LIMITS["body_bytes"], EXPORT_PIECE_BYTES)
    first = client.import_sketch("first", data)
    first.push_updates([0], [0], [0], key="k")
    second = client.import_sketch("second", first.export(receipts=True))
    assert second.push_updates([0], [0], [0], key="k").repeat
    for source in ("first", data):
        second.merge(source)
    ones = np.ones(50_000)
    np.testing.assert_allclose(sc.from_bytes(second.export()).product(ones).value, 3 * local.product(ones).value, 1e-6)


def test_a_stream_past_the_rate_is_slowed_and_not_refused(client, rows_path):
    started = time.monotonic()
    assert client.sketch("rows").stream_rows([[[1, 2, 3]]] * 60).accepted == 60
    assert time.monotonic() - started > 20 / LIMITS["requests_per_second"] * 0.9


def test_metrics_and_logs(server, client, rows_path):
    def metric(name):
        found = re.search(rf"^{re.escape(name)} (.*)", server.http.get("/metrics").text, re.M)
        return float(found[1]) if found else 0

    names = [
        'sketchd_accepted_total{input="rows"}',
        *(f'sketchd_queries_total{{source="{s}"}}' for s in ("worker", "cache")),
    ]
    before = [metric(name) for name in names]
    client.sketch("rows").push_rows(np.eye(3))
    assert len({server.http.get(f"{rows_path}/factors").content for _ in range(5)}) == 1
    assert [metric(name) - earlier for name, earlier in zip(names, before, strict=True)] == [3, 1, 4]
    assert wait_until(lambda: metric("sketchd_held_bytes"))

    reply = server.http.get(f'{rows_path}%0A{{"forged":1}}', headers={"X-Request-Id": "trace-7"})
    assert reply.headers["X-Request-Id"] == "trace-7"
    line = wait_until(lambda: re.search(r".*trace-7.*", server.log.read_text()))[0]
    assert json.loads(line)["path"].endswith('\n{"forged":1}') and json.loads(line)["status"] == 422

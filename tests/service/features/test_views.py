"""Queries beside writes: frozen views, `max_age`, and snapshots that are written in the background."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sketch_core as sc
from sketchd.codecs.arrays import write_npz
from sketchd.codecs.bodies import Body
from sketchd.model.addresses import Address
from sketchd.store.sketches import SketchStore
from sketchd.workers import worker as worker_module
from sketchd.workers.calls import Question, Write
from tests.service.writes.test_write_path import worker_of
from tests.support.servers import wait_until

SPEC = {"kind": "transformed", "shape": [2, 10**7], "memory": "64MiB", "f": "identity"}


def updates(j, delta):
    arrays = {"i": np.zeros(len(j), int), "j": np.asarray(j), "delta": np.asarray(delta)}
    return [Write("updates", Body(write_npz(arrays), "application/x-npz"))]


def first_norm(worker, address):
    return json.loads(worker.query(address, Question("norms")).content)["value"][0]


class Gate:
    """Holds the first call of a function until it is opened."""

    def __init__(self, monkeypatch, owner, name):
        self.reached, self.opened, function = threading.Event(), threading.Event(), getattr(owner, name)

        def held(*arguments):
            if not self.reached.is_set():
                self.reached.set()
                assert self.opened.wait(60)
            return function(*arguments)

        monkeypatch.setattr(owner, name, held)


@pytest.fixture
def worker(redis_server):
    return worker_of(redis_server.url)


@pytest.fixture
def address(worker, tenant):
    worker.create(address := Address(tenant, "s"), Body(json.dumps(SPEC).encode()))
    worker.write(address, updates([0], [3]))
    return address


def test_a_write_lands_during_a_query_and_does_not_show_in_it(worker, address, monkeypatch):
    gate = Gate(monkeypatch, worker_module, "answer")
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(first_norm, worker, address)
        assert gate.reached.wait(60)
        assert worker.write(address, updates([1], [4])).head.version == 2
        assert first_norm(worker, address) == 5
        gate.opened.set()
        assert slow.result() == 3


def test_a_query_never_shows_a_write_that_is_not_committed(worker, address, redis_server, monkeypatch):
    head = SketchStore(redis_server.client).head(address)
    first_norm(worker, address)
    gate = Gate(monkeypatch, SketchStore, "commit")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(worker.write, address, updates([1], [4]))
        assert gate.reached.wait(60)
        answer = worker.query(address, Question("norms", {"axis": "rows"}), head)
        gate.opened.set()
    assert json.loads(answer.content)["value"][0] == 3 and first_norm(worker, address) == 5


def test_writes_go_on_while_a_large_snapshot_is_stored(worker, address, redis_server, monkeypatch):
    rng, store, local = np.random.default_rng(0), SketchStore(redis_server.client), sc.create(SPEC)
    local.update([0], [0], [3])

    def write():
        j, delta = rng.integers(10**7, size=100_000), rng.random(100_000)
        local.update(np.zeros(len(j), int), j, delta)
        worker.write(address, updates(j, delta))

    for _ in range(8):
        write()
    gate = Gate(monkeypatch, sc.TransformedSketch, "snapshot_parts")
    for _ in range(20):
        if not gate.reached.is_set():
            write()
    assert gate.reached.is_set()
    write()
    logged = len(store.load(address).log)
    gate.opened.set()
    wait_until(lambda: 0 < len(store.load(address).log) < logged)
    assert first_norm(worker_of(redis_server.url), address) == pytest.approx(local.norms().value[0], rel=1e-12)
    assert not redis_server.client.keys(f"*{address.tenant}*stag*")


def test_max_age_takes_a_recent_answer_and_none_is_current(server, client, rows_path):
    sketch = client.sketch("rows")
    sketch.push_rows([[3, 0, 0]])
    assert sketch.factors(1, max_age=600).singular_values == pytest.approx([3])
    sketch.push_rows([[4, 0, 0]])
    assert sketch.factors(1, max_age=600).singular_values == pytest.approx([3])
    assert sketch.factors(1, max_age=1e-6).singular_values == sketch.factors(1).singular_values == pytest.approx([5])
    sketch.delete()
    assert not client.create("rows", kind="covariance", dim=3).factors(1, max_age=600).singular_values.any()
    for bad in ("-1", "soon", "nan"):
        reply = server.http.get(f"{rows_path}/factors?max_age={bad}")
        assert reply.status_code == 422 and "max_age" in reply.json()["detail"]

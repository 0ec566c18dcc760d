"""A query keeps to the server's memory and to `answer_bytes`, and ends when its caller leaves."""

import threading
import time
import tracemalloc

import grpc
import httpx
import numpy as np
import pytest

import sketch_core as sc
from sketch_core import allowance
from sketchd.errors import TooLarge
from sketchd.model.limits import MIB, Limits
from sketchd.v1 import sketchd_pb2 as pb
from sketchd.v1.sketchd_pb2_grpc import SketchServiceStub
from sketchd.workers.calls import WorkerConfig
from sketchd.workers.reading.allowances import Allowances
from tests.support.servers import Server, wait_until


@pytest.fixture(scope="module")
def small_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    with Server(folder, "--memory", "4GiB", workers=1, limits__answer_bytes="1MiB") as running:
        yield running


def scattered(height, width, count):
    rng = np.random.default_rng(0)
    return rng.integers(height, size=count), rng.integers(width, size=count), np.ones(count)


def test_names_count_toward_an_answer(small_server, tenant):
    with small_server.client(tenant) as client:
        sketch, names = client.create("s", kind="transformed"), [f"{n:04}" * 500 for n in range(600)]
        sketch.push_updates(["ann"] * 599 + ["bo"], names, np.ones(600))
        for ask in (
            sketch.labels,
            sketch.factors,
            lambda: sketch.norms("columns"),
            lambda: sketch.similar(names[0], 599),
        ):
            with pytest.raises(TooLarge, match="answer_bytes"):
                ask()
        assert sketch.factors(1, columns=names[:3]).column_names == names[:3]


def test_factors_past_the_servers_memory_are_refused(small_server, tenant):
    with small_server.client(tenant) as client:
        sketch = client.create("s", kind="transformed", shape=(100_000, 10_000))
        sketch.push_updates(*scattered(100_000, 10_000, 1000))
        for ask in sketch.recommend, sketch.similar:
            with pytest.raises(TooLarge, match="--memory"):
                ask(0, k=1000)


@pytest.mark.xdist_group("departures")
@pytest.mark.parametrize("protocol", ["rest", "grpc"])
def test_work_ends_when_its_caller_leaves(small_server, tenant, protocol):
    """The first query would take minutes, and the second cannot start before it has ended."""
    with small_server.client(tenant) as client:
        sketch = client.create("s", kind="transformed", shape=(20_000, 20_000))
        sketch.push_updates(*scattered(20_000, 20_000, 400_000))
        if protocol == "rest":
            with pytest.raises(httpx.ReadTimeout):
                small_server.http.get(f"/v1/tenants/{tenant}/sketches/s/similar?id=0&k=700", timeout=1)
        else:
            with grpc.insecure_channel(small_server.grpc_address) as channel, pytest.raises(grpc.RpcError) as error:
                request = pb.FactorsRequest(tenant=tenant, name="s", k=700, rows=["0"], columns=["0"])
                SketchServiceStub(channel).GetFactors(request, timeout=1)
            assert error.value.code() == grpc.StatusCode.DEADLINE_EXCEEDED
        (worker,) = small_server.workers()

        def is_idle():
            before = sum(worker.cpu_times()[:2])
            time.sleep(1)
            return sum(worker.cpu_times()[:2]) - before < 0.03

        wait_until(is_idle, 30)
        assert sketch.product([1], "identity", rows=[0], columns=[0]).exact


def test_large_queries_take_turns_in_a_workers_memory():
    allowances = Allowances(WorkerConfig("", Limits(), None, 600, budget=200 * MIB))
    entered = threading.Event()

    def second():
        with allowances.granted(2):
            allowance.current().take_memory(60 * MIB, "k")
            entered.set()

    with allowances.granted(1):
        allowance.current().take_memory(60 * MIB, "k")
        threading.Thread(target=second, daemon=True).start()
        assert not entered.wait(0.2)
    assert entered.wait(30)


@pytest.mark.parametrize("memory", ["8MiB", 150_000])
@pytest.mark.parametrize(
    "ask",
    [
        lambda sketch: sketch.factors(2),
        lambda sketch: sketch.factors(30),
        lambda sketch: sketch.product(np.ones((5000, 30))),
    ],
)
def test_the_library_does_not_understate_its_memory(memory, ask):
    class Noting(allowance.Allowance):
        most = 0

        def take_memory(self, size, place):
            self.most = max(self.most, size)

    sketch = sc.TransformedSketch((3000, 5000), memory)
    sketch.update(*scattered(3000, 5000, 100_000))
    assert ask(sketch.copy()).exact == (memory == "8MiB")
    tracemalloc.start()
    with allowance.granted(noted := Noting()):
        ask(sketch)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert noted.most / 6 < peak < noted.most + 2 * MIB  # the scratch of the chunks

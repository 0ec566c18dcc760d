"""Parts of the service die, fill up, pause and multiply."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import redis

from loadtest.faults import run_faults
from loadtest.stages import STAGES
from sketchd.errors import Damaged
from tests.support.servers import DaskCluster, RedisServer, Server, free_port, stock_redis, wait_until

CELLS = {"kind": "transformed", "shape": (1, 4096), "memory": "1MiB"}
ONE = {"i": [0], "j": [0], "delta": [1]}
PATH = "/v1/tenants/acme/sketches/s"


def held(sketch):
    return sketch.left_product([1], "identity").value


@pytest.mark.parametrize("stage", STAGES)
def test_a_short_seeded_fault_run(tmp_path, stage):
    outcome = run_faults(tmp_path, faults=8, seed=1, stage=stage)
    assert outcome["failed"] == {} and outcome["acknowledged"] > 150 and outcome["answers"] > 30
    assert len(outcome["faults"]) == 8 and outcome["alarms"] > 20


def test_a_redis_that_is_full_away_or_rolled_back_for_a_user_without_the_dangerous_commands(tmp_path):
    user = ["--user", "app", "on", ">pw", "~*", "+@all", "-@dangerous"]
    with (
        RedisServer(tmp_path / "redis", *user, binary=stock_redis()) as store,
        Server(tmp_path, "--redis-url", store.url.replace("//", "//app:pw@"), workers=1) as server,
        server.client() as client,
    ):
        sketch, other = client.create("s", CELLS), client.create("other", CELLS)
        sketch.push_updates(**ONE)
        store.client.config_set("maxmemory", 1)
        for reply in (server.http.post(f"{PATH}/updates", json=ONE), server.http.get("/readyz")):
            assert reply.status_code == 503 and "out of memory" in reply.json()["detail"]
        assert "used memory > 'maxmemory'" in reply.json()["detail"]
        (worker,) = server.workers()
        worker.kill()  # the next has to load the sketch
        assert held(sketch)[0] == 1
        other.delete()
        store.kill()
        shutil.copytree(store.folder, tmp_path / "earlier")
        assert (
            server.http.post(f"{PATH}/updates", json=ONE).status_code == server.http.get("/readyz").status_code == 503
        )
        assert server.http.get("/healthz").status_code == server.http.get("/v1/info").status_code == 200
        store.start()
        sketch.push_updates(**ONE)
        assert held(sketch)[0] == 2 and server.is_ready()

        lost = server.http.get(f"{PATH}/factors")
        store.kill()
        shutil.rmtree(store.folder)
        (tmp_path / "earlier").rename(store.folder)
        store.start()
        sketch.push_updates([0], [0], [99])
        now = server.http.get(f"{PATH}/factors", headers={"If-None-Match": lost.headers["ETag"]})
        assert now.status_code == 200 and now.json()["version"] == lost.json()["version"]
        assert now.json()["singular_values"] == pytest.approx([np.log1p(100)])


def test_sigterm_drains_and_a_copy_of_the_folder_serves_with_one_sketch_damaged(tmp_path):
    with Server(tmp_path / "old", workers=1) as server, server.client() as client:
        client.create("s", CELLS)
        client.create("harmed", CELLS)
        server.redis().hset("sketchd:{acme}:sketch:harmed:snapshot", "0", "rubbish")
        body = b'{"i": [0], "j": [0], "delta": [7]}'
        with socket.create_connection(("127.0.0.1", server.port), timeout=30) as slow:
            slow.sendall(
                f"POST {PATH}/updates HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {len(body)}\r\n\r\n".encode()
            )
            slow.sendall(body[:5])
            wait_until(lambda: "sketchd_queue_bytes 0.0" not in server.http.get("/metrics").text)
            os.killpg(server.process.pid, signal.SIGTERM)
            time.sleep(0.5)
            slow.sendall(body[5:])
            assert slow.recv(999).startswith(b"HTTP/1.1 200")
        assert server.process.wait(30) == 0
    shutil.copytree(server.data_dir, tmp_path / "copied/data")
    with Server(tmp_path / "copied", workers=1) as restored, restored.client() as client:
        client.sketch("s").push_updates(**ONE)
        assert held(client.sketch("s"))[0] == 8
        with pytest.raises(Damaged, match="harmed"):
            client.sketch("harmed").push_updates(**ONE)


def test_two_front_ends_on_a_three_node_redis_cluster(tmp_path):
    with contextlib.ExitStack() as stack:
        buses = [free_port() for _ in range(3)]
        flags = ["--cluster-enabled", "yes", "--cluster-announce-ip", "127.0.0.1", "--cluster-port"]
        flags = ["--repl-diskless-sync-delay", 0, *flags]
        nodes = [
            stack.enter_context(RedisServer(tmp_path / str(bus), *flags, bus, binary=stock_redis())) for bus in buses
        ]
        for number, node in enumerate(nodes):
            node.client.execute_command("CLUSTER ADDSLOTSRANGE", number * 5462, min(number * 5462 + 5461, 16383))
            node.client.execute_command("CLUSTER MEET", "127.0.0.1", nodes[0].port, buses[0])
        wait_until(lambda: all(node.client.cluster("info")["cluster_state"] == "ok" for node in nodes))
        fronts = [stack.enter_context(Server(tmp_path / name, "--redis-url", nodes[0].url, workers=1)) for name in "ab"]
        assert fronts[0].http.get("/v1/info").json()["durability"]["level"] == "durable"

        for tenant in "abc":  # one on each node
            with fronts[0].client(tenant) as client:
                client.create("s", CELLS | {"shards": 2}).push_updates(**ONE)
        assert all(node.client.keys("*:head") for node in nodes)
        assert fronts[1].http.get("/v1/tenants").json()["tenants"] == list("abc")
        clients = [stack.enter_context(front.client()) for front in fronts]
        sketches = [client.create("s", CELLS) for client in clients]
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda cell: sketches[cell % 2].push_updates([0], [cell], [1]), range(60)))
        assert held(sketches[0]).tolist() == held(sketches[1]).tolist() == [1] * 60 + [0] * 4036

        # The owner is paused with a write in hand; the client gives up and sends it through the other front end.
        sketches[0].push_updates([0], [60], [1])
        (owner,), request = fronts[0].workers(), {"json": ONE, "headers": {"Idempotency-Key": "k"}}
        owner.suspend()
        with ThreadPoolExecutor(1) as pool:
            late = pool.submit(fronts[0].http.post, f"{PATH}/updates", **request)
            first = fronts[1].http.post(f"{PATH}/updates", **request)
            owner.resume()
            assert late.result().json() == first.json()
        assert held(sketches[0])[0] == 2

        big = clients[0].create("big", kind="covariance", dim=1200, size=400)
        big.push_rows(np.eye(1200)[:5].repeat(500, axis=0))  # its snapshot takes two chunks
        np.testing.assert_allclose(clients[1].sketch("big").covariance([4]), [[500]])
        clients[1].delete("big")
        assert [info["name"] for info in clients[0].list()] == ["s"]

        # A planned failover of every node but the one that the front ends were given.
        for node in nodes[1:]:
            heir = stack.enter_context(
                RedisServer(tmp_path / str(bus := free_port()), *flags, bus, binary=stock_redis())
            )
            take_over(heir, node, nodes, buses[0])
            nodes.append(heir)
        for front in fronts:
            wait_until(front.is_ready)
        for tenant in "abc":
            with fronts[1].client(tenant) as client:
                client.sketch("s").push_updates(**ONE)
                assert held(client.sketch("s"))[0] == 2


def take_over(heir, primary, nodes, seed_bus):
    heir.client.execute_command("CLUSTER MEET", "127.0.0.1", nodes[0].port, seed_bus)
    name = primary.client.execute_command("CLUSTER MYID")

    def has_joined():
        with contextlib.suppress(redis.ResponseError):
            return heir.client.execute_command("CLUSTER REPLICATE", name)

    def view_of(node):
        peers = node.client.execute_command("CLUSTER NODES").values()
        return {(peer["node_id"], peer["master_id"], peer["connected"]) for peer in peers}

    wait_until(has_joined)
    wait_until(lambda: heir.client.info("replication").get("master_link_status") == "up")
    # A primary that has not heard of the replica refuses its vote, and a lost election is retried only a minute later.
    wait_until(lambda: all(view_of(node) == view_of(heir) for node in nodes), what="the nodes to agree")

    def has_taken_over():
        with contextlib.suppress(redis.ResponseError):
            heir.client.execute_command("CLUSTER FAILOVER")  # it lapses if the replica is slow to catch up
        time.sleep(1)
        return primary.client.role()[0] == b"slave"

    wait_until(has_taken_over, 90)


def test_dask_workers_join_leave_and_die_under_load(tmp_path):
    with (
        DaskCluster(tmp_path, workers=1) as cluster,
        Server(tmp_path, "--dask-scheduler", cluster.address) as server,
        server.client(retry_for=120) as client,
        ThreadPoolExecutor(4) as pool,
    ):
        sketches = [client.create(f"s{number}", CELLS) for number in range(4)]
        stopped = threading.Event()

        def write(sketch):
            count = 0
            while count < 4096 and not stopped.wait(0.05):
                sketch.push_updates([0], [count], [1])
                count += 1
            return count

        def workers_become(count):
            wait_until(lambda: server.http.get("/v1/info").json()["workers"] == count, 90)

        writers = [pool.submit(write, sketch) for sketch in sketches]
        try:
            for leave in (subprocess.Popen.kill, subprocess.Popen.terminate):
                cluster.add_worker()
                workers_become(2)
                leave(cluster.workers[-2])
                workers_become(1)
        finally:
            stopped.set()
        counts = [writer.result() for writer in writers]  # before any sketch is read
        for sketch, count in zip(sketches, counts, strict=True):
            assert count and held(sketch).tolist() == [1] * count + [0] * (4096 - count)

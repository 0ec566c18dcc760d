"""Starting, stopping and killing the server."""

import json
import re
import signal
import subprocess

import numpy as np
import psutil
import pytest

from sketchd import Client
from tests.support.servers import RedisServer, Server, stock_redis, wait_until


def gone(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return wait_until(lambda: all(map(ended, processes)), 10, "the children to end")


def test_acknowledged_writes_survive_a_kill_and_no_child_is_left(tmp_path):
    rows = np.random.default_rng(0).standard_normal((3000, 40))
    with Server(tmp_path / ("a long folder name " * 6), workers=1) as server, server.client() as client:
        sketch = client.create("s", kind="covariance", dim=40, size=5)
        sketch.push_rows(rows[:-2])
        sketch.push_rows(rows[-2:], key="last")
        before, children = sketch.sketch(), server.children()
        assert len(children) == 3
        listening = [c for p in [psutil.Process(server.process.pid), *children] for c in p.net_connections()]
        assert {c.laddr.ip.removeprefix("::ffff:") for c in listening if c.status == "LISTEN"} == {"127.0.0.1"}

        server.process.kill()  # the front end alone
        assert gone(children)
        server.restart()
        sketch.push_rows(rows[-2:], key="last")
        np.testing.assert_array_equal(sketch.sketch(), before)
        assert sketch.info()["rows"] == 3000


@pytest.mark.parametrize(
    ("flag", "words"), [("--data-dir", "another sketchd"), ("--port", "--port"), ("--grpc-port", "--grpc-port")]
)
def test_a_second_server_is_refused_with_the_reason(local_server, tmp_path, flag, words):
    server = local_server
    taken = {"--data-dir": server.data_dir, "--port": server.port, "--grpc-port": server.grpc_port}[flag]
    second = Server(tmp_path, flag, taken)
    run = subprocess.run(second.command, capture_output=True, text=True, timeout=60, env=second.environment)
    assert run.returncode and words in " ".join(run.stderr.split()) and "Traceback" not in run.stderr


def test_a_stock_redis_of_the_users_own(tmp_path):
    with (
        RedisServer(tmp_path / "redis", "--appendfsync", "everysec", binary=stock_redis()) as redis,
        Server(tmp_path, "--redis-url", redis.url, workers=1) as server,
        server.client() as client,
    ):
        sketch = client.create("s", kind="transformed", shape=(2, 2))
        sketch.stream_updates([([0], [1], [3.0])] * 5)
        durability = client.server_info()["durability"]
        assert durability["level"] == "at-risk" and "appendfsync" in durability["warnings"][0]
        assert not server.bundled_redis() and not server.data_dir.exists()
        server.restart()
        assert sketch.product(np.eye(2), f="identity").value.tolist() == [[0, 15], [0, 0]]


def test_the_demo_prints_a_line_that_works_and_ends_cleanly(tmp_path):
    with Server(tmp_path, "--demo", workers=1) as server:
        url = wait_until(lambda: re.search(r"curl '(.*)'", server.log.read_text()))[1]
        assert min(json.loads(server.http.get(url).content)["singular_values"]) > 0
        assert server.http.get("/v1/tenants/demo/sketches/clicks").json()["updates"] > 0
        children = server.children()
        for process in [*children, server.process]:  # as Ctrl-C does
            process.send_signal(signal.SIGINT)
        assert server.process.wait(30) == 0
        assert gone(children) and "Traceback" not in server.log.read_text()


def test_under_a_sub_path_that_a_proxy_leaves_in_place(tmp_path):
    with Server(tmp_path, "--root-path", "/tools/sketchd", workers=1) as server:
        with Client(f"{server.url}/tools/sketchd") as client:
            sketch = client.create("s", kind="covariance", dim=2)
            sketch.push_rows([3, 4])
            assert sketch.factors(1).singular_values.round(9).tolist() == [5]
        page = server.http.get("/tools/sketchd", follow_redirects=True)
        assert page.url.path == "/tools/sketchd/" and "<main" in page.text


# In each worker, a loop that no cache can hold.
COMPILES_AT_THE_START = """
import sys
if "sketchd.workers.process" in sys.orig_argv:
    from sketch_core import LinearSketch
    from sketch_core.jit.compiled import compiled
    LinearSketch.warm_up = lambda: print(f"compiled {compiled(lambda: 7)()}", flush=True)
"""


def test_a_server_whose_workers_compile_says_so_once(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(COMPILES_AT_THE_START)
    server = Server(tmp_path)
    server.environment["PYTHONPATH"] = str(tmp_path)
    server.start().kill()
    log = server.log.read_text()
    assert (log.count("compiled 7"), log.count("is compiling")) == (2, 1)

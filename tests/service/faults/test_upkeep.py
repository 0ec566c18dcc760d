"""What the bundled Redis leaves on its disk."""

import contextlib
import os

import psutil
import pytest
import redis

from sketchd.model.addresses import Address
from sketchd.model.limits import Limits
from sketchd.store.bundled import logfiles, upkeep
from sketchd.store.bundled.server import EmbeddedRedis
from sketchd.store.disk import Disk
from sketchd.store.erasures import ERASURES_KEY, erasing
from sketchd.store.heads import Head
from sketchd.store.operators import OperatorStore
from sketchd.store.sketches import Commit, Fenced, SketchStore
from sketchd.store.staging import Staged
from tests.support.servers import RedisServer, Server, wait_until

SECRET = "user-4711@example.org"
DELETE = "#!lua\nreturn redis.call('DEL', KEYS[1])"


def is_on_disk(folder, text=SECRET):
    for _ in range(100):
        with contextlib.suppress(FileNotFoundError):  # a rewrite has just ended
            return any(text.encode() in path.read_bytes() for path in list(folder.rglob("*.*")) if not path.is_socket())
    raise AssertionError("the files keep changing")


def await_purge(folder, client, text=SECRET):
    wait_until(lambda: not client.exists(ERASURES_KEY), what="the rewrite")
    assert not is_on_disk(folder, text)


def erase(client, folder, key):
    client.eval(erasing(DELETE, Disk(folder, client)), 1, key)


def hold_rewrites(client):
    """Each then takes a minute."""
    client.mset({f"filler:{number}": "x" for number in range(600)})
    client.config_set("rdb-key-save-delay", 100_000)


@contextlib.contextmanager
def bundled(folder):
    with EmbeddedRedis(folder) as store, redis.Redis.from_url(store.url, retry=None) as client:
        yield client


def test_ids_leave_the_disk_after_a_rollback_and_after_a_delete(tmp_path):
    with Server(tmp_path, workers=1) as server, server.client() as client:
        sketch, path = client.create("s", kind="transformed"), "/v1/tenants/acme/sketches/s/snapshot"
        sketch.push_updates(["kept@example.org"], ["tea"], [1])
        earlier = server.http.get(path).content
        sketch.push_updates([SECRET], ["tea"], [1])
        assert is_on_disk(server.data_dir)
        assert server.http.put(path, content=earlier).is_success
        await_purge(server.data_dir, server.redis())
        assert is_on_disk(server.data_dir, "kept@example.org")
        sketch.delete()
        await_purge(server.data_dir, server.redis(), "kept@example.org")


def test_a_deleted_operator_leaves_the_disk_of_a_full_redis(tmp_path):
    with bundled(tmp_path) as client:
        operators, address = OperatorStore(client, Disk(tmp_path, client)), Address("acme", "o")
        operators.create(address, "digest", Limits(), status="queued", training=SECRET.encode())
        client.config_set("maxmemory", 1)
        assert is_on_disk(tmp_path)
        operators.delete(address)
        await_purge(tmp_path, client)


def test_chunks_that_arrive_after_a_delete_leave_the_disk_too(tmp_path):
    with bundled(tmp_path) as client:
        store, address = SketchStore(client, 64, folder=tmp_path), Address("acme", "deleted")
        head, parts = Head("uid", 1, {}, {}, 0, 0), [SECRET.encode() * 9]
        store.compact(address, head, store.staging.extended(Staged.new(address), parts), 1)
        await_purge(tmp_path, client)
        with pytest.raises(Fenced):
            store.commit(address, Commit(head, head, 1, {}, snapshot=parts))
        await_purge(tmp_path, client)


def test_a_crash_in_the_rewrite_leaves_neither_its_copy_nor_the_erased(tmp_path):
    with bundled(tmp_path) as client:
        hold_rewrites(client)
        client.set("erased", SECRET)
        erase(client, tmp_path, "erased")
        wait_until(lambda: logfiles.temporary_files(tmp_path))
        parent = psutil.Process(client.info()["process_id"])
        for process in (parent, *parent.children()):
            process.kill()
        await_purge(tmp_path, client)
        assert not logfiles.temporary_files(tmp_path) and client.dbsize() == 600


def test_an_erasure_during_a_rewrite_gets_another(tmp_path):
    with RedisServer(tmp_path, "--rdbcompression", "no") as store:
        client, rewriter = store.client, upkeep.Rewriter(tmp_path)
        client.mset({"first": "x", "second": SECRET})
        erase(client, tmp_path, "first")
        rewriter.step(client)
        erase(client, tmp_path, "second")
        wait_until(lambda: rewriter.step(client) or not client.exists(ERASURES_KEY))
        assert client.info("persistence")["aof_rewrites"] == 2 and not is_on_disk(tmp_path)


def test_failing_rewrites_wait_ever_longer_and_a_large_store_rests(tmp_path, monkeypatch):
    class Clock:
        now = 0

        def monotonic(self):
            return self.now

    def seconds_until_rewrite():
        wait_until(lambda: not client.info("persistence")["aof_rewrite_in_progress"])
        start, before = clock.now, client.info("persistence")["aof_rewrites"]
        for clock.now in range(start, start + 99):
            rewriter.step(client)
            if client.info("persistence")["aof_rewrites"] > before:
                return clock.now - start

    monkeypatch.setattr(upkeep, "time", clock := Clock())
    with RedisServer(tmp_path) as store:
        client, rewriter = store.client, upkeep.Rewriter(tmp_path)
        hold_rewrites(client)
        erase(client, tmp_path, "filler:0")
        for pause in (0, 1, 2, 4):
            assert seconds_until_rewrite() == pause
            psutil.Process(store.process.pid).children()[0].kill()
        client.config_set("rdb-key-save-delay", 0)
        assert seconds_until_rewrite() == 8
        client.set("large", os.urandom(20 * 2**20))
        erase(client, tmp_path, "filler:1")
        assert 3 <= seconds_until_rewrite() < 16


def test_a_users_own_redis_gets_no_mark(tmp_path):
    with RedisServer(tmp_path) as store:
        operators, address = OperatorStore(store.client), Address("acme", "o")
        operators.create(address, "digest", Limits(), status="ready")
        operators.delete(address)
        assert not store.client.exists(ERASURES_KEY)

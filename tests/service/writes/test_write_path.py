"""Workers against a real Redis: the log, snapshots, fencing, and commits whose outcome is unknown."""

import dataclasses
import json
import time

import numpy as np
import pytest

import sketch_core as sc
from sketch_core.covariance.engines.certified_blocks import CertifiedBlocks
from sketchd.codecs.arrays import write_npy, write_npz
from sketchd.codecs.bodies import Body
from sketchd.errors import Damaged, NotFound, SketchdError, Unavailable
from sketchd.model.addresses import Address
from sketchd.model.limits import Limits
from sketchd.store.sketches import Commit, Fenced, SketchStore
from sketchd.workers.calls import Question, WorkerConfig, Write
from sketchd.workers.worker import Worker
from tests.support.proxy import LossyProxy

SPEC = {"kind": "covariance", "dim": 100, "size": 10}
rng = np.random.default_rng(1)


def worker_of(url, memory_bytes=2**30, idle_seconds=600):
    return Worker(WorkerConfig(url, Limits(), memory_bytes, idle_seconds))


def rows(block, **identity):
    return Write("rows", Body(write_npy(block), "application/x-npy"), **identity)


def snapshot(worker, address):
    return worker.query(address, Question("snapshot", media_type="application/octet-stream")).content


def count(worker, address):
    """The number of unit rows that the sketch's content stands for."""
    return round((sc.from_bytes(snapshot(worker, address)).sketch() ** 2).sum())


def unit(**identity):
    return [rows(np.eye(1, 100), **identity)]


@pytest.fixture
def worker(redis_server):
    return worker_of(redis_server.url)


@pytest.fixture
def address(worker, tenant):
    worker.create(Address(tenant, "s"), Body(json.dumps(SPEC).encode()))
    return Address(tenant, "s")


@pytest.fixture
def store(redis_server):
    return SketchStore(redis_server.client)


def key(address, part):
    return f"sketchd:{{{address.tenant}}}:sketch:{address.name}:{part}"


def test_a_fresh_worker_always_rebuilds_the_same_bytes(redis_server, worker, address, store):
    local, log_lengths = sc.create(SPEC), []
    for size in [*rng.integers(1, 30, 25), 900, 2, 2]:
        blocks = [rng.standard_normal((size, 100)), rng.integers(0, 9, (3, 100)).astype(float)]
        worker.write(address, [rows(block) for block in blocks])
        for block in blocks:
            local.update(block)
        stored = store.load(address)
        log_lengths.append(len(stored.log))
        assert sum(map(len, stored.log)) <= max(len(stored.snapshot), 2**16) + 1024
        assert snapshot(worker_of(redis_server.url), address) == local.to_bytes()
    assert log_lengths[-3:] == [0, 2, 4]


def test_two_workers_take_turns_and_lose_nothing(redis_server, worker, address):
    other = worker_of(redis_server.url)
    for turn in range(1, 7):
        writer, reader = (worker, other) if turn % 2 else (other, worker)
        writer.write(address, unit(key=str(turn)))
        assert reader.write(address, unit(key=str(turn))).outcomes[0].repeat
        assert count(reader, address) == turn


def test_only_the_newest_claim_commits_and_a_commit_may_run_twice(address, store):
    base = store.head(address)
    former, current = store.claim(address), store.claim(address)
    commit = Commit(base, dataclasses.replace(base, version=1), current, {}, [b"entry"])
    with pytest.raises(Fenced):
        store.commit(address, dataclasses.replace(commit, epoch=former))
    store.commit(address, commit)
    with pytest.raises(Fenced):
        store.commit(address, dataclasses.replace(commit, token="another"))
    store.claim(address)
    store.commit(address, commit)
    assert store.load(address).log == [b"entry"]


def test_a_worker_cannot_write_to_a_deleted_sketch(redis_server, worker, address, store):
    worker.write(address, unit())
    store.delete(address)
    with pytest.raises(NotFound):
        worker.write(address, unit())
    assert not redis_server.client.keys(f"*{address.tenant}*")


@pytest.mark.parametrize("lost", [1, 2])
def test_a_lost_reply_from_redis(redis_server, address, lost):
    with LossyProxy(redis_server.port) as proxy:
        worker = worker_of(f"redis://127.0.0.1:{proxy.port}")
        worker.write(address, unit())
        proxy.drop_next(lost, b"committed")
        if lost == 2:
            with pytest.raises(Unavailable):
                worker.write(address, unit(key="k"))
        assert worker.write(address, unit(key="k")).outcomes[0].version == 2
        assert proxy.dropped == lost and count(worker, address) == 2


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, np.uint8])
def test_a_replay_of_the_log_gives_the_same_bytes_for_any_type_and_weights(redis_server, worker, address, dtype):
    worker.write(address, [rows(rng.random((300, 100)))])
    for weights in ({}, {"weights": rng.random(9)}):
        body = write_npz({"rows": rng.integers(9, size=(9, 100)).astype(dtype), **weights})
        worker.write(address, [Write("rows", Body(body, "application/x-npz"))])
    assert redis_server.client.llen(key(address, "log")) == 2
    assert snapshot(worker_of(redis_server.url), address) == snapshot(worker, address)


def test_a_worker_factors_an_unchanged_sketch_once(worker, address, monkeypatch):
    worker.write(address, [rows(rng.random((300, 100)))])
    reads, read = [], CertifiedBlocks.read
    monkeypatch.setattr(CertifiedBlocks, "read", lambda self, count: reads.append(count) or read(self, count))
    for expected in (1, 2):
        for row in rng.random((3, 100)):
            worker.query(address, Question("project", {"rows": row, "k": 2}))
        assert len(reads) == expected
        worker.write(address, unit())


def test_a_crash_in_one_write_spares_the_rest_of_its_group(worker, address, monkeypatch):
    update = sc.FrequentDirections.update

    def fails_halfway(self, block, *_, **__):
        update(self, block)
        if len(block) == 7:
            raise MemoryError

    monkeypatch.setattr(sc.FrequentDirections, "update", fails_halfway)
    first, crashed, last = worker.write(address, [*unit(), rows(np.ones((7, 100))), *unit()]).outcomes
    assert isinstance(crashed, SketchdError) and (first.version, last.version) == (1, 2)
    assert count(worker, address) == 2


def test_a_large_snapshot_is_stored_in_chunks(redis_server, address):
    store, data = SketchStore(redis_server.client, chunk_bytes=1000), rng.bytes(12_345)
    base = store.head(address)
    store.commit(address, Commit(base, dataclasses.replace(base, version=1), store.claim(address), {}, snapshot=[data]))
    assert store.load(address).snapshot == data
    assert redis_server.client.hlen(key(address, "snapshot")) == 13
    assert redis_server.client.ttl(key(address, "snapshot")) == -1
    assert not redis_server.client.keys(key(address, "staged*"))


def test_a_group_longer_than_lua_can_unpack(address, store):
    base, entries = store.head(address), [b"%d" % n for n in range(9000)]
    store.commit(
        address, Commit(base, dataclasses.replace(base, version=10**17 + 1), store.claim(address), {}, entries)
    )
    assert (store.load(address).log, store.head(address).version) == (entries, 10**17 + 1)


def test_only_receipts_both_old_and_surplus_are_dropped(redis_server, worker, address, store, monkeypatch):
    monkeypatch.setattr("sketchd.store.receipts.KEPT_RECEIPTS", 2)
    for name in "abcd":
        worker.write(address, unit(key=name))
    redis_server.client.zadd(key(address, "receipt-times"), {"key:a": time.time() - 4000})
    worker.write(address, unit(key="e"))
    assert sorted(store.receipts(address, [f"key:{name}" for name in "abcde"])) == ["key:b", "key:c", "key:d", "key:e"]


@pytest.mark.parametrize("harm", ["snapshot", "log entry", "lost log"])
def test_damage_is_loud_and_never_overwritten(redis_server, worker, address, store, harm):
    worker.write(address, unit())
    redis = redis_server.client
    if harm == "snapshot":
        redis.hset(key(address, "snapshot"), "0", store.load(address).snapshot[:-9])
    elif harm == "log entry":
        redis.lset(key(address, "log"), 0, b"rubbish")
    else:
        redis.delete(key(address, "log"))
    before, fresh = [redis.dump(key(address, part)) for part in ("snapshot", "log")], worker_of(redis_server.url)
    with pytest.raises(Damaged):
        fresh.write(address, [rows(np.ones((900, 100)))])
    with pytest.raises(Damaged):
        snapshot(fresh, address)
    assert [redis.dump(key(address, part)) for part in ("snapshot", "log")] == before


@pytest.mark.parametrize(("options", "held"), [({"idle_seconds": 0}, 0), ({"memory_bytes": 1}, 0), ({}, 1)])
def test_sketches_leave_memory_and_come_back(redis_server, address, options, held):
    worker = worker_of(redis_server.url, **options)
    for written in (1, 2):
        worker.write(address, unit())
        assert worker.tidy()["sketches"] == held
        assert count(worker, address) == written

"""What a worker refuses to commit: bytes that do not load, and more than its tenant has room for."""

import json

import numpy as np
import pytest

import sketch_core as sc
from sketch_core.snapshot import damaged
from sketchd.codecs.bodies import Body
from sketchd.errors import NotFound, QuotaExceeded, SketchdError
from sketchd.model import batches
from sketchd.model.addresses import Address
from sketchd.model.limits import Limits
from sketchd.store.shards import shard_addresses
from sketchd.store.sketches import SketchStore
from sketchd.workers.calls import WorkerConfig, Write
from sketchd.workers.worker import Worker
from sketchd.workers.writing import journal
from tests.service.writes.test_write_path import SPEC, key, rows, snapshot, worker_of
from tests.support.servers import wait_until

OPEN = {"kind": "transformed", "memory": "64KiB"}
NAME_BYTES = 1000 + 64
rng = np.random.default_rng(2)


def as_body(value):
    return Body(json.dumps(value).encode())


def sketch_write(what, data):
    return Write(what, Body(data, "application/octet-stream"))


def random_rows(count):
    return rows(rng.random((count, 100)))


def named(*numbers):
    return Write(
        "updates",
        as_body({"i": [f"{n:01000}" for n in numbers], "j": ["0" * 1000] * len(numbers), "delta": [1] * len(numbers)}),
    )


def refused(written):
    return [isinstance(outcome, SketchdError) for outcome in written.outcomes]


@pytest.fixture
def store(redis_server):
    return SketchStore(redis_server.client)


@pytest.fixture
def fragile(redis_server, tenant, monkeypatch):
    """A worker and a sketch whose snapshot does not load while it has from 1,000 to 1,999 rows."""
    restore = sc.FrequentDirections._restore

    def refusing(self, state):
        restore(self, state)
        if 1000 <= self.summary()["rows"] < 2000:
            raise damaged("a fault of the library's")

    monkeypatch.setattr(sc.FrequentDirections, "_restore", refusing)
    worker, address = worker_of(redis_server.url), Address(tenant, "s")
    worker.create(address, as_body(SPEC))
    return worker, address


def stored_rows(redis_server, address):
    return worker_of(redis_server.url)._stored_sketch(address).summary()["rows"]


def test_a_write_whose_snapshot_does_not_load_is_refused_alone(redis_server, fragile):
    worker, address = fragile
    other = sc.create(SPEC)
    other.update(np.ones((600, 100)))
    merge = sketch_write("merge", other.to_bytes())
    written = worker.write(address, [random_rows(1), merge, merge, random_rows(500), random_rows(2)])
    assert refused(written) == [False, False, True, True, False] and "would not load" in str(written.outcomes[2])
    assert stored_rows(redis_server, address) == 603


def test_a_sketch_that_its_log_has_stranded_goes_on_logging(redis_server, fragile, store, monkeypatch):
    worker, address = fragile
    for count in (999, 1, 400):
        assert refused(worker.write(address, [random_rows(count)])) == [False]
    assert (len(store.load(address).log), stored_rows(redis_server, address)) == (2, 1400)
    monkeypatch.setattr(journal, "QUICK_SNAPSHOT_BYTES", 0)
    with pytest.raises(SketchdError, match="would not load"):
        worker.write(address, [random_rows(400)])
    worker.write(address, [random_rows(600)])
    assert (len(store.load(address).log), stored_rows(redis_server, address)) == (0, 2000)


def test_a_compaction_that_does_not_load_is_not_stored(redis_server, fragile, store, monkeypatch, caplog):
    worker, address = fragile
    worker.write(address, [random_rows(999)])
    monkeypatch.setattr(journal, "QUICK_SNAPSHOT_BYTES", 0)
    monkeypatch.setattr(journal, "MIN_LOG_BYTES", 2**30)
    worker.write(address, [random_rows(900)])
    wait_until(lambda: "could not be compacted" in caplog.text)
    assert (len(store.load(address).log), stored_rows(redis_server, address)) == (1, 1899)


def test_an_import_that_does_not_load_a_second_time_is_refused(fragile, store, monkeypatch):
    worker, address = fragile
    data, new = snapshot(worker, address), Address(address.tenant, "new")
    monkeypatch.setattr(sc.FrequentDirections, "snapshot_parts", lambda _: [data[:-1]])
    assert refused(worker.write(address, [random_rows(1)])) == [False]
    for call in (
        lambda: worker.create(new, Body(data, "application/octet-stream")),
        lambda: worker.write(address, [sketch_write("replace", data)]),
    ):
        with pytest.raises(SketchdError, match="would not load"):
            call()
    assert store.head(address).version == 1
    with pytest.raises(NotFound):
        store.head(new)


def test_a_log_entry_that_does_not_read_back_is_refused_alone(redis_server, fragile, monkeypatch):
    worker, address = fragile
    encode = batches.to_log_entry
    monkeypatch.setattr(
        batches, "to_log_entry", lambda batch, link: encode(batch, link)[: -1 if batch.rows.dtype == "f4" else None]
    )
    assert refused(worker.write(address, [random_rows(1), rows(np.ones((2, 100), "f4")), random_rows(3)])) == [
        False,
        True,
        False,
    ]
    assert stored_rows(redis_server, address) == 4


def limited(redis_server, tenant, names, spec=OPEN, sketches="s"):
    """A worker whose tenant has these sketches, and room for so many long names."""
    reserved = sc.parse_spec(spec).max_bytes() * spec.get("shards", 1) * len(sketches)
    limits = Limits(tenant_bytes=reserved + names * NAME_BYTES + 500)
    worker = Worker(WorkerConfig(redis_server.url, limits, None, 600))
    for name in sketches:
        worker.create(Address(tenant, name), as_body(spec))
    return worker, *(Address(tenant, name) for name in sketches)


def test_names_past_the_quota_are_refused_alone_and_their_room_comes_back(redis_server, tenant, store):
    worker, address = limited(redis_server, tenant, 5)
    worker.write(address, [named(1)])
    data = snapshot(worker, address)
    usage = store.usage(tenant)
    written = worker.write(address, [named(2, 3), named(4, 5), named(1), named(6), named(7)])
    assert refused(written) == [False, True, False, False, True] and isinstance(written.outcomes[1], QuotaExceeded)
    assert store.usage(tenant) == usage + 3 * NAME_BYTES
    worker.write(address, [sketch_write("replace", data)])
    assert store.usage(tenant) == usage
    store.delete(address)
    assert store.usage(tenant) == 0


def test_room_that_another_sketch_has_just_taken_is_not_given_twice(redis_server, tenant):
    worker, first, second = limited(redis_server, tenant, 6, sketches="ab")
    for address in (first, second):
        worker.write(address, [named(1)])
    worker.write(second, [named(2, 3)])
    assert refused(worker.write(first, [named(1), named(2), named(1)])) == [False, True, False]
    worker._store.delete(second)
    assert refused(worker.write(first, [named(2)])) == [False]


def test_names_that_come_in_a_snapshot_are_charged(redis_server, tenant, store):
    worker, address, spare = limited(redis_server, tenant, 3, sketches="ab")
    other = sc.create(OPEN)
    other.update([f"{n:01000}" for n in range(3)], ["0" * 1000] * 3, [1] * 3)
    data = other.to_bytes()
    assert refused(worker.write(address, [sketch_write(what, data) for what in ("merge", "replace")])) == [True] * 2
    store.delete(spare)
    with pytest.raises(QuotaExceeded):
        worker.create(spare, Body(data, "application/octet-stream"))
    usage = store.usage(tenant)
    store.delete(address)
    worker.create(address, Body(data, "application/octet-stream"))
    assert store.usage(tenant) == usage + 4 * NAME_BYTES


def test_the_first_shard_pays_for_the_labels_of_all(redis_server, tenant):
    worker, address = limited(redis_server, tenant, 5, OPEN | {"shape": [9, 9], "shards": 3})

    def label(shard, count):
        body = as_body({"rows": [f"{n:01000}" for n in range(count)]})
        return refused(worker.write(shard, [Write("labels", body, shards=3)]))

    assert [label(shard, 1) for shard in shard_addresses(address, 3)] == [[False]] * 3
    assert label(address, 2) == [True]


def test_names_that_a_release_stored_are_charged_and_kept(redis_server, tenant, store):
    worker, address = limited(redis_server, tenant, 2)
    usage, redis = store.usage(tenant), redis_server.client
    worker_of(redis_server.url).write(address, [named(1, 2, 3)])
    redis.hdel(key(address, "head"), "name_bytes", "charged", "long_bytes")
    redis.delete(f"sketchd:{{{tenant}}}:receipt-bytes")
    redis.set(f"sketchd:{{{tenant}}}:usage", usage)
    assert refused(worker.write(address, [named(4), named(1)])) == [True, False]
    assert store.usage(tenant) == usage + 4 * NAME_BYTES


def test_marks_are_charged_and_new_producers_come_to_an_end(redis_server, tenant, store):
    worker, address = limited(redis_server, tenant, 0, SPEC)
    usage = store.usage(tenant)

    def send(producers, sequence, mark):
        writes = [rows(np.eye(1, 100), producer=str(n), sequence=sequence, mark=mark) for n in producers]
        return refused(worker.write(address, writes))

    send([0], 1, "x" * 1000)
    assert store.usage(tenant) > usage + 700
    send([0], 2, "x")
    assert store.usage(tenant) == usage
    assert not any(send(range(1, 1100), 1, "x" * 1000))
    assert send([5000], 1, None) + send([0], 3, None) == [True, False]

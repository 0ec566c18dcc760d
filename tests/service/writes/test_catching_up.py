"""Workers that catch up from the log: they equal a fresh load, and they load no more often than they must."""

import json

import numpy as np
import pytest

import sketch_core as sc
from sketchd.codecs.bodies import Body
from sketchd.errors import NotFound
from sketchd.model import batches
from sketchd.model.addresses import Address
from sketchd.store.shards import gathered_address, shard_address
from sketchd.store.sketches import SketchStore
from sketchd.workers.calls import Question, Write
from tests.service.writes.test_write_path import key, snapshot, worker_of


class Shop:
    """A writer and a reader, as two front ends have them."""

    def __init__(self, redis_server, tenant, monkeypatch):
        self.url, self.redis, self.address = redis_server.url, redis_server.client, Address(tenant, "s")
        self.writer, self.reader = worker_of(self.url), worker_of(self.url)
        self.loads = 0
        load = SketchStore.load

        def counted(store, *arguments):
            self.loads += store is self.reader._store
            return load(store, *arguments)

        monkeypatch.setattr(SketchStore, "load", counted)

    def create(self, shards=1, **spec):
        spec = {"kind": "transformed", **spec} | ({"shards": shards} if shards > 1 else {})
        self.writer.create(self.address, Body(json.dumps(spec).encode()))
        self.shards, self.whole = shards, gathered_address(self.address) if shards > 1 else self.address

    def write(self, fields, shard=0, what="updates", worker=None, **identity):
        write = Write(what, Body(json.dumps(fields).encode()), shards=self.shards, **identity)
        (outcome,) = (worker or self.writer).write(shard_address(self.address, shard), [write]).outcomes
        assert not isinstance(outcome, Exception), outcome
        return outcome

    def add(self, i, j, shard=0, **options):
        return self.write({"i": i, "j": j, "delta": 1}, shard, **options)

    def ask(self, query, worker=None, **parameters):
        return json.loads((worker or self.reader).query(self.whole, Question(query, parameters)).content)

    def lists(self, worker=None):
        found = self.ask("recommend_many", worker, n=100)
        lists = zip(found["rows"], found["ids"], found["scores"], strict=True)
        return {(row, column): score for row, *pairs in lists for column, score in zip(*pairs, strict=True)}

    def assert_as_fresh(self):
        fresh = worker_of(self.url)
        assert self.lists() == pytest.approx(self.lists(fresh), rel=1e-2, abs=1e-4)
        for query in "labels", "norms":
            assert self.ask(query) == self.ask(query, fresh)


@pytest.fixture
def shop(redis_server, tenant, monkeypatch):
    return Shop(redis_server, tenant, monkeypatch)


pytestmark = pytest.mark.filterwarnings("ignore::sketch_core.SketchWarning")


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("shape", [None, [40, 12]])
def test_a_reader_equals_a_fresh_load_after_any_writes(shop, shards, shape):
    rng = np.random.default_rng(shards)
    shop.create(shards, **({"shape": shape} if shape else {}))
    other = sc.TransformedSketch(shape)
    other.update([1, 2], [3, 3], 1)
    for step in range(24):
        for _ in range(rng.integers(1, 4)):
            shop.add(rng.integers(step + 2, size=3).tolist(), rng.integers(12, size=3).tolist(), rng.integers(shards))
        for shard in range(shards):
            if step % 8 == 5:
                shop.write({"rows": [step // 2], "columns": [step // 8]}, shard, "forget")
            if step == 2 and shape:
                shop.write({"columns": ["tea", "jam"]}, shard, "labels")
                shop.assert_as_fresh()
        if step == 9:
            shop.writer.write(shop.address, [Write("merge", Body(other.to_bytes(), "x"), shards=shards)])
        shop.assert_as_fresh()
        if step % 3 == 0:
            assert snapshot(shop.reader, shop.whole) == snapshot(worker_of(shop.url), shop.whole)


@pytest.mark.parametrize("shards", [1, 2])
def test_the_model_outlasts_writes_and_snapshots(shop, shards, monkeypatch):
    monkeypatch.setattr("sketchd.workers.writing.journal.MIN_LOG_BYTES", 2000)
    rng = np.random.default_rng(0)
    shop.create(shards)
    for shard in range(shards):
        shop.add(rng.integers(200, size=4000).tolist(), rng.integers(100, size=4000).tolist(), shard)
    shop.ask("recommend", id="0")
    model = shop.reader.tidy()["bytes"]
    versions = set()
    for step in range(80):
        shop.add([f"new {step}"], [5], step % shards)
        best = shop.ask("recommend", id=f"new {step}")["ids"][0]
        shop.add([f"new {step}"], [best], (step + 1) % shards)
        assert best not in shop.ask("recommend", id=f"new {step}")["ids"]
        version, logged = map(int, shop.redis.hmget(key(shop.address, "head"), "version", "log_entries"))
        versions.add(version - logged)
    assert len(versions) > 1 and shop.loads == shards
    assert model > 16 * 3000 * shards and shop.reader.tidy()["bytes"] > 0.9 * model


def test_the_model_counts_once_with_or_without_views(shop):
    shop.create()
    shop.add(
        *np.divmod(np.arange(0, 60_000, 3), 200)[:2].__class__(
            a.tolist() for a in np.divmod(np.arange(0, 60_000, 3), 200)
        )
    )
    before = shop.writer.tidy()["bytes"]
    for max_age in 0, 600:
        shop.writer.query(shop.address, Question("recommend", {"id": "0"}, max_age=max_age))
        shop.add([0], [1])
        assert 16 * 20_000 < shop.writer.tidy()["bytes"] - before < 2 * 16 * 20_000


@pytest.mark.parametrize("shards", [1, 2])
@pytest.mark.parametrize("further", [0, 1, 2])
def test_after_a_rollback_the_same_versions_are_other_content(shop, shards, further):
    shop.create(shards)
    shop.add(["ann", "bo", "bo"], ["tea", "tea", "jam"])
    keys = [key(shop.address, part) for part in ("head", "log")]
    dumps = list(map(shop.redis.dump, keys))
    shop.add(["bo"], ["lost"])
    assert ("ann", "lost") in shop.lists()
    for name, dump in zip(keys, dumps, strict=True):
        shop.redis.restore(name, 0, dump, replace=True)
    for _ in range(further):
        shop.add(["bo"], ["kept"])
    assert ("ann", "lost") not in shop.lists()
    shop.assert_as_fresh()


@pytest.mark.parametrize("shards", [1, 2])
def test_entries_of_earlier_releases_and_a_new_sketch_of_the_name(shop, shards, monkeypatch):
    shop.create(shards)
    shop.add(["ann", "bo", "bo"], ["tea", "tea", "jam"])
    shop.lists()
    with monkeypatch.context() as earlier:
        earlier.setattr(batches, "to_log_entry", lambda entry, _, write=batches.to_log_entry: write(entry))
        shop.add(["bo"], ["oboe"])
    assert ("ann", "oboe") in shop.lists() and shop.loads == 2 * shards
    SketchStore(shop.redis).delete(shop.address)
    with pytest.raises(NotFound):
        shop.lists()
    shop.create(shards)
    for item in "nuts", "beer", "wine":
        shop.add(["cy", "di"], ["nuts", item])
    assert set(shop.lists()) == {("cy", "beer"), ("cy", "wine")}


@pytest.mark.parametrize("has_keys", [True, False])
def test_two_writers_take_turns_without_loading(shop, has_keys):
    shop.create()
    local = sc.TransformedSketch()
    for turn in range(12):
        worker = shop.reader if turn % 2 else shop.writer
        shop.add([f"user {turn}"], [turn % 3], worker=worker, key=str(turn) if has_keys else None)
        local.update([f"user {turn}"], [turn % 3], 1)
    assert shop.loads == (1 if has_keys else 2)
    assert snapshot(shop.reader, shop.address) == snapshot(worker_of(shop.url), shop.address) == local.to_bytes()


def test_sampled_shards_catch_up_only_for_recommendations(shop):
    rng = np.random.default_rng(0)
    shop.create(2, memory="8KiB")
    for shard in 0, 1:
        shop.add(rng.integers(300, size=20_000).tolist(), rng.integers(300, size=20_000).tolist(), shard)
    assert shop.ask("recommend", id="1")["relative_error"] > 0
    shop.add(["new"], [1], 1)
    assert shop.ask("recommend", id="new")["ids"] and shop.loads == 2
    shop.ask("norms")
    shop.add([1] * 300, list(range(300)))
    assert shop.ask("norms") == shop.ask("norms", worker_of(shop.url))

"""Receipts go wherever their rows go: through a rollback, an export and an import."""

import gzip
import json
import threading

import numpy as np
import pytest

import sketch_core as sc
from sketch_core.snapshot import pack, unpack
from sketchd.errors import Conflict, InvalidInput, TooLarge
from sketchd.store.receipts import REMEMBERED_EXPORTS
from sketchd.workers.calls import Question
from tests.service.writes.test_write_path import address, count, snapshot, store, unit, worker  # noqa: F401
from tests.service.writes.test_write_safety import sketch_write

pytestmark = pytest.mark.filterwarnings("error::sketch_core.SketchWarning")
ROW = np.ones((1, 3))


def ones(count):
    sketch = sc.FrequentDirections(3)
    sketch.update(np.ones((count, 3)))
    return sketch


def carrying(lines):
    state = unpack(ones(1).to_bytes())
    state.arrays["receipts"] = np.frombuffer(lines, np.uint8)
    return pack(state)


def zipped(*receipts):
    return gzip.compress("".join(json.dumps(receipt) + "\n" for receipt in receipts).encode())


@pytest.mark.parametrize("receipts", [False, True])
def test_a_rollback_takes_the_receipts_back_and_forth(client, receipts):
    sketch = client.create("s", kind="covariance", dim=3)
    exports = []
    for days in (1, 2):
        sketch.push_rows(ROW, key=f"day {days}")
        sketch.stream_rows([ROW] * days, producer="p")
        exports.append(sketch.export(receipts=receipts))
    for data, taken in zip(exports, (2, 4), strict=True):
        assert client.import_sketch("s", data, replace=True, key=f"to {taken}").info()["rows"] == taken
        assert [sketch.push_rows(ROW, key=f"day {day}").repeat for day in (1, 2)] == [True, taken == 4]
        sketch.stream_rows([ROW] * 3, producer="p")
        assert sketch.info()["rows"] == 5
    assert client.import_sketch("s", exports[0], replace=True, key="to 2").info()["rows"] == 5


def test_a_producer_hears_of_a_rollback_behind_it(client):
    sketch = client.create("s", kind="covariance", dim=3)
    sketch.merge(ones(1), producer="p", sequence=1)
    data = sketch.export()
    sketch.merge(ones(1), producer="p", sequence=2)
    client.import_sketch("s", data, replace=True)
    with pytest.raises(Conflict, match=r"must be 2.*rolled back"):
        sketch.merge(ones(1), producer="p", sequence=3)


def test_a_snapshot_with_unknown_receipts_warns_both_who_puts_it_and_who_sends_again(client):
    sketch = client.create("s", kind="covariance", dim=3)
    sketch.push_rows(ROW, key="k")
    for producer in "pq":
        sketch.stream_rows([ROW] * 2, producer=producer)
    with pytest.warns(sc.SketchWarning, match="no receipts"):
        client.import_sketch("s", ones(10), replace=True)
    assert sketch.receipts(producers="pq") == {"keys": {}, "producers": {}}
    with pytest.raises(Conflict, match="3 to go on, or 1 to start anew"):
        sketch.merge(ones(1), producer="q", sequence=2)
    for send in (
        lambda: sketch.push_rows(ROW, key="k"),
        lambda: sketch.stream_rows([ROW], producer="p"),
        lambda: sketch.merge(ones(1), producer="q", sequence=3),
    ):
        with pytest.warns(sc.SketchWarning, match="counts twice"):
            send()
        send()
    assert sketch.info()["rows"] == 13


@pytest.mark.parametrize("shards", [{}, {"shards": 3}])
@pytest.mark.parametrize("receipts", [False, True])
def test_a_moved_sketch_knows_what_it_has(client, shards, receipts):
    def fill(sketch, count):
        for n in range(count):
            sketch.push_updates([f"user {n}"], [f"item {n % 3}"], [1], key=str(n))
            sketch.stream_updates([(["a"], ["b"], [1])], producer=str(n))

    old = client.create("old", kind="transformed", memory="1MiB", **shards)
    fill(old, 6)
    data = old.export(receipts=receipts)
    assert sc.from_bytes(data).to_bytes() == old.export()
    if receipts:
        old.delete()
    new = client.import_sketch("new", data)
    fill(new, 8)
    assert new.info()["updates"] == 16
    with pytest.raises(Conflict):
        new.push_updates(["other"], ["item 0"], [1], key="0")


@pytest.mark.parametrize("shards", [{}, {"shards": 2}])
def test_an_export_under_writes_has_the_receipts_of_its_own_commit(client, shards):
    sketch = client.create("s", kind="covariance", dim=3, **shards)
    is_done = threading.Event()

    def write():
        for number in range(2000):
            if not is_done.is_set():
                sketch.merge(ones(1), producer="abcd"[number % 4], sequence=number // 4 + 1)

    writer = threading.Thread(target=write)
    writer.start()
    try:
        for number in range(8):
            copy = client.import_sketch(f"copy{number}", sketch.export(receipts=True))
            found = copy.receipts(producers="abcd")["producers"].values()
            assert sum(receipt["sequence"] for receipt in found) == copy.info()["rows"]
    finally:
        is_done.set()
        writer.join()


@pytest.mark.parametrize("shards", [{}, {"shards": 3}])
def test_every_write_takes_its_place_in_a_producers_sequence(server, client, tenant, shards):
    sketch = client.create("s", kind="transformed", shape=(4, 3), memory="1MiB", **shards)
    client.create("other", kind="transformed", shape=(4, 3), memory="1MiB").push_updates([0], [0], [1])
    calls = [
        ("POST", "/merge", {"source": "other"}),
        ("POST", "/labels", {"rows": ["a"]}),
        ("POST", "/labels", {"rows": ["a"]}),
        ("PATCH", "", {"memory": "2MiB"}),
        ("POST", "/updates", {"i": [0], "j": [0], "delta": [1]}),
    ]

    def send(sequence, method, route, body):
        headers = {"Sketchd-Producer": "p", "Sketchd-Sequence": str(sequence), "Sketchd-Mark": f"at {sequence}"}
        return server.http.request(method, f"/v1/tenants/{tenant}/sketches/s{route}", json=body, headers=headers)

    for sequence, call in enumerate(calls, 1):
        assert send(sequence + 1, *call).status_code == 409
        replies = [send(sequence, *call).raise_for_status() for _ in range(2)]
        assert ["Idempotency-Replayed" in reply.headers for reply in replies] == [False, True]
    assert "warning" in send(5, "POST", "/labels", {"rows": ["a", "b"]}).json()
    assert sketch.receipts(producers="p")["producers"] == {"p": {"sequence": 5, "mark": "at 5"}}
    assert (sketch.info()["updates"], sketch.labels().rows) == (2, ("a",))


def test_a_producer_may_create_and_replace(client):
    for sequence in (1, 2):
        for taken in (sequence, sequence + 1):
            sketch = client.import_sketch("s", carrying(zipped()), replace=True, producer="p", sequence=sequence)
            assert sketch.info()["rows"] == taken - sequence + 1
            sketch.push_rows(ROW)
    with pytest.raises(Conflict, match="must be 1"):
        client.import_sketch("late", ones(1), producer="p", sequence=2)


def test_a_merge_leaves_the_sources_receipts_behind(client):
    source, sketch = (client.create(name, kind="covariance", dim=3) for name in ("source", "s"))
    source.push_rows(ROW, key="k")
    sketch.merge(source)
    sketch.merge(source.export(receipts=True))
    assert not sketch.push_rows(2 * ROW, key="k").repeat


@pytest.mark.parametrize(
    "lines",
    [
        b"not gzip",
        zipped(["key:k", {"accepted": 1, "version": 1, "digest": "d"}])[:-9],
        zipped(["owner:1", {}]),
        zipped(7),
        zipped(["key:", {"accepted": 1, "version": 1, "digest": "d"}]),
        zipped(["key:k", {"accepted": 1}]),
        zipped(["producer:p", {"sequence": "1"}]),
        zipped(["producer:p", {"sequence": 1, "replaced": True}]),
        zipped(["producer:p", {"sequence": 1, "mark": "x" * 2000}]),
        zipped(["producer:p", {"sequence": 1, "mark": "x" * 10**7}]),
    ],
    ids=range(10),
)
def test_bad_receipts_are_refused(client, lines):
    sketch = client.import_sketch("s", ones(2))
    for name in ("s", "new"):
        with pytest.raises(InvalidInput, match=r"snapshot\.receipts"):
            client.import_sketch(name, carrying(lines), replace=True)
    assert [info["name"] for info in client.list()] == ["s"] and sketch.info()["rows"] == 2


def test_receipts_travel_in_pages_and_are_bounded(worker, address, store, monkeypatch):  # noqa: F811
    worker.write(address, [write for number in range(2500) for write in unit(key=str(number))])
    asked = Question("snapshot", {"receipts": True}, media_type="application/octet-stream")
    data, usage = worker.query(address, asked).content, store.usage(address.tenant)
    worker.write(address, [*unit(key="later"), sketch_write("replace", data), *unit(key="later"), *unit(key="7")])
    assert count(worker, address) == 2501 and len(store.all_receipts.scan(address).receipts) == 2502
    assert usage < store.usage(address.tenant) < usage + 40_000
    monkeypatch.setattr("sketchd.workers.writing.carried_receipts.KEPT_RECEIPTS", 2499)
    assert isinstance(worker.write(address, [sketch_write("replace", data)]).outcomes[0], TooLarge)


def test_only_the_newest_exports_are_remembered_and_a_delete_leaves_nothing(redis_server, worker, address, store):  # noqa: F811
    exports = []
    for number in range(REMEMBERED_EXPORTS + 1):
        worker.write(address, unit(key=str(number)))
        exports.append(snapshot(worker, address))
    outcomes = worker.write(address, [sketch_write("replace", data) for data in exports[1::-1]]).outcomes
    assert [bool(outcome.warning) for outcome in outcomes] == [False, True]
    store.delete(address)
    assert not redis_server.client.keys(f"*{address.tenant}*")

"""Incidents, alarms, times and history through the service."""

import itertools
import json
import time

import grpc
import numpy as np
import pytest

import sketch_core as sc
from sketchd.codecs.bodies import Body
from sketchd.model.addresses import Address
from sketchd.store.history import MOST_POINTS
from sketchd.store.sketches import SketchStore
from sketchd.v1 import sketchd_pb2, sketchd_pb2_grpc
from sketchd.workers.calls import Write
from sketchd.workers.history import drift
from tests.core.covariance.monitor.test_monitor import WATCHED, shifted, telemetry
from tests.service.writes.test_write_path import rows as written
from tests.service.writes.test_write_path import snapshot, worker_of
from tests.support.servers import wait_until

SPEC = {"kind": "covariance", "dim": 4, "half_life": "1h", **WATCHED}
ROWS, TIMES = shifted(telemetry(3000, 4), [1700, 2200, 2900], 2, 20), 1.7e9 + np.arange(3000.0)


def test_every_route_gives_the_librarys_alarms_once(server, client, tenant):
    local, sketch, path = sc.create(SPEC), client.create("s", SPEC), f"/v1/tenants/{tenant}/sketches/s"
    local.update(ROWS, times=TIMES)
    for _ in range(2):
        sketch.push_rows(ROWS[:2000], times=TIMES[:2000], key="first")
        sketch.stream_rows([{"rows": ROWS[2000:2500], "times": TIMES[2000:2500]}], producer="p")
    server.http.post(f"{path}/rows", json={"rows": ROWS[2500:2800].tolist(), "times": TIMES[2500:2800].tolist()})
    table = "t,a,b,c,d\n" + "\n".join(",".join(map(str, row)) for row in np.c_[TIMES, ROWS][2800:])
    server.http.post(f"{path}/rows?time=t", content=table, headers={"Content-Type": "text/csv"}).raise_for_status()
    alarms = sketch.alarms()
    assert {1700, 2200, 2900} < set(alarms.row) and alarms.row.tolist() == local.alarms().row.tolist()
    assert alarms.time.tolist() == TIMES[alarms.row].tolist()
    assert server.http.get(f"{path}/alarms?after=2899").json()["names"][0][0] == "c"
    np.testing.assert_allclose(sketch.scores(ROWS[:5]).distance, local.scores(ROWS[:5]).distance, rtol=1e-4)

    scraped = server.http.get(f"/v1/tenants/{tenant}/metrics").text
    assert f'sketchd_alarms_total{{sketch="s",tenant="{tenant}"}} {alarms.total}.0' in scraped
    last = wait_until(lambda: [point for point in sketch.history() if point["rows"] == 3000], 90)[0]
    assert last["alarms"] == alarms.total and 0 <= last["drift"] < 0.05
    np.testing.assert_allclose(last["singular_values"], sketch.factors(4).singular_values, rtol=1e-5)
    assert server.http.get(f"{path}/history").json()["points"][-1] == last
    sketch.delete()
    assert not client.create("s", SPEC).history()


def test_incidents_are_read_and_accepted_on_every_route(server, client, tenant):
    local, sketch, path = sc.create(SPEC), client.create("s", SPEC), f"/v1/tenants/{tenant}/sketches/s"
    rows = shifted(telemetry(3000, 4), slice(2000, None), 1, 10)
    rows[2300:, 2] *= 2
    rows[2600:, 3] *= 2
    rows[::50, 0] = np.nan
    with grpc.insecure_channel(server.grpc_address) as channel:
        stub = sketchd_pb2_grpc.SketchServiceStub(channel)
        ways = {
            2200: lambda: sketch.accept(key="first"),
            2500: lambda: server.http.post(f"{path}/accept").json()["accepted"],
            2800: lambda: stub.Accept(sketchd_pb2.AcceptRequest(tenant=tenant, name="s", first_row=2600)).accepted,
        }
        for start, stop in itertools.pairwise([0, *ways]):
            local.update(rows[start:stop], times=TIMES[start:stop], missing="mean")
            sketch.push_rows(rows[start:stop], times=TIMES[start:stop], missing="mean")
            assert not sketch.accept(first_row=5) and (not start or sketch.accept(key="first"))  # a repeat
            scraped = server.http.get(f"/v1/tenants/{tenant}/metrics").text
            assert f'sketchd_open_incidents{{sketch="s",tenant="{tenant}"}} 1' in scraped
            assert server.http.get(f"{path}/incidents?after={stop - 2}").json()["is_open"] == [True]
            assert ways[stop]() and local.accept()
    found = sketch.incidents(after=1999)
    assert found.first_row.tolist() == local.incidents(after=1999).first_row.tolist()
    np.testing.assert_allclose(found.first_row, [2000, 2300, 2600], atol=10)
    assert found.columns[:, 0].tolist() == [1, 2, 3] and not found.is_open.any()
    scored = server.http.post(f"{path}/scores", json={"rows": [[None, *rows[1, 1:]]]}).json()["distance"]
    assert scored == pytest.approx(local.scores([[None, *rows[1, 1:]]]).distance, rel=1e-3)
    assert server.http.post(f"{path}/accept", json={"row": 1}).status_code == 422


def test_a_replay_has_the_gaps_and_the_acceptance(redis_server, tenant):
    worker, address = worker_of(redis_server.url), Address(tenant, "s")
    worker.create(address, Body(json.dumps(SPEC | {"monitor": {"warm_up": 200}}).encode()))
    rows = shifted(ROWS[:400], slice(300, None), 1, 30).tolist()
    rows[250][0] = None

    def push(part):
        worker.write(address, [Write("rows", Body(json.dumps({"rows": part}).encode(), options={"missing": "mean"}))])

    push(rows[:350])
    assert worker.write(address, [Write("accept", Body(b""))]).outcomes[0].accepted == 1
    push(rows[350:])
    assert len(SketchStore(redis_server.client).load(address).log) == 3
    assert snapshot(worker_of(redis_server.url), address) == snapshot(worker, address)


def test_gaps_are_filled_on_every_route(server, client, rows_path):
    sketch = client.sketch("rows")
    sketch.push_rows([[1, 0, 0], [3, 0, 0]])
    sketch.push_rows([[None, 1, 0]], missing="mean")
    sketch.stream_rows([{"rows": [[np.nan, 1, 0]], "missing": "mean"}])
    server.http.post(f"{rows_path}/rows?missing=mean", json={"rows": [[None, 1, 0]]})
    server.http.post(f"{rows_path}/rows?missing=mean", content="NA,1,0\n", headers={"Content-Type": "text/csv"})
    assert server.http.post(f"{rows_path}/rows", json={"rows": [[None, 1, 0]]}).status_code == 422
    assert sketch.covariance()[0].tolist() == pytest.approx([26, 8, 0])


def test_a_replay_has_the_times_of_arrival(redis_server, tenant):
    worker, address = worker_of(redis_server.url), Address(tenant, "s")
    worker.create(address, Body(json.dumps(SPEC | {"half_life": "1s", "monitor": {"warm_up": 40}}).encode()))
    for start in range(1500, 1800, 30):
        worker.write(address, [written(ROWS[start : start + 30], key=str(start))])
    assert worker.write(address, [written(ROWS[1500:1530], key="1500")]).outcomes[0].repeat
    assert len(SketchStore(redis_server.client).load(address).log) == 10
    assert snapshot(worker_of(redis_server.url), address) == snapshot(worker, address)


def test_late_rows_and_wrong_clocks_are_told_to_every_writer(server, client, tenant):
    sketch, now = client.create("s", kind="covariance", dim=2, window="15m"), time.time() - 100
    sketch.push_rows([[1, 0]] * 9, times=now)
    wrong = sc.create(sketch.spec)
    wrong.update([[0, 1]] * 5, times=now + 1e7)
    for told, write in [
        ("2 rows were dated far ahead", lambda: sketch.push_rows([[0, 1]] * 2, times=now + 1e7)),
        ("5 rows were dated far ahead", lambda: sketch.merge(wrong)),
        ("3 rows were too late", lambda: sketch.push_rows([[1, 0]] * 3, times=now - 1e4)),
        ("1 row was too late", lambda: sketch.stream_rows([{"rows": [[1, 0]], "times": [now - 1e4]}])),
    ]:
        with pytest.warns(sc.SketchWarning, match=told):
            write()
    assert sketch.covariance().diagonal() == pytest.approx([9, 7])
    assert (sketch.info()["late_rows"], sketch.info()["misdated_rows"]) == (4, 7)
    reply = server.http.get(f"/v1/tenants/{tenant}/sketches/s/factors")
    assert reply.json()["clock"] == sketch.factors().clock == sketch.info()["clock"]
    assert 0 <= float(reply.headers["sketchd-clock-age"]) <= time.time() - reply.json()["clock"] + 0.001
    assert (
        f'sketchd_late_rows_total{{sketch="s",tenant="{tenant}"}} 4'
        in server.http.get(f"/v1/tenants/{tenant}/metrics").text
    )


def test_a_replay_judges_times_against_the_present_of_their_arrival(redis_server, tenant):
    worker, address = worker_of(redis_server.url), Address(tenant, "s")
    worker.create(address, Body(json.dumps({"kind": "covariance", "dim": 1, "window": "15m"}).encode()))
    for ahead in 0, 1e7, 1e7:
        body = Body(json.dumps({"rows": [[1]], "times": [time.time() + ahead]}).encode())
        worker.write(address, [Write("rows", body)])
    assert len(SketchStore(redis_server.client).load(address).log) == 3
    assert snapshot(worker_of(redis_server.url), address) == snapshot(worker, address)


def test_the_history_is_bounded_and_keeps_the_far_past(redis_server, tenant):
    worker, address, store = worker_of(redis_server.url), Address(tenant, "s"), SketchStore(redis_server.client)
    head, _ = worker.create(address, Body(json.dumps(SPEC).encode()))
    for number in range(1, 2 * MOST_POINTS):
        store.history.append(address, head.uid, {"rows": 100 * number, "alarms": number}, None)
    points = store.history.points(address)
    counts = [point["rows"] for point in points]
    assert len(points) <= MOST_POINTS and counts == sorted(counts) and counts[0] < 20 * MOST_POINTS
    assert {point["alarm_rate"] for point in points} == {0.01}


def test_drift_is_not_fooled_by_near_equal_factors():
    def factors(spreads, seed):
        sketch = sc.FrequentDirections(len(spreads))
        sketch.update(np.random.default_rng(seed).standard_normal((20_000, len(spreads))) * spreads)
        return sketch.factors(8)

    for spreads in (np.ones(20), np.r_[[5] * 5, np.ones(15)]):
        _, stored = drift.measure(factors(spreads, 0), 0, None)
        assert drift.measure(factors(spreads, 1), 1, stored)[0] < 0.06
    assert drift.measure(factors(spreads[::-1], 1), 1, stored)[0] > 0.9

"""What the machine has, and what counts against it and against a tenant's quota."""

import json
import os
import shutil

import numpy as np
import pytest

import sketch_core as sc
from sketchd.codecs.bodies import Body
from sketchd.errors import QuotaExceeded, TooLarge, Unavailable
from sketchd.model.addresses import Address
from sketchd.model.limits import GIB, Limits
from sketchd.runtime import machine
from sketchd.settings import Settings
from sketchd.store.connection import durability
from sketchd.store.disk import RESERVE_BYTES
from sketchd.store.sketches import SketchStore
from sketchd.workers.calls import WorkerConfig
from sketchd.workers.worker import Worker
from tests.service.writes.test_write_path import SPEC, count, unit
from tests.support.servers import RedisServer

CGROUPS = {
    "version 2, limited further up": {
        "proc/self/cgroup": "0::/pod/app\n",
        "sys/fs/cgroup/pod/app/cpu.max": "max 100000",
        "sys/fs/cgroup/pod/app/memory.max": "max",
        "sys/fs/cgroup/pod/cpu.max": "50000 100000",
        "sys/fs/cgroup/pod/memory.max": "1000000",
    },
    "version 1": {
        "proc/self/cgroup": "4:memory:/unseen\n3:cpu,cpuacct:/unseen\n",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "100000",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000000",
    },
}


def spec_body(spec):
    return Body(json.dumps(spec).encode())


@pytest.mark.parametrize("layout", CGROUPS)
def test_cgroups_limit_cores_and_memory(tmp_path, layout):
    assert machine.cores(tmp_path) == len(os.sched_getaffinity(0)) and machine.usable_memory(tmp_path) > 10**8
    for name, text in CGROUPS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (machine.cores(tmp_path), machine.usable_memory(tmp_path)) == (1, 800_000)


def test_a_kubernetes_services_variables_are_not_settings(monkeypatch):
    monkeypatch.setenv("SKETCHD_PORT", "tcp://127.0.0.1:1")
    monkeypatch.setenv("SKETCHD_SERVICE_PORT", "1")
    assert Settings().port == 8080


def test_a_sketch_that_cannot_fit_is_refused(redis_server, tenant):
    worker = Worker(WorkerConfig(redis_server.url, Limits(), None, 600, budget=8 * GIB))
    wide = {"kind": "covariance", "dim": 16_000}
    with pytest.raises(TooLarge, match="--memory"):
        worker.create(Address(tenant, "s"), spec_body(wide | {"method": "exact"}))
    assert worker.create(Address(tenant, "s"), spec_body(wide))[1]


def test_receipts_count_toward_the_quota(redis_server, tenant):
    spec = SPEC | {"size": 1}
    limits = Limits(tenant_bytes=sc.parse_spec(spec).max_bytes() + 4000)
    worker, address = Worker(WorkerConfig(redis_server.url, limits, None, 600)), Address(tenant, "s")
    worker.create(address, spec_body(spec))
    outcomes = [worker.write(address, unit(key=str(number))).outcomes[0] for number in range(300)]
    assert isinstance(outcomes[-1], QuotaExceeded) and outcomes[250].accepted == 1
    assert worker.write(address, unit(key="0")).outcomes[0].repeat
    assert worker.write(address, unit(producer="p", sequence=1)).outcomes[0].accepted == 1


def test_a_full_disk_refuses_writes_and_nothing_else(redis_server, tenant, tmp_path, monkeypatch):
    config = WorkerConfig(redis_server.url, Limits(), None, 600, data_dir=tmp_path)
    worker, address, usage = Worker(config), Address(tenant, "s"), shutil.disk_usage(tmp_path)
    for name in ("s", "spare"):
        worker.create(Address(tenant, name), spec_body(SPEC))
    worker.write(address, unit())
    with monkeypatch.context() as full:
        full.setattr(shutil, "disk_usage", lambda _: usage._replace(free=RESERVE_BYTES))
        for write in (
            lambda: worker.write(address, unit()),
            lambda: worker.create(Address(tenant, "new"), spec_body(SPEC)),
        ):
            with pytest.raises(Unavailable, match="disk is too full"):
                write()
        assert count(Worker(config), address) == 1
        SketchStore(redis_server.client, folder=tmp_path).delete(Address(tenant, "spare"))
    worker.write(address, unit())
    assert count(worker, address) == 2


def test_a_write_is_not_acknowledged_without_its_replicas(tmp_path, monkeypatch):
    monkeypatch.setattr("sketchd.store.connection._REPLICA_MILLISECONDS", 50)
    with RedisServer(tmp_path, "--no-appendfsync-on-rewrite", "yes") as store:
        assert durability(store.client)["level"] == "at-risk"
        address = Address("acme", "s")
        Worker(WorkerConfig(store.url, Limits(), None, 600)).create(address, spec_body(SPEC))
        waiting = Worker(WorkerConfig(store.url, Limits(), None, 600, replicas=1))
        for _ in range(2):  # nor is its repeat
            with pytest.raises(Unavailable, match="only 0 of the 1 replicas"):
                waiting.write(address, unit(key="k"))


def test_a_deleted_sketch_leaves_nothing(server, client, tenant):
    sketch = client.create("s", kind="transformed", shape=(9, 9), memory="1MiB", shards=2)
    for number in range(4):
        sketch.push_updates([0], [0], [1], key=str(number))
    sketch.stream_updates([([1], [1], [1])])
    np.testing.assert_allclose(sketch.factors(1).singular_values, np.log1p(4))
    sketch.delete()
    assert not server.redis().keys(f"*{tenant}*") and tenant not in server.http.get("/v1/tenants").json()["tenants"]

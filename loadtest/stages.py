"""The two deployments of the fault run, and what can go wrong in each."""

import contextlib
import random
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from tests.support.servers import DaskCluster, ReplicatedRedis, Server, wait_until

# A file system with no more free than this is taken to be the run's own, and is really filled.
_SMALL_DISK_BYTES = 2**30


class Stage(NamedTuple):
    server: Server
    faults: dict[str, Callable[[], Any]]


@contextlib.contextmanager
def bundled(folder: Path, rng: random.Random) -> Iterator[Stage]:
    """The default: local workers and the bundled Redis."""

    def one_of(find: Callable[[], list[psutil.Process]]) -> psutil.Process:
        return rng.choice(wait_until(find))

    def fill_disk() -> None:
        if shutil.disk_usage(folder).free > _SMALL_DISK_BYTES:
            # Redis's next write to its log then fails, as on a full disk.
            one_of(server.bundled_redis).rlimit(psutil.RLIMIT_FSIZE, (0, 0))
            return
        with (filler := folder / "filler").open("wb", buffering=0) as file, contextlib.suppress(OSError):
            for _ in range(_SMALL_DISK_BYTES // 2**20 + 1):
                file.write(bytes(2**20))
        time.sleep(rng.uniform(0.2, 2))
        filler.unlink()

    with Server(folder) as server:
        faults = {
            "kill a worker": lambda: one_of(server.workers).kill(),
            "kill Redis": lambda: one_of(server.bundled_redis).kill(),
            "pause a worker": lambda: _pause(one_of(server.workers).pid, rng),
            "pause Redis": lambda: _pause(one_of(server.bundled_redis).pid, rng),
            "fill the disk": fill_disk,
        }
        yield Stage(server, faults | _of_front_end(server, rng))


@contextlib.contextmanager
def distributed(folder: Path, rng: random.Random) -> Iterator[Stage]:
    """Workers on Dask, and a primary with a replica that each write waits for."""

    def replace_worker() -> None:
        rng.choice(cluster.living_workers()).kill()
        cluster.add_worker()

    def restart_scheduler() -> None:
        cluster.kill()
        time.sleep(rng.uniform(0, 3))
        cluster.start()

    with (
        ReplicatedRedis(folder) as store,
        DaskCluster(folder) as cluster,
        Server(folder, "--redis-url", store.url, "--replicas", 1, "--dask-scheduler", cluster.address) as server,
    ):
        faults = {
            "replace a Dask worker": replace_worker,
            "pause a Dask worker": lambda: _pause(rng.choice(cluster.living_workers()).pid, rng),
            "restart the Dask scheduler": restart_scheduler,
            "fail over as planned": store.hand_over,
            "fail over after a crash": store.crash_over,
        }
        yield Stage(server, faults | _of_front_end(server, rng))


STAGES = {"bundled": bundled, "distributed": distributed}


def _of_front_end(server: Server, rng: random.Random) -> dict[str, Callable[[], Any]]:
    def kill() -> None:
        if rng.random() < 0.5:  # alone, or with all its children
            server.process.kill()
            time.sleep(0.1)
        server.restart()

    return {"kill the front end": kill, "pause the front end": lambda: _pause(server.process.pid, rng)}


def _pause(pid: int, rng: random.Random) -> None:
    process = psutil.Process(pid)
    process.suspend()
    time.sleep(rng.uniform(0.05, 1.5))
    process.resume()

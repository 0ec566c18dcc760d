"""Real servers on loopback, for the tests and the load tests."""

import atexit
import contextlib
import functools
import itertools
import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time

import httpx
import psutil
import redis

from sketchd import Client
from sketchd.store.bundled.server import server_binary
from tests.support.proxy import LossyProxy

# Below the ports that the system gives to connections, one of which could take a server's port during a restart.
PORTS = range(12_000, 32_000)
# Far more than one test uses, so that a port rests before it is used again.
PORTS_PER_PROCESS = 500


@functools.cache
def _own_ports():
    """A block of ports that no other test process uses: holding its first port is the claim to it."""
    claim = socket.socket()
    for first in PORTS[::PORTS_PER_PROCESS]:
        with contextlib.suppress(OSError):
            claim.bind(("127.0.0.1", first))
            atexit.register(claim.close)
            return itertools.cycle(range(first + 1, first + PORTS_PER_PROCESS))
    raise OSError("no block of ports is free")


def free_port():
    for port in itertools.islice(_own_ports(), PORTS_PER_PROCESS):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("no port is free")


def stock_redis():
    """The system's own Redis where there is one, as in CI; and else the bundled server."""
    return shutil.which("redis-server") or server_binary()


def wait_until(condition, seconds=30, what="the condition"):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(httpx.TransportError, redis.ConnectionError):
            if result := condition():
                return result
        time.sleep(0.02)
    raise TimeoutError(f"waited {seconds} s for {what}")


class Server:
    """`sketchd serve` in a process group of its own. It keeps its ports across restarts."""

    def __init__(self, folder, *flags, workers=2, **environment):
        folder.mkdir(parents=True, exist_ok=True)
        self.port, self.grpc_port = free_port(), free_port()
        self.url, self.grpc_address = f"http://127.0.0.1:{self.port}", f"127.0.0.1:{self.grpc_port}"
        self.data_dir, self.log = folder / "data", folder / "server.log"
        places = ["--port", self.port, "--grpc-port", self.grpc_port, "--data-dir", self.data_dir]
        self.command = [sys.executable, "-m", "sketchd", "serve", *map(str, [*places, "--workers", workers, *flags])]
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("SKETCHD_")}
        self.environment |= {f"SKETCHD_{name.upper()}": str(value) for name, value in environment.items()}
        trusted = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if "tls_cert" in environment:
            self.url = self.url.replace("http", "https")
            trusted.load_verify_locations(environment["tls_cert"])
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False, verify=trusted)
        self.process = None
        self.admin = {"Authorization": f"Bearer {environment['admin_key']}"} if "admin_key" in environment else {}

    def launch(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, stdout=log, stderr=log, env=self.environment, start_new_session=True
            )

    def start(self):
        self.launch()
        try:
            wait_until(self.is_ready, 150, "the server")
        except BaseException:
            self.kill()
            raise
        return self

    def is_ready(self):
        assert self.process.poll() is None, self.log.read_text()
        return self.http.get("/readyz").status_code == 200

    def kill(self):
        """The whole group, without warning."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def restart(self):
        self.kill()
        return self.start()

    def children(self, word=""):
        """The living child processes with `word` in their command line."""
        found = []
        for child in psutil.Process(self.process.pid).children():
            with contextlib.suppress(psutil.Error):
                if (command := child.cmdline()) and word in " ".join(command):
                    found.append(child)
        return found

    def workers(self):
        return self.children("sketchd.workers.process")

    def bundled_redis(self):
        return self.children("valkey-server")

    def redis(self):
        (command,) = [server.cmdline() for server in self.bundled_redis()[:1]]
        return redis.Redis(unix_socket_path=command[command.index("--unixsocket") + 1])

    def client(self, tenant="acme", **options):
        return Client(self.url, tenant=tenant, **options)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        self.http.close()


class DaskCluster:
    """A real scheduler and workers, each a process, all on loopback."""

    def __init__(self, folder, workers=2):
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._initial, self.workers = folder, workers, []
        self.address = f"tcp://127.0.0.1:{free_port()}"

    def _launch(self, role, *flags):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *local, *flags]
        with (self._folder / "dask.log").open("ab") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, cwd=self._folder)

    def add_worker(self):
        self.workers.append(self._launch("worker", "--no-nanny", "--nthreads", "1", self.address))

    def living_workers(self):
        return [worker for worker in self.workers if worker.poll() is None]

    def start(self):
        self._scheduler = self._launch("scheduler", "--port", self.address.rpartition(":")[2])
        for _ in range(self._initial):
            self.add_worker()
        return self

    def kill(self):
        for process in (*self.workers, self._scheduler):
            process.kill()
            process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


class RedisServer:
    """A Redis of the user's own: the bundled binary by default."""

    def __init__(self, folder, *flags, binary=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port = folder, free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        durable = ["--appendonly", "yes", "--appendfsync", "always", "--save", ""]
        self.command = [binary or server_binary(), "--bind", "127.0.0.1", "--port", self.port, *durable, *flags]
        self.client = redis.Redis("127.0.0.1", self.port, socket_timeout=20, retry=None)

    def start(self, *flags):
        command = list(map(str, [*self.command, *flags]))
        self.process = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.DEVNULL)
        wait_until(self.client.ping, what="Redis")
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        self.client.close()


class SentinelServer(RedisServer):
    """Watches each of `primaries`, a port by name. `settings` are further lines of its file."""

    def __init__(self, folder, primaries, *settings, password=None):
        super().__init__(folder)
        lines = ["bind 127.0.0.1", f"port {self.port}", *([f"requirepass {password}"] if password else [])]
        for name, port in primaries.items():
            lines += [f"sentinel monitor {name} 127.0.0.1 {port} 1", f"sentinel down-after-milliseconds {name} 1000"]
        (folder / "sentinel.conf").write_text("\n".join([*lines, *settings, ""]))
        self.command = [server_binary(), folder / "sentinel.conf", "--sentinel"]
        self.client = redis.Redis("127.0.0.1", self.port, password=password, socket_timeout=20, retry=None)


class ReplicatedRedis:
    """A primary and a replica behind one address, which leads new connections to the primary, as a DNS name does."""

    def __init__(self, folder):
        self.primary, self.replica = (RedisServer(folder / name, "--repl-diskless-sync-delay", 0) for name in "ab")

    def hand_over(self):
        """The old primary becomes the replica, and keeps its connections."""
        self.primary.client.execute_command("FAILOVER")
        wait_until(lambda: self.replica.client.info("replication")["role"] == "master", what="the failover")
        self._swap()
        self._await_sync()

    def crash_over(self):
        self.primary.kill()
        self.replica.client.execute_command("REPLICAOF NO ONE")
        self._swap()
        self._start_replica()

    def _swap(self):
        self.primary, self.replica = self.replica, self.primary
        self._endpoint.target_port = self.primary.port

    def _start_replica(self):
        self.replica.start("--replicaof", "127.0.0.1", self.primary.port)
        self._await_sync()

    def _await_sync(self):
        def is_synced():
            is_online = self.primary.client.info("replication").get("slave0", {}).get("state") == "online"
            return is_online and self.replica.client.info("replication").get("master_link_status") == "up"

        wait_until(is_synced, 60, "the replica")

    def __enter__(self):
        self.primary.start()
        self._start_replica()
        self._endpoint = LossyProxy(self.primary.port)
        self.url = f"redis://127.0.0.1:{self._endpoint.port}"
        return self

    def __exit__(self, *_):
        for part in (self._endpoint, self.primary, self.replica):
            part.__exit__()

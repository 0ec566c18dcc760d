"""Real servers on loopback, for the tests and the load tests."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

import httpx
import psutil
import redis

from sketchd import Client
from sketchd.store.embedded import server_binary


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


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
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)
        self.process = None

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


class RedisServer:
    """A Redis of the user's own: the bundled binary by default."""

    def __init__(self, folder, *flags, binary=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port = folder, free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        durable = ["--appendonly", "yes", "--appendfsync", "always", "--save", ""]
        self.command = [binary or server_binary(), "--bind", "127.0.0.1", "--port", self.port, *durable, *flags]
        self.client = redis.Redis("127.0.0.1", self.port, socket_timeout=20, retry=None)

    def start(self):
        self.process = subprocess.Popen(list(map(str, self.command)), cwd=self.folder, stdout=subprocess.DEVNULL)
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
